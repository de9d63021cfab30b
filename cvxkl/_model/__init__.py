"""The problem as arrays, and the checks that decide its status. No CVXPY here."""
