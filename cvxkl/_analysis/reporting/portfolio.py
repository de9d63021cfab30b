"""The weights of a solution beside their benchmark and holdings, and the figures of each book."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from cvxkl._analysis.figures import effective_number, kl_of_shares
from cvxkl._analysis.outlining.outline import Outline
from cvxkl._analysis.outlining.trading import holdings
from cvxkl._expressions.evaluation import Layout, PointEvaluator, walk
from cvxkl._model.arrays import Array


@dataclass
class Figures:
    """None stands for a figure whose reference is missing."""

    total: float
    kl: float | None
    effective_names: float | None
    benchmark_names: float | None
    active_share: float | None
    turnover: float | None
    capped: int
    untraded: int | None


class Portfolio:
    """Each array has an entry for each weight. `exact` is False for a conic solver's weights."""

    def __init__(self, outline: Outline, x: Array, exact: bool) -> None:
        self.columns = columns = outline.weight_columns
        self.weights, self.benchmark = outline.units.weights(x)[columns], outline.benchmark[columns]
        self.books = {name: np.searchsorted(columns, own) for name, own in outline.books.items()}
        self.members = outline.members(x)[columns]
        self._scale_benchmark(outline)
        # The places of the long weights and of the short ones, in a long-short book.
        self.legs = self._legs(outline)

        near = (1e-9 if exact else 1e-4) * (np.abs(self.weights).mean() or 1.0)
        held = holdings(outline, x)[columns]
        self.trades = self.weights - held
        self.untraded = (np.abs(self.trades) <= near) & (self.members | (held != 0))
        self.trades[self.untraded & exact] = 0.0
        self._find_bounds(outline, x, near)

    def _scale_benchmark(self, outline: Outline) -> None:
        """`comparable` is the benchmark at the total of each book's weights."""
        self.comparable = np.full(len(self.weights), np.nan)
        for places in self.books.values():
            known = places[~np.isnan(self.benchmark[places])]
            own, theirs = np.maximum(self.weights[known], 0.0).sum(), self.benchmark[known].sum()
            if own > 0 and theirs > 0:
                factor = 1.0 if np.isclose(own, theirs, rtol=1e-6, atol=0.0) else own / theirs
                self.comparable[known] = factor * self.benchmark[known]
        if outline.benchmark_is_implied:
            self.benchmark = self.comparable

    def _legs(self, outline: Outline) -> tuple[Array, Array] | None:
        """Two books of different totals, whose difference the problem uses."""
        if not len(outline.weights) == len(self.books) == 2:
            return None
        first, second = self.books.values()
        totals = self.weights[first].sum(), self.weights[second].sum()
        if np.isclose(*totals, rtol=1e-4) or not _subtracts(outline):
            return None
        return (first, second) if totals[0] > totals[1] else (second, first)

    def _find_bounds(self, outline: Outline, x: Array, near: float) -> None:
        """A weight is at a bound if a slight move of it would break a row about it alone."""
        size, subjects = len(self.weights), outline.subjects
        step = np.zeros(len(x))
        step[self.columns] = outline.units[self.columns].moves(near)
        up, down = (PointEvaluator(outline.layout, x + sign * step) for sign in (1, -1))
        self.capped, self.floored, self.fixed = np.zeros((3, size), bool)
        # The number of a statement that stops each weight from rising, or -1.
        self.stopped_by = np.full(size, -1)
        for number, s in enumerate(outline.statements):
            bound = subjects.bound(s)
            if bound is None or (
                len(self.books) > 1 and subjects.spans_books(bound) and not self.legs
            ):
                continue
            rows = np.flatnonzero(bound.columns >= 0)
            places = np.searchsorted(self.columns, bound.columns[rows])
            points = up, down
            if self.legs and subjects.spans_books(bound):
                # A bound on the net position shows on the long leg.
                places, net = self.legs[0][places % len(self.legs[0])], step.copy()
                net[self.columns[self.legs[1]]] = 0.0
                points = (
                    PointEvaluator(outline.layout, x + net),
                    PointEvaluator(outline.layout, x - net),
                )
            sign = -1.0 if s.sense == ">=" else 1.0
            above, below = (
                sign * (point.flat(bound.level, bound.shape) - bound.limit)[rows]
                for point in points
            )
            stopped = (above >= 0) & (above >= below) | (s.sense == "==")
            self.stopped_by[places[stopped]] = number
            if s.sense == "==":
                self.fixed[places] = True
            else:
                switched_off = bound.switched & (self.weights[places] <= near)
                self.capped[places[stopped & ~switched_off]] = True
                self.floored[places[(below >= 0) & (below > above)]] = True
        self.capped &= self.members
        # What a rule or the prior holds at zero is zero, whatever a conic solver leaves there.
        self.absent = (self.weights == 0) | ~self.members
        self.absent |= (self.stopped_by >= 0) & (np.abs(self.weights) <= near)

    @property
    def states(self) -> Array:
        masks = [self.capped, self.floored | self.absent, self.fixed, self.untraded]
        return np.select(masks, ["capped", "floored", "fixed", "untraded"], "free")

    def net(self, values: Array) -> Array:
        """Long less short, on the long leg's places; the values themselves if there are no legs."""
        if self.legs is None:
            return values
        netted = np.full(len(values), np.nan)
        netted[self.legs[0]] = values[self.legs[0]] - values[self.legs[1]]
        return netted

    def figures(self) -> dict[str, Figures]:
        """For each book. Those of a long-short book end with the net position's."""
        found = {name: self._figures(own, own, False) for name, own in self.books.items()}
        if self.legs:
            found["net, in all"] = self._figures(np.concatenate(self.legs), self.legs[0], True)
        return found

    def _figures(self, places: Array, positions: Array, netted: bool) -> Figures:
        weights, benchmark = (
            (self.net(values) if netted else values)[positions]
            for values in (self.weights, self.comparable)
        )
        known, trades = ~np.isnan(benchmark), self.trades[places]
        compared, traded = known.any(), not np.isnan(trades).all()
        share = np.abs(weights - benchmark)[known].sum() / 2
        return Figures(
            total=float(weights.sum()),
            kl=kl_of_shares(self.weights[places], self.comparable[places]) if compared else None,
            effective_names=effective_number(weights),
            benchmark_names=effective_number(benchmark) if compared else None,
            active_share=float(share / benchmark[known].sum()) if compared else None,
            turnover=float(np.nansum(np.abs(trades))) if traded else None,
            capped=int(self.capped[places].sum()),
            untraded=int(self.untraded[places].sum()) if traded else None,
        )

    def movers(self, active: Array, sign: int, count: int) -> Array:
        """The places of the largest active weights of one sign."""
        active = np.nan_to_num(sign * active)
        # In single precision, so that the larger weight decides among equals, and not rounding.
        rounded, place = active.astype(np.float32), max(len(active) - count, 0)
        top = np.flatnonzero(rounded >= np.partition(rounded, place)[place])
        top = top[np.lexsort((-self.weights[top], -rounded[top]))[:count]]
        return top[active[top] > 1e-9 * np.abs(self.weights).mean()]


def _subtracts(outline: Outline) -> bool:
    """Whether some affine expression moves in opposite ways with the two weight Variables."""
    noise = np.random.default_rng(0).uniform(1.0, 2.0, outline.weights[0].size)
    points = [PointEvaluator(Layout([variable]), noise) for variable in outline.weights]
    origin = PointEvaluator(Layout([]), noise)
    roots = [outline.problem.objective.expr, *(s.level for s in outline.statements)]

    def opposite(node: Any) -> bool:
        first, second = (point.flat(node) - origin.flat(node) for point in points)
        return bool(first.any()) and np.allclose(first, -second, rtol=1e-9, atol=0.0)

    return any(opposite(node) for node in walk(roots) if node.is_affine())
