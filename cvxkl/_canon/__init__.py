"""Canonicalisation: from a CVXPY problem to a model, and from multipliers back to duals."""
