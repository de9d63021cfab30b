"""The walk that turns expressions into forms. Each atom is handed to a rule."""

import math
from bisect import insort
from collections.abc import Callable
from typing import Any

import numpy as np

from cvxkl._canon.building.builder import ModelBuilder
from cvxkl._canon.constants import Constants
from cvxkl._canon.forms.affine import Affine
from cvxkl._clock import keep_time
from cvxkl._expressions import operations as op
from cvxkl._expressions.curvature import Curvature
from cvxkl._expressions.nodes import SIGNS, kind, whole_entries
from cvxkl._expressions.quoting import decline
from cvxkl._expressions.tape import decide
from cvxkl._model.arrays import Array, Index, as_indices, as_slice

# The form of an atom, from those of its arguments, which it asks the walker for.
Rule = Callable[["Walker", Any], Affine]


class Walker:
    """A Variable's entries are laid out row by row, unless `orders` lists them under its id."""

    def __init__(
        self, variables: list[Any], rule: Rule, orders: dict[int, Array], cheap_slacks: bool
    ) -> None:
        self.builder, self.curvature = ModelBuilder(cheap_slacks), Curvature()
        self.constants, self.is_constant = Constants(), self.curvature.is_constant
        self.positions = self.constants.positions
        # For each Variable, the coordinates of its entries in row-major order.
        self.columns: dict[int, Index] = {}
        # The coordinates that must be whole numbers.
        self.integers: list[Array] = []
        # By their first term, the sums that have coordinates of their own, longest first.
        self.named_sums: dict[Any, list[tuple[Any, Affine]]] = {}
        # By their terms, shape and axis, the running sums that have coordinates of their own.
        self.running_sums: dict[tuple[Affine, tuple[int, ...], int], Affine] = {}
        self._rule = rule
        self._forms: dict[Any, Affine] = {}
        for variable in variables:
            self._declare(variable, orders.get(variable.id))
        self.builder.user_size = self.builder.n

    def _declare(self, variable: Any, order: Array | None) -> None:
        builder = self.builder
        form, run = builder.coordinates(variable.size), builder.last(variable.size)
        columns: Index = run
        if order is not None:
            places = order.argsort()
            form, columns = form.take(places), run.start + places
        self._forms[variable], self.columns[variable.id] = form, columns
        for name, setting in variable.attributes.items():
            if setting is None or setting is False or (np.isscalar(setting) and not setting):
                continue
            if name in SIGNS:
                builder.add_bound(1 if SIGNS[name] == "<=" else -1, run, 0.0)
            elif name == "bounds":
                for side, bound in zip((-1, 1), variable.bounds or ()):
                    if bound is not None:
                        builder.add_bound(side, columns, self._bound(bound, variable.shape))
            elif name in ("integer", "boolean"):
                self.integers.append(own := as_indices(columns)[whole_entries(variable, name)])
                if name == "boolean" and len(own):
                    builder.add_bound(-1, as_slice(own), 0.0)
                    builder.add_bound(1, as_slice(own), 1.0)
            else:
                raise decline(variable, f"the Variable attribute `{name}` is not supported")

    def _bound(self, bound: Any, shape: tuple[int, ...]) -> Any:
        if hasattr(bound, "is_constant"):
            return self.constants.flat(bound, shape)
        values = np.asarray(op.dense(bound), dtype=float)
        return float(values) if values.ndim == 0 else np.broadcast_to(values, shape).flatten()

    def read(self, node: Any, shape: tuple[int, ...] | None = None) -> Affine:
        """The node's form, broadcast to `shape` if one is given."""
        shape = node.shape if shape is None else shape
        size, form = math.prod(shape), self._forms.get(node)
        if form is None:
            if self.is_constant(node):
                return Affine(size, [], self.constants.flat(node, shape))
            keep_time()
            form = self._forms[node] = self._rule(self, node)
        if size == form.size:
            return form
        sources = np.broadcast_to(self.positions.of(node.shape), shape).ravel()
        return self.builder.copies(form, sources)

    def rename(self, node: Any, form: Affine) -> None:
        """From now on read the node as `form`, also where CVXPY has flattened it into a sum."""
        self._forms[node] = form
        if kind(node) == "addexpression":
            sums = self.named_sums.setdefault(node.args[0], [])
            insort(sums, (node, form), key=lambda named: -len(named[0].args))

    def read_linear(self, node: Any, shape: tuple[int, ...] | None = None) -> Affine:
        form = self.read(node, shape)
        if form.linear:
            return form
        # CVXPY calls an expression affine if each atom in it is multiplied by zero.
        weights = [piece.entries().values for piece in form.pieces if piece.source is not None]
        if decide(lambda *values: any(map(np.any, values)), *weights):
            raise decline(node, "it holds a nonlinear atom where an affine expression is needed")
        return Affine(form.size, [p for p in form.pieces if p.source is None], form.offset)

    def read_domains(self) -> None:
        """An expression with no entries counts as a constant, but its atoms' domains still bind."""
        while self.constants.empty:
            for argument in self.constants.empty.pop().args:
                self.read(argument)
