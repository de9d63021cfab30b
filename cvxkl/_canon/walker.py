"""The walk over an expression tree. Every node is read by a rule, or declined with a reason."""

import math
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.affine_atom import AffAtom

from cvxkl._canon.building.builder import ModelBuilder
from cvxkl._canon.constants import Constants
from cvxkl._canon.forms.affine import Affine
from cvxkl._canon.rules.convex import CONVEX_RULES, LOOK_ALIKES
from cvxkl._canon.rules.linear import LINEAR_RULES, by_probing
from cvxkl._expressions.nodes import Positions, kind
from cvxkl._expressions.quoting import decline
from cvxkl._expressions.tape import decide

_RULES = LINEAR_RULES | CONVEX_RULES
_SIGNS = {"nonneg": -1, "pos": -1, "nonpos": 1, "neg": 1}


class Walker:
    def __init__(self, variables: list[Any]) -> None:
        self.builder, self.positions = ModelBuilder(), Positions()
        self.constants = Constants(self.positions)
        self.columns: dict[int, slice] = {}
        # Holds each node beside its form, so that its id cannot be reused.
        self._memo: dict[int, tuple[Any, Affine]] = {}
        for variable in variables:
            self._declare(variable)
        self.builder.user_size = self.builder.n

    def _declare(self, variable: Any) -> None:
        builder = self.builder
        builder.coordinates(variable.size)
        self.columns[variable.id] = columns = builder.last(variable.size)
        for name, setting in variable.attributes.items():
            if setting is None or setting is False:
                continue
            if name in _SIGNS:
                builder.claim(_SIGNS[name], columns, 0.0)
            elif name == "bounds":
                for side, bound in zip((-1, 1), variable.bounds):
                    if bound is not None:
                        builder.claim(side, columns, self._bound(bound, variable.shape))
            elif name in ("integer", "boolean"):
                raise decline(variable, f"it is {name}, and KL projections are continuous")
            else:
                raise decline(variable, f"the Variable attribute `{name}` is not supported")

    def _bound(self, bound: Any, shape: tuple[int, ...]) -> Any:
        if hasattr(bound, "is_constant"):
            return self.constants.flat(bound, shape)
        self.constants.leaves.append(bound)
        values = np.asarray(bound.toarray() if hasattr(bound, "toarray") else bound, dtype=float)
        return float(values) if values.ndim == 0 else np.broadcast_to(values, shape).flatten()

    def read(self, node: Any, shape: tuple[int, ...] | None = None) -> Affine:
        """The node's form, broadcast to `shape` if one is given."""
        shape = node.shape if shape is None else shape
        size, known = math.prod(shape), self._memo.get(id(node))
        if known is None:
            if node.is_constant():
                return Affine(size, [], self.constants.flat(node, shape))
            known = self._memo[id(node)] = node, self._apply_rule(node)
        form = known[1]
        if size == form.size:
            return form
        sources = np.broadcast_to(self.positions.of(node.shape), shape).ravel()
        return self.spread(form, size).take(sources)

    def read_linear(self, node: Any, shape: tuple[int, ...] | None = None) -> Affine:
        form = self.read(node, shape)
        if form.linear:
            return form
        # CVXPY calls an expression affine if each atom in it is multiplied by zero.
        weights = [piece.entries().values for piece in form.pieces if piece.source is not None]
        if decide(lambda *values: any(map(np.any, values)), *weights):
            raise decline(node, "it holds a nonlinear atom where an affine expression is needed")
        return Affine(form.size, [p for p in form.pieces if p.source is None], form.offset)

    def _apply_rule(self, node: Any) -> Affine:
        name = kind(node)
        if name == "variable":
            return Affine.of(None, self.columns[node.id].start, node.size)
        if name in _RULES:
            return _RULES[name](self, node)
        if isinstance(node, AffAtom) and node.is_atom_affine():
            return by_probing(self, node)
        # An argument may be to blame, and is the smaller thing to quote.
        for argument in node.args:
            if isinstance(argument, cp.Expression):
                self.read(argument)
        raise decline(node, LOOK_ALIKES.get(name, f"there is no rule for the atom `{name}`"))

    def spread(self, form: Affine, size: int) -> Affine:
        """Name a few long rows before they are copied into many, as in `w - mean(w)`."""
        if size <= 4 * form.size:
            return form
        length = form.stored / max(form.size, 1)
        if length > 8 and length * size > 1e5 and form.linear:
            return Affine.of(None, self.builder.name(form)[0].start, form.size)
        return form
