"""Arithmetic on values that may be traced, each with its derivative."""

import operator
import struct
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxkl._expressions.tape import Traced, Value, record
from cvxkl._model.arrays import Array, is_scalar

_DOUBLE = struct.Struct("d")
_NOT_SPARSE = (np.ndarray, float, Traced)


def shape_of(value: Value) -> tuple[int, ...]:
    return getattr(value, "shape", ())


def is_sparse(value: Value) -> bool:
    """As `scipy.sparse.issparse`, which is slow to say no."""
    return not isinstance(value, _NOT_SPARSE) and sp.issparse(value)


def elementwise(compute: Callable[..., Any], *partials: Callable[..., Any]) -> Callable[..., Value]:
    def derivative(i: int, change: Array, *values: Any) -> Array:
        # An infinite bound has infinite partials, and nothing may come of them.
        return np.where(
            change == 0, 0.0, change * np.nan_to_num(partials[i](*values), posinf=0, neginf=0)
        )

    return lambda *values: record(compute, *values, jvp=derivative, vjp=derivative)


def _same(i: int, change: Array, *values: Any) -> Array:
    return change


def _opposite(i: int, change: Array, *values: Any) -> Array:
    return -change


_multiply = elementwise(operator.mul, lambda a, b: b, lambda a, b: a)
_divide = elementwise(np.divide, lambda a, b: np.divide(1, b), lambda a, b: -a / np.square(b))
sqrt = elementwise(np.sqrt, lambda a: 0.5 / np.sqrt(a))
log = elementwise(np.log, lambda a: 1 / a)
absolute = elementwise(np.abs, np.sign)
maximum = elementwise(np.maximum, np.greater_equal, np.less)


def add(a: Value, b: Value) -> Value:
    if is_scalar(a, 0.0):
        return b
    if is_scalar(b, 0.0):
        return a
    return record(operator.add, a, b, jvp=_same, vjp=_same)


def negate(a: Value) -> Value:
    if type(a) is Traced:
        return record(operator.neg, a, jvp=_opposite, vjp=_opposite)
    return 0.0 if is_scalar(a, 0.0) else -a


def subtract(a: Value, b: Value) -> Value:
    return add(a, negate(b))


def multiply(a: Value, b: Value) -> Value:
    if is_scalar(a, 1.0):
        return b
    return a if is_scalar(b, 1.0) else _multiply(a, b)


def divide(a: Value, b: Value) -> Value:
    return a if is_scalar(b, 1.0) else _divide(a, b)


def linear(value: Value, apply: Callable[[Any], Any], adjoint: Callable[[Array], Array]) -> Value:
    if type(value) is not Traced:
        return apply(value)
    return record(apply, value, jvp=lambda i, t, v: apply(t), vjp=lambda i, c, v: adjoint(c))


def reshape(value: Value, shape: tuple[int, ...]) -> Value:
    before = shape_of(value)
    if before == shape:
        return value
    return linear(value, lambda v: np.asarray(v).reshape(shape), lambda c: c.reshape(before))


def transpose(value: Value) -> Value:
    return linear(value, lambda v: v.T, lambda c: c.T)


def broadcast(value: Value, shape: tuple[int, ...]) -> Value:
    if shape_of(value) == shape:
        return value
    return linear(value, lambda v: _broadcast(v, shape), lambda c: c)


def _broadcast(value: Any, shape: tuple[int, ...]) -> Array:
    """As `np.broadcast_to`, which takes several times longer to repeat one number."""
    if isinstance(value, float):
        return np.ndarray(shape, float, _DOUBLE.pack(value), strides=(0,) * len(shape))
    return np.broadcast_to(value, shape)


def total(value: Value, axis: int) -> Value:
    shape = shape_of(value)
    return linear(
        value, lambda v: v.sum(axis), lambda c: np.broadcast_to(np.expand_dims(c, axis), shape)
    )


def take(value: Value, index: Any) -> Value:
    """`value[index]`, where a scalar stands for any number of copies of itself."""
    shape = shape_of(value)
    if not shape or (type(index) is slice and index == slice(0, shape[0])):
        return value
    return linear(value, lambda v: v[index], lambda c: _scatter(shape, [index], [c]))


def _scatter(shape: tuple[int, ...], places: Sequence[Any], values: Sequence[Any]) -> Array:
    out = np.zeros(shape)
    for place, value in zip(places, values):
        indices = place if type(place) is tuple else (place,)
        runs = list(map(type, indices)).count(slice)
        if runs == len(indices):
            out[place] += value
        elif len(indices) == len(shape) and not runs:
            # ufunc.at is fast only in one dimension.
            flat = np.asarray(indices[0] if len(shape) == 1 else indices[0] * shape[1] + indices[1])
            spread = (
                value if shape_of(value) in ((), flat.shape) else np.broadcast_to(value, flat.shape)
            )
            np.add.at(
                out.reshape(-1), flat.ravel(), np.ravel(spread) if np.ndim(spread) else spread
            )
        else:
            np.add.at(out, place, value)
    return out


def scatter(shape: tuple[int, ...], items: Sequence[tuple[Any, Value]]) -> Value:
    """Zeros, plus each value at its index. Repeated indices add up."""
    if len(items) == 1:
        place, value = items[0]
        indices = place if type(place) is tuple else (place,)
        if all(type(i) is slice and i == slice(0, n) for i, n in zip(indices, shape)):
            return broadcast(value, shape)
    fixed = [item for item in items if type(item[1]) is not Traced]
    base = _scatter(shape, *zip(*fixed)) if fixed else _broadcast(0.0, shape)
    if len(fixed) == len(items):
        return base
    moving = [item for item in items if type(item[1]) is Traced]
    places = [place for place, _ in moving]
    return record(
        lambda *values: base + _scatter(shape, places, values),
        *(value for _, value in moving),
        jvp=lambda i, t, *values: _scatter(shape, [places[i]], [t]),
        vjp=lambda i, c, *values: c[places[i]],
    )


def concatenate(values: Sequence[Value], sizes: Sequence[int]) -> Value:
    """Join vectors; a scalar fills its whole size."""
    items, start = [], 0
    for value, size in zip(values, sizes):
        items.append((slice(start, start + size), value))
        start += size
    return scatter((start,), items)


def matmul(a: Value, b: Value) -> Value:
    """The product of vectors and matrices. A sparse one cannot be traced."""

    def vjp(i: int, change: Array, left: Any, right: Any) -> Array:
        other = right if i == 0 else left
        if np.ndim(change) == 0:
            return change * other
        if other.ndim == 1:
            return np.outer(change, other) if i == 0 else np.outer(other, change)
        if np.ndim(left if i == 0 else right) == 1:
            return other @ change if i == 0 else change @ other
        return change @ other.T if i == 0 else other.T @ change

    def jvp(i: int, change: Array, left: Any, right: Any) -> Array:
        return change @ right if i == 0 else left @ change

    return record(operator.matmul, a, b, jvp=jvp, vjp=vjp)


def dense(value: Value) -> Value:
    return value.toarray() if is_sparse(value) else value
