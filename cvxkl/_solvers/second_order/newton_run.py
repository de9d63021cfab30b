"""One run of damped semismooth Newton steps on the dual, from one start."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from cvxkl._model.arrays import TINY, Array, inner, least
from cvxkl._model.model import EMPTY_ROW, Model
from cvxkl._model.parts import ProximalTerm
from cvxkl._solvers.protocol import Iterate, LazyIterate, Start
from cvxkl._solvers.second_order import estimates, systems
from cvxkl._solvers.second_order.anchoring import Anchoring, flat, temper
from cvxkl._solvers.second_order.direction import newton_direction
from cvxkl._solvers.second_order.dual_point import DualPoint, scales_freely, weights
from cvxkl._solvers.second_order.line_search import Line
from cvxkl._solvers.second_order.linearisation import Linearisation
from cvxkl._solvers.second_order.working_rows import narrowed, working_rows
from cvxkl._solvers.start import cold_start

_LENIENT_STEPS = 10
_STALL_STEPS = 150
_FIRST_DAMPING = 1e-2
# Above this residual a step is inexact anyway, so a sampled matrix will do.
_FAR, _SAMPLE_FROM = 0.04, 30_000


class NewtonRun:
    def __init__(self, model: Model, tol: float, start: Start | None) -> None:
        assert model.entropic is not None
        self.model, self.tol, self.part = model, tol, model.entropic
        self.damping, self.taken, self.largest = _FIRST_DAMPING, 0, 0.0
        self.system: Any = None
        self.reuse = False
        self.working: Array | None = None
        self.spare: Array | None = None
        self.scalable = scales_freely(model)
        self._begin(start)
        self.estimating = self.proximals[0] is None and estimates.worth_estimating(model)
        self.sampling = self.estimating and model.n >= _SAMPLE_FROM

    def _begin(self, start: Start | None) -> None:
        model, part = self.model, self.part
        if start is None:
            proximal = temper(model, part)
            y = cold_start(model, proximal)
        else:
            proximal = None if least(part.entropy.cost) > 0 else temper(model, part)
            y = model.admissible(start.y)
        self.anchoring = anchoring = Anchoring(model, proximal)
        self.proximals = anchoring.proximals
        if start and proximal:
            logs = part.entropy.log(part.entropy.distance(start.x[part.columns]))
            self.proximals[0] = ProximalTerm(proximal.weight, np.maximum(logs, logs.max() - 20))
        if any(flat(other).any() for other in model.parts[1:]):
            own = part.minimise_lagrangian(model.score(y)[part.columns], y, self.proximals[0])
            inverse_curvature = np.zeros(model.n)
            inverse_curvature[part.columns] = part.inverse_curvature(own, y, self.proximals[0])[0]
            anchoring.hold_flat_parts(start.x if start else np.zeros(model.n), inverse_curvature)
        piecewise = proximal is None and len(model.pieces) > 1
        score, buffer = (None, np.empty(model.n)) if piecewise else (model.score(y), None)
        point = DualPoint(model, y, score, self.proximals, buffer)
        self.residual = self.least_residual = math.inf
        self._move(point)

    def _move(self, point: DualPoint, residual: float | None = None) -> None:
        self.point = point
        if self.residual > (1e-2 if residual is None else 0.2) or self.taken > _LENIENT_STEPS:
            self._measure()
            residual = None
        self.residual = self._error(point.activity, point.y) if residual is None else residual
        self.least_residual = min(self.least_residual, self.residual)

    def _error(self, activity: Array, y: Array) -> float:
        return float((np.abs(self.model.residual(activity, y)) / self.sizes).max(initial=0.0))

    def _measure(self) -> None:
        """The rows' sizes, and from them a diagonal of the Hessian's order to damp with."""
        part, point = self.part, self.point
        exact = self.taken > _LENIENT_STEPS
        self.sizes = self.model.row_sizes(point.x, point.activity, exact=exact, estimate=True)
        proximal = self.proximals[0]
        entropy_weight = part.entropy.weight(point.y) + (proximal.weight if proximal else 0.0)
        energy = inner(entropy_weight, part.entropy.distance(point.x[part.columns]))
        self.reference = self.sizes**2 / max(energy, TINY)
        if np.count_nonzero(empty := self.sizes == EMPTY_ROW):
            # No multiplier moves an empty row, so one that is close enough must not chase it.
            close = np.abs(self.model.residual(point.activity, point.y)) <= self.tol * EMPTY_ROW
            self.reference[empty & close] = 1e100

    def steps(self) -> Iterator[Iterate]:
        rays: tuple[Array, ...] = ()
        best, since_best, previous = math.inf, 0, math.inf
        while since_best < _STALL_STEPS:
            anchored, pull = self.anchoring.active, None
            ready = self.residual <= self.tol
            if anchored and self.residual <= max(self.tol, 1e-2 * 0.1**self.anchoring.stage, 1e-6):
                pull, drift = self.anchoring.pull(self.point.x)
                ready = ready and drift <= self.tol
                if drift <= 0.1 * self.tol and not ready:
                    pull = None
            elif anchored:
                ready = False
            yield LazyIterate.of(
                self.point.lend, self.point.y, self.residual, ready=ready, rays=rays
            )
            if not math.isfinite(self.residual):
                return

            if pull is not None:
                self._next_stage(pull)
                best, since_best, previous, rays = math.inf, 0, math.inf, ()
                if self.anchoring.exhausted:
                    return
                continue
            expected = self.residual**2 / previous if self.estimating else 0.0
            lagging, previous = self.residual > 0.5 * previous, self.residual
            d, lin = self._direction(fresh=lagging or ready)
            if (lagging or ready) and self.residual < 1e-3 and lin is not None:
                yield self._linear_finish(lin, d)
            if self.reuse and self.point.score is None and 0 < expected <= self.tol < self.residual:
                # The check is a pass of its own, so on many names it can stand in for ours.
                y = self.point.y + d
                yield Iterate(
                    self._on_budget(weights(self.model, y, self.proximals, self._buffer())),
                    y,
                    expected,
                    ready=True,
                )
            # Between the last matrix and the last step, nobody needs the weights.
            idle = 30 * self.tol < expected < (1e-2 if self.scalable else 1e-3)
            length = self._advance(d, keep=not idle)
            if length == 0 and self.damping >= 1e3:
                yield Iterate(
                    self.point.lend(), self.point.y, self.residual, rays=(self.point.y, d)
                )
                return
            lagged = self.taken > 3 and self.residual > 0.5 * previous
            suspicious = length > 8 or (lagged and self._growing())
            rays = (self.point.y, d) if suspicious and self.residual > self.tol else ()
            best, since_best = (
                (self.residual, 0) if self.residual < 0.9 * best else (best, since_best + 1)
            )

    def _growing(self) -> bool:
        """Whether the multipliers have outgrown their record, as on an infeasible model."""
        size, record = float(np.abs(self.point.y) @ self.sizes), self.largest
        self.largest = max(size, record)
        return size > 1.2 * record or self.taken % 8 == 0

    def _direction(self, fresh: bool) -> tuple[Array, Linearisation | None]:
        lin, point = None, self.point
        # A step that lags calls for a better matrix: from every name, and then in full precision.
        if fresh and self.taken > 2:
            self.estimating &= self.residual > _FAR and self.taken <= _LENIENT_STEPS
            self.sampling = False
        if fresh or not self.reuse:
            if self.sampling and self.residual > _FAR:
                self.system = estimates.sampled(self.model, point.x, point.y, self.proximals)
                self.working = None
            else:
                lin = Linearisation(self.model, point.x, point.y, self.proximals)
                self._build(lin)
            if self.estimating:
                self.spare = point.release()
        return self._solve(point.activity), None if self.estimating else lin

    def _build(self, lin: Linearisation) -> None:
        if self.estimating:
            self.system, self.working = estimates.single_precision(lin), None
            return
        self.working = working_rows(self.model, self.point.activity, self.point.y)
        lin = lin if self.working is None else narrowed(lin, self.working)
        self.system, self.system_model = systems.build(lin), lin.model

    def _solve(self, activity: Array) -> Array:
        damping = self.damping * min(self.residual, 1.0) * self.reference
        slack, y, rows = 1e-3 * self.tol * self.sizes, self.point.y, self.working
        if rows is None:
            self.system.damp(damping)
            return newton_direction(self.model, self.system, activity, y, slack)
        self.system.damp(damping[rows])
        d = np.zeros(self.model.m)
        d[rows] = newton_direction(
            self.system_model, self.system, activity[rows], y[rows], slack[rows]
        )
        return d

    def _advance(self, d: Array, keep: bool) -> float:
        """Search along `d`, and adapt the damping to the length that was needed."""
        self.taken += 1
        origin, residual = self.point, self.residual
        if self.taken > _LENIENT_STEPS:
            self._carry_score()
        buffer = self._buffer() if keep and origin.score is None else None
        length, point = 1.0, self._rescaled(origin.shifted(origin.y + d, d, buffer))
        # A step that halves the least residual so far cannot cycle, and needs no search.
        reached = self._error(point.activity, point.y)
        if reached < 0.5 * self.least_residual:
            self._move(point, reached)
        else:
            line = Line(origin, d, None if self.scalable else point)
            window = (0.6, 0.3) if self.taken <= _LENIENT_STEPS else (0.02, 0.2)
            length, point = line.search(*window) if line.slope > 0 else (0.0, origin)
            self._move(self._rescaled(point) if length else point)
        if length >= 0.8:
            self.damping = max(self.damping / (10.0 * length), 1e-30)
        elif length < 0.3:
            self.damping = min(max(self.damping, 1e-12) / max(length, 1e-3), 1e3)
        # Close to the optimum the Hessian barely moves, and on many names it is the main cost.
        close = residual < 1e-3 and self.residual < 0.3 * residual
        close |= self.estimating and residual < _FAR and self.residual < 0.03 * residual
        whole = self.working is None and isinstance(self.system, systems.DenseSystem)
        self.reuse = close and length == 1 and whole
        if self.reuse and self.residual > self.tol:
            self.system.learn(point.y - origin.y, origin.activity - point.activity)
        return length

    def _buffer(self) -> Array:
        spare, self.spare = self.spare, None
        return np.empty(self.model.n) if spare is None else spare

    def _rescaled(self, point: DualPoint) -> DualPoint:
        if self.scalable and self.proximals[0] is None:
            point.meet_budget()
        return point

    def _on_budget(self, x: Array) -> Array:
        if self.scalable and self.model.budget:
            index, value = self.model.budget
            x *= self.model.high[index] / (value * x.sum())
        return x

    def _carry_score(self) -> None:
        if self.point.score is None:
            self.point.score = self.model.score(self.point.y)

    def _next_stage(self, pull: Array) -> None:
        """Weaken the anchors, and predict the multipliers that make up for their lost pull."""
        model, point = self.model, self.point
        self.anchoring.advance(point.x, point.y)
        lin = Linearisation(model, point.x, point.y, self.proximals)
        self._build(lin)
        self.reuse = False
        self.damping = min(max(self.damping, 1e-6), _FIRST_DAMPING)
        self.residual = max(self.residual, 1e-4)
        d = self._solve(point.activity + lin.forward(lin.inverse_hessian_times(pull)))
        self.residual = self.least_residual = math.inf
        self._move(DualPoint(model, point.y, point.score, self.proximals))
        line = Line(self.point, d)
        if line.slope > 0:
            self._move(line.search(0.3, 0.3)[1])

    def _linear_finish(self, lin: Linearisation, d: Array) -> Iterate:
        """Take the step in `x` to first order, which no rounding in the scores can disturb.

        Under a weak entropy or anchor, the last digit of a score moves `x` by more than `tol`.
        """
        model, point = self.model, self.point
        x = np.clip(point.x - lin.inverse_hessian_times(lin.backward(d)), model.lower, model.upper)
        ready = self._error(model.activity(x), point.y + d) <= self.tol
        if ready and self.anchoring.active:
            ready = self.anchoring.pull(x)[1] <= self.tol
        return Iterate(x, point.y + d, self.residual, ready)
