"""The models that several test files share."""
