"""How far Newton's method is from the end. This steers the steps; only the check gives verdicts."""

from collections.abc import Iterator

import numpy as np

from cvxkl._model.arrays import TINY, Array, Number, inner, most
from cvxkl._model.model import Model
from cvxkl._solvers.newton.dual_point import DualPoint
from cvxkl._solvers.protocol import Iterate
from cvxkl._solvers.scaling import Scales
from cvxkl._solvers.zeros import rounded

# A row that is held at zero has no size once its coordinates vanish. It keeps this share.
VANISHING = 1e-4


class RowSizes:
    """The rows' sizes at a recent point, and a diagonal of the Hessian's order to damp with."""

    def __init__(self, model: Model, scales: Scales | None, floor: Number = VANISHING) -> None:
        self._model, self._scales = model, scales
        if scales:
            self._floor = floor * scales.activity * ((model.high == 0) | (model.low == 0))

    def measure(self, point: DualPoint, roughly: bool = False) -> None:
        self.sizes = self._model.row_sizes(point.x, point.activity, estimate=roughly)
        if scales := self._scales:
            self.sizes = np.maximum(self.sizes, self._floor)
            self.diagonal = scales.activity / np.maximum(scales.y, np.abs(point.y))
            # A tight limit is far smaller than moves of typical size would make its row.
            own = self._model.nonlinear
            self.diagonal[own] *= np.minimum(self.sizes[own] / scales.activity[own], 1.0)
        else:
            self.diagonal = self.sizes**2 / max(self._mass(point), TINY)

    def _mass(self, point: DualPoint) -> float:
        """What the objective makes of a move of the weights by their own sizes."""
        model, part, mass = self._model, self._model.parts[0], 0.0
        for term in part.smooth:
            u = term.distance(x := point.x[part.columns])
            if not (model.entropic and term is model.entropic.entropy):
                size = u if term.edged or model.entropic else np.abs(u) + np.abs(x)
                u = term.step_curvature(u, size) * size * size
            mass += inner(term.weight(point.y), u)
        return mass

    def error(self, point: DualPoint, least_sizes: Array | None = None) -> float:
        sizes = self.sizes if least_sizes is None else np.maximum(self.sizes, least_sizes)
        worst = max(most(np.abs(self._model.residual(point.activity, point.y)) / sizes), 0.0)
        return max(worst, point.proximal.error(point.x)) if point.proximal else worst

    def iterates(
        self, point: DualPoint, error: float, ready: bool, rays: tuple[Array, ...] = ()
    ) -> Iterator[Iterate]:
        """The point, and before it a copy with exact zeros if it is ready for the check."""
        scales = self._scales if ready else None
        if scales and (copy := rounded(self._model, scales, point.x, point.y)):
            yield Iterate(*copy, error, ready=True)
        yield Iterate(point.lend, point.y, error, ready=ready, rays=rays)
