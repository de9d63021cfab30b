"""`diagnose`."""
