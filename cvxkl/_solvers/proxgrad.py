"""Accelerated proximal gradient on the dual, with restarts, backtracking and row scaling."""

import math
from collections.abc import Iterator

import numpy as np

from cvxkl._model.arrays import TINY, Array
from cvxkl._model.model import Model
from cvxkl._model.parts import NormPart
from cvxkl._solvers.ascent import Progress, Visit, leap
from cvxkl._solvers.preparation import first_multipliers, needs_entropy, prepared
from cvxkl._solvers.projections import Tilt
from cvxkl._solvers.protocol import Algorithm, Iterate, Start
from cvxkl._solvers.target_sets import TargetSets

_WINDOW = 40
_BACKTRACKS = 100
_GROWTH = 1.1


def objection(model: Model) -> str | None:
    if reason := needs_entropy(model):
        return reason
    if any(isinstance(part, NormPart) and len(part.terms[0].rows) for part in model.parts):
        return "it limits a Euclidean norm by something other than a constant"
    return None


def iterate(model: Model, start: Start | None, tol: float) -> Iterator[Iterate]:
    return prepared(model, start, tol, _ascend, lambda model: TargetSets(model).misses)


def _ascend(model: Model, start: Start | None, tol: float) -> Iterator[Iterate]:
    y = first_multipliers(model, start)
    dual, progress = _Dual(model, y, tol), Progress(_WINDOW)
    here, run = dual.step(y), 0
    while math.isfinite(here.residual) and not progress.stalled:
        yield here
        if progress.lags(here):
            drift = here.y - y
            here.rays = (drift, here.y)
            yield here
            landed = yield from leap(dual.step, here, drift, ~model.equality)
            if dual.product(landed.y - here.y, drift) > run * dual.product(drift, drift):
                here, run = landed, 0
        ahead = here.y + run / (run + 3) * (here.y - y)
        y, new = here.y, dual.step(ahead)
        run += 1
        # Restart when the step turns against the momentum, or the momentum ran into an overflow.
        if not math.isfinite(new.residual):
            new, run = dual.step(y), 0
        elif dual.product(new.y - ahead, new.y - y) < 0:
            run = 0
        here = new
        if dual.rescale(here.y, restarting=not run):
            run = 0
    here.rays = (here.y,)
    yield here


class _Dual:
    """The dual in scaled rows: each is centred by the budget, and has unit curvature."""

    def __init__(self, model: Model, y: Array, tol: float) -> None:
        self.model, self.tol, self.sets = model, tol, TargetSets(model)
        self.length, self.taken, self.due = 1.0, 0, 1
        self.budget = model.budget[0] if model.budget else None
        self.curvature, self.means = self._scales(y)

    def step(self, y: Array) -> Visit:
        """One proximal gradient step, shortened until the curvature along it allows its length."""
        model, budget = self.model, self.budget
        y = y.copy()
        y[model.limits] = np.maximum(y[model.limits], 0.0)
        x, levels = self._smooth(y)
        surplus = 0.0 if budget is None else levels[budget] - model.high[budget]
        length = self.length * _GROWTH
        for _ in range(_BACKTRACKS if np.isfinite(levels).all() else 0):
            new, misses = self.sets.prox(y, levels - self.means * surplus, length / self.curvature)
            if budget is not None:
                new[budget] -= self.means @ (new - y)
            x, new_levels = self._smooth(new)
            move = new - y
            # Gradients, unlike values, still show the curvature close to the optimum.
            bend, allowed = float(move @ (levels - new_levels)), self.product(move, move) / length
            if bend <= allowed or np.abs(levels - new_levels).max() == 0:
                break
            length *= min(max(allowed / bend, 0.1), 0.7) if bend > 0 else 0.1
        else:
            return Visit(x, y, math.inf)
        self.length, self.taken = min(length, 1e12), self.taken + 1
        if len(misses):
            x[self.sets.misses] = misses
            new_levels = model.levels(x)
        visit = Visit.at(model, x, new, new_levels, model.row_sizes(x, new_levels, exact=True))
        visit.ready = visit.residual <= self.tol
        return visit

    def product(self, first: Array, second: Array) -> float:
        """The inner product of two moves of the multipliers, in scaled rows."""
        first, second = first.copy(), second.copy()
        # The price of a ball is a result of the proximal map, and takes no steps of its own.
        first[list(self.sets.balls)] = 0.0
        if self.budget is not None:
            first[self.budget] += self.means @ first
            second[self.budget] += self.means @ second
        return float((first * second) @ self.curvature)

    def rescale(self, y: Array, restarting: bool) -> bool:
        """Now and then, follow the curvature as the weights move. True if the scales changed."""
        if self.taken < self.due:
            return False
        self.due = self.taken + min(self.taken, _WINDOW)
        curvature, means = self._scales(y)
        shifted = (means - self.means) ** 2 * curvature[self.budget or 0] if len(y) else 0.0
        change = np.abs(np.log((curvature + shifted) / self.curvature)).max(initial=0.0)
        if not (restarting or change > 1.0):
            return False
        self.curvature, self.means, self.length = curvature, means, min(self.length, 1.0)
        return True

    def _smooth(self, y: Array) -> tuple[Array, Array]:
        x = Tilt(self.model, y).x
        x[self.sets.misses] = 0.0
        return x, self.model.levels(x)

    def _scales(self, y: Array) -> tuple[Array, Array]:
        """The diagonal of the Hessian of the centred rows, and the means that centre them."""
        model, own = self.model, self.model.parts[0].columns
        tilt = Tilt(model, y)
        compliance = tilt.compliance(stuck=1e-2)
        compliance[own] += 1e-14 * compliance[own].mean() + TINY
        compliance[self.sets.misses] = tilt.x[self.sets.misses] = 0.0
        curvature, means = model.rows.magnitudes(compliance, power=2), np.zeros(model.m)
        for row, slope in zip(model.limits, model.load_gradients(tilt.x)):
            curvature[row] += (slope * slope + 1e-2 * np.mean(slope * slope)) @ compliance
        if self.budget is not None:
            weights = np.zeros(model.n)
            weights[own] = compliance[own]
            totals = model.rows.times(weights)
            means = totals / totals[self.budget]
            means[model.limits] = 0.0
            # A row that repeats the budget would have no curvature left.
            means[curvature - means * totals <= 1e-12 * curvature] = 0.0
            means[self.budget] = 0.0
            curvature -= means * totals
        return np.where(curvature > 0, curvature, 1.0), means


PROXGRAD = Algorithm("proxgrad", iterate, objection, max_iters=50_000)
