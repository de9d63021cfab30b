"""KL-divergence models in CVXPY, solved on their small dual."""
