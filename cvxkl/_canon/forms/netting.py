"""Sums of coefficients, which are zero where they cancel, as the holdings of a neutral fund do.

A row is judged by its own size, so one of mere rounding would act as a real constraint.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from cvxkl._expressions import operations as op
from cvxkl._expressions.tape import Value, record
from cvxkl._model.arrays import is_scalar, without_residue

# The data have been rounded too, so this is more than the rounding of one sum.
_RESIDUE = 1e-13

cleaned = op.elementwise(partial(without_residue, share=_RESIDUE), lambda *_: 1.0, lambda *_: 0.0)
_sum = op.elementwise(lambda a, b: without_residue(a + b, abs(a) + abs(b)), *[lambda *_: 1.0] * 2)


def net(summed: Callable[..., Value], *terms: Value) -> Value:
    """`summed(*terms)`, for a function that only multiplies and adds."""
    gross = record(lambda *values: summed(*map(abs, values)), *terms)
    return cleaned(summed(*terms), gross)


def add(a: Value, b: Value) -> Value:
    """Two numbers cancel only within their own rounding, since a small difference may be meant."""
    if is_scalar(a, 0.0) or is_scalar(b, 0.0):
        return op.add(a, b)
    return _sum(a, b)


def scatter(shape: tuple[int, ...], items: Sequence[tuple[Any, Value]]) -> Value:
    places, terms = zip(*items)
    return net(lambda *values: op.scatter(shape, list(zip(places, values))), *terms)
