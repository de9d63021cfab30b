"""The normal form of an expression: affine in the coordinates and in the values of its atoms."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxkl._canon.forms import netting
from cvxkl._canon.forms.pieces import Dense, Diagonal, Entries, Piece, Product, Sparse, join
from cvxkl._expressions import operations as op
from cvxkl._expressions.tape import Value, current, decide
from cvxkl._model.arrays import Array, Index, as_indices, as_slice, count, is_scalar

_MATRICES = (Dense, Sparse)


@dataclass(eq=False)
class Affine:
    """A flat, row-major vector: the sum of the pieces, plus an offset that may be one number."""

    size: int
    pieces: list[Piece]
    offset: Value = 0.0
    # This form as (factor, other form). Dividing the factor back out of the offset would move
    # a holding by a rounding error.
    factored: tuple[Value, "Affine"] | None = None

    @classmethod
    def of(cls, source: Any, start: int, size: int) -> "Affine":
        return cls(size, [Diagonal(source, start, size)])

    @classmethod
    def on(cls, columns: Index, values: Value = 1.0) -> "Affine":
        """The form `values * x[columns]`."""
        size = count(columns)
        if isinstance(columns, slice):
            return cls(size, [Diagonal(None, columns.start, size, values)])
        return cls(size, [Entries(None, np.arange(size), columns, values)])

    @property
    def linear(self) -> bool:
        return all(piece.source is None for piece in self.pieces)

    @property
    def stored(self) -> int:
        return sum(piece.stored for piece in self.pieces)

    def constants(self) -> Array | None:
        """Which entries a mask has left with no coefficient, or None if it has left none so."""
        if self.stored >= self.size and not any(map(_has_zeros, self.pieces)):
            return None
        constant = np.ones(self.size, bool)
        for piece in self.pieces:
            if isinstance(piece, Product):
                constant[piece.mix.rows] = False
            elif isinstance(piece, Dense):
                constant[piece.rows] = False
            else:
                listed = piece.entries()
                used = decide(lambda values: np.not_equal(values, 0), listed.values)
                constant[listed.rows[np.broadcast_to(used, listed.stored)]] = False
        return constant if constant.any() else None

    def zeros(self) -> Array | None:
        """Those of the `constants` that are zero."""
        if (constant := self.constants()) is None:
            return None
        return decide(lambda offset: constant & (offset == 0), self.offset)

    def __add__(self, other: "Affine") -> "Affine":
        return add([self, other])

    def __neg__(self) -> "Affine":
        return self.scale(-1.0)

    def __sub__(self, other: "Affine") -> "Affine":
        if not other.pieces:
            return self.shift(op.negate(other.offset))
        return add([self, -other])

    def shift(self, offset: Value) -> "Affine":
        if is_scalar(offset, 0.0):
            return self
        return Affine(self.size, self.pieces, netting.add(self.offset, offset))

    def scale(self, factor: Value) -> "Affine":
        if is_scalar(factor, 1.0):
            return self
        offset = 0.0 if is_scalar(self.offset, 0.0) else op.multiply(self.offset, factor)
        pieces = [piece.scale(factor) for piece in self.pieces]
        return Affine(self.size, pieces, offset, (factor, self))

    def unscaled(self) -> tuple[float, "Affine"]:
        """This form as a factor times one whose largest matrix is as the user gave it."""
        largest = None
        for piece in self.pieces:
            if isinstance(piece, _MATRICES) and not (largest and largest.stored >= piece.stored):
                largest = piece
        if largest is None or largest.factor == 1 or not 1e-100 < abs(largest.factor) < 1e100:
            return 1.0, self
        factor = largest.factor
        pieces = [
            replace(largest, factor=1.0) if piece is largest else piece.scale(1.0 / factor)
            for piece in self.pieces
        ]
        return factor, Affine(self.size, pieces, op.divide(self.offset, factor))

    def take(self, index: Array) -> "Affine":
        if len(index) == self.size and isinstance(as_slice(index), slice):
            return self
        pieces = [taken for piece in self.pieces if (taken := piece.take(index)).stored]
        form = Affine(len(index), pieces, op.take(self.offset, index))
        if self.factored and not is_scalar(self.offset, 0.0):
            factor, inner = self.factored
            form.factored = (op.take(factor, index), inner.take(index))
        return form

    def regroup(self, groups: Array, size: int) -> "Affine":
        """Add entry `i` to entry `groups[i]` of a new vector."""
        if size == 1:
            return self.total()
        offset = self._summed_offset(lambda offset: op.scatter((size,), [(groups, offset)]))
        return Affine(size, [piece.regroup(groups) for piece in self.pieces], offset)

    def total(self) -> "Affine":
        if self.size == 1:
            return self
        if op.shape_of(self.offset):
            offset = self._summed_offset(lambda offset: op.total(offset, 0))
        else:
            offset = op.multiply(self.offset, float(self.size))
        return Affine(1, [piece.total() for piece in self.pieces], offset)

    def premultiply(self, matrix: Value) -> "Affine":
        size, sparse = op.shape_of(matrix)[0], op.is_sparse(matrix)
        if not sparse:
            pieces = [piece.premultiply(matrix) for piece in self.pieces]
        elif (run := self._scaled_run()) and matrix.nnz > size:
            pieces = [Sparse(run.source, run.columns, sp.csc_array(matrix), run.values)]
        else:
            listed = sp.coo_array(sp.csr_array(matrix))
            entries = Entries(None, listed.row.astype(int), listed.col.astype(int), listed.data)
            return self.apply(entries, size)
        offset = self._summed_offset(
            lambda offset, matrix: op.matmul(matrix, op.broadcast(offset, (self.size,))), matrix
        )
        return Affine(size, pieces, offset)

    def _summed_offset(self, summed: Callable[..., Value], *factors: Value) -> Value:
        """Its rounding matters only if the rest of a row can cancel too, which a run cannot."""
        if is_scalar(self.offset, 0.0):
            return 0.0
        if any(isinstance(piece, Diagonal) for piece in self.pieces):
            return summed(self.offset, *factors)
        return netting.net(summed, self.offset, *factors)

    def _scaled_run(self) -> Diagonal | None:
        """The only piece, if it is one number times consecutive columns."""
        piece = self.pieces[0] if len(self.pieces) == 1 else None
        return piece if isinstance(piece, Diagonal) and isinstance(piece.values, float) else None

    def apply(self, piece: Piece, size: int) -> "Affine":
        """Feed this form to a piece, in place of its source."""
        if isinstance(piece, Dense):
            whole = isinstance(piece.columns, slice) and piece.columns == slice(0, self.size)
            used = self if whole else self.take(as_indices(piece.columns))
            if size == 1 == len(piece.rows) and piece.repeats:
                return used.total().scale(piece.factor * float(piece.base[0, 0]))
            product = used.premultiply(piece.matrix)
            return product if len(piece.rows) == size else product.regroup(piece.rows, size)
        listed = piece.entries()
        terms = self.take(listed.columns).scale(listed.values)
        in_place = listed.stored == size and isinstance(as_slice(listed.rows), slice)
        return terms if in_place else terms.regroup(listed.rows, size)


def _has_zeros(piece: Piece) -> bool:
    return isinstance(piece, Diagonal | Entries) and not np.all(current(piece.values))


def add(forms: list[Affine]) -> Affine:
    offset: Value = 0.0
    pieces: list[Piece] = []
    for form in forms:
        offset = netting.add(offset, form.offset)
        pieces += form.pieces
    return Affine(forms[0].size, _merge(pieces) if len(pieces) > 1 else pieces, offset)


def _merge(pieces: list[Piece]) -> list[Piece]:
    """Add up diagonals that coincide, and gather long runs of small pieces into one."""
    merged: list[Piece] = []
    groups: dict[int, list[Piece]] = defaultdict(list)
    for piece in pieces:
        light = isinstance(piece, Diagonal | Entries)
        (groups[id(piece.source)] if light else merged).append(piece)
    for group in groups.values():
        first = group[0]
        if len(group) == 2 and isinstance(first, Diagonal) and isinstance(group[1], Diagonal):
            if first.start == group[1].start:
                values = netting.add(first.values, group[1].values)
                group = [Diagonal(first.source, first.start, first.size, values)]
        elif len(group) > 2:
            group = [join(group)]
        merged += group
    return merged


def stack(forms: list[Affine]) -> Affine:
    size, start, placed = sum(form.size for form in forms), 0, []
    for form in forms:
        rows = np.arange(start, start + form.size)
        placed += [piece.regroup(rows) for piece in form.pieces]
        start += form.size
    offset: Value = 0.0
    if not all(is_scalar(form.offset, 0.0) for form in forms):
        offset = op.concatenate([form.offset for form in forms], [form.size for form in forms])
    return Affine(size, _merge(placed), offset)


@dataclass
class Singles:
    """The entries of a linear form that read `scale * (x[column] - centre)`."""

    # None when every entry does.
    entries: Array | None
    columns: Index
    scale: Value
    centre: Value

    def keep(self, mask: Array) -> "Singles":
        if np.count_nonzero(mask) == np.size(mask):
            return self
        columns = as_indices(self.columns)
        kept = np.flatnonzero(np.broadcast_to(mask, len(columns)))
        entries = kept if self.entries is None else self.entries[kept]
        return Singles(
            entries, columns[kept], op.take(self.scale, kept), op.take(self.centre, kept)
        )

    def others(self, size: int) -> Array:
        mask = np.full(size, self.entries is not None)
        if self.entries is not None:
            mask[self.entries] = False
        return np.flatnonzero(mask)


def singles(form: Affine) -> Singles:
    """Find the entries that depend on one coordinate. Where `scale` is 0, `centre` is void."""
    if form.factored and not is_scalar(form.offset, 0.0):
        factor, inner = form.factored
        found = singles(inner)
        factor = factor if found.entries is None else op.take(factor, found.entries)
        return Singles(found.entries, found.columns, op.multiply(found.scale, factor), found.centre)
    entries, columns, scale = _lone_entries(form)
    offset = form.offset if entries is None else op.take(form.offset, entries)
    centre = 0.0 if is_scalar(offset, 0.0) else op.divide(op.negate(offset), scale)
    return Singles(entries, columns, scale, centre)


def _fills_every_row(piece: Piece, size: int) -> bool:
    """A quick test for the common pieces that put several coordinates in each row."""
    if isinstance(piece, Dense):
        return len(piece.rows) == size < piece.stored
    if size == 1 and isinstance(piece, Entries) and piece.stored:
        return bool(piece.columns[0] != piece.columns[-1])
    return False


def _lone_entries(form: Affine) -> tuple[Array | None, Index, Value]:
    if len(form.pieces) == 1 and isinstance(form.pieces[0], Diagonal):
        return None, form.pieces[0].columns, form.pieces[0].values
    none = np.arange(0)
    if any(_fills_every_row(piece, form.size) for piece in form.pieces):
        return none, none, 1.0
    crowded, listed = np.zeros(form.size, bool), list[Piece]()
    for piece in form.pieces:
        if isinstance(piece, Dense) and piece.stored > len(piece.rows):
            crowded[piece.rows] = True
        elif isinstance(piece, Product):
            crowded[piece.mix.rows] = True
        elif piece.stored > 100 * form.size:
            return none, none, 1.0
        else:
            listed.append(piece)
    if not listed or crowded.all():
        return none, none, 1.0
    joined = join(listed)
    column = np.full(form.size, -1)
    column[joined.rows] = joined.columns
    crowded[joined.rows[column[joined.rows] != joined.columns]] = True
    lone = np.flatnonzero(~crowded & (column >= 0))
    if not len(lone):
        return none, none, 1.0
    once = joined.stored == form.size == len(lone) and not op.shape_of(joined.values)
    scale = joined.values if once else netting.scatter((form.size,), [(joined.rows, joined.values)])
    if len(lone) == form.size:
        return None, as_slice(column), scale
    return lone, as_slice(column[lone]), op.take(scale, lone)
