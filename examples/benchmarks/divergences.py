"""Models under divergences other than KL, and under power-law trading costs.

Each function of `DIVERGENCES` returns a `Shape`. `TERMS` has each term alone, for any size.
"""

import cvxpy as cp
import numpy as np

import cvxkl
from benchmarks.models import Index
from benchmarks.shapes import Shape, tax_records, universe


def survey(rng, n, k):
    """Covariates, design weights, and population totals that the design weights miss."""
    X, design = tax_records(rng, n, k), rng.uniform(0.5, 2, n)
    drift = np.tanh((X - X.mean(axis=0)) @ rng.normal(0, 0.25, k))
    return X, design, X.T @ (design * (1 + 0.4 * drift))


def empirical_likelihood():
    """The largest sum of logarithms of 4,000 probabilities under six moment conditions."""
    moments = np.random.default_rng(5).standard_t(6, (4000, 6)) + 0.08

    def build():
        p = cp.Variable(4000)
        return cp.Problem(cp.Maximize(cp.sum(cp.log(p))), [cp.sum(p) == 1, moments.T @ p == 0])

    return Shape(build, -33226.12317, accuracy=1e-7)


def risk_budgets():
    """Half the factor-model variance of 3,000 names, less the budgets times the log weights."""
    budgets, loadings, specific = universe(np.random.default_rng(6), 3000, 10)

    def build():
        x = cp.Variable(3000)
        variance = cp.sum_squares(loadings.T @ x) + cp.sum_squares(cp.multiply(specific, x))
        return cp.Problem(cp.Minimize(variance / 2 - budgets @ cp.log(x)))

    return Shape(build, 6.3353339)


def bounded_chi_square_calibration():
    """20,000 weights nearest their design weights in chi-square, with bounds on the ratios."""
    X, design, totals = survey(np.random.default_rng(7), 20000, 10)

    def build():
        w = cp.Variable(20000)
        rows = [X.T @ w == totals, w >= 0.7 * design, w <= 1.4 * design]
        return cp.Problem(cp.Minimize(cp.sum(cp.square(w - design) / design)), rows)

    return Shape(build, 372.08846)


def hellinger_calibration():
    """5,000 weights nearest their design weights in squared Hellinger distance."""
    X, design, totals = survey(np.random.default_rng(8), 5000, 8)

    def build():
        w = cp.Variable(5000)
        distance = cp.sum(w + design) - 2 * np.sqrt(design) @ cp.sqrt(w)
        return cp.Problem(cp.Minimize(distance), [X.T @ w == totals])

    return Shape(build, 59.295838)


def market_impact_beside_kl():
    """A tilt of 3,000 names that pays a spread and a power-1.5 impact on its trades."""
    rng = np.random.default_rng(9)
    benchmark, X = rng.dirichlet(np.full(3000, 2.0)), rng.normal(size=(3000, 5))
    held = benchmark * np.exp(0.2 * rng.normal(size=3000))
    held /= held.sum()
    impact = rng.uniform(0.2, 1, 3000) / np.sqrt(benchmark)

    def build():
        w = cp.Variable(3000)
        cost = 0.02 * cp.norm1(w - held) + impact @ cp.power(cp.abs(w - held), 1.5)
        rows = [cp.sum(w) == 1, X.T @ (w - benchmark) == 0.1]
        return cp.Problem(cp.Minimize(cvxkl.kl(w, benchmark) + cost), rows)

    return Shape(build, 0.086344914)


def least_tracking_error():
    """No entropy: 5,000 long, capped names halve their carbon at the least active variance."""
    rng = np.random.default_rng(10)
    benchmark, loadings, specific = universe(rng, 5000, 15)
    carbon = rng.lognormal(10 * loadings[:, 1], 1)

    def build():
        w = cp.Variable(5000)
        active = w - benchmark
        risk = cp.sum_squares(loadings.T @ active) + cp.sum_squares(cp.multiply(specific, active))
        rows = [cp.sum(w) == 1, w >= 0, w <= 3 * benchmark, carbon @ w <= 0.5 * carbon @ benchmark]
        return cp.Problem(cp.Minimize(1e4 * risk), rows)

    return Shape(build, 0.040129868)


def least_carbon_in_kl_ball_and_risk_limit():
    """A linear objective over 2,000 names, where a KL ball and a tracking-error limit both bind."""
    rng = np.random.default_rng(11)
    benchmark, loadings, specific = universe(rng, 2000, 10)
    carbon = rng.lognormal(10 * loadings[:, 1], 1)

    def build():
        w = cp.Variable(2000)
        active = w - benchmark
        risk = cp.norm2(cp.hstack([loadings.T @ active, cp.multiply(specific, active)]))
        rows = [cp.sum(w) == 1, cvxkl.kl(w, benchmark) <= 0.1, risk <= 0.004]
        return cp.Problem(cp.Minimize(carbon @ w), rows)

    return Shape(build, 0.97821877)


DIVERGENCES = [
    empirical_likelihood,
    risk_budgets,
    bounded_chi_square_calibration,
    hellinger_calibration,
    market_impact_beside_kl,
    least_tracking_error,
    least_carbon_in_kl_ball_and_risk_limit,
]


def _impact(w, index):
    rates = 0.5 / np.sqrt(index.benchmark)
    return cvxkl.kl(w, index.benchmark) + rates @ cp.power(cp.abs(w - index.held), 1.5)


def _active_variance(w, index):
    _, loadings, specific = universe(np.random.default_rng(3), index.n, 10)
    active = w - index.benchmark
    risk = cp.sum_squares(loadings.T @ active) + cp.sum_squares(cp.multiply(specific, active))
    return index.n * risk


TERMS = {
    "Logarithms": lambda w, index: -index.benchmark @ cp.log(w),
    "Reverse KL": lambda w, index: cp.sum(cp.kl_div(index.benchmark, w)),
    "Hellinger": lambda w, index: 2 - 2 * np.sqrt(index.benchmark) @ cp.sqrt(w),
    "Cressie-Read": lambda w, index: index.benchmark @ cp.power(w / index.benchmark, 1.5),
    "Neyman's chi-square": lambda w, index: index.benchmark @ cp.inv_pos(w / index.benchmark),
    "Chi-square": lambda w, index: cp.sum(cp.square(w - index.benchmark) / index.benchmark),
    "Tracking error": _active_variance,
    "Market impact beside KL": _impact,
}


def tilt(term: str, index: Index) -> cp.Problem:
    """The long-only portfolio that meets the index's exposure targets at the least `term`."""
    w = cp.Variable(index.n, nonneg=True)
    rows = [cp.sum(w) == 1, index.factors.T @ w == index.target]
    return cp.Problem(cp.Minimize(TERMS[term](w, index)), rows)
