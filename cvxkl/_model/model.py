"""The one problem form that every solver reads.

    minimise    cost @ x + (terms of each part) + constant
    subject to  low <= A @ x + (terms loaded on that row) <= high
                lower <= x <= upper

A row that carries terms is a *nonlinear row*, and has `low = -inf`. Multipliers follow CVXPY:
`y > 0` presses against `high` and `y < 0` against `low`.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from cvxkl._model.arrays import GOLDEN, ROUNDING, TINY, Array, Index, count, inner, overlap
from cvxkl._model.parts import EntropicPart, Part, ProximalTerm
from cvxkl._model.rows import Rows
from cvxkl._model.terms import Term

ProximalTerms = list[ProximalTerm | None]

_SAMPLE = 1024
# Twelve megabytes: within the last cache, yet enough for BLAS to use all cores.
_PIECE_ENTRIES = 1_500_000
# The terms of a nonlinear row cancel, as `w log w` and `w log b` do, so what they add up overstates
# the quantity that the user limits. Only this share of it counts as the row's size.
_NET_SHARE = 1e-2


@dataclass(eq=False)
class Model:
    cost: Array
    constant: float
    lower: Array
    upper: Array
    parts: list[Part]
    rows: Rows
    low: Array
    high: Array
    # Whether some coordinates stand for expressions of the user's Variables.
    auxiliary: bool = False

    def __post_init__(self) -> None:
        self.m, self.n = self.rows.shape
        self.nonlinear = self.rows.nonlinear
        self.equality = self.low == self.high
        first = self.parts[0]
        self.entropic = first if isinstance(first, EntropicPart) else None

    def restricted(self, columns: Index) -> "Model":
        """The sorted `columns` alone, with every row. A norm's coordinates must stay together."""
        parts = []
        for part in self.parts:
            where, kept = overlap(part.columns, columns)
            if count(where):
                parts.append(part.restricted(kept, where))
        cost, lower, upper = self.cost[columns], self.lower[columns], self.upper[columns]
        rows = self.rows.restricted(columns)
        return Model(cost, 0.0, lower, upper, parts, rows, self.low, self.high)

    def with_bounds(self, lower: Array, upper: Array) -> "Model":
        parts = [
            type(part)(part.columns, lower[part.columns], upper[part.columns], *part.terms)
            for part in self.parts
        ]
        return replace(self, lower=lower, upper=upper, parts=parts)

    @property
    def pieces(self) -> list[tuple[slice, "Model"]]:
        """Runs of columns whose rows and vectors fit in cache together. Their activities add up."""
        return self._cut or [(slice(0, self.n), self)]

    @cached_property
    def _cut(self) -> list[tuple[slice, "Model"]]:
        columns = self.parts[0].columns
        if not (self.entropic and isinstance(columns, slice) and columns.start == 0):
            return []
        if not self.entropic.separable or any(block.factored for block in self.rows.blocks):
            return []
        height = sum(block.matrix.size for block in self.rows.blocks) // self.n
        width = max(_PIECE_ENTRIES // (height + 10), 1 << 12, 4 * self.m)
        if columns.stop < 2 * width:
            return []
        ends = np.linspace(0, columns.stop, columns.stop // width + 1, dtype=int).tolist()
        runs = [slice(*pair) for pair in pairwise([*ends, self.n]) if pair[1] > pair[0]]
        return [(run, self.restricted(run)) for run in runs]

    def score(self, y: Array, objective: float = 1.0) -> Array:
        score = self.rows.transposed_times(-y)
        return np.subtract(score, self.cost, out=score) if objective else score

    def minimise_lagrangian(
        self, score: Array, y: Array, proximals: ProximalTerms | None = None, objective: float = 1.0
    ) -> Array:
        """The minimiser of the Lagrangian."""
        if len(self.parts) == 1:
            return self.parts[0].minimise_lagrangian(
                score, y, proximals[0] if proximals else None, objective
            )
        x = np.empty(self.n)
        for part, proximal in zip(self.parts, proximals or [None] * len(self.parts)):
            x[part.columns] = part.minimise_lagrangian(score[part.columns], y, proximal, objective)
        return x

    def curved(self, y: Array) -> Array:
        """Which coordinates are strictly convex in the Lagrangian."""
        curved = np.empty(self.n, bool)
        for part in self.parts:
            curved[part.columns] = part.curved(y)
        return curved

    def flat_helpers(self) -> Array:
        """The coordinates beyond the first part to which the objective gives no curvature."""
        flat = np.zeros(self.n, bool)
        for part in self.parts[1:]:
            flat[part.columns] = ~part.curved(np.zeros(self.m))
        return flat

    def imbalance(self, x: Array, y: Array, objective: float = 1.0) -> Array:
        """The slope of the Lagrangian, negated, that only a bound can answer for."""
        score, imbalance = self.score(y, objective), np.empty(self.n)
        for part in self.parts:
            own = part.columns
            imbalance[own] = part.imbalance(x[own], score[own], y, objective)
        return imbalance

    def nonlinear_activity(self, x: Array) -> Array:
        """What the terms add to each row."""
        row_weights = np.zeros(self.m)
        for part in self.parts:
            for term in part.terms:
                if len(term.rows):
                    row_weights[term.rows] += term.totals(
                        term.value(term.distance(x[part.columns]))
                    )
        return row_weights

    def activity(self, x: Array) -> Array:
        return (
            self.rows.times(x) + self.nonlinear_activity(x)
            if len(self.nonlinear)
            else self.rows.times(x)
        )

    def nonlinear_gradients(self, x: Array) -> Array:
        """The gradient of `nonlinear_activity`, with one row for each nonlinear row."""
        gradients = np.zeros((len(self.nonlinear), self.n))
        for part in self.parts:
            for term in part.terms:
                if len(term.rows):
                    self.add_gradients(
                        gradients, part, term, term.slope(term.distance(x[part.columns]))
                    )
        return gradients

    def add_gradients(self, gradients: Array, part: Part, term: Term, slope: Array) -> None:
        """Add those of one term, given its `slope`."""
        rows: Any = slice(None)
        if len(term.rows) < len(self.nonlinear):
            rows = self.nonlinear.searchsorted(term.rows)
            rows = rows if isinstance(part.columns, slice) else rows[:, None]
        gradients[rows, part.columns] += term.gradients(slope)

    def objective(self, x: Array, *, constant: bool = True) -> float:
        total = constant * self.constant + inner(self.cost, x)
        for part in self.parts:
            for term in part.terms:
                if not isinstance(term.cost, float) or term.cost:
                    total += inner(term.cost, term.value(term.distance(x[part.columns])))
        return total

    def escape(self, score: Array, y: Array) -> Array:
        """The part of each score that, with no objective, drives its coordinate to infinity."""
        escape = np.empty(self.n)
        for part in self.parts:
            escape[part.columns] = part.escape(score[part.columns], y)
        return escape

    def admissible(self, y: Array) -> Array:
        """The multipliers, with zero for each that presses against an infinite bound."""
        return np.where(np.isfinite(np.where(y > 0, self.high, self.low)), y, 0.0)

    def violation(self, activity: Array) -> Array:
        """How far each row lies beyond its bounds. It is negative between them."""
        return np.maximum(activity - self.high, self.low - activity)

    def pressed(self, y: Array) -> Array:
        """The bound that each multiplier presses against, or zero."""
        return np.where(y > 0, self.high, np.where(y < 0, self.low, 0.0))

    def residual(self, activity: Array, y: Array) -> Array:
        """Each row's distance from where its multiplier says it should be."""
        nearest = np.minimum(np.maximum(activity, self.low), self.high)
        np.putmask(nearest, y > 0, self.high)
        np.putmask(nearest, y < 0, self.low)
        return activity - nearest

    def row_sizes(self, x: Array, activity: Array, *, estimate: bool = False) -> Array:
        """The magnitude of what each row adds up at `x`, against which its residual is judged.

        With `estimate`, the sum on a large model is scaled up from a sample.
        """
        if estimate and self._is_wide and self._sample_meets_rows:
            sizes = self._sampled_sizes(x) * (0.5 * self.n / _SAMPLE)
        else:
            sizes = self.rows.magnitudes(np.abs(x))
            for part in self.parts:
                own = x[part.columns]
                for term in (term for term in part.terms if len(term.rows)):
                    u = term.distance(own)
                    sizes[term.rows] += term.totals(
                        np.abs(term.value(u)) + np.abs(term.slope(u) * own)
                    )
        sizes = self._at_least_reached(sizes, activity)
        if (shifts := self._shift_sizes) is not None:
            # Where `b + x` rounds to `b`, a row in `x` adds up only the last digits of the weights.
            sizes = np.where(sizes <= ROUNDING * shifts, shifts, sizes)
        return sizes

    @cached_property
    def _shift_sizes(self) -> Array | None:
        """What each row makes of `b`, if the entropy is of `b + x`."""
        if not (self.entropic and np.any(self.entropic.entropy.centre)):
            return None
        shifts = np.zeros(self.n)
        shifts[self.entropic.columns] = np.abs(self.entropic.entropy.centre)
        return self.rows.magnitudes(shifts)

    def rising_row_sizes(self, x: Array, activity: Array) -> Iterator[Array]:
        """Lower bounds on `row_sizes` that cost more and more, ending with the exact one."""
        if self._is_wide:
            partial = np.zeros(self.m)
            yield self._at_least_reached(partial.copy(), activity)
            yield self._at_least_reached(self._sampled_sizes(x), activity)
            for columns, _ in self._cut:
                partial += self.rows.restricted(columns).magnitudes(np.abs(x[columns]))
                yield self._at_least_reached(partial.copy(), activity)
        yield self.row_sizes(x, activity)

    def _at_least_reached(self, sizes: Array, activity: Array) -> Array:
        """A bound adds to a row's size only where the row falls short of it."""
        sizes[self.nonlinear] *= _NET_SHARE
        nearest = np.minimum(np.maximum(activity, self.low), self.high)
        return np.maximum(np.maximum(sizes, TINY), np.maximum(np.abs(activity), np.abs(nearest)))

    @property
    def _is_wide(self) -> bool:
        return self.n > 8 * _SAMPLE and self.m <= 200

    @cached_property
    def _sample_meets_rows(self) -> bool:
        """A short row may escape the sample. If it is held at zero, no bound gives it a size."""
        at_zero = self.rows.cached(_sample, self.rows)[1][(self.low == 0) | (self.high == 0)]
        return bool((np.count_nonzero(at_zero, axis=1) > 0.01 * _SAMPLE).all())

    def _sampled_sizes(self, x: Array) -> Array:
        columns, magnitudes = self.rows.cached(_sample, self.rows)
        return magnitudes @ np.abs(x[columns])

    def reach(self, sizes: Array) -> Array:
        """How far each coordinate moves before it changes one of its rows by that row's size.

        Rows of size zero do not count, and a coordinate in no other row has no reach.
        """
        leverage = self.rows.magnitudes(np.where(sizes > TINY, 1.0 / sizes, 0.0), transposed=True)
        return np.where(leverage > 0, 1.0 / leverage, 0.0)

    @cached_property
    def budget(self) -> tuple[int, float] | None:
        """An equality row that sums the entropic coordinates, and its coefficient."""
        sums = self.rows.cached(Model._sums, self)
        return next((found for found in sums if self.equality[found[0]]), None)

    def _sums(self) -> list[tuple[int, float]]:
        columns = self.parts[0].columns
        probes = np.arange(8) * (count(columns) - 1) // 7
        probes = probes + columns.start if isinstance(columns, slice) else columns[probes]
        sample = self.rows.to_dense(probes)
        found, alike = [], (sample == sample[:, :1]).all(axis=1) & (sample[:, 0] != 0)
        if np.count_nonzero(alike) > 2:
            # A row may take a product to read. One product rules out all that only look like sums.
            x = 1 + np.arange(self.n) * GOLDEN % 1.0
            alike &= np.isclose(self.rows.times(x), sample[:, 0] * x[columns].sum(), 1e-9, 0.0)
        for index in np.flatnonzero(alike):
            row, value = self.rows.row(int(index)), float(sample[index, 0])
            repeated = self.n == count(columns) and not row.strides[0]
            if repeated or (
                np.count_nonzero(row) == count(columns) and (row[columns] == value).all()
            ):
                found.append((int(index), value))
        return found


def _sample(rows: Rows) -> tuple[Array, Array]:
    columns = np.arange(_SAMPLE) * (rows.shape[1] - 1) // (_SAMPLE - 1)
    return columns, np.abs(rows.to_dense(columns))
