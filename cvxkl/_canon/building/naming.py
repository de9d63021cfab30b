"""One auxiliary coordinate for each distinct linear function, shared by all the terms on it.

The coordinate of a short row leaves out the offset, which becomes the centre of a term, so a large
offset in one term costs the others no digits. That of a long row keeps it, and so keeps the digits
of a small miss of a large target.
"""

from collections.abc import Callable, Hashable
from itertools import repeat
from typing import NamedTuple

import numpy as np

from cvxkl._canon.building import bands
from cvxkl._canon.forms.affine import Affine, add
from cvxkl._canon.forms.pieces import Dense, Entries, Piece, join
from cvxkl._expressions import operations as op
from cvxkl._expressions.tape import Traced, Value
from cvxkl._model.arrays import Array, as_slice

# Rows with at most this many entries are matched one by one, and longer ones as a whole map.
_SHORT = 16

# Makes new coordinates equal to a linear form, and returns their columns.
Define = Callable[[Affine], slice]


class _ShortRows(NamedTuple):
    """Row `rows[k]` of a form is `scale[k]` times row `k` of `unit`, which `keys[k]` spells out."""

    rows: Array
    scale: Array
    unit: Affine
    keys: list[bytes]


class SharedCoordinates:
    def __init__(self) -> None:
        self._short: dict[bytes, int] = {}
        self._long: dict[Hashable, list[tuple[Affine, slice]]] = {}

    def name(self, form: Affine, define: Define) -> Affine:
        """The same values, with each entry on a coordinate of its own, new if need be."""
        if form.factored:
            factor, inner = form.factored
            return self.name(inner, define).scale(factor)
        short = _short_rows(form)
        if short is None:
            return self._name_long(form, define)
        columns = self._columns(short)
        repeated = np.ones(len(columns), bool)
        repeated[np.unique(columns, return_index=True)[1]] = False
        new = np.flatnonzero(repeated | (columns < 0))
        if len(new):
            columns[new] = define(short.unit.take(new)).start + np.arange(len(new))
            self._short.update(zip([short.keys[k] for k in new.tolist()], columns[new].tolist()))
        if len(columns) == form.size:
            return _on(columns, short.scale).shift(form.offset)
        others = np.delete(np.arange(form.size), short.rows)
        named = _on(columns, short.scale).shift(op.take(form.offset, short.rows))
        long = self._name_long(form.take(others), define)
        return add([named.regroup(short.rows, form.size), long.regroup(others, form.size)])

    def find(self, form: Affine) -> Affine | None:
        """The same values on coordinates, if every row is short and already has one."""
        if not self._short:
            return None
        if form.factored:
            factor, inner = form.factored
            found = self.find(inner)
            return found and found.scale(factor)
        short = _short_rows(form)
        if short is None or len(short.rows) < form.size or short.keys[0] not in self._short:
            return None
        columns = self._columns(short)
        return None if columns.min() < 0 else _on(columns, short.scale).shift(form.offset)

    def _columns(self, short: _ShortRows) -> Array:
        """Each row's coordinate, or -1."""
        return np.fromiter(map(self._short.get, short.keys, repeat(-1)), int, len(short.keys))

    def _name_long(self, form: Affine, define: Define) -> Affine:
        key = form.size, bands.fingerprint(form.pieces)
        seen = self._long.setdefault(key, [])
        for other, columns in seen:
            if bands.equal(other.offset, form.offset) and bands.same(other.pieces, form.pieces):
                return Affine.of(None, columns.start, form.size)
        seen.append((form, columns := define(form)))
        return Affine.of(None, columns.start, form.size)


def as_multiples(forms: list[Affine]) -> tuple[Affine, list[Value]] | None:
    """One linear form, and its factors in each of these, if they differ only so and by offsets."""
    factors, units = list[Value](), list[Affine]()
    for form in forms:
        short = _short_rows(form)
        whole = short is not None and len(short.rows) == form.size
        factor, unit = (short.scale, short.unit) if short and whole else form.unscaled()
        if units and not (
            bands.fingerprint(unit.pieces) == bands.fingerprint(units[0].pieces)
            and bands.same(unit.pieces, units[0].pieces)
        ):
            return None
        factors.append(factor)
        units.append(unit)
    return Affine(forms[0].size, units[0].pieces), factors


def _on(columns: Array, scale: Array) -> Affine:
    return Affine.on(as_slice(columns), float(scale[0]) if scale.min() == scale.max() else scale)


def _short_rows(form: Affine) -> _ShortRows | None:
    """The rows that have a few entries, all finite and free of Parameters."""
    short = np.ones(form.size, bool)
    light: list[Piece] = []
    for piece in form.pieces:
        if isinstance(piece, Dense):
            short[piece.rows] = False
        elif piece.stored > _SHORT * form.size:
            return None
        elif type((listed := piece.entries()).values) is Traced:
            short[listed.rows] = False
        else:
            light.append(listed)
    if not light or not short.any():
        return None
    listed = join(light)
    values = np.broadcast_to(listed.values, listed.stored)
    short[listed.rows[~np.isfinite(values)]] = False
    lengths = np.bincount(listed.rows[values != 0], minlength=form.size)
    short &= (lengths > 0) & (lengths <= _SHORT)
    kept = np.flatnonzero(short[listed.rows] & (values != 0))
    if not len(kept):
        return None
    kept = kept[np.lexsort((listed.columns[kept], listed.rows[kept]))]
    columns, values, lengths = listed.columns[kept], values[kept], lengths[short]
    size, starts = len(lengths), lengths.cumsum() - lengths
    owner = np.repeat(np.arange(size), lengths)
    scale = np.copysign(np.maximum.reduceat(np.abs(values), starts), values[starts])
    values = values / scale[owner]
    # NumPy drops the zeros that end a string, so a row's key does not depend on the padding.
    table = np.zeros((size, lengths.max()), complex)
    table[owner, np.arange(len(owner)) - starts[owner]] = columns + 1j * values
    keys = table.view(f"S{table[0].nbytes}").ravel().tolist()
    unit = Affine(size, [Entries(None, owner, columns, values)])
    return _ShortRows(np.flatnonzero(short), scale, unit, keys)
