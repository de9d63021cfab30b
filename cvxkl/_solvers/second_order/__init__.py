"""The parts of Newton's method."""
