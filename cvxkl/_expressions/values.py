"""The one walk that evaluates CVXPY's trees. Whatever depends on a traced leaf is recorded.

`Expression.value` reads the user's Variables. `Expression.grad` builds a sparse Jacobian at every
node, and is wrong or missing for products and quotients of variables.
"""

from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np
from cvxpy.error import ParameterError

from cvxkl._expressions import operations as op
from cvxkl._expressions.nodes import (
    REARRANGING,
    Positions,
    inherits_affine_gradient,
    kind,
    scaling_of,
)
from cvxkl._expressions.tape import Traced, Value, record
from cvxkl._model.arrays import EPS, Array

_ARITHMETIC: dict[str, Callable[..., Value]] = {
    "addexpression": lambda *values: reduce(op.add, values),
    "negexpression": op.negate,
    "multiply": op.multiply,
    "divexpression": op.divide,
    "abs": op.absolute,
    "wrap": lambda *values: values[0],
    "conj": lambda *values: values[0],
}


def _power_slope(node: Any, i: int, x: Array) -> Array:
    p = float(node.p.value)
    slope = p * x ** (p - 1) if p else np.zeros_like(x)
    return slope if p >= 0 else np.where(x > 0, slope, np.nan)


def _log_ratio(x: Array, y: Array) -> Array:
    # Under a zero prior, any mass at all costs infinitely much.
    return np.where(y == 0, np.inf, np.log(x / y))


# For atoms that act entry by entry: (node, which argument, *arguments) -> the partial derivative.
_SLOPES: dict[str, Callable[..., Array]] = {
    "power": _power_slope,
    "exp": lambda node, i, x: np.exp(x),
    "log": lambda node, i, x: 1.0 / x,
    "entr": lambda node, i, x: -np.log(x) - 1.0,
    "rel_entr": lambda node, i, x, y: -x / y if i else _log_ratio(x, y) + 1.0,
    "kl_div": lambda node, i, x, y: 1.0 - x / y if i else _log_ratio(x, y),
}

# A divisor that is not positive is outside the domain of `quad_over_lin`.
_reciprocal = op.elementwise(lambda y: np.where(y > 0, 1 / y, np.nan), lambda y: -1 / y**2)


def value_of(leaf: Any) -> Any:
    """The value of a Constant or a Parameter, or CVXPY's error if there is none."""
    value = leaf.value
    if value is None:
        raise ParameterError(
            f"A Parameter (whose name is '{leaf.name()}') does not have a value associated "
            "with it. Each Parameter must have a value before solving the problem."
        )
    return value


def shaped(node: Any, value: Any) -> Any:
    """An array of the node's shape. A sparse matrix keeps the class that CVXPY's atoms expect."""
    if type(value) is np.ndarray and value.dtype == float and value.shape == node.shape:
        return value
    dtype = complex if np.iscomplexobj(value) else float
    if op.is_sparse(value) and value.ndim == 2 == node.ndim:
        return value.astype(dtype, copy=False)
    return np.asarray(op.dense(value), dtype).reshape(node.shape)


class Evaluator:
    """Evaluates each node once. A subclass says what the leaves are, by extending `evaluate`."""

    def __init__(self) -> None:
        self.known: dict[Any, Value] = {}
        self.positions = Positions()
        # False once a derivative has been taken by differences, which a kink would mislead.
        self.exact = True

    def value(self, node: Any) -> Value:
        """An array of the node's shape, which may be traced, or a sparse matrix."""
        value = self.known.get(node)
        if value is None:
            value = self.known[node] = self.evaluate(node)
        return value

    def evaluate(self, node: Any) -> Value:
        if 0 in node.shape:
            return np.zeros(node.shape)
        if not node.args:
            return shaped(node, value_of(node))
        if kind(node) == "mulexpression" and (scaling := scaling_of(node)):
            scales, other = (op.dense(self.value(each)) for each in scaling[:2])
            return op.multiply(op.reshape(scales, (-1, 1) if scaling[2] else (-1,)), other)
        values = [self.value(argument) for argument in node.args]
        if Traced in map(type, values):
            return self._traced(node, values)
        return shaped(node, node.numeric(values))

    def checked(self, node: Any, derivative: Array) -> Array:
        """Sees each derivative that may not exist, and so be NaN or infinite."""
        return derivative

    def _traced(self, node: Any, values: list[Value]) -> Value:
        name, first = kind(node), node.args[0]
        if name == "mulexpression" and all(0 < argument.ndim <= 2 for argument in node.args):
            return op.reshape(op.matmul(*values), node.shape)
        if name == "quadform":
            x = op.reshape(op.dense(values[0]), (first.size,))
            return op.reshape(op.matmul(x, op.matmul(values[1], x)), node.shape)
        values = [op.dense(value) for value in values]
        if name in _ARITHMETIC:
            return op.broadcast(_ARITHMETIC[name](*values), node.shape)
        if name == "transpose" and node.ndim <= 2 and not getattr(node, "axes", None):
            return op.transpose(values[0])
        if name in REARRANGING:
            sizes = [argument.size for argument in node.args]
            joined = op.concatenate([op.reshape(v, (n,)) for v, n in zip(values, sizes)], sizes)
            sources = self.positions.sources(node)
            moved = op.take(joined, np.maximum(sources, 0))
            moved = moved if sources.min() >= 0 else op.multiply(moved, 1.0 * (sources >= 0))
            return op.reshape(moved, node.shape)
        if name == "sum":
            return self._sum(node, values[0])
        if name == "quad_over_lin":
            squares = self._sum(node, op.multiply(values[0], values[0]))
            return op.multiply(squares, _reciprocal(op.reshape(values[1], ())))
        return self._by_slope(node, values) if name in _SLOPES else self._by_cvxpy(node, values)

    def _sum(self, node: Any, value: Value) -> Value:
        flat = op.reshape(value, (node.args[0].size,))
        rows = flat if node.size == 1 else op.take(flat, self.positions.members(node))
        return op.reshape(op.total(rows, -1), node.shape)

    def _by_slope(self, node: Any, values: list[Value]) -> Value:
        def derivative(i: int, change: Array, *arguments: Array) -> Array:
            slope = _SLOPES[kind(node)](node, i, *arguments)
            return self.checked(node, np.where(change == 0, 0.0, change * slope))

        return record(_numeric(node), *values, jvp=derivative, vjp=derivative)

    def _by_cvxpy(self, node: Any, values: list[Value]) -> Value:
        """Any other atom, with CVXPY's gradient, or by differences where it has none."""
        compute = _numeric(node)

        def difference(i: int, direction: Array, arguments: tuple[Array, ...]) -> Array:
            self.exact, x = False, arguments[i]
            step = EPS ** (1 / 3) * (np.abs(x).max() or 1.0) / (np.abs(direction).max() or 1.0)
            ahead, behind = (
                compute(*arguments[:i], x + shift * direction, *arguments[i + 1 :])
                for shift in (step, -step)
            )
            return (ahead - behind) / (2 * step)

        def jvp(i: int, change: Array, *arguments: Array) -> Array:
            gradient = _gradient(node, i, arguments)
            if gradient is None:
                return self.checked(node, difference(i, change, arguments))
            flat = gradient.T @ np.ravel(change, "F")
            return self.checked(node, flat.reshape(node.shape, order="F"))

        def vjp(i: int, change: Array, *arguments: Array) -> Array:
            gradient, shape = _gradient(node, i, arguments), node.args[i].shape
            if gradient is None:
                size = node.args[i].size
                units = (np.eye(1, size, k).reshape(shape, order="F") for k in range(size))
                flat = np.array([np.vdot(change, difference(i, e, arguments)) for e in units])
            else:
                flat = gradient @ np.ravel(change, "F")
            return self.checked(node, flat.reshape(shape, order="F"))

        return record(compute, *values, jvp=jvp, vjp=vjp)


def _numeric(node: Any) -> Callable[..., Array]:
    return lambda *arguments: op.dense(shaped(node, node.numeric(list(map(np.asarray, arguments)))))


def _gradient(node: Any, i: int, arguments: tuple[Array, ...]) -> Any:
    """CVXPY's transposed Jacobian in one argument, column-major. None if it has no right one."""
    if inherits_affine_gradient(node) and not node.is_atom_affine():
        return None
    try:
        gradient = node._grad(list(arguments))[i]
    except (AttributeError, NotImplementedError, IndexError, TypeError, ValueError):
        return None
    shape = (node.args[i].size, node.size)
    if gradient is None:
        return np.broadcast_to(np.nan, shape)
    return gradient if op.is_sparse(gradient) else np.asarray(gradient).reshape(shape)
