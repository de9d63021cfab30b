"""The one problem form that every solver reads.

    minimise    cost @ x + (terms of each part) + constant
    subject to  low <= A @ x + (terms loaded on that row) <= high
                lower <= x <= upper

A row that carries terms is a *limit*, and has `low = -inf`. Multipliers follow CVXPY: `y > 0`
presses against `high` and `y < 0` against `low`.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from cvxkl._model.arrays import TINY, Array, Index, as_indices, count, inner, overlap
from cvxkl._model.parts import EntropicPart, Part, ProximalTerm
from cvxkl._model.rows import Rows

ProximalTerms = list[ProximalTerm | None]

_SAMPLE = 1024
# Twelve megabytes: within the last cache, yet enough for BLAS to use all cores.
_PIECE_ENTRIES = 1_500_000
# A row whose weights all vanish is judged against this share of the mean weight.
_VANISHING = 1e-3
# A row with no entries has no units. At this size, it forgives a bound that is rounding noise.
EMPTY_ROW = 1e-5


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

    @property
    def pieces(self) -> list[tuple[slice, "Model"]]:
        """Runs of columns whose rows and vectors fit in cache together. Their levels add up."""
        return self._cut or [(slice(0, self.n), self)]

    @cached_property
    def _cut(self) -> list[tuple[slice, "Model"]]:
        columns = self.parts[0].columns
        if not (self.entropic and isinstance(columns, slice) and columns.start == 0):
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
        """The gradient of `loads`, with one row for each limit."""
        gradients = np.zeros((len(self.nonlinear), self.n))
        for part in self.parts:
            for term in part.terms:
                if len(term.rows):
                    rise = term.row_weights * term.slope(term.distance(x[part.columns]))
                    if len(term.rows) == len(self.nonlinear):
                        gradients[:, part.columns] += rise
                    else:
                        places = np.searchsorted(self.nonlinear, term.rows)
                        gradients[np.ix_(places, as_indices(part.columns))] += rise
        return gradients

    def objective(self, x: Array, *, constant: bool = True) -> float:
        total = constant * self.constant + inner(self.cost, x)
        for part in self.parts:
            for term in part.terms:
                if not isinstance(term.cost, float) or term.cost:
                    total += inner(term.cost, term.value(term.distance(x[part.columns])))
        return total

    def admissible(self, y: Array) -> Array:
        """The multipliers, with zero for each that presses against an infinite bound."""
        return np.where(np.isfinite(np.where(y > 0, self.high, self.low)), y, 0.0)

    def residual(self, activity: Array, y: Array) -> Array:
        """Each level's distance from where its multiplier says it should be."""
        nearest = np.minimum(np.maximum(activity, self.low), self.high)
        return activity - np.where(y > 0, self.high, np.where(y < 0, self.low, nearest))

    def row_sizes(
        self, x: Array, activity: Array, *, exact: bool = False, estimate: bool = False
    ) -> Array:
        """The magnitude of what each row adds up, against which its residual is judged.

        On a large model and without `exact`, the sum runs over a sample. That is a lower bound,
        unless `estimate` scales it up.
        """
        sampled = not exact and self.n > 8 * _SAMPLE and self.m <= 200
        if sampled:
            columns, magnitudes = self._sampled_rows
            sizes = magnitudes @ np.abs(x[columns])
            if estimate:
                sizes *= 0.5 * self.n / len(columns)
        else:
            weights = np.abs(x)
            if part := self.entropic:
                least = _VANISHING * weights[part.columns].sum() / part.size
                weights[part.columns] += least
            sizes = self.rows.magnitudes(weights)
            if part and part.size < self.n:
                sizes += least * self._bare_rows
            if part:
                empty = sizes == 0
                empty[self.nonlinear] = False
                sizes[empty] = EMPTY_ROW
            for part_ in self.parts:
                for term in part_.kinks:
                    if len(term.rows):
                        sizes[term.rows] += term.totals(weights[part_.columns])
        return np.maximum(np.maximum(sizes, np.abs(activity)), self._bound_sizes)

    def rising_row_sizes(self, x: Array, activity: Array) -> Iterator[Array]:
        """Lower bounds on `row_sizes` that cost more and more, ending with the exact one."""
        if self.n > 8 * _SAMPLE:
            floor, partial = np.maximum(np.abs(activity), self._bound_sizes), np.zeros(self.m)
            yield floor
            yield self.row_sizes(x, activity)
            for columns, _ in self._cut:
                partial += self.rows.restricted(columns).magnitudes(np.abs(x[columns]))
                yield np.maximum(floor, partial)
        yield self.row_sizes(x, activity, exact=True)

    @property
    def _bare_rows(self) -> Array:
        """The sum of each row's magnitudes if it holds no entropic coordinate, or else zero."""
        if "bare" not in self.rows.memo:
            entropic = np.zeros(self.n)
            entropic[self.parts[0].columns] = 1.0
            bare = self.rows.magnitudes(entropic) == 0
            self.rows.memo["bare"] = bare * self.rows.magnitudes(1.0 - entropic)
        return self.rows.memo["bare"]

    @cached_property
    def _bound_sizes(self) -> Array:
        nearest = np.minimum(np.abs(self.low), np.abs(self.high))
        # A distant bound says nothing about a row's units, unless the row has to reach it.
        reached = (self.low > 0) | (self.high < 0)
        reached[self.nonlinear] |= np.isfinite(self.high[self.nonlinear]) & (
            self.high[self.nonlinear] > 0
        )
        return np.where(reached, nearest, TINY)

    @property
    def _sampled_rows(self) -> tuple[Array, Array]:
        if "sample" not in self.rows.memo:
            columns = np.arange(_SAMPLE) * (self.n - 1) // (_SAMPLE - 1)
            self.rows.memo["sample"] = columns, np.abs(self.rows.to_dense(columns))
        return self.rows.memo["sample"]

    @cached_property
    def budget(self) -> tuple[int, float] | None:
        """An equality row that sums the entropic coordinates, and its coefficient."""
        if "sums" not in self.rows.memo:
            self.rows.memo["sums"] = self._sums()
        return next((found for found in self.rows.memo["sums"] if self.equality[found[0]]), None)

    def _sums(self) -> list[tuple[int, float]]:
        columns = self.parts[0].columns
        probes = np.arange(8) * (count(columns) - 1) // 7
        probes = probes + columns.start if isinstance(columns, slice) else columns[probes]
        sample = self.rows.to_dense(probes)
        found = []
        for index in np.flatnonzero((sample == sample[:, :1]).all(axis=1) & (sample[:, 0] != 0)):
            row, value = self.rows.row(int(index)), float(sample[index, 0])
            repeated = self.n == count(columns) and not row.strides[0]
            if repeated or (
                np.count_nonzero(row) == count(columns) and (row[columns] == value).all()
            ):
                found.append((int(index), value))
        return found
