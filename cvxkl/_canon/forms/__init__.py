"""Affine forms: what an expression is reduced to before it becomes rows and terms."""
