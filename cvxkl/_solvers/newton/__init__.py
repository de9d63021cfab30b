"""A semismooth Newton method on the dual: the fast path."""
