"""Array types and the few helpers that every layer uses."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Index = slice | Array
Number = float | Array

EPS = float(np.finfo(float).eps)
TINY = 1e-300


def compact(values: Array) -> Number:
    """Return one float if all entries are equal, which saves a pass in every later use."""
    if values.size and (not any(values.strides) or values.min() == values.max()):
        return float(values.flat[0])
    return values


def is_scalar(value: Any, number: float) -> bool:
    """Whether `value` is the plain float `number`, as opposed to an array."""
    return isinstance(value, float) and value == number


def as_slice(indices: Array) -> Index:
    """Turn a run of consecutive indices into a slice, so that indexing gives a view."""
    size = len(indices)
    if (
        size
        and indices[-1] - indices[0] == size - 1
        and (size < 3 or (np.diff(indices) == 1).all())
    ):
        return slice(int(indices[0]), int(indices[-1]) + 1)
    return indices


def as_indices(index: Index) -> Array:
    return np.arange(index.start, index.stop) if isinstance(index, slice) else index


def count(index: Index) -> int:
    return index.stop - index.start if isinstance(index, slice) else len(index)


def inner(weight: Number, values: Array) -> float:
    """The sum of `weight * values`, where the weight may be one number."""
    return weight * float(values.sum()) if isinstance(weight, float) else float(weight @ values)
