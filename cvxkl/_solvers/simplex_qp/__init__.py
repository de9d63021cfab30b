"""Convex quadratics on the simplex, by mirror descent and an active-set finish."""
