"""The largest of several lines in one coordinate is a sum of kinks, which need no rows.

Tiered costs, utilities and soft bands, such as `pos(abs(w - held) - width)`, are written this way.
"""

from itertools import pairwise

import numpy as np

from cvxkl._canon.building.builder import ModelBuilder
from cvxkl._canon.building.naming import as_multiples
from cvxkl._canon.forms import netting
from cvxkl._canon.forms.affine import Affine, add, singles
from cvxkl._canon.rules.atoms import HingeAtom
from cvxkl._clock import keep_time
from cvxkl._expressions import operations as op
from cvxkl._expressions.tape import Value, decide
from cvxkl._model.arrays import Array, as_indices, as_slice


def lines_of(form: Affine) -> list[Affine] | None:
    """Linear forms whose largest is this one, entry by entry, if no entry has two atoms."""
    curved = [piece for piece in form.pieces if piece.source is not None]
    if not curved:
        return [form]
    if sum(piece.stored for piece in curved) > form.size:
        return None
    listed = [piece.entries() for piece in curved]
    choices = [piece.source.lines for piece in curved]
    if not all(choices) or np.bincount(np.concatenate([one.rows for one in listed])).max() > 1:
        return None
    if not all(decide(lambda weights: bool(np.all(weights >= 0)), one.values) for one in listed):
        return None
    rest = Affine(form.size, [piece for piece in form.pieces if piece.source is None], form.offset)
    return [
        add([rest, *(own[k % len(own)].apply(p, form.size) for own, p in zip(choices, curved))])
        for k in range(max(map(len, choices)))
    ]


def as_hinges(builder: ModelBuilder, lines: list[Affine]) -> Affine | None:
    """The largest of the lines as the flattest one, plus a hinge where each next one takes over."""
    moving = [line for line in lines if line.pieces]
    if not (found := moving and (_on_own_coordinates(moving) or _on_new_ones(builder, moving))):
        return None
    columns, own = found[0], dict(zip(moving, found[1]))
    size = len(columns)
    sizes = [size] * len(lines)
    slopes = op.concatenate([own.get(line, 0.0) for line in lines], sizes)
    intercepts = op.concatenate([line.offset for line in lines], sizes)
    chain = decide(_upper_envelope, slopes, intercepts, size)
    if not chain.size:
        return None

    # Were a steep line the base, a hinge would cancel it, and with it the digits of other terms.
    flattest = decide(lambda values: np.abs(values[chain]).argmin(axis=0), slopes)
    base = chain[flattest, np.arange(size)]
    forms = [_line(columns, op.take(slopes, base), op.take(intercepts, base))]
    for step, (left, right) in enumerate(pairwise(chain)):
        rows = np.flatnonzero(left != right)
        outer, inner = np.where(step >= flattest, [right, left], [left, right])[:, rows]
        slope, intercept = (
            netting.add(op.take(values, outer), op.negate(op.take(values, inner)))
            for values in (slopes, intercepts)
        )
        hinge = HingeAtom(builder, _line(columns[rows], slope, intercept)).form()
        forms.append(hinge if len(rows) == size else hinge.regroup(rows, size))
    return add(forms)


def _on_own_coordinates(lines: list[Affine]) -> tuple[Array, list[Value]] | None:
    """Each entry's coordinate, and each line's slopes."""
    columns, slopes = None, []
    for found in map(singles, lines):
        if found.entries is not None:
            return None
        if columns is not None and not np.array_equal(columns, as_indices(found.columns)):
            return None
        columns = as_indices(found.columns)
        slopes.append(found.scale)
    return None if columns is None else (columns, slopes)


def _on_new_ones(builder: ModelBuilder, lines: list[Affine]) -> tuple[Array, list[Value]] | None:
    """The same for lines in one expression, such as a trade or a return, which gets coordinates."""
    if not (found := as_multiples(lines)):
        return None
    named = builder.shared(found[0])
    return as_indices(named.columns), [op.multiply(each, named.scale) for each in found[1]]


def _line(columns: Array, slope: Value, intercept: Value) -> Affine:
    return Affine.on(as_slice(columns), slope).shift(intercept)


def _upper_envelope(slopes: Array, intercepts: Array, size: int) -> Array:
    """A column for each entry: the places of the lines that are highest, from left to right.

    A short column repeats its last line. There are no columns if the data are not finite.
    """
    if not (np.isfinite(slopes).all() and np.isfinite(intercepts).all()):
        return np.zeros((0, 0), int)
    entries = np.arange(size)
    all_slopes, all_intercepts = slopes.reshape(-1, size), intercepts.reshape(-1, size)

    def first(order: Array, otherwise: Array) -> Array:
        """The line that is least in `order`; among equals, the one that is greatest `otherwise`."""
        ranked = np.where(order == order.min(axis=0), otherwise, -np.inf)
        return ranked.argmax(axis=0) * size + entries

    chain = [first(all_slopes, all_intercepts)]
    for _ in all_slopes[1:]:
        keep_time()
        gains = all_slopes - slopes[last := chain[-1]]
        if not (goes_on := (gains > 0).any(axis=0)).any():
            break
        never = np.full(gains.shape, np.inf)
        crossings = np.divide(intercepts[last] - all_intercepts, gains, never, where=gains > 0)
        chain.append(np.where(goes_on, first(crossings, all_slopes), last))
    return np.array(chain)
