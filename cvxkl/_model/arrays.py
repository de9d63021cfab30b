"""Array types and the few helpers that every layer uses."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Index = slice | Array
Number = float | Array

EPS = float(np.finfo(float).eps)
TINY = 1e-300
# How far rounding can move a computed sum, as a share of the magnitudes summed.
ROUNDING = 16 * EPS
# Steps of the golden ratio fall in with no period that data may have.
GOLDEN = (5**0.5 - 1) / 2


def compact(values: Array) -> Number:
    """Return one float if all entries are equal, which saves a pass in every later use."""
    if values.size and (not any(values.strides) or least(values) == most(values)):
        return float(values.flat[0])
    return values


def is_scalar(value: Any, number: float) -> bool:
    """Whether `value` is the plain float `number`, as opposed to an array."""
    return isinstance(value, float) and value == number


def least(values: Number) -> float:
    """The least entry, or infinity if there is none. A reduction takes longer to set up."""
    if isinstance(values, float):
        return values
    return values.item(values.argmin()) if values.size else np.inf


def most(values: Number) -> float:
    if isinstance(values, float):
        return values
    return values.item(values.argmax()) if values.size else -np.inf


def mean(values: Number) -> float:
    return values if isinstance(values, float) else float(values.sum()) / values.size


def pick(values: Number, kept: Index) -> Number:
    """Index an array, or pass on the one number that stands for all of its entries."""
    return values if isinstance(values, float) else values[kept]


def as_slice(indices: Array) -> Index:
    """Turn a run of consecutive indices into a slice, so that indexing gives a view."""
    if not len(indices):
        return indices
    first, last = indices.item(0), indices.item(-1)
    if last - first != len(indices) - 1:
        return indices
    consecutive = last - first < 2 or not np.count_nonzero(indices != np.arange(first, last + 1))
    return slice(first, last + 1) if consecutive else indices


def as_indices(index: Index) -> Array:
    return np.arange(index.start, index.stop) if isinstance(index, slice) else index


def count(index: Index) -> int:
    return index.stop - index.start if isinstance(index, slice) else len(index)


def overlap(inner: Index, outer: Index) -> tuple[Index, Index]:
    """The positions, in `outer` and then in `inner`, of what two sorted indices share."""
    if not isinstance(inner, slice):
        both = np.intersect1d(as_indices(outer), inner, assume_unique=True, return_indices=True)
        return as_slice(both[1]), as_slice(both[2])
    first, last = inner.start, inner.stop
    if isinstance(outer, slice):
        start = max(first, outer.start)
        stop = max(min(last, outer.stop), start)
        return slice(start - outer.start, stop - outer.start), slice(start - first, stop - first)
    where = slice(*map(int, outer.searchsorted([first, last])))
    return where, outer[where] - first if first else outer[where]


def inner(weight: Number, values: Array) -> float:
    """The sum of `weight * values`, where the weight may be one number."""
    return weight * float(values.sum()) if isinstance(weight, float) else float(weight @ values)


def without_residue(total: Any, gross: Any, share: float = ROUNDING) -> Any:
    """Zero where terms of this `gross` size cancel, to within this share of it."""
    cancels = abs(total) < share * gross
    return np.where(cancels, 0.0, total)[()] if np.count_nonzero(cancels) else total
