"""Seeded portfolio and calibration models whose one optimum is known without a solver.

A model is made backwards. Draw the optimal weights and the multipliers, set each binding limit to
its value at those weights, and let the prior or a linear term balance the slopes that remain. The
KKT conditions then hold, and the divergence is strictly convex, so there is no other optimum.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

Function = Callable[[cp.Expression], cp.Expression]
# A convex function of the weights, and a subgradient at the optimum for each of its entries.
Measure = tuple[Function, np.ndarray]


@dataclass(frozen=True)
class Divergence:
    """A sum of `prior * f(w / prior)`, for a strictly convex `f` whose derivative is `slope`."""

    expression: Callable[[cp.Expression, np.ndarray], cp.Expression]
    slope: Callable[[np.ndarray], np.ndarray]
    is_kl: bool = False  # then the prior may have zeros, and can absorb a linear term


KL_DIVERGENCES = {
    "rel_entr": Divergence(lambda w, b: cp.sum(cp.rel_entr(w, b)), lambda r: np.log(r) + 1, True),
    "kl_div": Divergence(lambda w, b: cp.sum(cp.kl_div(w, b)), np.log, True),
    "entr": Divergence(lambda w, b: -cp.sum(cp.entr(w)) - np.log(b) @ w, lambda r: np.log(r) + 1),
}
OTHER_DIVERGENCES = {
    "log": Divergence(lambda w, b: -b @ cp.log(w), lambda r: -1 / r),
    "reverse kl": Divergence(lambda w, b: cp.sum(cp.kl_div(b, w)), lambda r: 1 - 1 / r),
    "hellinger": Divergence(lambda w, b: -2 * np.sqrt(b) @ cp.sqrt(w), lambda r: -(r**-0.5)),
    "cressie-read": Divergence(lambda w, b: b @ (w / b) ** 1.5, lambda r: 1.5 * r**0.5),
    "neyman": Divergence(lambda w, b: b @ cp.inv_pos(w / b), lambda r: -(r**-2)),
    "chi-square": Divergence(lambda w, b: b @ cp.square(w / b - 1), lambda r: 2 * (r - 1)),
}
DIVERGENCES = KL_DIVERGENCES | OTHER_DIVERGENCES


@dataclass
class Rule:
    """The constraint `function(w) <= level`, or `== level`."""

    function: Function
    level: np.ndarray
    is_equality: bool = False


def log_uniform(rng: np.random.Generator, low: float, high: float, size: Any = None) -> Any:
    return np.exp(rng.uniform(np.log(low), np.log(high), size))


class Planted:
    """Minimise the sum of `terms` under `rules`. The answer is `optimum`."""

    def __init__(
        self, rng: np.random.Generator, divergences: dict[str, Divergence] = DIVERGENCES
    ) -> None:
        self.rng, self.n = rng, round(log_uniform(rng, 30, 200))
        self.terms: list[Function] = []
        self.rules: list[Rule] = []
        self.parts = self._pick(divergences, 1)
        divergence = divergences[self.parts[0]]
        self._draw_optimum(with_zeros=divergence.is_kl and rng.random() < 0.2)
        self._slope = np.zeros(self.n)  # of the Lagrangian so far, at the optimum

        if rng.random() < 0.9:
            self._equate((cp.sum, np.ones(self.n)))
        else:
            self.parts.append("no budget")
        for use, word, table, count in (
            (self._equate, "fixed", LINEAR, rng.integers(2)),
            (self._limit, "limit on", LINEAR | ENTRYWISE, rng.integers(3)),
            (self._limit, "limit on", SCALAR, rng.integers(3)),
            (self._penalise, "cost of", SCALAR | PENALTIES, rng.integers(3)),
        ):
            for name in self._pick(table, count):
                use(table[name](self))
                self.parts.append(f"{word} {name.replace('_', ' ')}")
        self._balance(divergence)

    def __str__(self) -> str:
        return f"{self.n} weights of total {self.total:.3g}: {', '.join(self.parts)}"

    def at_optimum(self, function: Function) -> np.ndarray:
        return np.asarray(function(cp.Constant(self.optimum)).value)

    def near(self, kinks: float = 0.0) -> tuple[np.ndarray, np.ndarray]:
        """Weights such as the holdings, and a subgradient of `abs(w - those)` at the optimum."""
        on_kink = self.may_stick & (self.rng.random(self.n) < kinks)
        other = self.optimum * np.where(on_kink, 1.0, self.rng.lognormal(0, 0.3, self.n))
        between = self.rng.uniform(-0.9, 0.9, self.n)
        return other, np.where(other == self.optimum, between, np.sign(self.optimum - other))

    def groups(self) -> np.ndarray:
        """Rows of indicators. Each group gets its share of the names that are free to move."""
        count = self.rng.integers(2, min(self.n // 10, 10) + 1)
        dealt = np.argsort(np.lexsort((self.rng.random(self.n), self.free)))
        return np.eye(count)[dealt % count].T

    def _pick(self, table: dict[str, Any], count: Any) -> list[str]:
        return [str(name) for name in self.rng.choice(list(table), count, replace=False)]

    def _draw_optimum(self, with_zeros: bool) -> None:
        rng, n = self.rng, self.n
        weights = rng.lognormal(0, rng.uniform(0.3, 1.0), n)
        weights = np.minimum(weights, np.sort(weights)[-3])  # as under a cap on every name
        rank = rng.permutation(n) / n
        self.small = (rank < 0.1) & (with_zeros or rng.random() < 0.4)
        weights[self.small] *= log_uniform(rng, 1e-16, 1, self.small.sum())
        weights[(rank < 0.04) & with_zeros] = 0.0
        self.total = 1.0 if rng.random() < 0.7 else log_uniform(rng, 1e2, 1e7)
        self.optimum = self.total * weights / weights.sum()
        # Only these end on a bound or a kink. Were the rows left to fix a tiny weight, rounding
        # in their levels would move it by more than the judge allows.
        self.may_stick = (rank < 0.4) | (weights == weights.max())
        self.free = ~self.may_stick

    def _multipliers(self, jacobian: np.ndarray) -> np.ndarray:
        """Each moves the logarithm of some weight by 0.02 to 1."""
        steepest = np.abs(jacobian).max(axis=-1)
        return log_uniform(self.rng, 0.02, 1, steepest.shape) / np.where(steepest, steepest, 1.0)

    def _equate(self, measure: Measure) -> None:
        function, jacobian = measure
        signs = self.rng.choice([-1, 1], jacobian.shape[:-1])
        self._slope += np.dot(signs * self._multipliers(jacobian), jacobian)
        self.rules.append(Rule(function, self.at_optimum(function), is_equality=True))

    def _limit(self, measure: Measure) -> None:
        """Some entries bind. An entry whose subgradient is given as zero never does."""
        function, jacobian = measure
        value = self.at_optimum(function)
        binds = (self.rng.random(value.shape) < (0.4 if value.ndim else 0.8)) & jacobian.any(-1)
        room = self.rng.uniform(0.02, 0.5, value.shape) * np.abs(value)
        self._slope += np.dot(binds * self._multipliers(jacobian), jacobian)
        self.rules.append(Rule(function, value + ~binds * room))

    def _penalise(self, measure: Measure) -> None:
        function, gradient = measure
        price = float(self._multipliers(gradient))
        self._slope += price * gradient
        self.terms.append(lambda w: price * function(w))

    def _balance(self, divergence: Divergence) -> None:
        """Add the divergence, with the prior or the linear term that makes the slopes cancel."""
        kind = self.rng.random()
        if divergence.is_kl and kind < 0.5:
            prior = self.optimum * np.exp(self._slope + divergence.slope(np.ones(self.n)))
        else:
            ratio = self.rng.lognormal(0, 0.5, self.n)
            prior, alpha = self.optimum / ratio, self._slope + divergence.slope(ratio)
            self.terms.append(lambda w: -alpha @ w)
            self.parts.append("alpha")

        def distance(w: cp.Expression) -> cp.Expression:
            return divergence.expression(w, prior)

        if kind < 0.9:
            self.terms.insert(0, distance)
        else:  # a ball, whose multiplier is 1
            self.rules.append(Rule(distance, self.at_optimum(distance)))
            self.parts[0] += " as a limit"


def exposures(m: Planted) -> Measure:
    rows = m.rng.normal(size=(m.rng.integers(1, min(m.n // 12, 8) + 1), m.n))
    return lambda w: rows @ w, rows


def group_totals(m: Planted) -> Measure:
    rows = m.groups()
    return lambda w: rows @ w, rows


def sector_bands(m: Planted) -> Measure:
    rows, benchmark = m.groups(), m.near()[0]
    signs = np.sign(rows @ (m.optimum - benchmark))
    return lambda w: cp.abs(rows @ (w - benchmark)), signs[:, None] * rows


def names(m: Planted) -> Measure:
    return lambda w: w, np.diag(1.0 * (m.may_stick & (m.optimum > 0)))


def names_from_below(m: Planted) -> Measure:
    return lambda w: -w, -names(m)[1]


def issuers(m: Planted) -> Measure:
    first, second = m.rng.choice(np.flatnonzero(~m.small), (2, m.n // 10), replace=False)
    return lambda w: w[first] + w[second], np.eye(m.n)[first] + np.eye(m.n)[second]


def largest_name(m: Planted) -> Measure:
    shares = (m.optimum == m.optimum.max()) * m.rng.uniform(0.2, 1, m.n)
    return cp.max, shares / shares.sum()


def top_five(m: Planted) -> Measure:
    return lambda w: cp.sum_largest(w, 5), 1.0 * (np.argsort(np.argsort(-m.optimum)) < 5)


def concentration(m: Planted) -> Measure:
    return cp.sum_squares, 2 * m.optimum


def turnover(m: Planted) -> Measure:
    held, signs = m.near(kinks=0.6)
    return lambda w: cp.norm1(w - held), signs


def fees(m: Planted) -> Measure:
    (held, signs), rates = m.near(kinks=0.6), m.rng.lognormal(0, 0.5, m.n)
    return lambda w: rates @ cp.abs(w - held), rates * signs


def excess_over_caps(m: Planted) -> Measure:
    """A huge cap stands for none."""
    (caps, signs), uncapped = m.near(kinks=0.3), m.rng.random(m.n) < 0.3
    caps = np.where(uncapped, 1e7 * m.total, caps)
    return lambda w: cp.sum(cp.pos(w - caps)), ~uncapped * (1 + signs) / 2


def largest_trade(m: Planted) -> Measure:
    trade = m.optimum - m.near()[0]
    most = np.sort(np.abs(trade))[-3]
    held = m.optimum - np.clip(trade, -most, most)
    shares = (np.abs(trade) >= most) * m.rng.uniform(0.2, 1, m.n)
    return lambda w: cp.norm_inf(w - held), np.sign(trade) * shares / shares.sum()


def gaps_in_pairs(m: Planted) -> Measure:
    """Like the trades between two periods: each entry reads two weights, and some are zero."""
    first, second = m.rng.choice(np.flatnonzero(~m.small), (2, m.n // 3), replace=False)
    gap = np.where(m.may_stick[first], 0.0, m.rng.normal(0, 0.3, len(first)))
    drift = m.optimum[first] / m.optimum[second] * np.exp(-gap)
    signs = np.where(gap, np.sign(gap), m.rng.uniform(-0.9, 0.9, len(gap)))
    rows = np.eye(m.n)[first] - drift[:, None] * np.eye(m.n)[second]
    return lambda w: cp.norm1(w[first] - cp.multiply(drift, w[second])), signs @ rows


def _risk_model(m: Planted) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Loadings, specific volatilities, a benchmark, and the gradient of the active variance."""
    loadings, specific = m.rng.normal(0, 0.05, (4, m.n)), m.rng.uniform(0.15, 0.45, m.n)
    benchmark = m.near()[0]
    active = m.optimum - benchmark
    return loadings, specific, benchmark, 2 * (loadings @ active @ loadings + specific**2 * active)


def factor_variance(m: Planted) -> Measure:
    loadings, specific, b, gradient = _risk_model(m)

    def variance(w: cp.Expression) -> cp.Expression:
        return cp.sum_squares(loadings @ (w - b)) + cp.sum_squares(cp.multiply(specific, w - b))

    return variance, gradient


def dense_variance(m: Planted) -> Measure:
    loadings, specific, b, gradient = _risk_model(m)
    covariance = loadings.T @ loadings + np.diag(specific**2)
    return lambda w: cp.quad_form(w - b, covariance, assume_PSD=True), gradient


def tracking_error(m: Planted) -> Measure:
    loadings, specific, b, gradient = _risk_model(m)

    def volatility(w: cp.Expression) -> cp.Expression:
        return cp.norm2(cp.hstack([loadings @ (w - b), cp.multiply(specific, w - b)]))

    return volatility, gradient / (2 * m.at_optimum(volatility))


def cvar(m: Planted) -> Measure:
    """The mean of the worst 4 of 40 losses, where the fourth and the fifth tie."""
    losses = m.rng.standard_t(5, (40, m.n))
    losses = losses[np.argsort(-losses @ m.optimum)]
    losses[4] += (losses[3] - losses[4]) @ m.optimum / m.total
    share = m.rng.uniform(0.1, 0.9)
    return lambda w: cp.cvar(losses @ w, 0.9), [1, 1, 1, share, 1 - share] @ losses[:5] / 4


def second_kl(m: Planted) -> Measure:
    ratio = m.rng.lognormal(0, 0.5, m.n)
    other = m.optimum / ratio
    return lambda w: cp.sum(cp.kl_div(w, other)), np.log(ratio)


def market_impact(m: Planted) -> Measure:
    held, rates = m.near(kinks=0.2)[0], m.rng.lognormal(0, 0.5, m.n)
    power, trade = m.rng.choice([1.5, 1.5, 1.25, 3.0]), m.optimum - held
    gradient = power * rates * np.sign(trade) * np.abs(trade) ** (power - 1)
    return lambda w: rates @ cp.abs(w - held) ** power, gradient


def impact_of_buys_and_sells(m: Planted) -> Measure:
    held, (buying, selling) = m.near(kinks=0.2)[0], m.rng.lognormal(0, 0.5, (2, m.n))
    trade = m.optimum - held
    gradient = 1.5 * np.where(trade > 0, buying, -selling) * np.sqrt(np.abs(trade))
    return lambda w: buying @ cp.pos(w - held) ** 1.5 + selling @ cp.neg(w - held) ** 1.5, gradient


def reverse_kl(m: Planted) -> Measure:
    ratio, kept = m.rng.lognormal(0, 0.5, m.n), m.optimum > 0
    other = (m.optimum * ratio)[kept]
    return lambda w: cp.sum(cp.kl_div(other, w[kept])), kept * (1 - ratio)


def _soft_targets(m: Planted) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Rows, their targets, and the misses at the optimum."""
    rows = m.rng.normal(size=(m.rng.integers(2, 6), m.n))
    miss = m.total * m.rng.normal(0, 0.1, len(rows))
    return rows, rows @ m.optimum - miss, miss


def squared_misses(m: Planted) -> Measure:
    rows, targets, miss = _soft_targets(m)
    return lambda w: cp.sum_squares(rows @ w - targets), 2 * miss @ rows


def huber_misses(m: Planted) -> Measure:
    rows, targets, miss = _soft_targets(m)
    knee = float(np.abs(miss).mean())
    gradient = 2 * np.clip(miss, -knee, knee) @ rows
    return lambda w: cp.sum(cp.huber(rows @ w - targets, knee)), gradient


def soft_controls(m: Planted) -> Measure:
    """Counts held to their controls in KL, with importances from 1 to 1e9."""
    counts = 1.0 * m.rng.poisson(1.0, (m.rng.integers(1, 4), m.n))
    importance, prices = log_uniform(m.rng, 1, 1e9, len(counts)), m.rng.normal(0, 0.2, len(counts))
    controls = counts @ m.optimum * np.exp(-prices / importance)
    return lambda w: importance @ cp.kl_div(counts @ w, controls), prices @ counts


def _by_name(*measures: Callable[[Planted], Measure]) -> dict[str, Callable[[Planted], Measure]]:
    return {measure.__name__: measure for measure in measures}


LINEAR = _by_name(exposures, group_totals)
ENTRYWISE = _by_name(sector_bands, names, names_from_below, issuers)
SCALAR = _by_name(
    *(largest_name, top_five, concentration, cvar, second_kl, squared_misses),
    *(turnover, fees, excess_over_caps, largest_trade, gaps_in_pairs),
    *(factor_variance, dense_variance, tracking_error),
    *(market_impact, impact_of_buys_and_sells, reverse_kl),
)
PENALTIES = _by_name(huber_misses, soft_controls)
