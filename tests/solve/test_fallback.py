"""What cvxkl declines, what it says about it, and `explain`."""

import cvxpy as cp
import numpy as np
import pytest
from cvxpy.transforms.partial_optimize import partial_optimize

import cvxkl
from support import solve_natively

PRIOR = np.array([0.4, 0.3, 0.2, 0.1])
SCORES = np.array([1.0, -0.5, 2.0, 0.3])


def tilt(term=lambda w: 0, constraints=lambda w: [], **attributes):
    w = cp.Variable(4, name="w", **attributes)
    rows = [cp.sum(w) == 1, SCORES @ w == 0.9, *constraints(w)]
    return cp.Problem(cp.Minimize(cvxkl.kl(w, PRIOR) + term(w)), rows)


def nested_problem(w):
    ceiling = cp.Variable()
    return partial_optimize(cp.Problem(cp.Minimize(ceiling), [w <= ceiling]), [ceiling])


def affine_perspective(_):
    x, scale = cp.Variable(), cp.Variable(nonneg=True)
    return cp.perspective(x + 1, scale) + cp.square(x) + cp.square(scale - 2)


LOOK_ALIKES = [
    (lambda w: cp.sum(cp.rel_entr(w[:2], w[2:])), "rel_entr(w[0:2], w[2:4])", "both arguments"),
    (lambda w: cp.sum_squares(cp.exp(w[0])), "exp(w[0])", "exponential"),
    (lambda w: cp.norm(w, 3), "Pnorm", "norms"),
    (lambda w: cp.sum(w**32), "ower", "exponent"),
    (lambda w: cp.quad_over_lin(w[0], w[1]), "quad_over_lin(w[0], w[1])", "divides"),
    (lambda w: 2 * cp.log_sum_exp(w), "log_sum_exp(w)", "no rule"),
    (lambda w: cp.transforms.indicator([w <= 0.33]), "Indicator", "holds constraints"),
    (affine_perspective, type(affine_perspective(None).args[0]).__name__ + "(", "of its own"),
    (nested_problem, "PartialProblem", "nested problem"),
]


@pytest.mark.parametrize(("term", "culprit", "reason"), LOOK_ALIKES)
def test_a_look_alike_falls_back_and_is_quoted(term, culprit, reason):
    problem = tilt(term)
    problem.solve(solver="CLARABEL")
    expected = problem.solution.opt_val
    with pytest.warns(cvxkl.FallbackWarning, match=reason) as caught:
        problem.solve(method="cvxkl")
    assert problem.solution.opt_val == pytest.approx(expected)
    assert problem.solver_stats.solver_name == "CLARABEL"
    (warning,) = (one for one in caught if one.category is cvxkl.FallbackWarning)
    quoted = str(warning.message).split("`")[1]
    assert culprit in quoted and not quoted.startswith("Sum")
    assert warning.filename == __file__


def test_without_the_fallback_it_raises_and_changes_nothing():
    problem = tilt(lambda w: cp.log_sum_exp(w))
    with pytest.raises(cvxkl.NotRecognizedError, match="log_sum_exp") as caught:
        problem.solve(method="cvxkl", fallback=False)
    assert isinstance(caught.value, cp.SolverError)
    assert problem.status is None and problem.variables()[0].value is None


@pytest.mark.parametrize(
    ("problem", "reason"),
    [
        (cp.Problem(cp.Minimize(cp.norm1(cp.Variable(3, integer=True) - 0.4))), "integer"),
        (tilt(constraints=lambda w: [cp.ExpCone(w[0], w[1], 9 * w[2])]), "ExpCone"),
        (tilt(constraints=lambda w: [cp.diag(w) >> 0]), "PSD"),
        (tilt(lambda w: cp.trace(cp.Variable((2, 2), PSD=True))), "PSD"),
        (tilt(lambda w: sum(cp.norm(w - i) for i in range(201))), "200 norms"),
        (cp.Problem(cp.Minimize(1)), "no variables"),
    ],
)
def test_other_kinds_of_problem_are_declined_with_the_reason(problem, reason):
    with pytest.raises(cvxkl.NotRecognizedError, match=reason):
        problem.solve(method="cvxkl", fallback=False)
    explanation = cvxkl.explain(problem)
    assert explanation.algorithm == "conic" and reason in explanation.reason


def test_a_quadratic_too_small_for_cvxpy_to_sign_is_not_misread():
    for use in (lambda q: q >= 1e-12, lambda q: q == 1e-12, lambda q: cp.abs(q - 1e-12) <= 0):
        problem = tilt(constraints=lambda w, use=use: [use(cp.quad_form(w, 3e-12 * np.eye(4)))])
        with pytest.raises((cvxkl.NotRecognizedError, cp.error.DCPError)):
            problem.solve(method="cvxkl", fallback=False)


def test_the_named_solver_takes_the_fallback_and_its_options():
    pytest.importorskip("scs")
    problem = tilt(lambda w: cp.log_sum_exp(w))
    with pytest.warns(cvxkl.FallbackWarning, match="SCS"):
        problem.solve(method="cvxkl", solver="SCS", eps=1e-7)
    assert problem.solver_stats.solver_name == "SCS"
    solve_natively(tilt(), solver="SCS", eps=1e-7)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_clarabels_options_do_not_outlive_their_call():
    problem = tilt(lambda w: cp.log_sum_exp(w))
    problem.solve(method="cvxkl", max_iter=2)
    assert problem.status == "user_limit"
    problem.solve(method="cvxkl")
    assert problem.status == "optimal"


def test_a_failure_to_converge_falls_back():
    problem = tilt()
    with pytest.warns(cvxkl.FallbackWarning, match="did not converge"):
        problem.solve(method="cvxkl", max_iters=0)
    assert (problem.status, problem.solver_stats.solver_name) == ("optimal", "CLARABEL")


@pytest.mark.filterwarnings("ignore::cvxkl.FallbackWarning")
def test_an_unbounded_problem_is_reported_so():
    problem = tilt(lambda w: cp.Variable())
    assert problem.solve(method="cvxkl") == -np.inf
    assert problem.status == "unbounded"


@pytest.mark.filterwarnings("error")
def test_asking_for_the_conic_route_does_not_warn():
    problem = tilt()
    problem.solve(method="cvxkl", algorithm="conic", fallback=False)
    assert (problem.status, problem.solver_stats.solver_name) == ("optimal", "CLARABEL")


def test_a_named_algorithm_does_not_fall_back_on_what_it_cannot_take():
    with pytest.raises(cvxkl.NotRecognizedError, match="log_sum_exp"):
        tilt(lambda w: cp.log_sum_exp(w)).solve(method="cvxkl", algorithm="newton")


def test_geometric_programs_go_to_cvxpy():
    x = cp.Variable(pos=True)
    with pytest.warns(cvxkl.FallbackWarning, match="gp"):
        value = cp.Problem(cp.Minimize(x + 1 / x)).solve(method="cvxkl", gp=True)
    assert value == pytest.approx(2)


@pytest.mark.parametrize("fallback", [True, False])
@pytest.mark.parametrize(
    ("term", "error"),
    [
        (lambda w: -cp.norm1(w), cp.error.DCPError),
        (lambda w: 2 * cp.norm1(w) - cp.norm1(w), cp.error.DCPError),
        (lambda w: cp.Parameter(value=1.0) * cvxkl.kl(w, 1), cp.error.DCPError),
        (lambda w: cp.abs(cp.norm1(w) - 1), cp.error.DCPError),
        (lambda w: w[0] * w[1], cp.error.DCPError),
        (lambda w: cp.quad_form(w, np.ones((4, 4)) - 0.5 * np.eye(4)), cp.error.DCPError),
        (lambda w: cp.Parameter(4) @ w, cp.error.ParameterError),
        (lambda w: cp.log_sum_exp(w) + cp.Parameter(), cp.error.ParameterError),
        (lambda w: cp.huber(w[0], cp.Parameter(nonneg=True)), cp.error.ParameterError),
    ],
)
def test_cvxpys_own_errors_are_raised(term, error, fallback):
    with pytest.raises(error):
        tilt(term).solve(method="cvxkl", fallback=fallback)


def test_explain_gives_the_route_and_each_reading_without_solving():
    problem = tilt(
        lambda w: 0.1 * cp.sum_squares(w),
        lambda w: [w <= 0.5, cp.norm1(w - PRIOR) <= 0.4, PRIOR @ w <= 0.3, PRIOR @ w >= 0.2],
    )
    explanation = cvxkl.explain(problem)
    assert problem.status is None and problem.variables()[0].value is None
    readings = ["entropy", "squares", "equality", "equality", "4 caps", "L1", "inequality", "side"]
    for line, reading in zip(str(explanation).splitlines()[2:], readings):
        assert reading in line
    assert explanation.reason in str(explanation) and "&lt;=" in explanation._repr_html_()
    solve_natively(problem)
    assert problem.solver_stats.solver_name == f"CVXKL_{explanation.algorithm.upper()}"


def test_explain_marks_every_part_that_is_not_recognised():
    problem = tilt(lambda w: cp.log_sum_exp(w), lambda w: [cp.exp(w[0]) <= 3, w >= 0.01])
    lines = str(cvxkl.explain(problem)).splitlines()[2:]
    assert ["not recognised" in line for line in lines] == [False, True, False, False, True, False]


def test_an_indicator_that_a_parameter_breaks_is_infeasible_and_no_bad_data():
    level = cp.Parameter(value=2.0)
    problem = tilt(lambda _: cp.transforms.indicator([level <= 1]))
    with pytest.warns(cvxkl.FallbackWarning):
        problem.solve(method="cvxkl")
    assert problem.status == "infeasible"
