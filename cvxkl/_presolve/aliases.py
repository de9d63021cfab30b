"""Substitute away the variables that only rename a weight, as in `trade == w - held`.

The alias's cost, terms and bounds move onto the weight, where they are closed forms. Its row goes,
and the system shrinks from N rows to a few.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import scipy.sparse as sp

from cvxkl._model.arrays import Array, as_indices, as_slice
from cvxkl._model.model import Model
from cvxkl._model.parts import Part
from cvxkl._model.terms import Term
from cvxkl._presolve.reduction import Reduction, without_residue
from cvxkl._presolve.short_rows import as_sparse, short_rows
from cvxkl._presolve.storage import stored

# Fewer aliases than this, or than this share of the coordinates, do not repay a copy of the rows.
_FEWEST, _LEAST_SHARE = 8, 0.02


@dataclass
class Aliases:
    """Each of `rows` says `on_name * (x[name] - origin) + on_alias * x[alias] = 0`."""

    rows: Array
    name: Array
    alias: Array
    on_name: Array
    on_alias: Array
    origin: Array

    def __post_init__(self) -> None:
        self.rate = -self.on_name / self.on_alias

    def to_name(self, values: Array) -> Array:
        return self.origin + values / self.rate


def _find(model: Model) -> tuple[sp.csc_array, Aliases] | None:
    fewest = max(_FEWEST, _LEAST_SHARE * model.n)
    if len(model.parts) < 2 or type(model.parts[1]) is not Part or model.parts[1].size < fewest:
        return None
    if any(term.edged for term in model.parts[1].terms):
        return None
    found = short_rows(model.rows, 2, fewest, model.equality)
    if found is None:
        return None
    rows, columns, values = found
    part_of = np.full(model.n, 2)
    part_of[model.parts[0].columns], part_of[model.parts[1].columns] = 0, 1
    first = part_of[columns[:, 0]] == 0
    name, alias = np.where(first, columns.T, columns.T[::-1])
    on_name, on_alias = np.where(first, values.T, values.T[::-1])
    good = np.flatnonzero((part_of[name] == 0) & (part_of[alias] == 1))
    for column in (name, alias):
        good = good[np.unique(column[good], return_index=True)[1]]
    if len(good) < fewest:
        return None
    fields = (rows, name, alias, on_name, on_alias, model.high[rows] / on_name)
    return as_sparse(model.rows), Aliases(*(field[good] for field in fields))


class Substitution(Reduction):
    def __init__(self, original: Model, matrix: sp.csc_array, aliases: Aliases) -> None:
        self.original, self.aliases = original, aliases
        self.rows = np.delete(np.arange(original.m), aliases.rows)
        self.columns = np.delete(np.arange(original.n), aliases.alias)
        self.names = np.searchsorted(self.columns, aliases.name)
        # Where each weight and each alias lies within its own part.
        self._in_first, self._in_second = (
            np.searchsorted(as_indices(part.columns), columns)
            for part, columns in zip(original.parts, (aliases.name, aliases.alias))
        )
        self.model = self._reduce(matrix[self.rows])

    @classmethod
    def apply(cls, model: Model) -> Self | None:
        found = _find(model)
        change = found and cls(model, *found)
        # The proof that bounds cross needs the aliases' rows.
        return change if change and (change.model.lower <= change.model.upper).all() else None

    def restrict(self, x: Array, y: Array) -> tuple[Array, Array]:
        return x[self.columns], y[self.rows]

    def _reduce(self, kept: sp.csc_array) -> Model:
        original, aliases, columns, names = self.original, self.aliases, self.columns, self.names
        size, on_aliases = len(names), kept[:, aliases.alias]
        onto = sp.csc_array((aliases.rate, (np.arange(size), names)), (size, len(columns)))
        matrix = sp.csc_array(kept[:, columns] + on_aliases @ onto)
        shift = on_aliases @ (aliases.rate * aliases.origin)
        cost = original.cost[columns] + original.cost[aliases.alias] @ onto

        lower, upper = original.lower[columns], original.upper[columns]
        ends = [aliases.to_name(side[aliases.alias]) for side in (original.lower, original.upper)]
        lower[names] = np.maximum(lower[names], np.where(aliases.rate > 0, *ends))
        upper[names] = np.minimum(upper[names], np.where(aliases.rate < 0, *ends))

        parts, stay = [], np.ones(original.n, bool)
        stay[aliases.alias] = False
        for part in original.parts:
            own = np.flatnonzero(stay[part.columns])
            terms = [self._renumbered(term.restricted(own)) for term in part.terms]
            if part is original.parts[0]:
                terms += [each for term in original.parts[1].terms for each in self._moved(term)]
            if len(own):
                where = as_slice(np.searchsorted(columns, as_indices(part.columns)[own]))
                parts.append(type(part)(where, lower[where], upper[where], *terms))
        rows = stored(matrix, np.searchsorted(self.rows, original.nonlinear))
        low, high = original.low[self.rows] + shift, original.high[self.rows] + shift
        return Model(cost, 0.0, lower, upper, parts, rows, low, high)

    def _renumbered(self, term: Term) -> Term:
        return replace(term, rows=np.searchsorted(self.rows, term.rows))

    def _moved(self, term: Term) -> list[Term]:
        """A term of the aliases, as terms of the weights."""
        term, size = term.restricted(self._in_second), self.original.parts[0].size
        rate, where = self.aliases.rate, self._in_first
        stretch = np.abs(rate) ** term.degree
        stretches = {term: stretch}
        if (mirrored := term.mirrored()) is not term:
            stretches = {term: stretch * (rate > 0), mirrored: stretch * (rate < 0)}
        moved = []
        for kind, stretch in stretches.items():
            centre, cost, row_weights = (
                np.zeros(size),
                np.zeros(size),
                np.zeros((len(term.rows), size)),
            )
            centre[where] = self.aliases.to_name(np.asarray(term.centre))
            cost[where], row_weights[:, where] = stretch * term.cost, stretch * term.row_weights
            if stretch.any():
                moved.append(replace(kind, centre=centre, cost=cost, row_weights=row_weights))
        return list(map(self._renumbered, moved))

    def invert(self, x: Array, y: Array) -> tuple[Array, Array]:
        x = self._point(x)
        return x, self._multipliers(x, y, 1.0)

    def invert_ray(self, ray: Array) -> Array:
        x, ray = self._farthest(ray)
        return self._multipliers(self._point(x), ray, 0.0)

    def _point(self, small: Array) -> Array:
        """An alias is exactly on a kink or a bound whenever its weight is on the image of it."""
        original, aliases, weights = self.original, self.aliases, small[self.names]
        bounds = [original.lower[aliases.alias], original.upper[aliases.alias]]
        kinks = [term.restricted(self._in_second).centre for term in original.parts[1].kinks]
        values = aliases.rate * (weights - aliases.origin)
        for mark in (*kinks, *bounds):
            values = np.where(weights == aliases.to_name(np.asarray(mark)), mark, values)
        x = np.empty(original.n)
        x[self.columns], x[aliases.alias] = small, np.clip(values, *bounds)
        return x

    def _multipliers(self, x: Array, kept: Array, objective: float) -> Array:
        """Each row takes the price that its weight needs, then as much more as its alias does."""
        original, aliases = self.original, self.aliases
        y = np.zeros(original.m)
        y[self.rows] = kept
        score = original.score(y, objective)

        def excess(part: Part) -> Array:
            return part.imbalance(x[part.columns], score[part.columns], y, objective)

        needed = excess(original.parts[0])[self._in_first] / aliases.on_name
        least = excess(original.parts[1])[self._in_second] / aliases.on_alias
        score[aliases.alias] -= aliases.on_alias * needed
        left, values = excess(original.parts[1])[self._in_second], x[aliases.alias]
        bound = np.where(left > 0, original.upper[aliases.alias], original.lower[aliases.alias])
        price = needed + np.where(values == bound, 0.0, left) / aliases.on_alias
        y[aliases.rows] = least + without_residue(price - least, np.abs(needed))
        return y
