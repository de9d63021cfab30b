"""Accelerated proximal gradient on the dual, with restarts, backtracking and row scaling."""

import math
from collections.abc import Iterator
from itertools import islice

import numpy as np

from cvxkl._model.arrays import Array
from cvxkl._model.model import Model
from cvxkl._solvers.first_order.ascent import Metric, StallDetector, Visit, accelerated
from cvxkl._solvers.first_order.preparation import (
    REDUCTIONS,
    first_multipliers,
    needs_entropy,
    prepared,
    tilts_prior,
)
from cvxkl._solvers.first_order.projections import Tilt
from cvxkl._solvers.first_order.scales import RowScales
from cvxkl._solvers.first_order.target_sets import TargetSets
from cvxkl._solvers.protocol import Algorithm, Iterate, Start

_WINDOW = 40
_BACKTRACKS = 100
_GROWTH = 1.1


def iterate(model: Model, start: Start | None, tol: float) -> Iterator[Iterate]:
    return prepared(model, start, tol, _ascend, lambda model: TargetSets(model).misses)


def _ascend(model: Model, start: Start | None, tol: float) -> Iterator[Iterate]:
    """Momentum for as long as it gains. Where it lags, the same steps are extrapolated instead."""
    y = first_multipliers(model, start)
    dual, progress = _CompositeDual(model, y, tol), StallDetector(_WINDOW)
    while not progress.stalled:
        for here in _with_momentum(dual, y):
            yield here
            if progress.lags(here):
                break
        if not math.isfinite(here.residual):
            return
        extrapolated = accelerated(model, dual.step, here.y, dual.steady)
        for here in islice(extrapolated, 4 * _WINDOW):
            yield here
            progress.lags(here)
        y, dual.adapting = here.y, True


def _with_momentum(dual: "_CompositeDual", y: Array) -> Iterator[Visit]:
    here, run = dual.step(y), 0
    yield here
    while math.isfinite(here.residual):
        ahead = here.y + run / (run + 3) * (here.y - y)
        y, here, run = here.y, dual.step(ahead), run + 1
        # Restart when the momentum ran into an overflow, or the step turns against it.
        if not math.isfinite(here.residual):
            here, run = dual.step(y), 0
        elif dual.scales.scaled(here.y - ahead) @ dual.scales.scaled(here.y - y) < 0:
            run = 0
        if dual.rescale(here.y, restarting=not run):
            run = 0
        yield here


class _CompositeDual:
    """The dual as a smooth part, from the weights, and the target sets."""

    def __init__(self, model: Model, y: Array, tol: float) -> None:
        self.model, self.tol, self.sets = model, tol, TargetSets(model)
        self.length, self.adapting, self.taken, self.due = 1.0, True, 0, 1
        self.mass = model.high[model.budget[0]] / model.budget[1] if model.budget else 0.0
        self.normalises = bool(self.mass > 0 and model.entropic and tilts_prior(model.entropic))
        self.scales = self._scales(y)

    def step(self, y: Array) -> Visit:
        """One proximal gradient step, shortened until the curvature along it allows its length."""
        model, scales, budget = self.model, self.scales, self.scales.budget
        y = y.copy()
        y[model.nonlinear] = np.maximum(y[model.nonlinear], 0.0)
        x, activity = self._smooth(y)
        surplus = 0.0 if budget is None else activity[budget] - model.high[budget]
        length = self.length * _GROWTH if self.adapting else self.length
        for _ in range(_BACKTRACKS if np.isfinite(activity).all() else 0):
            new, misses = self.sets.prox(
                y, activity - scales.means * surplus, length / scales.curvature
            )
            new = scales.uncentre(new, y)
            x, new_activity = self._smooth(new)
            move = new - y
            # Gradients, unlike values, still show the curvature close to the optimum.
            bend = float(move @ (activity - new_activity))
            allowed = np.sum(scales.scaled(move) ** 2) / length
            if bend <= allowed or np.abs(activity - new_activity).max() == 0:
                break
            length *= min(max(allowed / bend, 0.1), 0.7) if bend > 0 else 0.1
        else:
            return Visit(x, y, math.inf)
        if self.adapting:
            self.length, self.taken = min(length, 1e12), self.taken + 1
        if len(misses):
            x[self.sets.misses] = misses
            new_activity = model.activity(x)
        visit = Visit.at(model, x, new, new_activity, model.row_sizes(x, new_activity))
        visit.ready = visit.residual <= self.tol
        return visit

    def rescale(self, y: Array, restarting: bool) -> bool:
        """Now and then, follow the curvature as the weights move. True if the scales changed."""
        if self.taken < self.due:
            return False
        self.due, scales = self.taken + min(self.taken, _WINDOW), self._scales(y)
        if not (restarting or scales.distance(self.scales) > 1.0):
            return False
        self.scales, self.length = scales, min(self.length, 1.0)
        return True

    def steady(self, here: Visit) -> Metric:
        """Fix the scales and the length, since extrapolation needs every step to be one map."""
        self.scales, self.adapting = self._scales(here.y), False
        self.length = min(self.length, 1.0)
        return self.scales.scaled

    def _scales(self, y: Array) -> RowScales:
        budget = self.model.budget
        implied = [*self.sets.balls, *([budget[0]] if budget and self.normalises else [])]
        return RowScales(Tilt(self.model, y), self.sets.misses, implied)

    def _smooth(self, y: Array) -> tuple[Array, Array]:
        """The weights and the activity. If it can, sets the budget's multiplier in `y` exactly."""
        model, score = self.model, self.model.score(y)
        if self.normalises:
            assert model.entropic and model.budget
            part, (index, coefficient) = model.entropic, model.budget
            top = score[part.columns].max(where=np.greater(part.upper, 0), initial=-np.inf)
            score[part.columns] -= top
            x = model.minimise_lagrangian(score, y)
            ratio = self.mass / x[part.columns].sum()
            x[part.columns] *= ratio
            y[index] += (top - part.entropy.cost * np.log(ratio)) / coefficient
        else:
            x = model.minimise_lagrangian(score, y)
        x[self.sets.misses] = 0.0
        return x, self.model.activity(x)


PROXGRAD = Algorithm("proxgrad", iterate, needs_entropy, max_iters=50_000, reductions=REDUCTIONS)
