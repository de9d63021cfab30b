"""`compare` and `validate=True`."""
