"""Logarithms, powers and squares with no entropy: spellings, proofs, routes and analyses."""

from contextlib import suppress

import cvxpy as cp
import numpy as np
import pytest

import cvxkl
from benchmarks.divergences import DIVERGENCES
from models.random_trees import assert_certificate
from support import assert_kkt, solve_natively, solve_tightly

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate", "ignore:Power atom")
N = 24
RNG = np.random.default_rng(0)
B, HELD = RNG.dirichlet(np.full(N, 8.0), 2)
X, ALPHA, RATES = RNG.normal(size=(2, N)), RNG.normal(size=N), RNG.uniform(0.5, 2, N)
SIGNS, TARGET = RNG.choice([-1.0, 1.0], N), X @ B + 0.15

# Each is convex in `w`, and takes `b` as an array or as a Parameter.
TERMS = {
    "log": lambda w, b: -b @ cp.log(w),
    "log1p": lambda w, b: -cp.sum(cp.log1p(w / b)) / N,
    "rel_entr": lambda w, b: cp.sum(cp.rel_entr(b, w)),
    "kl_div": lambda w, b: RATES @ cp.kl_div(b, w),
    "two barriers": lambda w, b: -cp.sum(cp.log(w - b / 4) + cp.log(3 * b - w)) / N,
    "both signs": lambda w, b: cp.sum(w**2 - cp.log(2 * b + cp.multiply(SIGNS, w - b)) / N),
    "sqrt": lambda w, b: -2 * cp.sum(cp.sqrt(cp.multiply(b, w))),
    "tsallis": lambda w, b: -cp.sum(cp.power(w / b, 0.3)) / N,
    "cressie-read": lambda w, b: b @ cp.power(w / b, 5 / 3),
    "inv_pos": lambda w, b: b @ cp.inv_pos(w / b),
    "chi-square": lambda w, b: cp.sum(cp.square(w - b) / b),
    "impact": lambda w, b: RATES @ cp.power(cp.abs(w - b), 1.5),
    "scaled impact": lambda w, b: b @ (cp.abs(w - b) / b) ** 1.25,
    "buys and sells": lambda w, b: RATES @ cp.pos(w - b) ** 1.5 + cp.sum(cp.neg(w - b) ** 1.5),
    "quartic": lambda w, b: cp.sum((w / b - 1) ** 4) / N,
}
each_term = pytest.mark.parametrize("name", TERMS)


def tilt(objective, w, *rows, target=TARGET):
    return cp.Problem(cp.Minimize(objective), [cp.sum(w) == 1, X @ w == target, *rows])


def assert_solved(problem, **options):
    expected = solve_tightly(problem)
    assert solve_natively(problem, **options) == pytest.approx(expected, rel=1e-6, abs=1e-8)
    assert_kkt(problem)


@each_term
@pytest.mark.parametrize("algorithm", ["auto", "interior"])
def test_a_term_alone(name, algorithm):
    w = cp.Variable(N)
    assert_solved(tilt(TERMS[name](w, B), w), algorithm=algorithm)


@each_term
def test_a_term_beside_kl_caps_and_turnover(name):
    w = cp.Variable(N)
    objective = cvxkl.kl(w, HELD) + TERMS[name](w, B) + 0.05 * cp.norm1(w - HELD)
    assert_solved(tilt(objective, w, w <= 1.5 * B))


@each_term
@pytest.mark.parametrize("beside_kl", [False, True])
def test_a_term_as_a_limit_binds_and_is_proved_infeasible_when_too_tight(name, beside_kl):
    w = cp.Variable(N, nonneg=True)
    term = TERMS[name](w, B)
    least, objective = solve_natively(tilt(term, w)), ALPHA @ w
    if beside_kl:
        objective += cvxkl.kl(w, B)
    limit = term <= least + 0.002
    assert_solved(tilt(objective, w, limit))
    assert limit.dual_value > 0
    solve_natively(problem := tilt(objective, w, term <= least - 0.002), status="infeasible")
    assert_certificate(problem)


@each_term
def test_targets_out_of_reach_are_proved_so(name):
    w = cp.Variable(N, nonneg=True)
    problem = tilt(TERMS[name](w, B), w, target=[X[0].max() + 0.1, 0])
    solve_natively(problem, status="infeasible")
    assert_certificate(problem)


@each_term
def test_parameters_warm_starts_and_derivatives(name):
    w, b = cp.Variable(N), cp.Parameter(N, pos=True, value=B)
    weight, target = cp.Parameter(nonneg=True, value=2.0), cp.Parameter(2, value=TARGET)
    objective = weight * TERMS[name](w, b) + 0.002 * cp.norm1(w - HELD) + 0.05 * ALPHA @ w
    problem = tilt(objective, w, w <= 1.3 * B, w >= 0.5 * B, target=target)
    solve_natively(problem)
    solve_natively(problem)
    assert problem.solver_stats.num_iters <= 1
    budget = problem.constraints[0]
    for parameter in (b, weight, target):
        base = parameter.value
        step = 1e-5 * base * np.cos(np.arange(parameter.size)).reshape(parameter.shape)
        solve_natively(problem)
        predicted = [cvxkl.jacobian(problem, of, parameter) @ step.ravel() for of in (w, budget)]
        ends = []
        for parameter.value in (base + step, base - step):
            solve_natively(problem, tol=1e-11)
            ends.append((w.value, budget.dual_value))
        parameter.value = base
        for ours, after, before in zip(predicted, *ends):
            expected = (after - before) / 2
            np.testing.assert_allclose(ours, expected, atol=1e-3 * np.abs(expected).max() + 1e-11)


@each_term
def test_the_analyses_take_a_term(name):
    w = cp.Variable(N)
    problem = tilt(TERMS[name](w, B), w, w >= 0, w <= 1.4 * B)
    explanation = cvxkl.explain(problem)
    assert explanation.algorithm == "newton" and "not recognised" not in str(explanation)
    solve_natively(problem)
    assert cvxkl.report(problem).effective_names == pytest.approx(1 / (w.value @ w.value))
    assert cvxkl.compare(problem, ["newton", "interior", "CLARABEL"]).agree


@pytest.mark.parametrize("name", ["log", "rel_entr", "sqrt", "cressie-read", "chi-square"])
def test_the_report_finds_the_benchmark(name):
    w = cp.Variable(N)
    solve_natively(problem := tilt(TERMS[name](w, B), w))
    assert cvxkl.report(problem).active_share == pytest.approx(np.abs(w.value - B).sum() / 2)


def test_the_tilts_account_for_market_impact():
    pytest.importorskip("pandas")
    w = cp.Variable(N)
    solve_natively(problem := tilt(cvxkl.kl(w, B) + TERMS["impact"](w, HELD), w))
    tilts = cvxkl.report(problem).tilts()
    assert "unexplained" not in tilts
    np.testing.assert_allclose(tilts.sum(axis=1), np.log(w.value / B), atol=1e-8)


@pytest.mark.parametrize("make", DIVERGENCES, ids=lambda make: make.__name__)
@pytest.mark.filterwarnings("error::cvxkl.FallbackWarning")
def test_large_models_go_native_and_reach_their_stored_values(make):
    shape = make()
    assert shape.build().solve(method="cvxkl") == pytest.approx(shape.value, rel=1e-6)


def test_closed_forms():
    w = cp.Variable((3, 8))
    shares, budget = B.reshape(3, 8), cp.sum(w, axis=1) == 2
    solve_natively(cp.Problem(cp.Maximize(cp.sum(cp.multiply(shares, cp.log(w)))), [budget]))
    np.testing.assert_allclose(w.value, 2 * shares / shares.sum(axis=1)[:, None], rtol=1e-9)
    np.testing.assert_allclose(budget.dual_value, shares.sum(axis=1) / 2, rtol=1e-9)
    # A conic solver would be given a fraction near this exponent.
    x, p = cp.Variable(), np.pi / 2
    solve_natively(cp.Problem(cp.Minimize(x**p - 3 * x)))
    assert x.value == pytest.approx((3 / p) ** (1 / (p - 1)), rel=1e-10)


@pytest.mark.parametrize(("power", "least"), [(1.5, 0), (3, 0), (6, 0), (4, -(0.25 ** (1 / 3)))])
def test_a_power_keeps_cvxpys_domain(power, least):
    x = cp.Variable()
    solve_natively(cp.Problem(cp.Minimize(x**power + x)))
    assert x.value == pytest.approx(least)


def test_a_domain_binds_even_where_the_term_has_no_weight():
    w, prior = cp.Variable(3), np.array([0.5, 0.5, 0.0])
    solve_natively(cp.Problem(cp.Minimize(cp.sum(cp.rel_entr(prior, w))), [cp.sum(w) == 1]))
    np.testing.assert_allclose(w.value, prior, atol=1e-12)
    unused = cp.sum(cp.sqrt(w - 0.2)[np.zeros(3, bool)]) >= -1
    solve_natively(cp.Problem(cp.Minimize(cp.sum_squares(w)), [unused]))
    np.testing.assert_allclose(w.value, 0.2)


@pytest.mark.parametrize("spelling", ["pair", "alias", "rows"])
def test_impact_on_helper_variables(spelling):
    w, (buy, sell) = cp.Variable(N), (cp.Variable(N, nonneg=spelling == "pair") for _ in range(2))
    cost, rows = {
        "pair": (RATES @ buy**1.5 + cp.sum(sell**1.5), [w - HELD == buy - sell]),
        "alias": (RATES @ cp.pos(buy) ** 1.5, [buy == cp.multiply(2 * SIGNS, w - HELD)]),
        "rows": (cp.sum(cp.abs(cp.diff(w)) ** 1.5) - cp.log(RATES @ w), []),
    }[spelling]
    assert_solved(tilt(cvxkl.kl(w, B) + cost, w, *rows))


@pytest.mark.parametrize(
    "objective",
    [
        lambda x: -cp.sum(cp.log(x)),
        lambda x: -cp.sum(cp.sqrt(x)) + cp.abs(x[0] - x[1]),
        lambda x: -cp.sum(cp.log(-x)) + x[0] - x[1],
        lambda x: cp.sum(cp.inv_pos(x)) - x[0],
        lambda x: cp.sum(cp.pos(x) ** 1.5) + x[0],
    ],
)
def test_unboundedness_is_proved_even_without_a_slope(objective):
    x = cp.Variable(3)
    solve_natively(cp.Problem(cp.Minimize(objective(x)), [x[0] == x[2]]), status="unbounded")


def test_a_logarithm_that_a_small_cost_holds_is_bounded():
    x = cp.Variable(2)
    solve_natively(cp.Problem(cp.Minimize(1e-3 * x[0] - cp.log(x[1])), [x[0] == x[1]]))
    np.testing.assert_allclose(x.value, 1e3)


@pytest.mark.parametrize(
    "model",
    [
        lambda x: (cp.sum(cp.inv_pos(x)), []),
        lambda x: (cp.inv_pos(x[0]) + cp.square(x[0] - x[1]), []),
        lambda x: (cp.sum(x**-2), [x[0] == 2 * x[1]]),
        lambda x: (-cp.sum(cp.log(x)), [x <= [0, 1]]),
        lambda x: (-cp.sum(cp.log(x)), [cp.sum(x) == 0]),
    ],
)
def test_an_infimum_that_is_not_attained_is_not_optimal(model):
    objective, rows = model(cp.Variable(2))
    problem = cp.Problem(cp.Minimize(objective), rows)
    with suppress(cp.SolverError):
        problem.solve(method="cvxkl", fallback=False)
    assert problem.status not in ("optimal", "unbounded")


@pytest.mark.parametrize("name", ["log", "kl_div", "sqrt", "impact", "buys and sells"])
def test_a_nan_is_reported(name):
    w = cp.Variable(N)
    with pytest.raises(ValueError, match=r"(?i)nan"):
        tilt(TERMS[name](w, np.where(np.arange(N) == 3, np.nan, B)), w).solve(method="cvxkl")


@pytest.mark.parametrize("target", [TARGET, X @ B])
def test_least_tracking_error_as_a_norm(target):
    w = cp.Variable(N, nonneg=True)
    risk = 3 * cp.norm(cp.hstack([np.array([ALPHA, SIGNS]) @ (w - B), cp.multiply(RATES, w - B)]))
    assert_solved(tilt(risk, w, cp.norm1(w - B) <= 0.3, target=target))


def test_quadratics_go_native_if_they_are_separable_or_mostly_dense_algebra():
    n, rng = 120, np.random.default_rng(1)
    w, b, loadings = cp.Variable(n), np.full(n, 1 / n), rng.normal(size=(5, n))
    buy, sell = cp.Variable(n, nonneg=True), cp.Variable(n, nonneg=True)
    rows = [cp.sum(w) == 1, w >= 0, w <= 3 * b, loadings[0] @ w == 0.3]
    factored = cp.sum_squares(loadings @ w) + cp.sum_squares(w - b)
    for objective, more, algorithm in [
        (factored, [cp.norm1(w - b) <= 0.5], "newton"),
        (factored, [w - b == buy - sell, cp.sum(buy + sell) <= 0.5], "newton"),
        (cp.norm(cp.hstack([loadings @ w, w - b])), [], "newton"),
        (loadings[1] @ w, [factored <= 0.1], "newton"),
        (loadings[1] @ w, [cp.norm1(w - b) <= 0.5], "conic"),
        (cp.quad_form(w, loadings.T @ loadings + np.eye(n)), [], "conic"),
        (cp.sum_squares(rng.normal(size=(400, n)) @ w), [], "newton"),
        (cp.sum_squares(rng.normal(size=(10, n)) @ w), [], "conic"),
    ]:
        problem = cp.Problem(cp.Minimize(objective), rows + more)
        assert cvxkl.explain(problem).algorithm == algorithm
        assert_solved(problem)


@pytest.mark.parametrize(
    "rule", [lambda w: w[0] == 0, lambda w: cp.sum(w[:2]) <= 0, lambda w: -w[1] - 2 * w[2] == 0]
)
def test_a_logarithm_that_is_held_at_zero_is_infeasible(rule):
    w, prior = cp.Variable(5), np.array([0.4, 0.3, 0.2, 0.1, 0.0])
    for excluded, status in ((w, "infeasible"), (w[[4, 4, 4]], "optimal")):
        rules = [cp.sum(w) == 1, w >= 0, rule(excluded)]
        problem = cp.Problem(cp.Minimize(-prior[:4] @ cp.log(w[:4])), rules)
        solve_natively(problem, status)
        conflict = cvxkl.diagnose(problem).conflict
        assert any(rule is rules[2] for rule in conflict) == (status == "infeasible")
