"""A model under construction: coordinates, rows, bounds and terms, in the order they are met."""

from collections.abc import Hashable
from dataclasses import dataclass, field

import numpy as np

from cvxkl._canon.building import bands
from cvxkl._canon.building.mixtures import Mixtures
from cvxkl._canon.building.naming import SharedCoordinates
from cvxkl._canon.forms.affine import Affine, Singles, singles
from cvxkl._canon.forms.pieces import Piece
from cvxkl._expressions import operations as op
from cvxkl._expressions.tape import Traced, Value, current, decide
from cvxkl._model.arrays import Array, Index, count, is_scalar
from cvxkl._model.terms import Term

# Copies of a row cost less than a coordinate for it if the row is this short, if as dense rows they
# have this few entries, or if they are no more than this many, and fewer than half its length.
_SHORT, _SMALL_COPY, _FEW_COPIES = 8, 12_000, 50
# Where slacks are costly, copies are made up to this many entries.
_LARGE_COPY = 100_000


@dataclass(eq=False)
class PlacedTerm:
    """A model term on distinct coordinates; as the source of a piece it gains weights."""

    kind: type[Term]
    columns: Index
    centre: Value
    # What else the term's constructor takes, such as a power's degree.
    shape: tuple[float, ...] = ()

    def form(self) -> Affine:
        return Affine.of(self, 0, count(self.columns))


@dataclass(eq=False)
class Bound:
    """Floors or caps, as stated. The tightest on a coordinate receives its multiplier."""

    columns: Index
    values: Value
    # Attributes and domains have no dual, so they yield to a constraint that is as tight.
    has_dual: bool


@dataclass(eq=False)
class RowGroup:
    rows: slice
    pieces: list[Piece]
    low: Value
    high: Value
    # These rows only define auxiliary coordinates.
    defines: bool = False
    # One constraint gave `low`, and another `high`.
    shared: bool = False


@dataclass(eq=False)
class LinearRows:
    """The rows of one linear constraint, which are stored divided by `factor`."""

    group: RowGroup
    factor: float
    # 1 if it gave only the stored rows' upper side, -1 if only the lower, and 0 if both.
    side: int

    def multiplier(self, y: Value) -> Value:
        own = op.take(y, self.group.rows)
        if self.group.shared:
            own = op.multiply(own, self.side * current(own) > 0)
        return op.divide(own, self.factor)


@dataclass(eq=False)
class ModelBuilder:
    # Whether the algorithms to come lose little by auxiliary coordinates that have no curvature.
    cheap_slacks: bool = True
    n: int = 0
    m: int = 0
    # The user's variables come first; the coordinates after them are auxiliary.
    user_size: int = 0
    groups: list[RowGroup] = field(default_factory=list)
    floors: list[Bound] = field(default_factory=list)
    caps: list[Bound] = field(default_factory=list)
    placed: list[PlacedTerm] = field(default_factory=list)
    recurrences: list[Array] = field(default_factory=list)
    nonlinear_rows: int = 0
    # How many constraints the problem has, read or not.
    constraints: int = 0
    norms: int = 0
    # How many rows a later constraint has turned into bands.
    closed: int = 0
    names: SharedCoordinates = field(default_factory=SharedCoordinates)
    # Rows with one open side, which a later constraint may close.
    _half_open: dict[Hashable, RowGroup] = field(default_factory=dict)
    _mixtures: Mixtures = field(default_factory=Mixtures)
    _first_entropy: PlacedTerm | None = None
    _shifts: Array | None = None

    def coordinates(self, size: int) -> Affine:
        self.n += size
        return Affine.of(None, self.n - size, size)

    def last(self, size: int) -> slice:
        """The columns of the newest coordinates."""
        return slice(self.n - size, self.n)

    def add_rows(self, form: Affine, low: Value, high: Value) -> slice:
        """Require `low <= form <= high`. Infinite sides are the floats `-inf` and `inf`."""
        return self._append(form, *_less_offset(form, low, high)).rows

    def _append(self, form: Affine, low: Value, high: Value) -> RowGroup:
        self.m += form.size
        self.groups.append(RowGroup(slice(self.m - form.size, self.m), form.pieces, low, high))
        return self.groups[-1]

    def add_linear_rows(self, form: Affine, low: Value, high: Value) -> LinearRows:
        """As `add_rows`, for a linear form. It may close the open side of earlier rows."""
        factor, form = self._mixtures.through(form).unscaled()
        if factor != 1:
            top = op.divide(high, factor)
            bottom = top if low is high else op.divide(low, factor)
            low, high = (bottom, top) if factor > 0 else (top, bottom)
        low, high = _less_offset(form, low, high)
        side = _open(low, -1) - _open(high, 1)
        if not side:
            return LinearRows(self._append(form, low, high), factor, side)
        key = form.size, bands.fingerprint(form.pieces)
        other = self._half_open.get((-side, key))
        if other and bands.same(other.pieces, form.pieces):
            bottom, top = (other.low, high) if side > 0 else (low, other.high)
            # Crossed sides stay apart, since the proof of infeasibility needs both multipliers.
            if decide(_in_order, bottom, top):
                other.low, other.high, other.shared = bottom, top, True
                self.closed += form.size
                return LinearRows(self._half_open.pop((-side, key)), factor, side)
        group = self._half_open[side, key] = self._append(form, low, high)
        return LinearRows(group, factor, side)

    def auxiliary(self, form: Affine) -> tuple[slice, LinearRows]:
        """New coordinates equal to a linear form: their columns, and the rows that define them."""
        ties = self.tie(form - self.coordinates(form.size))
        self._mixtures.note(self.last(form.size), form)
        return self.last(form.size), ties

    def for_copying(self, form: Affine, size: int) -> Affine:
        """Give a few long rows coordinates of their own before they are copied: `w - mean(w)`."""
        if size <= 4 * form.size or (length := form.stored / max(form.size, 1)) <= _SHORT:
            return form
        if self.cheap_slacks:
            costly = size * self.n > _SMALL_COPY and size > min(length / 2, _FEW_COPIES)
        else:
            costly = size * length > _LARGE_COPY
        if not (costly and form.linear):
            return form
        # With a large factor in it, the tie would look like a row in which its coordinate is faint.
        factor, form = form.unscaled()
        return Affine.of(None, self.auxiliary(form)[0].start, form.size).scale(factor)

    def copies(self, form: Affine, sources: Array) -> Affine:
        return self.for_copying(form, len(sources)).take(sources)

    def running_sums(self, form: Affine, runs: Array) -> Affine:
        """New coordinates, each the one before it in its row of `runs` plus an entry of `form`."""
        sums = self.coordinates(form.size)
        before = sums.take(runs[..., :-1].ravel()).regroup(runs[..., 1:].ravel(), form.size)
        self.recurrences.append(self.tie(form + before - sums).group.rows.start + runs)
        return sums

    def shared(self, form: Affine) -> Singles:
        """A linear form on distinct auxiliary coordinates, which other terms may sit on too."""
        if not decide(lambda offset: bool(np.isfinite(offset).all()), form.offset):
            return Singles(None, self.auxiliary(form)[0], 1.0, 0.0)
        return singles(self.names.name(form, lambda linear: self.auxiliary(linear)[0]))

    def tie(self, form: Affine) -> LinearRows:
        """Require `form == 0`, as the definition of auxiliary coordinates."""
        stated = self.add_linear_rows(form, 0.0, 0.0)
        stated.group.defines = True
        return stated

    def add_bound(self, side: int, columns: Index, values: Value, has_dual: bool = False) -> Bound:
        bound = Bound(columns, values, has_dual)
        (self.caps if side > 0 else self.floors).append(bound)
        return bound

    def place(
        self, kind: type[Term], columns: Index, centre: Value = 0.0, shape: tuple[float, ...] = ()
    ) -> PlacedTerm:
        self.placed.append(PlacedTerm(kind, columns, centre, shape))
        return self.placed[-1]

    def admit_entropy(self, columns: Index, shift: Value) -> Array | bool:
        """Where an entropy with this shift can go: a coordinate takes only one shift."""
        last = columns.stop - 1 if isinstance(columns, slice) else columns.max()
        if last >= self.user_size:
            return False
        # Traced shifts may come to differ, so as infinities they are equal to nothing.
        shift = np.inf if type(shift) is Traced else shift
        if self._first_entropy is None:
            self._first_entropy = PlacedTerm(Term, columns, shift)
            return True
        if self._shifts is None:
            self._shifts = np.full(self.user_size, np.nan)
            self._shifts[self._first_entropy.columns] = self._first_entropy.centre
        seen = self._shifts[columns]
        vacant = np.isnan(seen)
        admitted = vacant | (seen - shift == 0)
        self._shifts[columns] = np.where(vacant, shift, seen)
        return admitted


def _open(value: Value, side: int) -> bool:
    return bool(is_scalar(value, side * np.inf))


def _less_offset(form: Affine, low: Value, high: Value) -> tuple[Value, Value]:
    minus = op.negate(form.offset)
    top = high if _open(high, 1) else op.add(high, minus)
    return top if low is high else low if _open(low, -1) else op.add(low, minus), top


def _in_order(low: Value, high: Value) -> bool:
    return bool(np.less_equal(low, high).all())
