"""The first-order picture of the dual at a point."""

import numpy as np

from cvxkl._model.arrays import Array
from cvxkl._model.model import Anchors, Model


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
        anchors: Anchors | None = None,
        free: Array | None = None,
    ) -> None:
        self.model = model
        self.gradients = model.load_gradients(x) if len(model.limits) else None
        self.spikes: list[Array] = []
        alone = len(model.parts) == 1
        self.compliance = x if alone else np.empty(model.n)
        for part, anchor in zip(model.parts, anchors or [None] * len(model.parts)):
            own = x[part.columns]
            moves = part.free(own, y) if free is None else free[part.columns]
            diagonal, spike = part.compliance(own, y, anchor)
            if moves is not True:
                diagonal = diagonal * moves
            if alone:
                self.compliance = diagonal
            else:
                self.compliance[part.columns] = diagonal
            if spike is not None:
                self.spikes.append(np.zeros(model.n))
                self.spikes[-1][part.columns] = spike

    def outer_columns(self) -> list[Array]:
        """The vectors whose outer products the Hessian has beside `J diag(compliance) J'`."""
        return [self.forward(spike) for spike in self.spikes]

    def forward(self, dx: Array) -> Array:
        levels = self.model.rows.times(dx)
        if self.gradients is not None:
            levels[self.model.limits] += self.gradients @ dx
        return levels

    def backward(self, dy: Array) -> Array:
        force = self.model.rows.transposed_times(dy)
        if self.gradients is not None:
            force += dy[self.model.limits] @ self.gradients
        return force

    def comply(self, force: Array) -> Array:
        dx = self.compliance * force
        for spike in self.spikes:
            dx += spike * (spike @ force)
        return dx
