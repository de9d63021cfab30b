"""A primal-dual interior-point method: the robust path."""
