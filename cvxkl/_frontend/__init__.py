"""From a CVXPY problem to a model and back: the only code that knows CVXPY inside."""
