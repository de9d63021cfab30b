"""The loop: tilt, accept or shrink, and stop at a stationary point. It always minimises."""

import math
from dataclasses import dataclass, replace
from enum import Enum

import numpy as np

from cvxkl._expressions.gradient import Differentiated
from cvxkl._model.arrays import EPS, TINY, Array
from cvxkl._solvers.driver import StoppingCriteria
from cvxkl._trust_region.guardrails import Guardrails, Judged, ProximalStep
from cvxkl._trust_region.start import entry, probe_direction, zero_error
from cvxkl._trust_region.step import TrustRegionStep
from cvxkl._trust_region.step_size import Trial, divergence, search_step_size
from cvxkl.mirror._steps import barzilai_borwein

# No weight falls below this share of the mass, since no later step could move it off zero.
_FLOOR = 1e-18
# A step that gains less than this share of its prediction shrinks the radius of the next.
_POOR = 0.25
# Values resolve a first-order error only down to about the square root of their precision.
_RESOLVABLE = 1e-4


class Reason(Enum):
    STATIONARY = "reached a stationary point"
    ROUNDING = "reached a stationary point, as nearly as rounding in the objective can show"
    STALLED = "stalled: no step improves the objective, which may have a kink or a pole here"
    MAX_ITERS = "reached max_iters before a stationary point; raise it, or the radius"


@dataclass(frozen=True)
class TiltedPoint:
    """A tilt, with the objective and its gradient there."""

    tilt: ProximalStep
    value: float
    # The gradient's mean under the weights, and what is left of it.
    mean: float
    centred: Array

    @property
    def weights(self) -> Array:
        return self.tilt.weights


@dataclass(frozen=True)
class Termination:
    reason: Reason
    judged: Judged


class Descent:
    def __init__(
        self,
        objective: Differentiated,
        guardrails: Guardrails,
        radius: float,
        stopping: StoppingCriteria,
    ) -> None:
        self.guardrails, self.radius, self.stopping = guardrails, radius, stopping
        self.objective, start = objective, guardrails.start
        self._floor = np.minimum(start, _FLOOR * guardrails.mass)
        first = self._evaluate(replace(guardrails.origin, weights=start))
        if first is None:
            raise self._undefined_at(start)
        self.point: TiltedPoint = first
        self.taken, self._longest, self._near = 0, math.inf, first.tilt

    def _evaluate(self, tilt: ProximalStep) -> TiltedPoint | None:
        """None outside the objective's domain."""
        value, gradient = self.objective(tilt.weights)
        gradient, held = self.guardrails.sense * gradient, tilt.weights > 0
        if not (math.isfinite(value) and np.isfinite(gradient[held]).all()):
            return None
        mean = float(tilt.weights[held] @ gradient[held]) / self.guardrails.mass
        # An entropy is infinitely steep at zero; any steep slope makes the same case for mass.
        steep = 10 * (np.abs(gradient[held]).max() or 1.0)
        centred = np.nan_to_num(gradient - mean, nan=0.0, posinf=steep, neginf=-steep)
        return TiltedPoint(tilt, self.guardrails.sense * value, mean, centred)

    def _undefined_at(self, start: Array) -> ValueError:
        value, gradient = self.objective(start)
        singular, shape = ~np.isfinite(gradient), self.guardrails.shape
        lifted = np.where(start > 0, start, 1e-3 * start[start > 0].min())
        if self._evaluate(replace(self.guardrails.origin, weights=lifted)):
            return zero_error(int(np.argmax((start == 0) * (1 + singular))), shape, "the objective")
        what = f"value is {value}"
        if math.isfinite(value):
            what = f"gradient is not finite at {entry(int(singular.argmax()), shape)}"
        return ValueError(
            f"At the start, the objective's {what}. Look for NaN in its data, and start where it "
            "is finite and differentiable."
        )

    def advance(self) -> TrustRegionStep | Termination:
        """Take one step, or end the run. An interruption leaves the state as it was."""
        point, longest, scale = self.point, self._longest, self._scale(self.point)
        judged = self.guardrails.judge(point.tilt.x, point.centred, point.tilt.prices, scale)
        if judged.error <= self.stopping.tol or self.taken == self.stopping.max_iters:
            return self._end(point, scale, judged, Reason.MAX_ITERS)
        found, rejections = self._search(point, longest, scale)
        if found is None and longest < math.inf:
            # Only a long step lets a weight that has all but vanished make a difference.
            found, more = self._search(point, math.inf, scale)
            rejections += more
        if found is None:
            return self._end(point, scale, judged, Reason.STALLED)
        following, kl = found
        move, size = following.weights - point.weights, following.tilt.step_size
        predicted, actual = -float(point.centred @ move), point.value - following.value
        if rejections or longest < math.inf or actual < _POOR * predicted:
            length = kl + divergence(point.weights, following.weights)
            change = following.centred - point.centred
            longest = barzilai_borwein(length, float(move @ change), size)
        curvature = self._second_derivative(point, move)
        second_order = None if curvature is None else predicted - curvature / 2
        x = following.weights.reshape(self.guardrails.shape).copy()
        value = self.guardrails.sense * following.value
        self.point, self.taken, self._longest = following, self.taken + 1, longest
        return TrustRegionStep(x, value, kl, size, predicted, second_order, actual, rejections)

    def _gradient_change(self, point: TiltedPoint, move: Array) -> Array:
        gradient = self.guardrails.sense * self.objective(point.weights + move)[1]
        return np.where(point.weights > 0, gradient - point.centred - point.mean, 0.0)

    def _second_derivative(self, point: TiltedPoint, move: Array) -> float | None:
        """`move @ Hessian @ move`, from two differences of the gradient; None if they disagree."""
        relative = np.max(np.abs(move) / point.weights, where=point.weights > 0, initial=TINY)
        spacing = min(max(1e-4 / float(relative), 1e-7), 1.0)
        far, near = (
            float(move @ self._gradient_change(point, h * move)) / h for h in (spacing, spacing / 2)
        )
        rounding = 1e3 * EPS / spacing * float(np.abs(move) @ np.abs(point.centred + point.mean))
        # Richardson's extrapolation cancels the third derivative.
        return 2 * near - far if abs(far - near) <= 1e-2 * abs(far) + rounding else None

    def _search(
        self, point: TiltedPoint, longest: float, scale: float
    ) -> tuple[tuple[TiltedPoint, float] | None, int]:
        """The first acceptable tilt under a shrinking radius with its KL, and how many failed."""
        weights, mass = point.weights, self.guardrails.mass
        spread = math.sqrt(float(weights @ (point.centred / scale) ** 2)) * scale
        most = min(longest, 1e10 * mass / scale)
        size = point.tilt.step_size or math.sqrt(2 * self.radius) / max(spread, TINY)
        size = min(size, 1e3 * mass / scale) if longest == math.inf else longest
        # The margin keeps the step within the radius however its KL is summed.
        radius = self.radius - min(1e-10 * self.radius + 1e-12 * mass, 1e-4 * self.radius)
        least_kl = radius * (1 - 1e-8)
        for rejections in range(60):
            trial = search_step_size(
                lambda size: self._trial(point, size), size, most, least_kl, radius
            )
            if trial is None:
                break
            predicted = float(point.centred @ (weights - trial.tilt.weights))
            following = self._evaluate(trial.tilt)
            actual = point.value - following.value if following else -math.inf
            if following and actual > 0 and predicted > 0:
                return (following, trial.kl), rejections
            if predicted <= EPS * (abs(point.value) + EPS * scale) or trial.kl <= 0:
                break
            # To the lowest point of the parabola through what is known.
            share = min(max(predicted / (predicted - actual) / 2, 0.1), 0.5)
            radius, most = trial.kl * share**2, trial.tilt.step_size
            size, least_kl = most * share, radius / 3
        return None, rejections + 1

    def _trial(self, point: TiltedPoint, size: float) -> Trial | None:
        tilt = self.guardrails.tilt(point.weights, point.centred, size, self._near)
        if tilt is None:
            return None
        self._near = tilt = replace(tilt, weights=np.maximum(tilt.weights, self._floor))
        return Trial(tilt, divergence(tilt.weights, point.weights))

    def _scale(self, point: TiltedPoint) -> float:
        """What the objective changes by when the mass moves: by its slope, and by its curvature.

        Unlike the value, this ignores a constant. Unlike the slope, it is not 0 at a minimum.
        """
        weights = point.weights
        scale = float(weights @ np.abs(point.centred + point.mean))
        change = self._gradient_change(point, 1e-2 * weights * probe_direction(len(weights)))
        curvature = 1e2 * float(weights @ np.abs(change))
        return scale + (curvature if math.isfinite(curvature) else 0.0) or 1.0

    def _end(
        self, point: TiltedPoint, scale: float, judged: Judged, failure: Reason
    ) -> Termination:
        """Name the ending. `failure` is the reason to give if the point is not stationary."""
        tol, zeros = self.stopping.tol, self.guardrails.start == 0
        if failure is Reason.STALLED and judged.error > tol:
            judged = min(judged, self._repriced(point, scale, True)[0])
        noise = math.sqrt(EPS * abs(point.value) / scale)
        resolvable = max(_RESOLVABLE, min(30 * noise, 1e-2)) if failure is Reason.STALLED else 0.0
        if judged.error > max(tol, resolvable):
            return Termination(failure, judged)
        if zeros.any():
            opened, weights = self._repriced(point, scale, False, judged.prices)
            if opened.error > 100 * max(tol, judged.error):
                needed = int(np.argmax(np.where(zeros, weights, -np.inf)))
                raise zero_error(needed, self.guardrails.shape, "the optimum")
            judged = opened
        reason = Reason.STATIONARY if judged.error <= tol else Reason.ROUNDING
        return Termination(reason, judged)

    def _repriced(
        self, point: TiltedPoint, scale: float, keep_zeros: bool, prices: Array | None = None
    ) -> tuple[Judged, Array]:
        """Judge by the prices of ever longer tilts with all weights in play; also give the last.

        Steps leave a guardrail's price undetermined once the weights under it have vanished.
        """
        guardrails, x = self.guardrails, point.tilt.x
        prices = point.tilt.prices if prices is None else prices
        best, tilt = guardrails.judge(x, point.centred, prices, scale, keep_zeros), point.tilt
        prior = point.weights + 1e-3 * guardrails.mass / len(point.weights)
        for size in np.geomspace(1e1, 1e9, 5) * guardrails.mass / scale:
            if best.error <= self.stopping.tol:
                break
            tilt = guardrails.tilt(prior, point.centred, size, tilt, keep_zeros) or tilt
            again = guardrails.judge(x, point.centred, tilt.prices, scale, keep_zeros)
            best = min(best, again)
        return best, tilt.weights
