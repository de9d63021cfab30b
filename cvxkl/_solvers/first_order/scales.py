"""Rows centred by the budget and scaled to unit curvature, so that their units do not matter."""

from collections.abc import Sequence

import numpy as np

from cvxkl._model.arrays import TINY, Array
from cvxkl._solvers.first_order.projections import Tilt


class RowScales:
    """The scales at one point.

    The `misses` are left to a proximal map. The multipliers of the `implied` rows follow from the
    others, so their moves do not count.
    """

    def __init__(
        self, tilt: Tilt, misses: Array | None = None, implied: Sequence[int] = ()
    ) -> None:
        model, own = tilt.model, tilt.model.parts[0].columns
        self.budget = model.budget[0] if model.budget else None
        inverse_curvature, x = tilt.inverse_curvature(stuck=1e-2), tilt.x
        inverse_curvature[own] += 1e-14 * inverse_curvature[own].mean() + TINY
        if misses is not None:
            inverse_curvature[misses], x = 0.0, np.where(misses, 0.0, x)
        curvature, self.means = model.rows.magnitudes(inverse_curvature, power=2), np.zeros(model.m)
        for row, slope in zip(model.nonlinear, model.nonlinear_gradients(x)):
            curvature[row] += (slope * slope + 1e-2 * np.mean(slope * slope)) @ inverse_curvature
        if self.budget is not None:
            weights = np.zeros(model.n)
            weights[own] = inverse_curvature[own]
            totals = model.rows.times(weights)
            means = totals / totals[self.budget]
            means[model.nonlinear] = 0.0
            # A row that repeats the budget would have no curvature left.
            self.means = np.where(curvature - means * totals > 1e-12 * curvature, means, 0.0)
            curvature -= self.means * totals
        # The diagonal of the dual's Hessian in the centred rows.
        self.curvature = np.where(curvature > 0, curvature, 1.0)
        self._roots = np.sqrt(self.curvature)
        self._roots[list(implied)] = 0.0

    def scaled(self, move: Array) -> Array:
        """A move of the multipliers, as one of the scaled rows' multipliers."""
        scaled = move * self._roots
        if self.budget is not None:
            scaled[self.budget] += self._roots[self.budget] * (self.means @ move)
        return scaled

    def uncentre(self, new: Array, old: Array | float = 0.0) -> Array:
        """Give the budget its share of a step that was taken on the centred rows. Alters `new`."""
        if self.budget is not None:
            new[self.budget] -= self.means @ (new - old)
        return new

    def distance(self, other: "RowScales") -> float:
        """The largest factor, in logs, by which the other scales misjudge a row."""
        shifts = (self.means - other.means) ** 2 * self.curvature[self.budget or 0 :][:1]
        return float(np.abs(np.log((self.curvature + shifts) / other.curvature)).max(initial=0.0))
