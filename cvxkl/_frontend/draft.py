"""A model under construction: coordinates, rows, bounds and terms, in the order they are met."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from cvxkl._frontend import operations as op
from cvxkl._frontend.affine import Affine
from cvxkl._frontend.pieces import Piece
from cvxkl._frontend.tape import Traced, Value
from cvxkl._model.arrays import Array, Index, count
from cvxkl._model.terms import Term


@dataclass(eq=False)
class Placed:
    """A model term on distinct coordinates; as the source of a piece it gains weights."""

    kind: type[Term]
    columns: Index
    centre: Value

    def form(self) -> Affine:
        return Affine.of(self, 0, count(self.columns))


@dataclass(eq=False)
class Claim:
    """One statement of a bound. The tightest claim on a coordinate receives its multiplier."""

    columns: Index
    values: Value
    # Attributes and domains have no dual, so they yield to a constraint that ties with them.
    has_dual: bool


@dataclass(eq=False)
class RowGroup:
    rows: slice
    pieces: list[Piece]
    low: Value
    high: Value
    # These rows only tie coordinates of ours to the user's.
    defines: bool = False


@dataclass(eq=False)
class Prior:
    """The second argument of a relative entropy, kept for reports and diagnoses."""

    node: Any
    columns: Index | None
    values: Value


@dataclass(eq=False)
class Draft:
    n: int = 0
    m: int = 0
    # The user's variables come first; the coordinates after them are ours.
    user_size: int = 0
    groups: list[RowGroup] = field(default_factory=list)
    floors: list[Claim] = field(default_factory=list)
    caps: list[Claim] = field(default_factory=list)
    placed: list[Placed] = field(default_factory=list)
    priors: list[Prior] = field(default_factory=list)
    _first_entropy: Placed | None = None
    _shifts: Array | None = None

    def coordinates(self, size: int) -> Affine:
        self.n += size
        return Affine.of(None, self.n - size, size)

    def last(self, size: int) -> slice:
        """The columns of the newest coordinates."""
        return slice(self.n - size, self.n)

    def add_rows(self, form: Affine, low: Value, high: Value) -> slice:
        """Require `low <= form <= high`. Infinite sides are the floats `-inf` and `inf`."""
        rows, minus = slice(self.m, self.m + form.size), op.negate(form.offset)
        self.m += form.size
        top = high if _open(high) else op.add(high, minus)
        bottom = top if low is high else low if _open(low) else op.add(low, minus)
        self.groups.append(RowGroup(rows, form.pieces, bottom, top))
        return rows

    def name(self, form: Affine) -> tuple[slice, slice]:
        """New coordinates equal to a linear form: their columns, and the rows that tie them."""
        rows = self.tie(form - self.coordinates(form.size))
        return self.last(form.size), rows

    def tie(self, form: Affine) -> slice:
        """Require `form == 0`, as the definition of coordinates of ours."""
        rows = self.add_rows(form, 0.0, 0.0)
        self.groups[-1].defines = True
        return rows

    def claim(self, side: int, columns: Index, values: Value, has_dual: bool = False) -> Claim:
        claim = Claim(columns, values, has_dual)
        (self.caps if side > 0 else self.floors).append(claim)
        return claim

    def place(self, kind: type[Term], columns: Index, centre: Value = 0.0) -> Placed:
        self.placed.append(Placed(kind, columns, centre))
        return self.placed[-1]

    def admit_entropy(self, columns: Index, shift: Value) -> Array | bool:
        """Where an entropy with this shift can go: a coordinate takes only one shift."""
        ours = (
            columns.stop > self.user_size
            if isinstance(columns, slice)
            else (columns >= self.user_size).any()
        )
        if ours:
            return False
        # Traced shifts may come to differ, so as infinities they are equal to nothing.
        shift = np.inf if type(shift) is Traced else shift
        if self._first_entropy is None:
            self._first_entropy = Placed(Term, columns, shift)
            return True
        if self._shifts is None:
            self._shifts = np.full(self.user_size, np.nan)
            self._shifts[self._first_entropy.columns] = self._first_entropy.centre
        seen = self._shifts[columns]
        vacant = np.isnan(seen)
        admitted = vacant | (seen - shift == 0)
        self._shifts[columns] = np.where(vacant, shift, seen)
        return admitted


def _open(side: Value) -> bool:
    return isinstance(side, float) and abs(side) == np.inf
