"""The model under construction, and its assembly into arrays."""
