"""Sums of coefficients, which are zero where they cancel, as the holdings of a neutral fund do.

A row is judged by its own size, so one of mere rounding would act as a real constraint.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from cvxkl._expressions import operations as op
from cvxkl._expressions.tape import Traced, Value, record
from cvxkl._model.arrays import Array, is_scalar, without_residue

# The data have been rounded too, so this is more than the rounding of one sum.
_RESIDUE = 1e-13
# With this factor, nothing is dropped that keeps the default tolerance's share of its own terms.
_CHANCE = 1e4

cleaned = op.elementwise(partial(without_residue, share=_RESIDUE), lambda *_: 1.0, lambda *_: 0.0)
_sum = op.elementwise(lambda a, b: without_residue(a + b, abs(a) + abs(b)), *[lambda *_: 1.0] * 2)


def net(summed: Callable[..., Value], *terms: Value) -> Value:
    """`summed(*terms)`, for a function that only multiplies and adds."""
    return cleaned(summed(*terms), gross(summed, *terms))


def gross(summed: Callable[..., Value], *terms: Value) -> Value:
    """What the sum would be if nothing cancelled. It has no derivative."""
    return record(summed, *(record(abs, term) for term in terms))


def add(a: Value, b: Value) -> Value:
    """Two numbers cancel only within their own rounding, since a small difference may be meant."""
    if is_scalar(a, 0.0) or is_scalar(b, 0.0):
        return op.add(a, b)
    return _sum(a, b)


def scatter(shape: tuple[int, ...], items: Sequence[tuple[Any, Value]]) -> Value:
    places, terms = zip(*items)

    def summed(*values: Value) -> Value:
        return op.scatter(shape, list(zip(places, values)))

    total = summed(*terms)
    if type(total) is not Traced and _none_met(total, items):
        return total
    sizes = gross(summed, *terms)
    return cleaned(total, record(_along_rows, sizes) if len(shape) == 2 else sizes)


def _none_met(total: Array, items: Sequence[tuple[Any, Value]]) -> bool:
    entries = sum(np.count_nonzero(t != 0) if np.ndim(t) else total[at].size for at, t in items)
    return bool(np.count_nonzero(total != 0) == entries)


def _along_rows(sizes: Array) -> Array:
    """A term may be an earlier sum that chanced to be small, but has the rounding of its row."""
    return np.minimum(_CHANCE * sizes, sizes.max(axis=1, keepdims=True, initial=0.0))
