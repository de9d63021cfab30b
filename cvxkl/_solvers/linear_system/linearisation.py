"""The optimality conditions to first order, at one point."""

from dataclasses import dataclass, field
from typing import Self

import numpy as np

from cvxkl._model.arrays import Array
from cvxkl._model.fused import FusedPart
from cvxkl._model.model import Model, ProximalTerms
from cvxkl._model.rows import Rows

# Each diagonal entry gains this share of itself, which is about its rounding. That keeps the
# system regular when rows are redundant.
FLOOR = {float: 1e-14, np.float32: 1e-6}


@dataclass
class Linearisation:
    """A step solves `dx = D (rx - J' dy)` and `J dx - R dy = ry`, so its matrix is `J D J' + R`.

    The Jacobian `J` is the rows plus the `gradients` of the nonlinear ones. `D` is the inverse of
    the Lagrangian's Hessian: `diag(inverse_curvature)` plus the outer product of each `rank_one`
    with itself. `R` is a diagonal that is given later, plus `coupling` on the nonlinear rows.
    """

    rows: Rows
    inverse_curvature: Array
    gradients: Array | None = None
    rank_one: list[Array] = field(default_factory=list)
    coupling: Array | None = None
    # Coordinates of one group move as one, and each has the whole group's inverse curvature.
    groups: Array | None = None

    @classmethod
    def at(
        cls,
        model: Model,
        x: Array,
        y: Array,
        proximals: ProximalTerms | None = None,
        free: Array | None = None,
    ) -> Self:
        """With the coordinates on a bound or a kink held still, or else those not in `free`."""
        alone, rank_one = len(model.parts) == 1, []
        inverse_curvature = x if alone else np.empty(model.n)
        for part, proximal in zip(model.parts, proximals or [None] * len(model.parts)):
            own = x[part.columns]
            moves = part.free(own, y) if free is None else free[part.columns]
            diagonal, vector = part.inverse_curvature(own, y, proximal)
            if moves is not True:
                diagonal = diagonal * moves
            if alone:
                inverse_curvature = diagonal
            else:
                inverse_curvature[part.columns] = diagonal
            if vector is not None:
                rank_one.append(np.zeros(model.n))
                rank_one[-1][part.columns] = vector
        gradients = model.nonlinear_gradients(x) if len(model.nonlinear) else None
        if not isinstance(fused := model.entropic, FusedPart):
            return cls(model.rows, inverse_curvature, gradients, rank_one)
        groups = np.append(fused.groups(x[fused.columns], y), np.arange(fused.size, model.n))
        inverse_curvature = 1.0 / np.bincount(groups, 1.0 / inverse_curvature)[groups]
        return cls(model.rows, inverse_curvature, gradients, rank_one, groups=groups)

    def forward(self, dx: Array) -> Array:
        """`J dx`."""
        change = self.rows.times(dx)
        if self.gradients is not None:
            change[self.rows.nonlinear] += self.gradients @ dx
        return change

    def backward(self, dy: Array) -> Array:
        """`J' dy`."""
        change = self.rows.transposed_times(dy)
        if self.gradients is not None:
            change += dy[self.rows.nonlinear] @ self.gradients
        return change

    def inverse_hessian_times(self, rx: Array) -> Array:
        """`D rx`."""
        pooled = rx if self.groups is None else np.bincount(self.groups, rx)[self.groups]
        dx = self.inverse_curvature * pooled
        for vector in self.rank_one:
            dx += vector * (vector @ rx)
        return dx


class System:
    """Solves the equations of a `Linearisation`."""

    lin: Linearisation
    # Of `J D J'`.
    diagonal: Array

    def factor(self, regularisation: Array) -> None:
        """Take this as the diagonal of `R`. Where it is infinite, the row is left out."""
        raise NotImplementedError

    def solve(self, rx: Array, ry: Array) -> tuple[Array, Array]:
        """`dx` and `dy`."""
        raise NotImplementedError
