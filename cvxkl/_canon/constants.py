"""The values of subexpressions that hold no variable, traced where they hold a Parameter."""

import math
from collections.abc import Callable
from functools import reduce
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.error import ParameterError

from cvxkl._expressions import operations as op
from cvxkl._expressions.nodes import REARRANGING, Positions, kind
from cvxkl._expressions.quoting import decline
from cvxkl._expressions.tape import Tape, Traced, Value, record
from cvxkl._model.arrays import Array

_RULES: dict[str, Callable[..., Value]] = {
    "addexpression": lambda *values: reduce(op.add, values),
    "negexpression": op.negate,
    "multiply": op.multiply,
    "divexpression": op.divide,
    "log": op.log,
    "exp": op.exp,
    "abs": op.absolute,
    "wrap": lambda *values: values[0],
    "conj": lambda *values: values[0],
}


def parameter_value(parameter: Any) -> Array:
    """A private copy, so that the user's later edits cannot reach a solved model."""
    value = parameter.value
    if value is None:
        raise ParameterError(
            f"A Parameter (whose name is '{parameter.name()}') does not have a value associated "
            "with it. Each Parameter must have a value before solving the problem."
        )
    return np.array(op.dense(value), dtype=float).reshape(parameter.shape)


def _watch(parameter: Any) -> Callable[[], Array]:
    """A reader of the Parameter's value, which makes a new copy only after a change."""
    held = parameter_value(parameter)

    def read() -> Array:
        nonlocal held
        value = parameter.value
        if not (getattr(value, "shape", None) == held.shape and (op.dense(value) == held).all()):
            held = parameter_value(parameter)
        return held

    return read


class Constants:
    def __init__(self, positions: Positions) -> None:
        self.tape, self.positions = Tape(), positions
        self.parameters: dict[int, tuple[Any, Traced]] = {}
        self.leaves: list[Any] = []
        self._memo: dict[int, tuple[Any, Value]] = {}

    def value(self, node: Any) -> Value:
        """An array of the node's shape, or a sparse matrix."""
        if id(node) not in self._memo:
            self._memo[id(node)] = node, self._evaluate(node)
        return self._memo[id(node)][1]

    def flat(self, node: Any, shape: tuple[int, ...]) -> Value:
        """The node broadcast to `shape` and flattened, or one number if it is one repeated."""
        name = kind(node)
        if name == "promote":
            return self.flat(node.args[0], ())
        if name == "negexpression":
            return op.negate(self.flat(node.args[0], shape))
        value = op.dense(self.value(node))
        if math.prod(value.shape) == 1:
            return op.reshape(value, ()) if type(value) is Traced else float(value.item())
        return op.reshape(op.broadcast(value, shape), (math.prod(shape),))

    def _evaluate(self, node: Any) -> Value:
        name = kind(node)
        if 0 in node.shape:
            return np.zeros(node.shape)
        if name == "parameter":
            if node.is_complex():
                raise decline(node, "it is complex")
            traced = Traced(self.tape, _watch(node))
            self.parameters[node.id] = node, traced
            return traced
        if name == "constant":
            self.leaves.append(node.value)
            return self._real(node, self.leaves[-1])
        hidden = [data for data in node.get_data() or () if isinstance(data, cp.Expression)]
        if not hasattr(node, "numeric") or any(data.parameters() for data in hidden):
            raise decline(node, "its value is not a function of its arguments alone")
        values = [self.value(argument) for argument in node.args]
        if not any(type(value) is Traced for value in values):
            return self._real(node, node.numeric(values))
        return self._traced(node, name, values)

    @staticmethod
    def _real(node: Any, value: Any) -> Value:
        if type(value) is np.ndarray and value.dtype == float and value.shape == node.shape:
            return value
        if np.iscomplexobj(value):
            raise decline(node, "it is complex")
        if sp.issparse(value):
            return (
                sp.csc_array(value, dtype=float)
                if value.ndim == 2 == node.ndim
                else value.toarray().reshape(node.shape)
            )
        return np.asarray(value, dtype=float).reshape(node.shape)

    def _traced(self, node: Any, name: str, values: list[Value]) -> Value:
        if name == "mulexpression" and all(0 < argument.ndim <= 2 for argument in node.args):
            return op.reshape(op.matmul(*values), node.shape)
        values = [op.dense(value) for value in values]
        if name in _RULES:
            return op.broadcast(_RULES[name](*values), node.shape)
        if name == "transpose" and node.ndim <= 2 and not getattr(node, "axes", None):
            return op.transpose(values[0])
        sizes = [argument.size for argument in node.args]
        if name in REARRANGING or name == "sum":
            joined = op.concatenate([op.reshape(v, (n,)) for v, n in zip(values, sizes)], sizes)
            if name == "sum":
                moved = op.total(op.take(joined, self.positions.members(node)), 1)
            else:
                sources = self.positions.sources(node)
                moved = op.take(joined, np.maximum(sources, 0))
                moved = moved if sources.min() >= 0 else op.multiply(moved, 1.0 * (sources >= 0))
            return op.reshape(moved, node.shape)
        return _by_cvxpy(node, values)


def _by_cvxpy(node: Any, values: list[Value]) -> Value:
    """Any other atom, with CVXPY's own value and gradient."""

    def jacobian(i: int, arguments: tuple[Any, ...]) -> Any:
        gradient = node._grad(list(arguments))[i]
        if gradient is None:
            raise ValueError(f"`{node}` has no derivative at the Parameters' present values.")
        shape = (np.size(arguments[i]), node.size)
        return gradient if sp.issparse(gradient) else np.reshape(gradient, shape)

    def push(i: int, change: Array, *arguments: Any) -> Array:
        return (jacobian(i, arguments).T @ np.ravel(change, "F")).reshape(node.shape, order="F")

    def pull(i: int, change: Array, *arguments: Any) -> Array:
        flat = jacobian(i, arguments) @ np.ravel(change, "F")
        return flat.reshape(np.shape(arguments[i]), order="F")

    def compute(*arguments: Any) -> Array:
        return np.asarray(op.dense(node.numeric(list(arguments))), float).reshape(node.shape)

    return record(compute, *values, push=push, pull=pull)
