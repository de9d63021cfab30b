"""Damped semismooth Newton steps on the dual. They go on for as long as they contract."""

import math
from collections.abc import Generator, Iterator

import numpy as np

from cvxkl._model.arrays import Array
from cvxkl._model.model import Model
from cvxkl._solvers.linear_system.systems import System
from cvxkl._solvers.newton.direction import Direction, newton_direction
from cvxkl._solvers.newton.dual_point import DualPoint, predicted_weights
from cvxkl._solvers.newton.hessian import Hessian
from cvxkl._solvers.newton.line_search import Line
from cvxkl._solvers.newton.progress import RowSizes
from cvxkl._solvers.newton.settings import CURVED, WITH_SLACKS
from cvxkl._solvers.protocol import Iterate, Start
from cvxkl._solvers.proximal import Proximal
from cvxkl._solvers.scaling import Scales
from cvxkl._solvers.start import cold_start

# Above this error the weights move enough for the rows' sizes to be measured again.
_MOVING = 0.2
# After this many steps the run is not an easy one, and the sizes are measured exactly.
_EASY_STEPS = 10


def newton_steps(model: Model, start: Start | None, tol: float) -> Iterator[Iterate]:
    newton = _Newton(model, start, tol)
    rays: tuple[Array, ...] = ()
    while math.isfinite(error := newton.errors[-1]):
        yield from newton.rows.iterates(newton.point, error, error <= tol, rays)
        if not newton.settings.contracting(newton.errors):
            return
        system, direction = newton.direction()
        whole = yield from newton.whole_step(direction)
        rays = newton.advance(system, direction, whole)
        del system, whole  # On a large model, they would double the next step's memory.
    yield Iterate(newton.point.x, newton.point.y, math.inf)


class _Newton:
    def __init__(self, model: Model, start: Start | None, tol: float) -> None:
        y = cold_start(model) if start is None else model.admissible(start.y)
        proximal = scales = None
        if not all(part.curved(np.zeros(model.m)).all() for part in model.parts):
            scales = Scales(model)
            x = start.x if start else scales.start
            proximal = Proximal.around(model, x, _lasting(model, y), scales)
        self.point = point = DualPoint.at(model, y, proximal)
        if not (scales or model.entropic or point.x[model.parts[0].columns].any()):
            scales = Scales(model)
        self.settings, self.tol = WITH_SLACKS if proximal else CURVED, tol
        self.damping = self.settings.first_damping
        self.hessian = Hessian(model, may_estimate=not (proximal and point.proximals[0]))
        self.rows = RowSizes(model, scales)
        self.rows.measure(point, roughly=True)
        self.errors = [self.rows.error(point)]
        # An array for the weights that nobody holds any more.
        self._spare: Array | None = None

    def direction(self) -> tuple[System, Direction]:
        point, hessian, rows, error = self.point, self.hessian, self.rows, self.errors[-1]
        if len(self.errors) > 3 and (error > 0.5 * self.errors[-2] or error <= self.tol):
            hessian.distrust(error)
        hessian.working.update(point.activity, point.y, rows.diagonal)
        proximals = point.proximal.terms(self.settings.share(error)) if point.proximal else None
        system = hessian.at(point, proximals, error)
        damping = self.damping * min(error, 1.0) * rows.diagonal
        slack = 1e-3 * self.tol * rows.sizes
        return system, newton_direction(system, point, damping, slack, hessian.working.chosen)

    def whole_step(self, direction: Direction) -> Generator[Iterate, None, DualPoint]:
        """On very many weights, the passes over them that the error to come makes needless go."""
        point, errors, tol = self.point, self.errors, self.tol
        if not self.hessian.estimated:
            return point.along(direction, 1.0).on_budget()
        expected = errors[-1] ** 2 / errors[-2] if len(errors) > 1 else 0.0
        spare = self._spare if (released := point.release()) is None else released
        if self.hessian.kept and point.score is None and 0 < expected <= tol < errors[-1]:
            # The check is a pass of its own, so it can stand in for ours.
            y = point.y + direction.y
            yield Iterate(predicted_weights(point.model, y, spare), y, expected, ready=True)
            spare = None
        # Between the last matrix and the last step, nobody needs the weights.
        idle = 30 * tol < expected < (1e-2 if point.scales_freely else 1e-3)
        self._spare = spare if idle else None
        return point.along(direction, 1.0, store=not idle, buffer=spare).on_budget()

    def advance(self, system: System, direction: Direction, new: DualPoint) -> tuple[Array, ...]:
        """Move, and return directions that may prove the model infeasible."""
        old, rows, errors, error = self.point, self.rows, self.errors, self.errors[-1]
        length, reached = 1.0, rows.error(new)
        # A step that halves the least error so far cannot cycle, and needs no search.
        if not reached < 0.5 * min(errors):
            length, new = Line(old, direction, new).search()
            new, reached = new.on_budget(), math.inf
        if max(reached, error) > _MOVING or len(errors) > _EASY_STEPS:
            rows.measure(new, roughly=len(errors) <= _EASY_STEPS)
            reached = rows.error(new)
        errors.append(reached)
        self.hessian.update(system, old, new, errors if length == 1 else [1.0, 1.0])
        damping = self.damping
        self.point, self.damping = new, _adapted(damping, length)
        if 0 < reached < error <= 1 and reached**2 < 0.1 * self.tol * error:
            # One more such step ends the run. Less damping would let redundant multipliers drift.
            self.damping = damping * error / reached
        lags = len(errors) > 4 and reached > max(0.5 * error, self.tol)
        grows = lags and np.abs(new.y) @ rows.sizes > 1.2 * (np.abs(old.y) @ rows.sizes)
        return (new.y, direction.y) if length > 8 or grows else ()


def _lasting(model: Model, y: Array) -> Array:
    """The multipliers whose curvature can be counted on.

    A limit may cease to bind, and its multiplier cannot reach zero while it is the only source of
    a helper's curvature.
    """
    lasting = y.copy()
    lasting[model.nonlinear] = 0.0
    if part := model.entropic:
        lasting[part.entropy.rows] = y[part.entropy.rows]
    return lasting


def _adapted(damping: float, length: float) -> float:
    """As in Levenberg and Marquardt's method: less after a whole step, more after a short one."""
    if length >= 0.8:
        return max(damping / (10.0 * length), 1e-30)
    return min(max(damping, 1e-12) / max(length, 1e-3), 1e3) if length < 0.3 else damping
