"""CVXPY's node classes, told apart in a way that holds across its versions."""

import math
import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.reductions.matrix_stuffing import extract_mip_idx

from cvxkl._model.arrays import Array

# Atoms that only move entries around, or pad them with zeros.
REARRANGING = frozenset(
    {
        "index", "special_index", "transpose", "reshape", "promote", "broadcast_to",
        "hstack", "vstack", "concatenate", "diag_vec", "diag_mat", "upper_tri",
    }
)  # fmt: skip

# The sense of each constraint class that compares its sides, or its one side with zero.
COMPARISONS = {"equality": "==", "zero": "==", "inequality": "<=", "nonpos": "<=", "nonneg": ">="}
# The attributes of a leaf that compare it with zero.
SIGNS = {"nonneg": ">=", "pos": ">=", "nonpos": "<=", "neg": "<="}

# How CVXPY's public interface makes each kind of node that we know, from a square matrix.
_MAKERS: dict[str, Callable[[Any], Any]] = {
    "addexpression": lambda x: x + x,
    "negexpression": lambda x: -x,
    "mulexpression": lambda x: x @ x,
    "divexpression": lambda x: x / x,
    "index": lambda x: x[0],
    "special_index": lambda x: x[[0]],
    "transpose": lambda x: x.T,
    "reshape": lambda x: cp.reshape(x, 4, order="C"),
    "promote": lambda x: cp.promote(x[0, 0], (2,)),
    "wrap": lambda x: cp.psd_wrap(x),
    "diag_mat": lambda x: cp.diag(x),
    "diag_vec": lambda x: cp.diag(x[0]),
    "hstack": lambda x: cp.hstack([x, x]),
    "vstack": lambda x: cp.vstack([x, x]),
    "concatenate": lambda x: cp.concatenate([x, x]),
    "broadcast_to": lambda x: cp.broadcast_to(x[0], (2, 2)),
    "quadform": lambda x: cp.quad_form(x[0], np.eye(2)),
    "pnorm": lambda x: cp.pnorm(x, 2),
    "perspective": lambda x: cp.perspective(x[0, 0], cp.Variable(nonneg=True)),
    "equality": lambda x: x == x,
    "inequality": lambda x: x <= x,
    "zero": lambda x: cp.Zero(x),
    "nonneg": lambda x: cp.NonNeg(x),
    "nonpos": lambda x: cp.NonPos(x),
    "soc": lambda x: cp.SOC(x[0], x),
}
# The rest have a function of their own name, whose arguments after the matrix are these.
_FUNCTIONS: dict[str, tuple[Any, ...]] = {
    **dict.fromkeys(("abs", "conj", "cumsum", "entr", "exp", "huber", "log", "max", "min"), ()),
    **dict.fromkeys(("log1p", "norm1", "norm_inf", "real", "sum", "trace", "upper_tri"), ()),
    **dict.fromkeys(("kl_div", "maximum", "minimum", "multiply", "power", "quad_over_lin"), (2,)),
    **dict.fromkeys(("dotsort", "rel_entr", "sum_largest"), (2,)),
}


def _meaning(cls: type) -> tuple[Any, ...]:
    """The methods that say what a node computes. A subclass that keeps them means the same."""
    return tuple(
        getattr(cls, name, None) for name in ("numeric", "graph_implementation", "residual")
    )


@cache
def _kinds_by_meaning() -> dict[tuple[Any, ...], str]:
    x, found = cp.Variable((2, 2)), {}
    with warnings.catch_warnings(action="ignore"):
        for name in (*_MAKERS, *_FUNCTIONS):
            with suppress(AttributeError, TypeError, ValueError):
                node = (
                    _MAKERS[name](x) if name in _MAKERS else getattr(cp, name)(x, *_FUNCTIONS[name])
                )
                # A function that has come to build on other atoms says nothing of its class.
                direct = name in _MAKERS or node.args[0] is x
                if direct and _own_name(type(node)) in (None, name):
                    found[_meaning(type(node))] = name
    return found


def _own_name(cls: type) -> str | None:
    name = cls.__name__.lower()
    known = name in _MAKERS or name in _FUNCTIONS
    return name if known and cls.__module__.startswith("cvxpy.") else None


@cache
def _kind(cls: type) -> str:
    for leaf in (cp.Variable, cp.Parameter, cp.Constant):
        if issubclass(cls, leaf):
            return leaf.__name__.lower()
    cvxpys = cls.__module__.startswith("cvxpy.")
    unknown = cls.__name__.lower() if cvxpys else f"{cls.__module__}.{cls.__name__}"
    return _own_name(cls) or _kinds_by_meaning().get(_meaning(cls), unknown)


def kind(node: Any) -> str:
    """Our name for a node's class, which holds if CVXPY renames it or someone subclasses it."""
    return _kind(type(node))  # type: ignore[arg-type]


def inherits_affine_gradient(node: Any) -> bool:
    """Whether the node has the base class of the affine atoms, as products of variables do."""
    return isinstance(node, _affine_base())


@cache
def _affine_base() -> type:
    x = cp.Variable(2)
    return next(cls for cls in type(x[0]).__mro__ if isinstance(-x, cls))


def summands(node: Any) -> list[Any]:
    """The terms of a sum."""
    return list(node.args) if kind(node) == "addexpression" else [node]


def diagonal_of(node: Any) -> Any:
    """The vector `v` if the node is `cp.diag(v)`, or else None."""
    return node.args[0] if kind(node) == "diag_vec" and not getattr(node, "k", 0) else None


def scaling_of(product: Any) -> tuple[Any, Any, bool] | None:
    """Of `cp.diag(v) @ e` or `e @ cp.diag(v)`: `v`, `e`, and whether it scales a matrix's rows."""
    for on_left, (factor, other) in ((True, product.args), (False, product.args[::-1])):
        if (vector := diagonal_of(factor)) is not None and other.shape == product.shape:
            return vector, other, on_left and other.ndim > 1
    return None


class Positions:
    """Row-major positions in an expression's arguments, shared so that indexing costs O(1)."""

    def __init__(self) -> None:
        self._range = np.arange(0)

    def of(self, shape: tuple[int, ...], start: int = 0) -> Array:
        stop = start + math.prod(shape)
        if stop > len(self._range):
            # Room to spare, or else a stack of many scalars would take quadratic time.
            self._range = np.arange(stop + min(start, 4096))
        return self._range[start:stop].reshape(shape)

    def sources(self, node: Any) -> Array:
        """For each entry of a rearranging atom, its place in the joined arguments, or -1."""
        name, shape = kind(node), node.args[0].shape
        if name == "special_index" and hasattr(node, "_select_mat"):
            # The key aliases the user's array; this column-major snapshot is what CVXPY solves.
            chosen = np.ravel(node._select_mat)
            if len(shape) < 2:
                return chosen
            return np.ravel_multi_index(np.unravel_index(chosen, shape, order="F"), shape)
        if name == "index":
            return self.of(shape)[node.get_data()[1]].ravel()
        if name == "promote":
            return np.zeros(node.size, int)
        numbered, start = [], 1
        for argument in node.args:
            numbered.append(self.of(argument.shape, start))
            start += argument.size
        return np.asarray(node.numeric(numbered)).ravel().astype(int) - 1

    def owners(self, node: Any) -> Array:
        """For an atom that reduces along `axis`: the entry to which each argument position goes."""
        shape = node.args[0].shape
        axes = np.atleast_1d(node.axis) % len(shape)
        kept = tuple(1 if axis in axes else length for axis, length in enumerate(shape))
        return np.broadcast_to(self.of(kept), shape).ravel()

    def members(self, node: Any) -> Array:
        """For an atom that reduces along `axis`: one row of argument positions for each entry."""
        positions, axis = self.of(node.args[0].shape), getattr(node, "axis", None)
        if axis is None:
            return positions.reshape(1, -1)
        axes = np.atleast_1d(axis)
        return np.moveaxis(positions, axes, -1 - np.arange(len(axes))).reshape(node.size, -1)


def is_integer(variable: Any) -> bool:
    return bool(variable.attributes["boolean"] or variable.attributes["integer"])


def whole_entries(variable: Any, attribute: str) -> Any:
    """The entries, in row-major order, that the attribute "boolean" or "integer" applies to."""
    if isinstance(given := variable.attributes[attribute], bool):
        return np.arange(variable.size * given)
    # An index list holds coordinates from CVXPY 1.10, and a sequence for each axis before that.
    boolean, integer = extract_mip_idx([variable])
    listed = np.array(boolean if attribute == "boolean" else integer, int).ravel()
    return np.unique(np.arange(variable.size).reshape(variable.shape).ravel(order="F")[listed])
