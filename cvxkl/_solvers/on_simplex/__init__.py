"""The parts of the solver for quadratics on the simplex."""
