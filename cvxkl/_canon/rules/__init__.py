"""One rule for each CVXPY atom and constraint class that cvxkl recognises."""
