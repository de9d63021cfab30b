"""Telling when two constraints bound the same rows, so that they can share a multiplier."""

from collections.abc import Hashable
from typing import Any

import numpy as np

from cvxkl._canon.forms.pieces import Dense, Diagonal, Entries, Piece, Product
from cvxkl._expressions.tape import Traced, Value

_SAMPLE = 256


def fingerprint(pieces: list[Piece]) -> Hashable:
    """Equal for equal linear maps, and seldom for others, at a cost that does not grow."""
    return tuple(sample(field) for piece in pieces for field in _fields(piece))


def same(first: list[Piece], second: list[Piece]) -> bool:
    """Whether two maps with one fingerprint are equal, now and for any Parameter values."""
    return all(
        a is b or not isinstance(a, np.ndarray) or np.array_equal(a, b)
        for one, other in zip(first, second)
        for a, b in zip(_fields(one), _fields(other))
    )


def equal(first: Value, second: Value) -> bool:
    """Whether two values are equal, now and for any Parameter values."""
    traced = Traced in (type(first), type(second))
    return first is second or (not traced and np.array_equal(first, second))


def _fields(piece: Piece) -> tuple[Any, ...]:
    if isinstance(piece, Diagonal):
        return "diagonal", piece.columns, piece.values
    if isinstance(piece, Entries):
        return "entries", piece.rows, piece.columns, piece.values
    if isinstance(piece, Dense):
        return "dense", piece.rows, piece.columns, piece.factor, piece.base
    if isinstance(piece, Product):
        return "product", piece.columns, piece.by_state, piece.features, *_fields(piece.mix)
    base = piece.base
    return "sparse", piece.columns, piece.factor, base.indptr, base.indices, base.data


def sample(field: Any) -> Hashable:
    """Anything but an array stands for itself in full; a traced value equals only itself."""
    if isinstance(field, np.ndarray):
        return field.shape, field.flat[:: field.size // _SAMPLE + 1].tobytes()
    return (field.start, field.stop) if isinstance(field, slice) else field
