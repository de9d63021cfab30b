"""Algorithms: a model goes in, iterates come out. No CVXPY here."""
