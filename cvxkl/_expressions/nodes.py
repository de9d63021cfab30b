"""CVXPY's node classes, told apart in a way that holds across its versions."""

import math
from functools import cache
from typing import Any

import cvxpy as cp
import numpy as np

from cvxkl._model.arrays import Array

# Atoms that only move entries around, or pad them with zeros.
REARRANGING = frozenset(
    {
        "index", "special_index", "transpose", "reshape", "promote", "broadcast_to",
        "hstack", "vstack", "concatenate", "diag_vec", "diag_mat", "upper_tri",
    }
)  # fmt: skip

# Subclasses that mean the same as their base. Any other subclass might not, so it keeps its name.
_ALIASES = {"pnormapprox": "pnorm", "powerapprox": "power", "callbackparam": "parameter"}


@cache
def _kind(cls: type) -> str:
    if issubclass(cls, cp.Variable | cp.Parameter | cp.Constant):
        return next(
            c for c in (cp.Variable, cp.Parameter, cp.Constant) if issubclass(cls, c)
        ).__name__.lower()
    if not cls.__module__.startswith("cvxpy."):
        return f"{cls.__module__}.{cls.__name__}"
    name = cls.__name__.lower()
    return "wrap" if name.endswith("_wrap") else _ALIASES.get(name, name)


def kind(node: Any) -> str:
    """The lower-case name of a node's class."""
    return _kind(type(node))  # type: ignore[arg-type]


def summands(node: Any) -> list[Any]:
    """The terms of a sum."""
    return list(node.args) if kind(node) == "addexpression" else [node]


class Positions:
    """Row-major positions in an expression's arguments, shared so that indexing costs O(1)."""

    def __init__(self) -> None:
        self._range = np.arange(0)

    def of(self, shape: tuple[int, ...], start: int = 0) -> Array:
        stop = start + math.prod(shape)
        if stop > len(self._range):
            self._range = np.arange(stop)
        return self._range[start:stop].reshape(shape)

    def sources(self, node: Any) -> Array:
        """For each entry of a rearranging atom, its place in the joined arguments, or -1."""
        name, shape = kind(node), node.args[0].shape
        if name == "special_index":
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
