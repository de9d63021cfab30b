"""The value and gradient of any CVXPY expression of one variable, DCP or not, in reverse mode.

`Expression.grad` will not do: it builds a sparse Jacobian at every node, and is wrong or missing
for products and quotients of variables, which are what a non-DCP objective is made of.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.affine.affine_atom import AffAtom

from cvxkl._canon.constants import parameter_value
from cvxkl._expressions import operations as op
from cvxkl._expressions.nodes import REARRANGING, Positions, kind
from cvxkl._expressions.quoting import quote
from cvxkl._model.arrays import EPS, Array


def _power_slope(node: Any, x: Array) -> Array:
    p = float(node.p.value)
    slope = p * x ** (p - 1) if p else np.zeros_like(x)
    return slope if p >= 0 else np.where(x > 0, slope, np.nan)


def _log_ratio(x: Array, y: Array) -> Array:
    # Under a zero prior, any mass at all costs infinitely much.
    return np.where(y == 0, np.inf, np.log(x / y))


# For atoms that act entry by entry: (node, which argument, *arguments) -> the partial derivative.
_SLOPES: dict[str, Callable[..., Any]] = {
    "addexpression": lambda node, i, *terms: 1.0,
    "negexpression": lambda node, i, x: -1.0,
    "wrap": lambda node, i, x: 1.0,
    "conj": lambda node, i, x: 1.0,
    "multiply": lambda node, i, x, y: x if i else y,
    "divexpression": lambda node, i, x, y: -x / y**2 if i else 1.0 / y,
    "power": lambda node, i, x: _power_slope(node, x),
    "exp": lambda node, i, x: np.exp(x),
    "log": lambda node, i, x: 1.0 / x,
    "entr": lambda node, i, x: -np.log(x) - 1.0,
    "rel_entr": lambda node, i, x, y: -x / y if i else _log_ratio(x, y) + 1.0,
    "kl_div": lambda node, i, x, y: 1.0 - x / y if i else _log_ratio(x, y),
}


class Differentiated:
    """Parameters are read once. The variable's own value is neither read nor written."""

    def __init__(self, expression: Any) -> None:
        for parameter in expression.parameters():
            parameter_value(parameter)
        self._root, self._positions = expression, Positions()
        # False once a gradient has been taken by differences, which a kink would mislead.
        self.exact = True
        self._order: list[Any] = []
        self._constants: dict[int, Any] = {}
        self._places: dict[int, Array] = {}
        seen, pending = set(), [(expression, False)]
        while pending:
            node, expanded = pending.pop()
            if expanded:
                self._order.append(node)
            elif id(node) not in seen:
                seen.add(id(node))
                if not hasattr(node, "is_complex") or node.is_complex():
                    raise ValueError(f"`{quote(node)}` is not a real function of the variable.")
                if node.is_constant():
                    value = node.value
                    self._constants[id(node)] = value if sp.issparse(value) else np.array(value)
                else:
                    pending += [(node, True), *((argument, False) for argument in node.args)]

    def __call__(self, x: Array) -> tuple[float, Array]:
        """At the flat, row-major `x`. Outside the domain, either result may be NaN or infinite."""
        values = dict(self._constants)
        for node in self._order:
            if kind(node) == "variable":
                values[id(node)] = x.reshape(node.shape)
            else:
                result = node.numeric([values[id(argument)] for argument in node.args])
                values[id(node)] = np.reshape(_floats(result), node.shape)

        gradient, seeds = np.zeros(len(x)), {id(self._root): np.ones(self._root.shape)}
        for node in reversed(self._order):
            seed = seeds.pop(id(node))
            if kind(node) == "variable":
                gradient += seed.ravel()
                continue
            arguments = [values[id(argument)] for argument in node.args]
            for i, argument in enumerate(node.args):
                if id(argument) not in self._constants:
                    share = np.reshape(self._pull(node, i, seed, arguments), argument.shape)
                    seeds[id(argument)] = seeds.get(id(argument), 0.0) + share
        return float(np.ravel(values[id(self._root)])[0]), gradient

    def _pull(self, node: Any, i: int, seed: Array, arguments: list[Any]) -> Array:
        """The gradient in argument `i` of `sum(seed * node)`."""
        name, shape = kind(node), node.args[i].shape
        if name in _SLOPES:
            dense = arguments if name == "addexpression" else map(_floats, arguments)
            return _summed(np.where(seed == 0, 0.0, seed * _SLOPES[name](node, i, *dense)), shape)
        if name == "mulexpression" and all(0 < argument.ndim <= 2 for argument in node.args):
            left, right = arguments
            left = left.reshape(1, -1) if left.ndim == 1 else left
            right = right.reshape(-1, 1) if right.ndim == 1 else right
            seed = seed.reshape(left.shape[0], right.shape[1])
            return left.T @ seed if i else seed @ right.T
        if name in REARRANGING:
            places = self._remembered(node, self._positions.sources)
            places = places - sum(argument.size for argument in node.args[:i])
            own = (places >= 0) & (places < node.args[i].size)
            return np.bincount(places[own], seed.ravel()[own], node.args[i].size)
        if name == "quadform" and i == 0:
            x, matrix = arguments[0].ravel(), arguments[1]
            return seed.item() * (matrix @ x + matrix.T @ x)
        if name == "sum" or (name == "quad_over_lin" and i == 0):
            spread = np.empty(node.args[0].size)
            spread[self._remembered(node, self._positions.members)] = seed.reshape(-1, 1)
            if name == "sum":
                return spread
            divisor = float(np.ravel(arguments[1])[0])
            return spread * arguments[0].ravel() * (2.0 / divisor if divisor > 0 else np.nan)
        arguments = [_floats(argument) for argument in arguments]
        gradient = _by_cvxpy(node, i, seed, arguments)
        self.exact &= gradient is not None
        return _by_differences(node, i, seed, arguments) if gradient is None else gradient

    def _remembered(self, node: Any, find: Callable[[Any], Array]) -> Array:
        if id(node) not in self._places:
            self._places[id(node)] = find(node)
        return self._places[id(node)]


def _floats(value: Any) -> Array:
    return np.asarray(op.dense(value), dtype=float)


def _summed(values: Array, shape: tuple[int, ...]) -> Array:
    """Undo broadcasting."""
    values = values.sum(axis=tuple(range(values.ndim - len(shape))))
    return np.sum(values, axis=tuple(i for i, n in enumerate(shape) if n == 1), keepdims=True)


def _by_cvxpy(node: Any, i: int, seed: Array, arguments: list[Array]) -> Array | None:
    """None for the few atoms that CVXPY cannot differentiate."""
    shape = node.args[i].shape
    if isinstance(node, AffAtom) and not node.is_atom_affine():
        return None
    try:
        jacobian = node._grad(arguments)[i]
    except (NotImplementedError, IndexError, TypeError, ValueError):
        return None
    if jacobian is None:
        return np.full(shape, np.nan)
    if not sp.issparse(jacobian):
        jacobian = np.reshape(jacobian, (node.args[i].size, node.size))
    return np.asarray(jacobian @ seed.ravel("F")).reshape(shape, order="F")


def _by_differences(node: Any, i: int, seed: Array, arguments: list[Array]) -> Array:
    x = arguments[i]
    spacing, gradient = EPS ** (1 / 3) * (np.abs(x).max() or 1.0), np.empty(x.shape)
    for index in np.ndindex(x.shape):
        sides = []
        for shift in (spacing, -spacing):
            moved = x.copy()
            moved[index] += shift
            sides.append(np.ravel(node.numeric([*arguments[:i], moved, *arguments[i + 1 :]])))
        gradient[index] = seed.ravel() @ (sides[0] - sides[1]) / (2 * spacing)
    return gradient
