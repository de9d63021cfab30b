"""The rules against the paper's equations, and `minimize` against closed forms and Clarabel."""

import itertools

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import softmax

from cvxkl import mirror
from cvxkl.mirror._descent import iterate

RULES = ["eg", "geg", "dmd", "mmd", "dual-mmd"]


def uniform(n):
    return np.full(n, 1 / n)


def linear(c):
    return lambda x: (c @ x, c)


def distance_to(target, scale=1.0, offset=0.0):
    return lambda x: (scale * (x - target) @ (x - target) / 2 + offset, scale * (x - target))


def projection(v):
    """The Euclidean projection on the simplex, by sorting."""
    ordered = np.sort(v)[::-1]
    thresholds = (np.cumsum(ordered) - 1) / np.arange(1, v.size + 1)
    return np.maximum(v - thresholds[ordered > thresholds][-1], 0)


TARGET = np.random.default_rng(0).normal(0, 0.2, 30)


def log_q(x):
    return (x**0.75 - 1) / 0.75


def exp_q(y):
    return np.maximum(1 + 0.75 * y, 0) ** (1 / 0.75)


PRINTED_UPDATES = {
    "eg": lambda x, push: x * np.exp(-push),
    "geg": lambda x, push: exp_q(log_q(x) - push),
    "dmd": lambda x, push: np.maximum(log_q(exp_q(x) - push), 0),
    "mmd": lambda x, push: np.maximum(x - push * x**0.25, 0),
    "dual-mmd": lambda x, push: np.maximum(x - push / (1 + 0.75 * x) ** (1 / 3), 0),
}


@pytest.mark.parametrize("rule", RULES)
def test_a_fixed_step_is_the_printed_update(rule):
    x, c = np.array([0.05, 0.15, 0.3, 0.5]), np.array([3.0, 1.0, 2.2, 1.9])
    expected = PRINTED_UPDATES[rule](x, 0.7 * (c - c @ x))
    result = mirror.minimize(linear(c), x, rule=rule, step=0.7, max_iters=1)
    assert_allclose(result.x, expected / expected.sum(), rtol=1e-13)


@pytest.mark.parametrize("shift", [-50.0, 0.0, 50.0])
def test_erratum_10_dmd_picks_its_branch_on_the_centred_gradient(shift):
    x, centred = np.array([0.2, 0.3, 0.5]), np.array([2.0, 0.0, -0.8])
    expected = np.array(
        [0.2 * np.exp(-2.0), 0.3, np.log(np.exp(0.5) + 0.8)]
    )  # fallback, dual, dual
    options = {"rule": "dmd", "link": mirror.Natural(), "step": 1.0, "max_iters": 1}
    result = mirror.minimize(linear(centred + shift), x, **options)
    assert_allclose(result.x, expected / expected.sum(), rtol=1e-12)


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize("scale", [1e-150, 1e-8, 1.0, 1e8, 1e150])
def test_every_rule_finds_its_own_step_at_any_scale(rule, scale):
    result = mirror.minimize(distance_to(TARGET, scale), uniform(30), rule=rule, tol=1e-10)
    assert result.converged
    assert result.iterations < 300
    assert_allclose(result.x, projection(TARGET), atol=1e-7)


@pytest.mark.parametrize(
    ("rule", "link"),
    [
        ("geg", mirror.Kaniadakis(0.1)),
        ("geg", mirror.Euler(0.6, -0.1)),
        ("geg", mirror.Chain(mirror.Tsallis(0.5), mirror.Kaniadakis(0.3))),
        ("geg", mirror.Custom(lambda x: 2 * (np.sqrt(x) - 1))),
        ("mmd", mirror.Custom(lambda x: 2 * (np.sqrt(x) - 1))),
        ("mmd", mirror.Kaniadakis3(0.5, 0.4, 2.0)),
        ("dmd", mirror.Stretched(0.3, 2.0)),
        ("dmd", mirror.SuperExponential(0.5, 1.5)),
        ("dual-mmd", mirror.Stretched(0.3, 0.5)),
    ],
    ids=repr,
)
def test_every_link_reaches_the_projection(rule, link):
    result = mirror.minimize(distance_to(TARGET), uniform(30), rule=rule, link=link)
    assert result.converged
    assert_allclose(result.x, projection(TARGET), atol=1e-6)


@pytest.mark.parametrize("seed", range(8))
def test_least_squares_agrees_with_clarabel(seed):
    rng = np.random.default_rng(seed)
    design, response = rng.normal(size=(60, 40)) * rng.lognormal(size=40), rng.normal(size=60)
    w = cp.Variable(40)
    reference = cp.Problem(
        cp.Minimize(cp.sum_squares(design @ w - response)), [w >= 0, sum(w) == 1]
    )
    reference.solve(cp.CLARABEL, tol_gap_abs=1e-12, tol_gap_rel=1e-12, tol_feas=1e-12)
    calls = []

    def fun(x):
        calls.append(x)
        residual = design @ x - response
        return residual @ residual, 2 * design.T @ residual

    result = mirror.minimize(fun, uniform(40), tol=1e-11)
    assert result.converged
    assert_allclose(result.x, w.value, atol=1e-7)
    assert_array_equal(result.x > 0, w.value > 1e-7)
    assert len(calls) <= 1.2 * result.iterations + 5


@pytest.mark.parametrize("rule", ["dmd", "geg", "dual-mmd"])
def test_weights_leave_zero_from_the_worst_vertex(rule):
    result = mirror.minimize(distance_to(TARGET), np.eye(30)[TARGET.argmin()], rule=rule)
    assert_allclose(result.x, projection(TARGET), atol=1e-7)
    assert_array_equal(result.x == 0, projection(TARGET) == 0)


@pytest.mark.parametrize("rule", RULES)
def test_a_small_weight_with_a_steep_gradient_is_not_lost(rule):
    curvature = np.array([1e4, 1.0, 1.0, 2.0])
    result = mirror.minimize(
        lambda x: (curvature @ x**2 / 2, curvature * x), uniform(4), rule=rule, tol=1e-12
    )
    assert_allclose(result.x, (1 / curvature) / (1 / curvature).sum(), rtol=1e-6)


@pytest.mark.parametrize("rule", RULES)
def test_an_entropy_which_is_singular_at_zero_gives_the_softmax(rule):
    c = np.random.default_rng(1).normal(size=20)
    result = mirror.minimize(
        lambda x: (x @ (np.log(x) + c), np.log(x) + 1 + c), uniform(20), rule=rule
    )
    assert_allclose(result.x, softmax(-c), rtol=1e-5)


def test_a_large_constant_in_the_value_does_not_limit_accuracy():
    result = mirror.minimize(distance_to(TARGET, offset=1e12), uniform(30), tol=1e-12)
    assert_allclose(result.x, projection(TARGET), atol=1e-11)


def test_a_linear_objective_ends_exactly_on_its_vertex():
    result = mirror.minimize(linear(TARGET), uniform(30))
    assert_array_equal(result.x, np.eye(30)[TARGET.argmin()])
    assert result.gap == 0


@pytest.mark.parametrize("rule", RULES)
def test_constant_noise_is_averaged_out(rule):
    rng = np.random.default_rng(2)

    def noisy(x):
        value, gradient = distance_to(TARGET, 1e6)(x)
        return value + 1e4 * rng.normal(), gradient + 5e4 * rng.normal(size=30)

    result = mirror.minimize(noisy, uniform(30), rule=rule, max_iters=1500)
    # One gradient alone would place each weight only to within 0.05.
    assert np.abs(result.x - projection(TARGET)).max() < 0.02


def test_the_run_stops_at_the_first_gap_within_tol_of_the_initial_one():
    fun = distance_to(TARGET, 1e3)
    result = mirror.minimize(fun, uniform(30), step=1e-4, tol=1e-3)
    for x, gap in [(uniform(30), result.gaps[0]), (result.x, result.gap)]:
        assert gap == pytest.approx(x @ fun(x)[1] - fun(x)[1].min())
    assert result.gaps[-1] <= 1e-3 * result.gaps[0] < result.gaps[:-1].min()
    assert len(result.gaps) == result.iterations + 1
    assert 0 <= result.value - fun(projection(TARGET))[0] <= result.gap


@pytest.mark.parametrize("target", [TARGET, np.array([3.0])])
def test_an_optimal_start_is_recognised(target):
    result = mirror.minimize(distance_to(target), projection(target))
    assert result.converged
    assert result.iterations <= 2


def test_failure_to_converge_is_reported_with_its_cause():
    result = mirror.minimize(distance_to(TARGET), uniform(30), step=1e-3, max_iters=5)
    assert (result.converged, result.iterations) == (False, 5)
    assert "max_iters" in result.message

    result = mirror.minimize(lambda x: (distance_to(TARGET)(x)[0], TARGET - x), uniform(30))
    assert not result.converged
    assert "check the gradient" in result.message


def test_the_generator_starts_at_x0_and_ends_at_the_minimum():
    settings = np.geterr()
    points = []
    for point in itertools.islice(iterate(distance_to(TARGET), uniform(30)), 5000):
        assert np.geterr() == settings
        points.append(point)
    assert len(points) < 5000
    assert_allclose(points[0].x, uniform(30))
    assert_allclose(points[-1].x, projection(TARGET), atol=1e-14)
    assert all(np.array_equal(point.gradient, point.x - TARGET) for point in points)


def test_fun_may_overwrite_its_argument_and_reuse_its_output():
    x0, output = uniform(30), np.empty(30)

    def careless(x):
        x -= TARGET
        output[:] = x
        return x @ x / 2, output

    assert_allclose(mirror.minimize(careless, x0).x, projection(TARGET), atol=1e-7)
    assert_array_equal(x0, uniform(30))


@pytest.mark.parametrize("step", [None, 0.1])
@pytest.mark.parametrize("good_calls", [0, 3])
@pytest.mark.parametrize("fault", [np.nan, np.inf])
def test_a_non_finite_gradient_is_an_error(step, good_calls, fault):
    calls = itertools.count()

    def fun(x):
        value, gradient = distance_to(TARGET)(x)
        if next(calls) >= good_calls:
            gradient[4] = fault
        return value, gradient

    with pytest.raises(ValueError, match="non-finite gradient: entry 4"):
        mirror.minimize(fun, uniform(30), step=step)


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"x0": [0.5, 0.5, 0.5]}, ValueError, "Divide it by its sum"),
        ({"x0": [1.5, -0.5, 0.0]}, ValueError, r"x0\[1\] is -0.5"),
        ({"x0": [np.nan, 0.5, 0.5]}, ValueError, r"x0\[0\] is nan"),
        ({"x0": [[0.5, 0.5]]}, ValueError, "vector"),
        ({"x0": []}, ValueError, "vector"),
        ({"x0": [1j, 0, 1]}, TypeError, "real numbers"),
        ({"x0": [0.5, 0.5, 0.0], "rule": "eg"}, ValueError, "off 0"),
        ({"x0": [0.5, 0.5, 0.0], "rule": "mmd"}, ValueError, "off 0"),
        ({"rule": "sgd"}, ValueError, "Choose from"),
        ({"rule": "eg", "link": mirror.Tsallis(0.5)}, ValueError, "Use rule='geg'"),
        ({"rule": "geg", "link": mirror.Stretched(0.3, 2)}, ValueError, "domain"),
        ({"rule": "mmd", "link": mirror.SuperExponential(0.5, 1)}, ValueError, "domain"),
        ({"rule": "dual-mmd", "link": mirror.Stretched(0.3, 2)}, ValueError, "vanishes at 0"),
        ({"link": mirror.Tsallis(2)}, ValueError, "unbounded"),
        ({"link": np.log}, TypeError, "Custom"),
        ({"rule": "geg", "link": mirror.Tsallis(2), "step": 1e3}, ValueError, "smaller step"),
        ({"step": 0}, ValueError, "step must be"),
        ({"tol": -1}, ValueError, "tol must be"),
        ({"max_iters": 2.5}, ValueError, "max_iters must be"),
        ({"fun": None}, TypeError, "must be a function"),
        ({"fun": lambda x: x @ x}, TypeError, "pair"),
        ({"fun": lambda x: (x, x @ x)}, ValueError, "in that order"),
        ({"fun": lambda x: (np.nan, x)}, ValueError, "non-finite value"),
    ],
)
def test_bad_input_is_refused_with_its_cause(change, error, message):
    arguments = {"fun": linear(np.arange(3.0)), "x0": uniform(3)} | change
    with pytest.raises(error, match=message):
        mirror.minimize(**arguments)


def test_the_result_prints_as_a_table():
    result = mirror.minimize(distance_to(np.array([0.75, -1.0, 0.25])), uniform(3))
    for text in (repr(result), result._repr_html_()):
        assert "nonzero weights" in text and result.message in text
        assert "x[0] = 0.75, x[2] = 0.25" in text
    pytest.importorskip("pandas")
    row = result.to_pandas().iloc[0]
    assert (row["converged"], row["gap"], row["nonzero weights"]) == (True, result.gap, 2)
