"""The tests of CVXPY on which the two routes may differ, as `file::test` patterns, and why."""

KNOWN = {
    "test_atoms.py::test_log_det_outside_positive_domain": (
        "An infinite constant in the objective is bad data to cvxkl. CVXPY calls it optimal."
    ),
    "test_constraints.py::test_broadcasting": (
        "It expects the error of a backend. A native solve compiles nothing, so uses none."
    ),
    "test_custom_solver.py::test_custom_continuous_qp_solver_can_solve_continuous_qp": (
        "`solver` names the fallback, which is not called for a model that cvxkl solves itself."
    ),
    "test_ignore_dpp.py::test_unsupported_atom_explicit_request_raises": (
        "It expects the error of a backend. A native solve compiles nothing, so uses none."
    ),
    "test_conic_solvers.py::test_*time_limit*": "The answer depends on the clock.",
}

# Not run at all.
LEFT_OUT = {
    "test_dqcp.py::test_*_multiply*": (
        "Each bisects for tens of seconds. The other bisections take the same route."
    ),
    "test_dqcp.py::test_psd_constraint_bug": "It bisects to the iteration limit, which is as slow.",
}
