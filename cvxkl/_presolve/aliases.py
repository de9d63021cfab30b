"""Substitute away the variables that only rename a weight, as in `trade == w - held`.

The alias's cost, terms and bounds move onto the weight, where they are closed forms. Its row goes,
and the system shrinks from N rows to a few.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from cvxkl._model.arrays import ROUNDING, Array, Number, as_indices, pick, without_residue
from cvxkl._model.model import Model
from cvxkl._model.parts import Part
from cvxkl._model.rows import Rows
from cvxkl._model.terms import Term
from cvxkl._presolve.reduction import Reduction, kept_parts
from cvxkl._presolve.short_rows import short_rows
from cvxkl._presolve.storage import Moves, rewritten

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


def _find(model: Model, names: Part, aliases: Part) -> Aliases | None:
    fewest = max(_FEWEST, _LEAST_SHARE * model.n)
    if type(aliases) is not Part or aliases.size < fewest or any(t.edged for t in aliases.terms):
        return None
    found = short_rows(model.rows, 2, fewest, model.equality)
    if found is None:
        return None
    rows, columns, values = found
    part_of = np.full(model.n, 2)
    part_of[names.columns], part_of[aliases.columns] = 0, 1
    first = part_of[columns[:, 0]] == 0
    name, alias = np.where(first, columns.T, columns.T[::-1])
    on_name, on_alias = np.where(first, values.T, values.T[::-1])
    good = np.flatnonzero((part_of[name] == 0) & (part_of[alias] == 1))
    for column in (name, alias):
        good = good[np.unique(column[good], return_index=True)[1]]
    if len(good) < fewest:
        return None
    rows, name, alias, on_name, on_alias = (a[good] for a in (rows, name, alias, on_name, on_alias))
    # A holding may have lost its last digit on the way to dollars and back.
    own = as_indices(names.columns).searchsorted(name)
    marks = [pick(term.centre, own) for term in names.terms]
    origin = _snapped(model.high[rows] / on_name, [*marks, model.lower[name], model.upper[name]])
    return Aliases(rows, name, alias, on_name, on_alias, origin)


def _snapped(values: Array, marks: list[Number], gross: Number = 0.0) -> Array:
    """A value within rounding of a mark becomes that mark. `gross` has cancelled in the value."""
    for mark in marks:
        close = np.abs(values - mark) < ROUNDING * (np.abs(values) + np.abs(gross))
        values = np.where(close, mark, values)
    return values


class Substitution(Reduction):
    """The aliases are in the part after the one at `place`, which holds what they rename."""

    def __init__(self, original: Model, aliases: Aliases, place: int) -> None:
        self.original, self.aliases, self._place = original, aliases, place
        self._first, self._second = original.parts[place : place + 2]
        self.rows = np.delete(np.arange(original.m), aliases.rows)
        self.columns = np.delete(np.arange(original.n), aliases.alias)
        self.names = np.searchsorted(self.columns, aliases.name)
        # Where each weight and each alias lies within its own part.
        self._in_first, self._in_second = (
            np.searchsorted(as_indices(part.columns), columns)
            for part, columns in zip(original.parts[place:], (aliases.name, aliases.alias))
        )
        self.model = self._reduce()

    @classmethod
    def apply(cls, model: Model, place: int = 0) -> Self | None:
        if len(model.parts) < place + 2:
            return None
        found = _find(model, *model.parts[place : place + 2])
        change = found and cls(model, found, place)
        # The proof that bounds cross needs the aliases' rows.
        return change if change and (change.model.lower <= change.model.upper).all() else None

    def restrict(self, x: Array, y: Array) -> tuple[Array, Array]:
        return x[self.columns], y[self.rows]

    def _reduce(self) -> Model:
        original, aliases, columns, names = self.original, self.aliases, self.columns, self.names
        cost = original.cost[columns]
        cost[names] += original.cost[aliases.alias] * aliases.rate
        origin = np.bincount(aliases.alias, aliases.rate * aliases.origin, original.n)
        shift = original.rows.times(origin)
        limits = np.array([original.low, original.high]) + shift
        low, high = without_residue(limits, np.abs(shift))[:, self.rows]

        lower, upper = original.lower[columns], original.upper[columns]
        ends = aliases.to_name(np.array([original.lower, original.upper])[:, aliases.alias])
        # The sale of a whole holding, in dollars, comes to a weight of zero only roughly.
        self._ends = ends = _snapped(ends, [lower[names], upper[names]], aliases.origin)
        lower[names] = np.maximum(lower[names], np.where(aliases.rate > 0, *ends))
        upper[names] = np.minimum(upper[names], np.where(aliases.rate < 0, *ends))

        parts = kept_parts(original, columns, self.rows, columns)
        moved = [each for term in self._second.terms for each in self._moved(term)]
        own = (first := parts[self._place]).columns
        parts[self._place] = type(first)(own, lower[own], upper[own], *first.terms, *moved)
        key = tuple(each.tobytes() for each in (aliases.rows, aliases.alias, aliases.rate))
        rows = original.rows.cached(Substitution._rows, self, key=key)
        return Model(cost, 0.0, lower, upper, parts, rows, low, high)

    def _rows(self) -> Rows:
        rows, aliases, ones = self.original.rows, self.aliases, np.ones(self.original.m)
        moves = Moves(aliases.alias, aliases.name[:, None], aliases.rate[:, None], ones > 0)
        return rewritten(rows, moves, self.rows, self.columns, rows.nonlinear, ones)

    def _moved(self, term: Term) -> list[Term]:
        """A term of the aliases, as terms of the weights."""
        term, size = term.restricted(self._in_second), self._first.size
        rate, where = self.aliases.rate, self._in_first
        stretch = np.abs(rate) ** term.degree
        stretches = {term: stretch}
        if (mirrored := term.mirrored()) is not term:
            stretches = {term: stretch * (rate > 0), mirrored: stretch * (rate < 0)}
        moved = []
        for kind, stretch in stretches.items():
            centre = np.zeros(size)
            cost = np.zeros(size)
            row_weights = np.zeros((len(term.rows), size))
            centre[where] = self.aliases.to_name(np.asarray(term.centre))
            cost[where], row_weights[:, where] = stretch * term.cost, stretch * term.row_weights
            rows = self.rows.searchsorted(term.rows)
            moved.append(
                replace(kind, centre=centre, cost=cost, rows=rows, row_weights=row_weights)
            )
        return [each for each in moved if each.has_weight]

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
        kinks = [term.restricted(self._in_second).centre for term in self._second.kinks]
        values = aliases.rate * without_residue(weights - aliases.origin, np.abs(weights))
        images = [aliases.to_name(np.asarray(kink)) for kink in kinks]
        for mark, image in zip((*kinks, *bounds), (*images, *self._ends)):
            values = np.where(weights == image, mark, values)
        x = np.empty(original.n)
        x[self.columns], x[aliases.alias] = small, np.clip(values, *bounds)
        return x

    def _multipliers(self, x: Array, kept: Array, objective: float) -> Array:
        """Each row takes the price that its weight needs, as far as its alias allows that.

        The last digits of the aliases in `x` may change.
        """
        original, aliases = self.original, self.aliases
        y = np.zeros(original.m)
        y[self.rows] = kept
        score, first, second = original.score(y, objective), self._first, self._second
        excess = first.imbalance(x[first.columns], score[first.columns], y, objective)
        needed = excess[self._in_first] / aliases.on_name
        if objective and second.smooth:
            priced, gross = score.copy(), np.abs(score[aliases.name] / aliases.rate)
            left = score[aliases.alias] - aliases.on_alias * needed
            priced[aliases.alias] = without_residue(left, gross)
            self._sharpen(x, priced, y)
        least, most = (
            (score[aliases.alias] - end[self._in_second]) / aliases.on_alias
            for end in second.subdifferential(x[second.columns], y, objective)
        )
        y[aliases.rows] = np.clip(needed, np.minimum(least, most), np.maximum(least, most))
        return y

    def _sharpen(self, x: Array, score: Array, y: Array) -> None:
        """Under a steep power, a trade's price tells it more digits than `w - held` has."""
        aliases, part = self.aliases, self._second
        priced = part.minimise_lagrangian(score[part.columns], y)[self._in_second]
        rounding = ROUNDING * np.abs(aliases.rate * x[aliases.name])
        close = np.abs(priced - x[aliases.alias]) <= rounding
        for term in part.smooth:
            # From a centre elsewhere, the price brings that centre's rounding.
            close &= pick(term.centre, self._in_second) == 0
        x[aliases.alias[close]] = priced[close]
