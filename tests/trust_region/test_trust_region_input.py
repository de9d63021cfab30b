"""Starts, radii and problems that `trust_region` must refuse, and zeros that it must accept."""

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import cvxkl

UNIFORM, HOLED = np.full(4, 0.25), np.array([0.5, 0.25, 0.0, 0.25])
TARGET = np.array([0.1, 0.2, 0.3, 0.4])


def distance(w, target=TARGET):
    return cp.Minimize(cp.sum_squares(w - target))


@pytest.mark.parametrize(
    ("guardrail", "start", "message"),
    [
        (lambda w: w >= 0, 2 * UNIFORM, r"constraint 0, .* by 1\b"),
        (lambda w: w <= 0.35, TARGET, r"constraint 1, .* by 0.05 at entry \[3\]"),
        (lambda w: TARGET @ w >= 0.25001, UNIFORM, r"constraint 1, .* by 1e-05"),
        (lambda w: 1e-12 * TARGET @ w >= 0.3e-12, UNIFORM, r"constraint 1, .* by 5e-14"),
        (lambda w: cp.norm1(w - TARGET) <= 0.1, UNIFORM, r"constraint 1, `norm1"),
        (lambda w: w <= 0.2, UNIFORM, "constraint 1"),
        (lambda w: w[2] >= 0.1, HOLED, r"constraint 1, .*start\[2\] is zero"),
        (lambda w: w - TARGET == cp.Variable(4, nonneg=True), UNIFORM, "other Variables"),
    ],
)
def test_a_start_that_breaks_a_guardrail_is_refused_by_name(guardrail, start, message):
    w = cp.Variable(4)
    w.value = kept = np.arange(4.0)
    problem = cp.Problem(distance(w), [cp.sum(w) == 1, guardrail(w)])
    with pytest.raises(ValueError, match=f"breaks the guardrails.*{message}"):
        cvxkl.trust_region(problem, start, 0.1)
    assert_array_equal(w.value, kept)
    assert problem.status is None


def test_a_variables_own_bounds_are_guardrails():
    w = cp.Variable(4, bounds=[0, 0.35])
    problem = cp.Problem(distance(w), [cp.sum(w) == 1])
    with pytest.raises(ValueError, match="own bounds"):
        cvxkl.trust_region(problem, TARGET, 0.1)
    assert list(cvxkl.trust_region(problem, UNIFORM, 0.1))[-1].x[3] == 0.35


@pytest.mark.parametrize(
    ("objective", "who"),
    [
        (distance, "optimum"),
        (lambda w: distance(w, np.array([0.3, 0.3, 1e-4, 0.3999])), "optimum"),
        (lambda w: cp.Maximize(cp.sum(cp.entr(w))), "optimum"),
        (lambda w: cp.Maximize(cp.sum(cp.log(w))), "objective"),
    ],
)
def test_a_zero_where_mass_is_needed_is_refused_before_any_step(objective, who):
    w = cp.Variable(4)
    with pytest.raises(ValueError, match=rf"start\[2\] is zero, but the {who} needs mass"):
        cvxkl.trust_region(cp.Problem(objective(w), [cp.sum(w) == 1]), HOLED, 0.1)
    assert w.value is None


@pytest.mark.parametrize(
    ("objective", "pin"),
    [
        (distance, lambda w: [w[2] == 0]),
        (distance, lambda w: [cp.sum(w[:2]) + w[3] >= 1]),
        (lambda w: distance(w, np.array([0.2, 0.3, -0.1, 0.5])), lambda w: []),
        (lambda w: cp.Minimize(cvxkl.kl(w, [0.2, 0.3, 0, 0.5])), lambda w: []),
    ],
)
def test_a_zero_that_needs_no_mass_stays_exactly_zero(objective, pin):
    w = cp.Variable(4)
    run = cvxkl.trust_region(cp.Problem(objective(w), [cp.sum(w) == 1, *pin(w)]), HOLED, 0.05)
    steps = list(run)
    assert run.converged and all(step.x[2] == 0 for step in steps)
    assert_allclose(steps[-1].x, [0.2, 0.3, 0, 0.5], atol=1e-6)


@pytest.mark.parametrize("convert", [list, np.float32, lambda x: x * (1 + 1e-8)])
def test_a_start_may_be_a_list_or_slightly_off(convert):
    w = cp.Variable(4)
    run = cvxkl.trust_region(cp.Problem(distance(w, UNIFORM), [cp.sum(w) == 1]), convert(TARGET), 1)
    assert_allclose(list(run)[-1].x, UNIFORM, atol=1e-7)


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"start": [0.5, 0.6, -0.1, 0]}, ValueError, r"start\[2\] is -0.1"),
        ({"start": [0.5, np.nan, 0.5, 0]}, ValueError, r"start\[1\] is nan"),
        ({"start": np.zeros(4)}, ValueError, "all zero"),
        ({"start": UNIFORM[:, None]}, ValueError, r"shape \(4, 1\)"),
        ({"start": None}, TypeError, "`start`"),
        *(({"radius": r}, ValueError, "`radius`") for r in (0, -1, np.nan, np.inf, "1", True)),
        ({"tol": 0}, ValueError, "`tol`"),
        ({"max_iters": 1.5}, ValueError, "`max_iters`"),
        ({"problem": "variance"}, TypeError, "trust_region takes a cvxpy.Problem"),
    ],
)
def test_a_bad_argument_is_named(change, error, message):
    w = cp.Variable(4)
    problem = cp.Problem(distance(w), [cp.sum(w) == 1])
    with pytest.raises(error, match=message):
        cvxkl.trust_region(**({"problem": problem, "start": UNIFORM, "radius": 0.1} | change))


@pytest.mark.parametrize(
    ("objective", "guardrail", "error", "message"),
    [
        (distance, lambda w: cp.sum(cp.exp(w)) <= 9, cvxkl.NotRecognizedError, "exp"),
        (distance, lambda w: cp.sum_squares(w) >= 0.1, cp.DCPError, "DCP"),
        (distance, lambda w: w <= cp.Parameter(), cp.error.ParameterError, "value"),
        (lambda w: distance(w, cp.Parameter(4)), None, cp.error.ParameterError, "value"),
        (lambda w: distance(w, cp.Variable(4)), None, ValueError, "2 Variables"),
        (lambda w: distance(w, TARGET * [1, np.nan, 1, 1]), None, ValueError, "NaN"),
        (lambda w: cp.Maximize(cp.sqrt(w[0] - 0.25)), None, ValueError, "differentiable"),
    ],
)
def test_an_unsuitable_problem_is_refused(objective, guardrail, error, message):
    w = cp.Variable(4)
    problem = cp.Problem(objective(w), [cp.sum(w) == 1, guardrail(w) if guardrail else w >= 0])
    with pytest.raises(error, match=message):
        cvxkl.trust_region(problem, UNIFORM, 0.1)


def test_sensitivities_do_not_mistake_a_run_for_a_solve():
    w, prior = cp.Variable(4), cp.Parameter(4, value=TARGET, nonneg=True)
    problem = cp.Problem(cp.Minimize(cvxkl.kl(w, prior)), [cp.sum(w) == 1])
    cvxkl.solve(problem)
    list(cvxkl.trust_region(problem, UNIFORM, 1e-3, max_iters=1))
    with pytest.raises((ValueError, cp.SolverError)):
        cvxkl.jacobian(problem, w, prior)
