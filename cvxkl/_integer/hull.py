"""The model as names that each take one of their options, coupled only by the shared rows.

Letting a name mix its options relaxes it to their convex hull, which is far tighter than its big-M
rows. A coordinate that is part of no name counts as a name with one option.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxkl._integer.listing import Listing
from cvxkl._integer.names import RowsByName, side_multipliers
from cvxkl._model.arrays import Array, as_indices, as_slice
from cvxkl._model.model import Model
from cvxkl._model.parts import Part
from cvxkl._model.rows import Block, Rows

_MOST_COUNTS = 100
# Up to this many entries, or from this share of nonzeros, a dense matrix is the faster.
_DENSE_ENTRIES, _DENSE_SHARE = 2_000_000, 0.25


@dataclass
class Region:
    """Bounds on the whole numbers: first the integer coordinates, then the counts."""

    lower: Array
    upper: Array

    def side(self, number: int, most: float, above: bool) -> "Region":
        """The part in which that number is at most `most`, or else the part `above` it."""
        lower, upper = self.lower.copy(), self.upper.copy()
        if above:
            lower[number] = max(lower[number], most + 1)
        else:
            upper[number] = min(upper[number], most)
        return Region(lower, upper)


class Hull:
    """`intervals` is a model with a coordinate for each interval, on the shared rows and counts.

    A *count* adds up like integers over the names in a row, as in the number of names that a
    sector holds. It is a whole number too, and a row without limits until a region sets some.
    Last come the options' own rows, each of which acts only as far as its option is chosen.
    """

    def __init__(self, model: Model, integers: Array) -> None:
        self.model, self.integers = model, integers
        by_name = RowsByName(model, integers)
        listed = Listing(by_name)
        self.name_of, self.starts = listed.name_of, listed.starts
        self.option_of, self.column_of = listed.option_of, listed.column_of
        self.base, self.slope = listed.base, listed.slope
        # The intervals of each option, padded with -1.
        self.members = listed.members
        place = np.full(model.n, -1)
        place[integers] = np.arange(len(integers))
        # Option `k[i]` gives integer `j[i]` the value `v[i]`.
        self.settings = listed.settings[0], place[listed.settings[1]], listed.settings[2]
        # The intervals of the integers that have too many values to list, and which those are.
        self.wide = np.flatnonzero(~by_name.named[self.column_of] & (place[self.column_of] >= 0))
        self.wide_integers = place[self.column_of[self.wide]]

        shared = np.flatnonzero(by_name.shared)
        counts = _counts(by_name, listed, integers)
        self.counts, size = counts[:, integers], counts.shape[0]
        self.rows = np.concatenate([shared, model.m + np.arange(size)])
        block = Block(self.rows[len(shared) :], slice(0, model.n), sp.csc_array(counts))
        rows = Rows((model.m + size, model.n), model.nonlinear, *model.rows.blocks, block)
        free = np.full(size, np.inf)
        low, high = np.append(model.low, -free), np.append(model.high, free)
        self.counted = replace(model, rows=rows, low=low, high=high)
        self.root = Region(
            np.append(by_name.lower[integers], -free), np.append(by_name.upper[integers], free)
        )

        matrix = sp.csr_array(sp.vstack([by_name.matrix[shared], counts]).T)
        on_options = sp.hstack([self.base @ matrix, listed.couplings_on_options], format="csr")
        on_intervals = sp.hstack([self.slope @ matrix, listed.couplings_on_intervals], format="csr")
        self._origins = listed.origins
        entries = np.prod(on_intervals.shape)
        self.dense = entries <= _DENSE_ENTRIES or on_intervals.nnz >= _DENSE_SHARE * entries
        # What each option adds to the rows with its weights at zero, and each interval per unit.
        self.on_options, self.on_intervals = self.stored(on_options), self.stored(on_intervals)
        self.option_magnitudes = abs(self.on_options)
        self.option_cost = np.where(listed.possible, self.base @ model.cost, np.inf)
        self.intervals = self._intervals(listed.lower, listed.upper)

    def stored(self, matrix: Any) -> Any:
        if not self.dense:
            return sp.csr_array(matrix)
        return matrix.toarray() if sp.issparse(matrix) else matrix

    def _intervals(self, lower: Array, upper: Array) -> Model:
        model, parts = self.model, []
        for part in model.parts:
            columns = as_indices(part.columns)
            where = np.flatnonzero(np.isin(self.column_of, columns))
            if len(where):
                own = np.searchsorted(columns, self.column_of[where])
                terms = [
                    replace(term.restricted(own), rows=np.searchsorted(self.rows, term.rows))
                    for term in part.terms
                ]
                parts.append(type(part)(as_slice(where), lower[where], upper[where], *terms))
        # If no name can keep its own rules, there is no interval at all.
        parts = parts or [Part(slice(0, 0), lower, upper)]
        rows = Rows.of(self.on_intervals.T, np.searchsorted(self.rows, model.nonlinear))
        low = np.append(self.counted.low[self.rows], np.full(len(self._origins), -np.inf))
        high = np.append(self.counted.high[self.rows], np.zeros(len(self._origins)))
        return Model(self.slope @ model.cost, model.constant, lower, upper, parts, rows, low, high)

    def multipliers(self, y: Array, objective: float = 1.0) -> Array:
        """From multipliers of the user's rows, and perhaps of the counts: no worse a bound."""
        y, own = np.append(y, np.zeros(self.counted.m - len(y))), slice(self.model.m)
        sides = side_multipliers(y[own], self.counted.score(y, objective))
        return np.concatenate([y[self.rows], sides[self._origins]])

    def within(self, region: Region) -> tuple[Model, Array]:
        """The intervals, and the cost of each option, which is infinite outside the region."""
        options, integers, values = self.settings
        outside = (values < region.lower[integers]) | (values > region.upper[integers])
        cost = self.option_cost.copy()
        cost[options[outside]] = np.inf
        model = self._counting(self.intervals, region, len(self.rows))
        return _narrowed(model, region, self.wide, self.wide_integers), cost

    def continuous(self, region: Region) -> Model:
        """The user's own rows within a region, with the integers free to be fractions."""
        model = self._counting(self.counted, region, self.counted.m)
        return _narrowed(model, region, self.integers, np.arange(len(self.integers)))

    def _counting(self, model: Model, region: Region, end: int) -> Model:
        """With the region's limits on the counts, which are the rows just before `end`."""
        low, high, k = model.low.copy(), model.high.copy(), len(self.integers)
        rows = slice(end - self.counts.shape[0], end)
        low[rows], high[rows] = region.lower[k:], region.upper[k:]
        return replace(model, low=low, high=high)


def _narrowed(model: Model, region: Region, columns: Array, numbers: Array) -> Model:
    if not len(columns):
        return model
    lower, upper = model.lower.copy(), model.upper.copy()
    lower[columns], upper[columns] = region.lower[numbers], region.upper[numbers]
    return model.with_bounds(lower, upper)


def _counts(by_name: RowsByName, listed: Listing, integers: Array) -> sp.csr_array:
    """A row for each kind of integer in all names, and in those of each of the longest rows."""
    n, names = by_name.model.n, len(listed.starts)
    owners = sp.csr_array((np.ones(n), (np.arange(n), listed.owner)), shape=(n, names))
    touched = sp.csr_array(abs(by_name.matrix[np.flatnonzero(by_name.shared)]) @ owners)
    longest = np.argsort(-np.diff(touched.indptr), kind="stable")[: 2 * _MOST_COUNTS]
    groups = np.vstack([np.ones(names, bool), (touched[longest] > 0).toarray()])
    groups, kinds = groups[:, listed.owner[integers]], listed.kind[integers]
    found: dict[bytes, Array] = {}
    for group in groups:
        for kind in np.unique(kinds):
            members = integers[group & (kinds == kind)]
            if len(members) > 1 and len(found) < _MOST_COUNTS:
                found[members.tobytes()] = members
    columns = np.concatenate([np.arange(0), *found.values()])
    starts = np.cumsum([0, *map(len, found.values())])
    return sp.csr_array((np.ones(len(columns)), columns, starts), shape=(len(found), n))
