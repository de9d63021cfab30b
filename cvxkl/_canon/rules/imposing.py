"""Rules that turn a condition on a form into rows and bounds. Each returns its dual."""

from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Any

import numpy as np

from cvxkl._canon.building import bands
from cvxkl._canon.building.builder import ModelBuilder
from cvxkl._canon.building.multipliers import Dual, Multipliers
from cvxkl._canon.forms.affine import Affine, Singles, add, singles
from cvxkl._canon.forms.pieces import Dense, Piece
from cvxkl._canon.rules.atoms import AbsAtom, Atom, HingeAtom, LengthAtom, SquareAtom, expand
from cvxkl._canon.rules.envelopes import as_hinges, lines_of
from cvxkl._errors import NotRecognizedError
from cvxkl._expressions import operations as op
from cvxkl._expressions.tape import Value, current, decide
from cvxkl._model.arrays import Array, count, is_scalar, least, most
from cvxkl._model.capacity import FEW_NONLINEAR_ROWS, beat_sparse_rows, fit_in_memory

# A kink costs some calls in every step, however few entries it has. Beyond this, rows are cheaper.
_LINES_PER_ENTRY = 64


def between(builder: ModelBuilder, form: Affine, low: Value, high: Value) -> Dual:
    """`low <= form <= high` for a linear form. The dual is positive on `high`."""
    found = singles(form)
    if not count(found.columns):
        named = builder.names.find(form)
        return between(builder, named, low, high) if named else _rows(builder, form, low, high)
    signs = decide(_finite_sign, found.scale)
    if found.entries is None and not op.shape_of(signs) and abs(signs) == 1:
        return _as_bounds(builder, found, int(signs), low, high)
    parts: list[tuple[Array | None, Dual]] = []
    for sign in (1, -1):
        if np.any(signs == sign):
            chosen = found.keep(signs == sign)
            parts.append((chosen.entries, _as_bounds(builder, chosen, sign, low, high)))
    if parts and parts[0][0] is None:
        return parts[0][1]
    settled = np.abs(signs) == 1
    if np.any(signs == 0):
        # An entry with a zero coefficient needs no row if it holds as it stands.
        holds = decide(lambda c, lo, hi: (lo <= c) & (c <= hi), form.offset, low, high)
        holds = holds if found.entries is None else op.take(holds, found.entries)
        settled = settled | ((signs == 0) & holds)
    rest = found.keep(settled).others(form.size)
    if len(rest):
        bottom = op.take(low, rest)
        top = bottom if low is high else op.take(high, rest)
        parts.append((rest, _rows(builder, form.take(rest), bottom, top)))
    return _gathered(form.size, parts)


def _finite_sign(scale: Any) -> Any:
    """NaN for an infinite coefficient, which must reach the rows, where it is reported."""
    return np.sign(scale) + 0 * scale


def _rows(builder: ModelBuilder, form: Affine, low: Value, high: Value) -> Dual:
    stated = builder.add_linear_rows(form, low, high)
    return lambda found: stated.multiplier(found.y)


def _as_bounds(builder: ModelBuilder, at: Singles, sign: int, low: Value, high: Value) -> Dual:
    bounds = []
    for side, edge in ((sign, high), (-sign, low)):
        if not is_scalar(edge, side * sign * np.inf):
            edge = edge if at.entries is None else op.take(edge, at.entries)
            room = 0.0 if is_scalar(edge, 0.0) else op.divide(edge, at.scale)
            bounds.append(
                (side, builder.add_bound(side, at.columns, op.add(at.centre, room), True))
            )

    def dual(found: Multipliers) -> Value:
        total = reduce(op.add, (found.of_bound(*bound) for bound in bounds), 0.0)
        return op.divide(total, found.data(at.scale))

    return dual


def at_most_zero(builder: ModelBuilder, form: Affine) -> Dual:
    """`form <= 0` for a convex form."""
    if form.linear:
        return between(builder, form, -np.inf, 0.0)
    lone = lone_atom(form)
    dual = _unfold(builder, *lone) if lone else _by_kind(builder, form)
    dual = dual or _vanishing_squares(builder, form) or _through_epigraphs(builder, form)
    return dual or _nonlinear_rows(builder, form)[0]


def _by_kind(builder: ModelBuilder, form: Affine) -> Dual | None:
    """Part the rows of a stacked form that are linear, or hold one atom entry, from the others."""
    if form.size == 1:
        return None
    kinds = np.zeros(form.size, int)
    for number, piece in enumerate(form.pieces, 1):
        if isinstance(piece, Dense) and piece.source is not None:
            kinds[piece.rows] = -1
        elif piece.source is not None:
            uses = np.bincount(piece.entries().rows, minlength=form.size)
            kinds = np.where(uses == 0, kinds, np.where((uses == 1) & (kinds == 0), number, -1))
    groups = np.split(np.argsort(kinds, kind="stable"), np.flatnonzero(np.diff(np.sort(kinds))) + 1)
    if len(groups) == 1:
        return None
    return _gathered(form.size, [(rows, at_most_zero(builder, form.take(rows))) for rows in groups])


def _through_epigraphs(builder: ModelBuilder, form: Affine) -> Dual | None:
    """Many L1 limits, as on turnover in small groups, are cheaper as linear rows."""
    kinked: list[Any] = [piece for piece in form.pieces if piece.source is not None]
    # A loop that has made this many such rows is likely to go on.
    made = builder.nonlinear_rows
    expected = max(made + form.size, builder.constraints * (made >= FEW_NONLINEAR_ROWS))
    if beat_sparse_rows(expected, builder.n):
        return None
    if not all(piece.source.lines for piece in kinked):
        return None
    forms = [Affine(form.size, [p for p in form.pieces if p.source is None], form.offset)]
    for piece in kinked:
        listed = piece.entries()
        used, places = np.unique(listed.columns, return_inverse=True)
        ceiling = above(builder, piece.source.form().take(used))
        forms.append(ceiling.apply(replace(listed, columns=places), form.size))
    return between(builder, add(forms), -np.inf, 0.0)


def _gathered(size: int, parts: list[tuple[Any, Dual]]) -> Dual:
    return lambda found: op.scatter((size,), [(where, dual(found)) for where, dual in parts])


def _nonlinear_rows(builder: ModelBuilder, form: Affine) -> tuple[Dual, slice, Value]:
    builder.nonlinear_rows += form.size
    if not fit_in_memory(rows_so_far := builder.nonlinear_rows, builder.n):
        raise NotRecognizedError(f"{rows_so_far:,} nonlinear rows are too many for memory")
    form = expand(form)
    rows = builder.add_rows(form, -np.inf, 0.0)
    return (lambda found: op.take(found.y, rows)), rows, form.offset


def lone_atom(form: Affine) -> tuple[Any, Array, Value, Affine] | None:
    """Read a form as `weight * atom[entries] + rest`, with one atom entry in each row."""
    nonlinear = [piece for piece in form.pieces if piece.source is not None]
    if len(nonlinear) == 2 and nonlinear[0].stored == form.size and _are_halves(*nonlinear):
        half = nonlinear[0].source
        nonlinear = [replace(nonlinear[0], source=AbsAtom(half.builder, half.argument))]
    if len(nonlinear) != 1 or nonlinear[0].stored != form.size:
        return None
    listed = nonlinear[0].entries()
    order = listed.rows.argsort()
    if (listed.rows[order] != np.arange(form.size)).any():
        return None
    weight = op.take(listed.values, order)
    if not decide(lambda values: 0 < least(values) <= most(values) < np.inf, weight):
        return None
    rest = Affine(form.size, [piece for piece in form.pieces if piece.source is None], form.offset)
    return listed.source, listed.columns[order], weight, rest


def _are_halves(first: Piece, second: Piece) -> bool:
    """Whether they weigh `pos(e)` and `neg(e)` alike, and so add up to `abs(e)`."""
    if not (isinstance(first.source, HingeAtom) and isinstance(second.source, HingeAtom)):
        return False
    (sign, one), (opposite, other) = (
        piece.source.argument.factored or (1.0, piece.source.argument) for piece in (first, second)
    )
    if not (isinstance(sign, float) and is_scalar(opposite, -sign)):
        return False
    pieces, others = [first, *one.pieces], [second, *other.pieces]
    return (
        bands.fingerprint(pieces) == bands.fingerprint(others)
        and bands.same(pieces, others)
        and bands.equal(one.offset, other.offset)
    )


def _unfold(
    builder: ModelBuilder, atom: Atom, entries: Array, weight: Value, rest: Affine
) -> Dual | None:
    """Conditions on one atom that are simpler as conditions on its argument."""
    if isinstance(atom, MaxAtom):
        return _each_at_most(builder, atom, entries, weight, rest)
    radius = None if rest.pieces else op.divide(op.negate(rest.offset), weight)
    if isinstance(atom, LengthAtom):
        return None if radius is None or rest.size > 1 else _ball(builder, atom, radius, weight)
    if not isinstance(atom, AbsAtom | SquareAtom):
        return None
    argument = atom.argument.take(entries)
    sign = None if radius is None else decide(lambda r: np.sign(least(r)), radius)
    if isinstance(atom, SquareAtom):
        if sign is None or sign < 0:
            return None
        radius = op.sqrt(radius)
        weight = op.multiply(weight, op.maximum(op.multiply(2.0, radius), 1e-300))
    elif sign is None or not sign >= 0 or isinstance(atom, HingeAtom):
        rising = argument.scale(weight)
        first = between(builder, rising + rest, -np.inf, 0.0)
        second = between(
            builder, rest if isinstance(atom, HingeAtom) else rest - rising, -np.inf, 0.0
        )
        return lambda found: op.add(first(found), second(found))
    band = between(builder, argument, op.negate(radius), radius)
    return lambda found: op.divide(op.absolute(band(found)), found.data(weight))


def _each_at_most(
    builder: ModelBuilder, atom: "MaxAtom", entries: Array, weight: Value, rest: Affine
) -> Dual:
    members = atom.members[entries]
    owner = np.repeat(np.arange(rest.size), members.shape[1])
    each = atom.argument.take(members.ravel()).scale(op.take(weight, owner))
    dual = at_most_zero(builder, each + builder.copies(rest, owner))
    return lambda found: op.scatter((rest.size,), [(owner, dual(found))])


def _ball(builder: ModelBuilder, atom: LengthAtom, radius: Value, weight: Value) -> Dual:
    """A norm within a fixed radius is a limit on a sum of squares, which is separable."""
    if decide(lambda r: bool(np.all(r == 0)), radius):
        pinned = between(builder, atom.argument, 0.0, 0.0)
        return lambda found: op.divide(
            _length(pinned(found), atom.argument.size), found.data(weight)
        )
    squares = SquareAtom(builder, atom.argument)
    bound = op.multiply(radius, op.absolute(radius))
    dual, rows, offset = _nonlinear_rows(builder, squares.form().total().shift(op.negate(bound)))

    def norm_dual(found: Multipliers) -> Value:
        if not np.any(current(dual(found))):
            return 0.0
        # At an optimum the length is the radius; in a proof of infeasibility it is longer.
        over = op.add(op.take(found.activity, rows), found.data(offset))
        squared = op.add(op.absolute(found.data(bound)), op.maximum(over, 0.0))
        slope = op.divide(op.multiply(2.0, op.sqrt(squared)), found.data(weight))
        return op.multiply(dual(found), slope)

    return norm_dual


def _length(values: Value, size: int) -> Value:
    return op.sqrt(op.total(op.broadcast(op.multiply(values, values), (size,)), 0))


def _vanishing_squares(builder: ModelBuilder, form: Affine) -> Dual | None:
    """A sum of squares that may not exceed zero is a set of equalities, with no finite dual."""
    pieces: list[Any] = form.pieces
    if form.size > 1 or not all(isinstance(piece.source, SquareAtom) for piece in pieces):
        return None
    if not decide(lambda offset: bool(np.all(offset == 0)), form.offset):
        return None
    lists = [piece.entries() for piece in pieces]
    if not all(decide(lambda values: bool(np.all(values >= 0)), one.values) for one in lists):
        return None
    duals = []
    for listed in lists:
        used = np.broadcast_to(decide(lambda values: values != 0, listed.values), listed.stored)
        duals.append(between(builder, listed.source.argument.take(listed.columns[used]), 0.0, 0.0))
    return lambda found: np.inf if any(np.any(current(dual(found))) for dual in duals) else 0.0


def above(builder: ModelBuilder, form: Affine) -> Affine:
    """New coordinates that lie above a convex form. An increasing use presses them onto it."""
    ceiling = builder.coordinates(form.size)
    at_most_zero(builder, form - ceiling)
    return ceiling


@dataclass(eq=False)
class MaxAtom(Atom):
    """Entry `i` is the largest of `argument[members[i]]`."""

    members: Array
    # `argument` at each column of `members`, if it was stacked from those.
    operands: list[Affine] | None = None

    @property
    def size(self) -> int:
        return len(self.members)

    @cached_property
    def lines(self) -> list[Affine] | None:
        if not self.operands and self.members.shape[1] > self.size:
            return None
        lines: list[Affine] = []
        most_lines = _LINES_PER_ENTRY * self.size
        for operand in self.operands or map(self.argument.take, self.members.T):
            if (own := lines_of(operand)) is None or len(lines := lines + own) > most_lines:
                return None
        return lines

    def _expand(self) -> Affine:
        if kinks := self.lines and as_hinges(self.builder, self.lines):
            return expand(kinks)
        top = self.builder.coordinates(self.size)
        _each_at_most(self.builder, self, np.arange(self.size), 1.0, -top)
        return top
