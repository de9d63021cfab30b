"""Raw, redundant and borderline data give the answer of the clean model, natively."""

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import linprog
from scipy.special import softmax

import cvxkl
from support import assert_kkt, solve_natively, solve_tightly

N = 200


class Data:
    """The target is met by an exponential tilt, which is therefore the optimum."""

    def __init__(self, seed=0, k=4):
        self.rng = rng = np.random.default_rng(seed)
        self.b = softmax(rng.normal(size=N))
        self.X = rng.normal(size=(N, k))
        self.best = softmax(np.log(self.b) + self.X @ rng.normal(0, 0.3, k))
        self.t = self.best @ self.X
        self.sector = np.arange(N) % 5
        self.w = cp.Variable(N)

    def problem(self, *constraints, prior=None, total=1.0):
        divergence = cvxkl.kl(self.w, self.b if prior is None else prior)
        return cp.Problem(cp.Minimize(divergence), [cp.sum(self.w) == total, *constraints])

    def solve(self, *constraints, **given):
        assert np.isfinite(solve_natively(self.problem(*constraints, **given)))
        return self.w.value

    @property
    def targets(self):
        return self.X.T @ self.w == self.t


@pytest.fixture
def d():
    return Data()


def test_rows_in_any_units(d):
    solve_natively(d.problem(clean := d.targets))
    units = np.array([1e-6, 1.0, 1e6, 1e12])
    raw = (d.X * units).T @ d.w == d.t * units
    assert_allclose(d.solve(raw), d.best, rtol=1e-7)
    assert_allclose(raw.dual_value * units, clean.dual_value, rtol=1e-6)


@pytest.mark.parametrize("offset", [2000.0, 1e6])
def test_a_large_offset(d, offset):
    assert_allclose(d.solve((d.X + offset).T @ d.w == d.t + offset), d.best, rtol=1e-6)


@pytest.mark.parametrize(("low", "high", "degree"), [(18, 80, 5), (1990, 2020, 3)])
def test_raw_powers(d, low, high, degree):
    values, orders = d.rng.uniform(low, high, (N, 1)), np.arange(1, degree + 1)
    clean = ((values - values.mean()) / values.std()) ** orders
    best = softmax(np.log(d.b) + clean @ (0.3 / orders**2))
    raw = values**orders
    assert_allclose(d.solve(raw.T @ d.w == best @ raw), best, rtol=1e-6)


@pytest.mark.parametrize("total", [1e-6, 3e8])
@pytest.mark.parametrize("prior_total", [1.0, 3e8])
def test_totals_far_from_one(d, total, prior_total):
    w = d.solve(d.X.T @ d.w == total * d.t, total=total, prior=prior_total * d.b)
    assert_allclose(w, total * d.best, rtol=1e-7)


def test_redundant_rows(d):
    dummies = [np.eye(k)[np.arange(N) % k] for k in (2, 3, 5)]
    rows = np.column_stack([d.X, d.X[:, 0], d.X @ [1, 2, 0, -1], np.ones(N), np.zeros(N), *dummies])
    problem = d.problem(rows.T @ d.w == d.best @ rows, d.targets, cp.sum(d.w) <= 1)
    solve_natively(problem)
    assert_allclose(d.w.value, d.best, rtol=1e-7)
    assert_kkt(problem)


@pytest.mark.parametrize("rounding", [1e-13, 1e-10, 5e-10])
def test_redundant_targets_that_disagree_by_their_rounding(d, rounding):
    sectors = np.eye(5)[d.sector]
    shares = sectors.T @ d.w == d.best @ sectors + [rounding, 0, 0, 0, 0]
    assert_allclose(d.solve(d.targets, shares), d.best, rtol=1e-7)


def test_infinite_bounds(d):
    open_sides = [d.w <= np.inf, d.w >= -np.inf, d.X.T @ d.w <= np.full(4, np.inf)]
    assert_allclose(d.solve(d.targets, *open_sides), d.best, rtol=1e-7)
    assert not any(np.any(constraint.dual_value) for constraint in open_sides)


def test_an_empty_row_forgives_rounding_noise_and_no_more(d):
    assert_allclose(d.solve(d.targets, np.zeros(N) @ d.w == 2e-16), d.best, rtol=1e-7)
    solve_natively(d.problem(np.zeros(N) @ d.w == 1e-6), "infeasible")


def test_equal_floor_and_cap(d):
    w = d.solve(d.w[:50] >= 0.004, d.w[:50] <= 0.004)
    assert_array_equal(w[:50], 0.004)
    assert_allclose(w[50:], 0.8 * d.b[50:] / d.b[50:].sum(), rtol=1e-8)


@pytest.mark.parametrize("shape", [(), (1,)])
def test_one_name(shape):
    w = cp.Variable(shape)
    problem = cp.Problem(cp.Minimize(cvxkl.kl(w, 0.5)), [cp.sum(w) == 1, 3 * w == 3, w <= 1])
    assert solve_natively(problem) == pytest.approx(np.log(2))


def test_zeros_in_the_prior(d):
    alive = d.sector > 0
    best = d.best * alive / d.best[alive].sum()
    w = d.solve(d.X.T @ d.w == best @ d.X, prior=d.b * alive)
    assert_array_equal(w[~alive], 0.0)
    assert_allclose(w, best, rtol=1e-7)


def test_erratum_5_kl_to_the_holdings_bars_names_that_were_not_held(d):
    held = d.b * (d.sector > 0) / d.b[d.sector > 0].sum()
    for anchor, barred in ((cvxkl.kl(d.w, held), True), (0.01 * cp.norm1(d.w - held), False)):
        solve_natively(cp.Problem(cp.Minimize(cvxkl.kl(d.w, d.b) + anchor), [cp.sum(d.w) == 1]))
        assert ((d.w.value[d.sector == 0] == 0) == barred).all()


@pytest.mark.parametrize("zeros", [False, True])
def test_a_prior_that_spans_300_decades(d, zeros):
    depth = d.rng.uniform(0, 300 * np.log(10), N)
    alive = d.sector >= zeros
    best = d.best * alive / d.best[alive].sum()
    rows = np.column_stack([d.X, depth])
    w = d.solve(rows.T @ d.w == best @ rows, prior=alive * d.b * np.exp(-depth))
    assert_allclose(w, best, rtol=1e-6)


@pytest.mark.parametrize("spelling", ["equals", "at most", "complement"])
def test_an_excluded_sector(d, spelling):
    out = d.sector == 0
    best = d.best * ~out / d.best[~out].sum()
    exclusion = {
        "equals": cp.sum(d.w[out]) == 0,
        "at most": (1.0 * out) @ d.w <= 0,
        "complement": cp.sum(d.w[~out]) >= 1,
    }[spelling]
    assert_allclose(d.solve(d.X.T @ d.w == best @ d.X, exclusion), best, rtol=1e-6, atol=1e-10)


def test_a_zero_margin():
    table, rows, columns = cp.Variable((3, 4)), np.array([0.0, 4, 6]), np.array([1.0, 2, 3, 4])
    margins = [cp.sum(table, axis=1) == rows, cp.sum(table, axis=0) == columns]
    solve_natively(cp.Problem(cp.Minimize(cvxkl.kl(table, np.ones((3, 4)))), margins))
    assert_allclose(table.value, np.outer(rows, columns) / 10, atol=1e-8)


def test_caps_that_sum_to_one(d):
    assert_allclose(d.solve(d.w <= 1 / N), 1 / N, rtol=1e-6)


def test_a_turnover_budget_of_zero(d):
    assert_array_equal(d.solve(d.targets, cp.norm1(d.w - d.best) <= 0, prior=1 / N), d.best)


def least_turnover(d, held, cap):
    rows = np.vstack([np.ones(N), d.X.T])
    room = [(0, cap - h) for h in held] + [(0, h) for h in held]
    gap = np.append(1, d.t) - rows @ held
    return linprog(np.ones(2 * N), A_eq=np.hstack([rows, -rows]), b_eq=gap, bounds=room).fun


@pytest.mark.parametrize("seed", range(10))
def test_either_side_of_the_least_turnover(seed):
    d = Data(seed)
    held = softmax(np.log(d.b) + d.rng.normal(0, 0.3, N))
    cap = max(held.max(), d.best.max())
    edge, moved = least_turnover(d, held, cap), cp.norm1(d.w - held)
    w = d.solve(d.targets, d.w <= cap, moved <= edge + 1e-6)
    assert_allclose(w @ d.X, d.t, atol=1e-8)
    assert moved.value == pytest.approx(edge + 1e-6, abs=1e-8)
    solve_natively(d.problem(d.targets, d.w <= cap, moved <= edge - 1e-4), "infeasible")


@pytest.mark.parametrize("weight", [1e-3, 1e-6, 1e-9])
def test_nearly_a_linear_program(d, weight):
    cost, constraints = d.rng.normal(size=N), [cp.sum(d.w) == 1, d.targets, d.w <= 0.05]
    linear = solve_tightly(cp.Problem(cp.Minimize(cost @ d.w), [*constraints, d.w >= 0]))
    worst = cvxkl.kl(np.maximum(d.w.value, 0), d.b).value
    objective = cp.Minimize(cost @ d.w + weight * cvxkl.kl(d.w, d.b))
    value = solve_natively(cp.Problem(objective, constraints))
    assert linear - 1e-8 <= value <= linear + weight * worst + 1e-8
