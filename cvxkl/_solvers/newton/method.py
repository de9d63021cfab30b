"""Damped semismooth Newton steps on the dual. They go on for as long as they contract."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from cvxkl._model.arrays import EPS, TINY, Array, inner
from cvxkl._model.model import Model
from cvxkl._solvers.newton.direction import newton_direction
from cvxkl._solvers.newton.dual_point import DualPoint, predicted_weights
from cvxkl._solvers.newton.hessian import Hessian
from cvxkl._solvers.newton.line_search import Line
from cvxkl._solvers.newton.proximal import Proximal
from cvxkl._solvers.protocol import Iterate, LazyIterate, Start
from cvxkl._solvers.scaling import Scales
from cvxkl._solvers.start import cold_start


@dataclass
class Settings:
    # The run ends once this many steps have not cut the least error by `contraction`.
    patience: int
    contraction: float
    first_damping: float = 1e-2
    least_proximal_share: float = 1e-7
    proximal_share: float = 1e-2
    search: bool = True


_DUST, _VANISHING = 1e-12, 1e-4
WITH_SLACKS = Settings(10, 0.3, 1.0, proximal_share=3e-3)
COLD, NEAR = Settings(6, 0.3), Settings(2, 0.3, 1e-4, proximal_share=1e-3, search=False)


def newton_steps(model: Model, start: Start | None, tol: float) -> Iterator[Iterate]:
    y = cold_start(model) if start is None else model.admissible(start.y)
    proximal = scales = None
    if not all(part.curved(np.zeros(model.m)).all() for part in model.parts):
        scales = Scales(model)
        proximal = Proximal.around(model, start.x if start else scales.start, y, scales)
    point = DualPoint.at(model, y, proximal)
    if not (scales or model.entropic or point.x[model.parts[0].columns].any()):
        scales = Scales(model)
    return _steps(point, Gauge(model, scales), tol, WITH_SLACKS if proximal else COLD)


def crossover(model: Model, x: Array, y: Array, scales: Scales, tol: float) -> Iterator[Iterate]:
    """Finish from near the optimum, which puts coordinates exactly on their bounds and kinks."""
    point = DualPoint(model, y, model.score(y), Proximal.around(model, x, y, scales))
    return _steps(point, Gauge(model, scales), tol, NEAR)


def _steps(point: DualPoint, gauge: "Gauge", tol: float, settings: Settings) -> Iterator[Iterate]:
    model, damping = point.model, settings.first_damping
    hessian = Hessian(
        model, may_estimate=settings.search and not (point.proximal and point.proximals[0])
    )
    gauge.measure(point, roughly=True)
    errors, spare = [gauge.error(point)], None
    rays: tuple[Array, ...] = ()
    while math.isfinite(error := errors[-1]):
        if error <= tol and (cleaned := gauge.without_dust(point)):
            yield Iterate(*cleaned, error, ready=True)
        yield LazyIterate.of(point.lend, point.y, error, ready=error <= tol, rays=rays)
        if not _contracting(errors, settings):
            return
        if len(errors) > 3 and (error > 0.5 * errors[-2] or error <= tol):
            hessian.distrust(error)
        share = max(settings.proximal_share * min(error, 1.0), settings.least_proximal_share)
        hessian.working.update(point.activity, point.y, gauge.reference)
        system = hessian.at(point, point.proximal and point.proximal.terms(share), error)
        regularisation = damping * min(error, 1.0) * gauge.reference
        direction = newton_direction(
            system, point, regularisation, 1e-3 * tol * gauge.sizes, hessian.working.chosen
        )

        expected = error**2 / errors[-2] if hessian.estimated and len(errors) > 1 else 0.0
        if hessian.estimated and (released := point.release()) is not None:
            spare = released
        if hessian.kept and point.score is None and 0 < expected <= tol < error:
            # The check is a pass of its own, so on many weights it can stand in for ours.
            y = point.y + direction.y
            yield Iterate(predicted_weights(model, y, spare), y, expected, ready=True)
            spare = None
        # Between the last matrix and the last step, nobody needs the weights.
        idle = 30 * tol < expected < (1e-2 if point.scales_freely else 1e-3)
        trial = point.along(direction, 1.0, store=not idle, buffer=spare).on_budget()
        spare, length = spare if idle else None, 1.0
        # A step that halves the least error so far cannot cycle, and needs no search.
        if not (reached := gauge.error(trial)) < 0.5 * min(errors):
            if settings.search:
                length, trial = Line(point, direction, trial).search()
                trial = trial.on_budget()
            reached = math.inf
        if reached > 0.2 or error > 0.2 or len(errors) > 10:
            gauge.measure(trial, roughly=len(errors) <= 10)
            reached = gauge.error(trial)
        errors.append(reached)
        hessian.update(system, point, trial, errors if length == 1 else [1.0, 1.0])
        damping = _adapted(damping, length)
        lags = len(errors) > 4 and reached > max(0.5 * error, tol)
        grown = np.abs(trial.y) @ gauge.sizes > 1.2 * (np.abs(point.y) @ gauge.sizes)
        rays = (trial.y, direction.y) if length > 8 or (lags and grown) else ()
        point = trial
    yield Iterate(point.x, point.y, math.inf)


def _contracting(errors: list[float], settings: Settings) -> bool:
    earlier = errors[: -settings.patience]
    if earlier and min(earlier) < EPS:
        return False
    return not earlier or min(errors[-settings.patience :]) < settings.contraction * min(earlier)


def _adapted(damping: float, length: float) -> float:
    """As in Levenberg and Marquardt's method: less after a whole step, more after a short one."""
    if length >= 0.8:
        return max(damping / (10.0 * length), 1e-30)
    return min(max(damping, 1e-12) / max(length, 1e-3), 1e3) if length < 0.3 else damping


class Gauge:
    """The rows' sizes at a recent point, and a diagonal of the Hessian's order to damp with."""

    def __init__(self, model: Model, scales: Scales | None) -> None:
        self._model, self._scales = model, scales

    def measure(self, point: DualPoint, roughly: bool) -> None:
        model, scales = self._model, self._scales
        self.sizes = model.row_sizes(point.x, point.activity, estimate=roughly)
        if scales:
            # A row whose coordinates all vanish has no size of its own to converge against.
            at_zero = (model.high == 0) | (model.low == 0)
            self.sizes = np.maximum(self.sizes, _VANISHING * scales.activity * at_zero)
            self.reference = scales.activity / np.maximum(scales.y, np.abs(point.y))
        else:
            part, mass = model.parts[0], 0.0
            for term in part.smooth:
                u = term.distance(x := point.x[part.columns])
                if not (model.entropic and term is model.entropic.entropy):
                    size = u if term.edged or model.entropic else np.abs(u) + np.abs(x)
                    u = term.step_curvature(u, size) * size * size
                mass += inner(term.weight(point.y), u)
            self.reference = self.sizes**2 / max(mass, TINY)

    def without_dust(self, point: DualPoint) -> tuple[Array, Array] | None:
        """Steps take a slack or a multiplier ever closer to zero, but not to it."""
        model, scales, x, y = self._model, self._scales, point.x, point.y
        if not scales:
            return None
        dust = (np.abs(x) < _DUST * scales.x) & (model.lower <= 0) & (model.upper >= 0)
        if model.entropic:
            dust[model.entropic.columns] = False
        if x[dust].any():
            # It may yet be a real part of a small row that does not vanish.
            lasting = model.equality & (model.high != 0)
            reach = model.reach(model.row_sizes(x, point.activity) * lasting)
            dust &= (reach == 0) | (np.abs(x) < _DUST * reach)
        idle = np.abs(y) < _DUST * scales.y
        changes = x[dust].any() or y[idle].any()
        return (np.where(dust, 0.0, x), np.where(idle, 0.0, y)) if changes else None

    def error(self, point: DualPoint) -> float:
        residual = np.abs(self._model.residual(point.activity, point.y))
        worst = float((residual / self.sizes).max(initial=0.0))
        return max(worst, point.proximal.error(point.x)) if point.proximal else worst
