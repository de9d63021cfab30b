"""Infeasible problems: `diagnose` and `relax`, and the trial solves on which both rest."""
