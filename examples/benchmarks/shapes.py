"""KL models of other shapes than a portfolio's: tables, soft controls, transport and scenarios.

Each function of `CASES` returns a `Shape`. Stored values come from Clarabel at tolerance 1e-11 or
from a Newton iteration on the dual.
"""

from collections.abc import Callable
from dataclasses import dataclass

import cvxpy as cp
import numpy as np
from scipy.optimize import minimize
from scipy.special import comb

import cvxkl


@dataclass
class Dual:
    """A hand-written negated dual with its gradient, and the diagonal of its Hessian at zero."""

    function: Callable[[np.ndarray], tuple[float, np.ndarray]]
    curvature: np.ndarray
    unit: float = 1.0  # of the objective

    def solve(self) -> tuple[float, float]:
        """The optimal value and the scaled residual, by L-BFGS at a unit diagonal."""
        step = 1 / np.sqrt(self.curvature / self.unit)

        def scaled(y):
            value, gradient = self.function(y.reshape(step.shape) * step)
            return value / self.unit, (gradient * step).ravel() / self.unit

        options = {"gtol": 1e-8, "ftol": 0, "maxcor": 30, "maxiter": 5000}
        found = minimize(scaled, np.zeros(step.size), jac=True, method="L-BFGS-B", options=options)
        return -self.unit * found.fun, np.abs(found.jac).max()


@dataclass
class Shape:
    """`build` makes a fresh Problem. Its optimal value is `value`, or else what `dual` finds."""

    build: Callable[[], cp.Problem]
    value: float | None = None
    dual: Dual | None = None
    accuracy: float = 1e-6  # of the value, relatively
    many_rows: bool = False  # more than weights, so that the dual is not small
    build_for_clarabel: Callable[[], cp.Problem] | None = None


def tax_records(rng, n, k):
    """A count, and k - 1 skewed amounts that rise with income and are often zero."""
    amounts = np.exp(0.7 * rng.normal(size=(n, 1)) + 0.4 * rng.normal(size=(n, k - 1)))
    return np.c_[np.ones(n), amounts * (rng.random((n, k - 1)) < np.linspace(1, 0.3, k - 1))]


def households(rng, n):
    """A count, indicators of size, income and tenure, and persons by age: 18 collinear columns."""
    size = rng.choice(5, n, p=[0.28, 0.33, 0.16, 0.14, 0.09])
    income, tenure = rng.integers(4, size=n), rng.integers(3, size=n)
    ages = rng.multinomial(size + 1, [0.2, 0.1, 0.3, 0.25, 0.15])
    return np.c_[np.ones(n), np.eye(5)[size], np.eye(4)[income], np.eye(3)[tenure], ages]


def allocation(rng, X, areas):
    """Each record's weight, its pro rata split over areas, and attainable area totals."""
    weight, share = rng.uniform(10, 30, len(X)), rng.dirichlet(np.full(areas, 5.0))
    split = share * np.exp(np.log1p(X) @ rng.normal(0, 0.25, (X.shape[1], areas)))
    split *= (weight / split.sum(axis=1))[:, None]
    return weight, np.outer(weight, share), X.T @ split


def universe(rng, n, k):
    """A benchmark, loadings on k factors of unit variance, and specific volatilities."""
    loadings = rng.normal(0, 0.04, (n, k))
    loadings[:, 0] += 0.15
    return rng.dirichlet(np.full(n, 2.0)), loadings, rng.uniform(0.15, 0.4, n)


def records_by_states(records=2000, states=30):
    """Records split over states: a sum for each record and 10 targets for each state."""
    rng = np.random.default_rng(0)
    X = tax_records(rng, records, 10)
    weight, prior, totals = allocation(rng, X, states)

    def build():
        W = cp.Variable(prior.shape)
        rows = [cp.sum(W, axis=1) == weight, totals == X.T @ W]
        return cp.Problem(cp.Minimize(cp.sum(cp.rel_entr(W, prior))), rows)

    def dual(y):
        W = prior * np.exp(X @ y)
        excess = W.sum(axis=1) / weight
        return weight @ np.log(excess) - np.vdot(y, totals), X.T @ (W / excess[:, None]) - totals

    return Shape(build, dual=Dual(dual, (X**2).T @ prior, weight.sum()))


def zone_balancing_with_importances():
    """1,000 households over 10 zones; controls that disagree are soft, in KL, by importance."""
    rng = np.random.default_rng(1)
    X = households(rng, 1000)
    weight, prior, controls = allocation(rng, X, 10)
    controls[1:] *= np.exp(0.03 * rng.normal(size=controls[1:].shape))
    importance = np.full(controls.shape, 1e3)
    importance[0] = 1e9

    def build():
        W = cp.Variable(prior.shape)
        misfit = cp.sum(cp.multiply(importance, cp.kl_div(X.T @ W, controls)))
        objective = cp.Minimize(cp.sum(cp.kl_div(W, prior)) + misfit)
        return cp.Problem(objective, [cp.sum(W, axis=1) == weight])

    def dual(y):
        W, relaxed = prior * np.exp(X @ y), controls * np.expm1(-y / importance)
        excess = W.sum(axis=1) / weight
        value = weight @ np.log(excess) + np.vdot(importance, relaxed)
        return value, X.T @ (W / excess[:, None]) - controls - relaxed

    return Shape(build, dual=Dual(dual, (X**2).T @ prior, weight.sum()))


def list_balancing_with_one_large_importance():
    """20,000 weights under soft KL controls; the count has importance 1e9 and the rest 1,000."""
    rng = np.random.default_rng(12)
    X, prior = households(rng, 20000), rng.uniform(10, 30, 20000)
    controls = X.T @ (prior * np.exp(X @ rng.normal(0, 0.15, 18))) * rng.lognormal(0, 0.03, 18)
    importance = np.r_[1e9, np.full(17, 1e3)]

    def build():
        w = cp.Variable(20000)
        misfit = importance @ cp.kl_div(X.T @ w, controls)
        return cp.Problem(cp.Minimize(cp.sum(cp.kl_div(w, prior)) + misfit))

    def dual(y):
        w, relaxed = prior * np.exp(X @ y), controls * np.expm1(-y / importance)
        return np.sum(w - prior) + importance @ relaxed, X.T @ w - controls - relaxed

    return Shape(build, dual=Dual(dual, (X**2).T @ prior, prior.sum()))


def martingale_transport():
    """An entropic 60 x 100 plan with both margins and a conditional mean for each row."""
    start, end = np.linspace(0.7, 1.3, 60), np.linspace(0.4, 1.6, 100)
    first = np.exp(-50 * (start - 1) ** 2)
    first /= first.sum()
    kernel = np.exp(-80 * (end - start[:, None]) ** 2)
    kernel /= kernel.sum(axis=1, keepdims=True)
    start = kernel @ end

    def build():
        P = cp.Variable(kernel.shape, nonneg=True)
        cost = cp.sum(cp.multiply(np.abs(end - start[:, None]), P)) - 0.01 * cp.sum(cp.entr(P))
        margins = [cp.sum(P, axis=1) == first, cp.sum(P, axis=0) == first @ kernel]
        return cp.Problem(cp.Minimize(cost), [*margins, P @ end == first * start])

    return Shape(build, -0.026344513)


def small_areas_with_squared_errors():
    """2,000 households over 30 blocks in 10 tracts; noisy totals are fitted by their variances."""
    rng = np.random.default_rng(2)
    X = households(rng, 2000)
    weight, prior, totals = allocation(rng, X, 30)
    areas = np.c_[np.eye(30), np.repeat(np.eye(10), 3, axis=0)]
    error = np.sqrt(4 * totals @ areas + 25)
    published = (totals @ areas + error * rng.normal(size=error.shape)) / weight.sum()
    prior, variance = prior / weight.sum(), len(X) * (error / weight.sum()) ** 2

    def build():
        P = cp.Variable(prior.shape)
        misfit = cp.sum_squares((X.T @ P @ areas - published) / np.sqrt(variance)) / 2
        return cp.Problem(cp.Minimize(cp.sum(cp.rel_entr(P, prior)) + misfit), [cp.sum(P) == 1])

    def dual(y):
        P = prior * np.exp(X @ (y @ areas.T))
        value = np.log(P.sum()) - np.vdot(y, published - variance * y / 2)
        return value, X.T @ P @ areas / P.sum() - published + variance * y

    return Shape(build, dual=Dual(dual, (X**2).T @ prior @ areas + variance))


def pooling_soft_copy_of_hard_rows():
    """Moments held by a 1e5 slack at values that are 1e-9 off the same rows held hard."""
    rng = np.random.default_rng(0)
    R = 0.01 * rng.standard_t(5, (4000, 3)) + 0.006 * rng.normal(size=(4000, 1))
    mean, variance = R.mean(axis=0) + [0.002, -0.001, 0], R.var(axis=0) * [1.2, 0.9, 1.1]
    Z = (R - mean) / np.sqrt(variance)
    A = np.c_[R, (R - mean) ** 2, Z[:, 0] ** 3, Z[:, 1] * Z[:, 2]]
    length = np.linalg.norm(A, axis=0)
    A, views = A / length, np.r_[mean, variance, -0.3, 0.5] / length
    earlier = views[:6] * (1 + 1e-9 * rng.normal(size=6))

    def build():
        p, slack = cp.Variable(4000, nonneg=True), cp.Variable(6)
        objective = cp.sum(cp.kl_div(p, np.full(4000, 1 / 4000))) + 1e5 * cp.norm1(slack)
        rows = [cp.sum(p) == 1, p @ A[:, 1:] == views[1:], p @ A[:, :6] - earlier == slack]
        return cp.Problem(cp.Minimize(objective), rows)

    return Shape(build, 0.077837276, accuracy=1e-4)


def ordered_weights_of_l_moments():
    """Three coefficients mix L-moments into 500 rising weights, whose sizes have most entropy."""
    n, rank = 500, np.arange(500)

    def l_moment(r):
        j = np.arange(r)[:, None]
        ways = (-1) ** j * comb(r - 1, j) * comb(rank, r - 1 - j) * comb(rank[::-1], j)
        return (-1) ** r * ways.sum(axis=0) / (r * comb(n, r))

    moments = np.column_stack([l_moment(r) for r in (2, 3, 4)])

    def build():
        mix, w, size = cp.Variable(3, nonneg=True), cp.Variable(n), cp.Variable(n)
        rows = [cp.sum(mix) == 1, mix <= 0.5, cp.diff(mix) <= 0, w == moments @ mix]
        rows += [cp.diff(w) >= 0, size >= w, size >= -w]
        return cp.Problem(cp.Maximize(1000 * cp.sum(cp.entr(size))), rows)

    return Shape(build, 1000 * n / np.e, many_rows=True)


def no_trade_under_largest_trade_penalty():
    """The penalty on the largest of 2,000 trades is so high that the holdings stay as they are."""
    rng = np.random.default_rng(1)
    benchmark, X = rng.dirichlet(np.full(2000, 2.0)), rng.normal(size=(2000, 5))
    held = benchmark * np.exp(0.2 * rng.normal(size=2000) + 0.1 * X[:, 0])
    held /= held.sum()

    def build():
        w = cp.Variable(2000)
        objective = cp.Minimize(cvxkl.kl(w, benchmark) + 1000 * cp.norm_inf(w - held))
        return cp.Problem(objective, [cp.sum(w) == 1, cp.abs(X.T @ (w - held)) <= 0.02])

    return Shape(build, held @ np.log(held / benchmark))


def idle_penalty_on_short_positions():
    """`1e6 * sum(neg(w))` is zero wherever the KL term is finite.
    Clarabel does not converge with it, so the value and the time are Clarabel's without it."""
    rng = np.random.default_rng(1)
    benchmark, X = rng.dirichlet(np.full(2000, 2.0)), rng.normal(size=(2000, 5))

    def build(penalty=1e6):
        w = cp.Variable(2000)
        objective = cp.Minimize(cvxkl.kl(w, benchmark) + penalty * cp.sum(cp.neg(w)))
        return cp.Problem(objective, [cp.sum(w) == 1, X.T @ (w - benchmark) == 0.1])

    return Shape(build, 0.025835483, build_for_clarabel=lambda: build(0))


def cvar_limit():
    """60 names whose mean loss in the worst 5% of 1,000 scenarios is cut by a fifth."""
    rng = np.random.default_rng(3)
    benchmark, loadings, specific = universe(rng, 60, 4)
    losses = rng.standard_t(5, (1000, 4)) @ loadings.T + specific * rng.standard_t(5, (1000, 60))
    limit = 0.8 * np.sort(losses @ benchmark)[-50:].mean()

    def build():
        w = cp.Variable(60)
        rows = [cp.sum(w) == 1, cp.cvar(losses @ w, 0.95) <= limit]
        return cp.Problem(cp.Minimize(cvxkl.kl(w, benchmark)), rows)

    return Shape(build, 0.31441292, many_rows=True)


def dense_tracking_error_limit():
    """A tilt of 500 names under one tracking-error limit, whose covariance is a dense matrix."""
    rng = np.random.default_rng(4)
    benchmark, loadings, specific = universe(rng, 500, 15)
    covariance = loadings @ loadings.T + np.diag(specific**2)
    score = 0.5 * rng.normal(size=500) + 5 * loadings[:, 1]

    def build():
        w = cp.Variable(500)
        risk = cp.quad_form(w - benchmark, cp.psd_wrap(covariance))
        objective = cp.Minimize(cvxkl.kl(w, benchmark) - score @ w)
        return cp.Problem(objective, [cp.sum(w) == 1, risk <= 0.008**2])

    return Shape(build, -0.11514012)


CASES = [
    records_by_states,
    zone_balancing_with_importances,
    list_balancing_with_one_large_importance,
    martingale_transport,
    small_areas_with_squared_errors,
    pooling_soft_copy_of_hard_rows,
    ordered_weights_of_l_moments,
    no_trade_under_largest_trade_penalty,
    idle_penalty_on_short_positions,
    cvar_limit,
    dense_tracking_error_limit,
]
