"""How far Newton's method is from the end. This steers the steps; only the check gives verdicts."""

from collections.abc import Iterator

import numpy as np

from cvxkl._model.arrays import TINY, Array, Number, inner
from cvxkl._model.model import Model
from cvxkl._solvers.newton.dual_point import DualPoint
from cvxkl._solvers.protocol import Iterate, LazyIterate
from cvxkl._solvers.scaling import Scales

# Below this share of its typical size, a slack or a multiplier is taken for zero.
_NEGLIGIBLE = 1e-12
# A row that is held at zero has no size once its coordinates vanish. It keeps this share.
VANISHING = 1e-4


class RowSizes:
    """The rows' sizes at a recent point, and a diagonal of the Hessian's order to damp with."""

    def __init__(self, model: Model, scales: Scales | None, floor: Number = VANISHING) -> None:
        self._model, self._scales = model, scales
        if scales:
            self._floor = floor * scales.activity * ((model.high == 0) | (model.low == 0))

    def measure(self, point: DualPoint, roughly: bool) -> None:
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

    def row_errors(self, point: DualPoint) -> Array:
        return np.abs(self._model.residual(point.activity, point.y)) / self.sizes

    def error(self, point: DualPoint) -> float:
        worst = float(self.row_errors(point).max(initial=0.0))
        return max(worst, point.proximal.error(point.x)) if point.proximal else worst

    def iterates(
        self, point: DualPoint, error: float, tol: float, rays: tuple[Array, ...] = ()
    ) -> Iterator[Iterate]:
        """The point, and before it a copy with exact zeros if it is ready for the check."""
        if error <= tol and (rounded := self._rounded(point)):
            yield Iterate(*rounded, error, ready=True)
        yield LazyIterate.of(point.lend, point.y, error, ready=error <= tol, rays=rays)

    def _rounded(self, point: DualPoint) -> tuple[Array, Array] | None:
        """Steps take a slack or a multiplier ever closer to zero, but not to it."""
        model, scales, y = self._model, self._scales, point.y
        if not scales:
            return None
        x = point.x
        zero = (np.abs(x) < _NEGLIGIBLE * scales.x) & (model.lower <= 0) & (model.upper >= 0)
        for part in model.parts:
            for term in (term for term in part.terms if term.edged):
                zero[part.columns] &= term.weight(np.ones(model.m)) == 0
        if x[zero].any():
            # It may yet be a real part of a small row that does not vanish.
            lasting = model.equality & (model.high != 0) | ties(model)
            reach = model.reach(model.row_sizes(x, point.activity) * lasting)
            zero &= (reach == 0) | (np.abs(x) < _NEGLIGIBLE * reach)
        idle = np.abs(y) < _NEGLIGIBLE * scales.y
        x = np.where(zero, 0.0, x)
        if y[idle].any():
            # However small, a multiplier is needed where it balances a slope as small.
            prices = model.rows.magnitudes(np.abs(y) * idle, transposed=True)
            balances = np.zeros(model.n)
            for part in model.parts[1:]:
                own = part.columns
                slope = np.abs(part.imbalance(x[own], -model.cost[own], y * ~idle))
                balances[own] = (slope > 0) & (prices[own] > 1e-3 * slope)
            idle &= model.rows.magnitudes(balances) == 0
        changes = point.x[zero].any() or y[idle].any()
        return (x, np.where(idle, 0.0, y)) if changes else None


def ties(model: Model) -> Array:
    """Rows such as `w[1] - w[0] - trade == 0`, whose weights may be tiny but are never zero."""
    weights = np.zeros(model.n)
    if not (model.entropic and (at_zero := model.equality & (model.high == 0)).any()):
        return np.zeros(model.m, bool)
    weights[model.entropic.columns] = 1.0
    return at_zero & (model.rows.magnitudes(weights) > 0)
