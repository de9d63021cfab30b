"""The user's CVXPY expressions as they stand: node classes, values, derivatives and wording."""
