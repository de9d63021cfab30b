"""The options of names of all shapes, as flat arrays."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxkl._integer.names import Family, RowsByName
from cvxkl._model.arrays import Array


class Listing:
    """The options of all names in one list, and their intervals in another.

    A point of the model is `base.T @ chosen + slope.T @ weights`, for the chosen options and the
    weights in their intervals.
    """

    def __init__(self, by_name: RowsByName) -> None:
        self._lists: dict[str, list[Any]] = {}
        self._names = self._options = self._intervals = self._couplings = 0
        n = by_name.model.n
        # The name of each coordinate, and a number that like integers of like names share.
        self.owner, self.kind = np.zeros((2, n), int)
        for family in by_name.families:
            self._add_family(family, by_name.has_terms)
        rest = np.flatnonzero(~by_name.named)
        self.owner[rest] = self._names + np.arange(len(rest))
        options = self._add_options(np.arange(len(rest)), np.ones(len(rest), bool))
        self._add_intervals(options, rest, by_name.lower[rest], by_name.upper[rest])

        self.name_of, self.possible = self._joined("options", 2)
        self.starts = np.flatnonzero(np.diff(self.name_of, prepend=-1))
        self.option_of, self.column_of, self.lower, self.upper = self._joined("intervals", 4)
        self.settings = self._joined("settings", 3)
        self.base = self._matrix("base", (self._options, n))
        self.slope = self._matrix("slope", (self._intervals, n))
        (self.origins,) = self._joined("origins", 1)
        self.couplings_on_options = self._matrix("room", (self._options, self._couplings))
        self.couplings_on_intervals = self._matrix("couplings", (self._intervals, self._couplings))
        order = np.argsort(self.option_of, kind="stable")
        owners = self.option_of[order]
        place = np.arange(len(order)) - np.searchsorted(owners, owners)
        self.members = np.full((place.max(initial=-1) + 1, self._options), -1)
        self.members[place, owners] = order

    def _add_family(self, family: Family, has_terms: Array) -> None:
        found, count = family.options, len(family.columns)
        weights, last = found.lower.shape[1], found.lower.shape[1] + found.base.shape[1]
        self.owner[family.columns] = self._names + np.arange(count)[:, None]
        self.kind[family.columns[:, last:]] = 2 * np.arange(found.integers.shape[1]) + bool(weights)
        # A name that cannot keep its rules gets one option, which is impossible.
        names = np.sort(np.append(found.name, np.setdiff1d(np.arange(count), found.name)))
        possible = np.isin(names, found.name)
        options, columns = self._add_options(names, possible)[possible], family.columns[found.name]
        self._names += count
        helpers, integers = columns[:, weights:last], columns[:, last:]
        self._note("base", options[:, None], helpers, found.base)
        self._note("settings", options[:, None], integers, found.integers)
        self._note("base", options[:, None], integers, found.integers * ~has_terms[integers])
        coupled, line = np.isfinite(found.room).nonzero()
        couplings = self._couplings + np.arange(len(coupled))
        self._couplings += len(coupled)
        self._note("origins", family.origins[found.name[coupled], line])
        self._note("room", options[coupled], couplings, -found.room[coupled, line])
        for k in range(weights):
            added = self._add_intervals(
                options, columns[:, k], found.lower[:, k], found.upper[:, k]
            )
            self._note("slope", added[:, None], helpers, found.slope[:, :, k])
            self._note("couplings", added[coupled], couplings, found.couplings[coupled, line, k])
        own = has_terms[integers]
        values = found.integers[own]
        self._add_intervals(options[own.nonzero()[0]], integers[own], values, values)

    def _add_options(self, names: Array, possible: Array) -> Array:
        self._note("options", self._names + names, possible)
        self._options += len(names)
        return np.arange(self._options - len(names), self._options)

    def _add_intervals(self, options: Array, columns: Array, lower: Array, upper: Array) -> Array:
        added = self._intervals + np.arange(len(options))
        self._intervals += len(options)
        self._note("intervals", options, columns, lower, upper)
        self._note("slope", added, columns, 1.0)
        return added

    def _note(self, key: str, *arrays: Any) -> None:
        self._lists.setdefault(key, []).append([a.ravel() for a in np.broadcast_arrays(*arrays)])

    def _joined(self, key: str, width: int) -> list[Array]:
        return list(map(np.concatenate, zip(*self._lists.get(key, [[np.arange(0)] * width]))))

    def _matrix(self, key: str, shape: tuple[int, int]) -> sp.csr_array:
        rows, columns, values = self._joined(key, 3)
        return sp.csr_array((1.0 * values, (rows, columns)), shape=shape)
