"""The first-order picture of the dual at a point."""

import numpy as np

from cvxkl._model.arrays import Array
from cvxkl._model.model import Model, ProximalTerms


class Linearisation:
    """How the levels and the response move: `d levels = J dx` and `dx = C (d score)`.

    `J` is the rows plus the gradients of their terms. `C` is `diag(compliance)` plus the outer
    product of each spike with itself. The dual's Hessian is `-J C J'`.
    """

    def __init__(
        self,
        model: Model,
        x: Array,
        y: Array,
        proximals: ProximalTerms | None = None,
        free: Array | None = None,
    ) -> None:
        self.model = model
        self.gradients = model.nonlinear_gradients(x) if len(model.nonlinear) else None
        self.spikes: list[Array] = []
        alone = len(model.parts) == 1
        self.inverse_curvature = x if alone else np.empty(model.n)
        for part, proximal in zip(model.parts, proximals or [None] * len(model.parts)):
            own = x[part.columns]
            moves = part.free(own, y) if free is None else free[part.columns]
            diagonal, spike = part.inverse_curvature(own, y, proximal)
            if moves is not True:
                diagonal = diagonal * moves
            if alone:
                self.inverse_curvature = diagonal
            else:
                self.inverse_curvature[part.columns] = diagonal
            if spike is not None:
                self.spikes.append(np.zeros(model.n))
                self.spikes[-1][part.columns] = spike

    def outer_columns(self) -> list[Array]:
        """The vectors whose outer products the Hessian has beside `J diag(compliance) J'`."""
        return [self.forward(spike) for spike in self.spikes]

    def forward(self, dx: Array) -> Array:
        activity = self.model.rows.times(dx)
        if self.gradients is not None:
            activity[self.model.nonlinear] += self.gradients @ dx
        return activity

    def backward(self, dy: Array) -> Array:
        force = self.model.rows.transposed_times(dy)
        if self.gradients is not None:
            force += dy[self.model.nonlinear] @ self.gradients
        return force

    def inverse_hessian_times(self, force: Array) -> Array:
        dx = self.inverse_curvature * force
        for spike in self.spikes:
            dx += spike * (spike @ force)
        return dx
