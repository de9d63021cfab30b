"""Bregman-Dykstra: cyclic KL projections onto hyperplanes, half-spaces, the box and balls.

Dykstra's correction for a row is `exp(multiplier * row)`, so the multipliers are all that is
kept, and undoing a correction before projecting is letting its multiplier return towards zero.
"""

from collections.abc import Iterator

import numpy as np

from cvxkl._model.arrays import EPS, Array
from cvxkl._model.model import Model
from cvxkl._model.parts import NormPart
from cvxkl._solvers.first_order.ascent import Metric, Visit, accelerated
from cvxkl._solvers.first_order.layers import layers
from cvxkl._solvers.first_order.preparation import (
    REDUCTIONS,
    first_multipliers,
    needs_entropy,
    prepared,
)
from cvxkl._solvers.first_order.projections import BregmanProjection, Tilt
from cvxkl._solvers.first_order.scales import RowScales
from cvxkl._solvers.protocol import Algorithm, Iterate, Start


def objection(model: Model) -> str | None:
    if reason := needs_entropy(model):
        return reason
    if any(isinstance(part, NormPart) or part.smooth for part in model.parts[1:]):
        return "it has a square, power or Euclidean norm of rows, with no simple KL projection"
    return None


def iterate(model: Model, start: Start | None, tol: float) -> Iterator[Iterate]:
    return prepared(model, start, tol, project_cyclically)


def project_cyclically(model: Model, start: Start | None, tol: float) -> Iterator[Iterate]:
    cycle = _Cycle(model, tol)
    return accelerated(model, cycle.sweep, first_multipliers(model, start), cycle.metric)


class _Cycle:
    def __init__(self, model: Model, tol: float) -> None:
        self.model, self.tol = model, tol
        self.projections = [BregmanProjection(model, layer) for layer in layers(model.rows)]
        if budget := model.budget:
            self.projections.sort(key=lambda projection: budget[0] in projection.rows)
        self.sizes = np.zeros(model.m)
        self.scales: RowScales | None = None

    def sweep(self, y: Array) -> Visit:
        model, tilt = self.model, Tilt(self.model, y)
        if not self.sizes.any():
            self.sizes = model.row_sizes(tilt.x, model.activity(tilt.x))
        for projection in self.projections:
            tilt = projection.apply(tilt, EPS * self.sizes)
        activity = model.activity(tilt.x)
        sizes = model.row_sizes(tilt.x, activity)
        self.sizes = sizes if np.isfinite(sizes).all() else self.sizes
        # The residual counts slack under a multiplier. Feasibility alone would stop too early.
        visit = Visit.at(model, tilt.x, tilt.y, activity, sizes)
        visit.ready = visit.residual <= self.tol
        visit.rays = tuple(each.ray for each in self.projections if each.ray is not None)
        if self.scales:
            # The budget is projected on last, so it has no error to centre the others by.
            errors = model.residual(activity, tilt.y)
            visit.gradient = self.scales.uncentre(errors / self.scales.curvature)
        return visit

    def metric(self, here: Visit) -> Metric:
        self.scales = RowScales(Tilt(self.model, here.y))
        return self.scales.scaled


DYKSTRA = Algorithm("dykstra", iterate, objection, max_iters=10_000, reductions=REDUCTIONS)
