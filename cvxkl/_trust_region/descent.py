"""The loop: tilt, accept or shrink, and stop at a stationary point. It always minimises."""

import math
from collections.abc import Generator
from dataclasses import dataclass, replace
from enum import Enum

import numpy as np

from cvxkl._expressions.gradient import Differentiated
from cvxkl._model.arrays import EPS, TINY, Array
from cvxkl._model.check import Verdict
from cvxkl._solvers.driver import StoppingCriteria
from cvxkl._trust_region.guardrails import Guardrails, Judged, Tilt
from cvxkl._trust_region.reach import Trial, divergence, reach
from cvxkl._trust_region.start import entry, ripple, zero_error
from cvxkl._trust_region.step import Step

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
    LIMIT = "reached max_iters before a stationary point; raise it, or the radius"


@dataclass(frozen=True)
class Point:
    tilt: Tilt
    value: float
    # The gradient's mean under the weights, and what is left of it.
    mean: float
    centred: Array

    @property
    def weights(self) -> Array:
        return self.tilt.weights


@dataclass(frozen=True)
class Ending:
    reason: Reason
    point: Point
    verdict: Verdict
    multipliers: Array


class Descent:
    def __init__(
        self,
        objective: Differentiated,
        guardrails: Guardrails,
        radius: float,
        limits: StoppingCriteria,
    ) -> None:
        self.guardrails, self.radius, self.limits = guardrails, radius, limits
        self.objective, start = objective, guardrails.start
        self._floor = np.minimum(start, _FLOOR * guardrails.mass)
        first = self._evaluate(replace(guardrails.origin, weights=start))
        if first is None:
            raise self._undefined_at(start)
        self.first: Point = first
        self._near = first.tilt

    def _evaluate(self, tilt: Tilt) -> Point | None:
        """None outside the objective's domain."""
        value, gradient = self.objective(tilt.weights)
        gradient, held = self.guardrails.sense * gradient, tilt.weights > 0
        if not (math.isfinite(value) and np.isfinite(gradient[held]).all()):
            return None
        mean = float(tilt.weights[held] @ gradient[held]) / self.guardrails.mass
        # An entropy is infinitely steep at zero; any steep slope makes the same case for mass.
        steep = 10 * (np.abs(gradient[held]).max() or 1.0)
        centred = np.nan_to_num(gradient - mean, nan=0.0, posinf=steep, neginf=-steep)
        return Point(tilt, self.guardrails.sense * value, mean, centred)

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

    def steps(self) -> Generator[Step, None, Ending]:
        point, taken, longest = self.first, 0, math.inf
        while True:
            scale = self._scale(point)
            judged = self.guardrails.judge(point.tilt.x, point.centred, point.tilt.prices, scale)
            if judged.error <= self.limits.tol or taken == self.limits.max_iters:
                return self._end(point, scale, judged, Reason.LIMIT)
            found, rejections = self._search(point, longest, scale)
            if found is None and longest < math.inf:
                # Only a long step lets a weight that has all but vanished make a difference.
                found, more = self._search(point, math.inf, scale)
                rejections += more
            if found is None:
                return self._end(point, scale, judged, Reason.STALLED)
            following, kl = found
            predicted = float(point.centred @ (point.weights - following.weights))
            actual, size = point.value - following.value, following.tilt.step_size
            if rejections or longest < math.inf or actual < _POOR * predicted:
                longest = _spectral_step(point, following)
            x = following.weights.reshape(self.guardrails.shape).copy()
            yield Step(
                x, self.guardrails.sense * following.value, kl, size, predicted, actual, rejections
            )
            point, taken = following, taken + 1

    def _search(
        self, point: Point, longest: float, scale: float
    ) -> tuple[tuple[Point, float] | None, int]:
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
            trial = reach(lambda size: self._trial(point, size), size, most, least_kl, radius)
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

    def _trial(self, point: Point, size: float) -> Trial | None:
        tilt = self.guardrails.tilt(point.weights, point.centred, size, self._near)
        if tilt is None:
            return None
        self._near = tilt = replace(tilt, weights=np.maximum(tilt.weights, self._floor))
        return Trial(tilt, divergence(tilt.weights, point.weights))

    def _scale(self, point: Point) -> float:
        """What the objective changes by when the mass moves: by its slope, and by its curvature.

        Unlike the value, this ignores a constant. Unlike the slope, it is not 0 at a minimum.
        """
        weights = point.weights
        scale = float(weights @ np.abs(point.centred + point.mean))
        nudged = weights * (1 + 1e-2 * ripple(len(weights)))
        turn = self.guardrails.sense * self.objective(nudged)[1] - point.centred - point.mean
        curvature = 1e2 * float(np.sum(weights * np.abs(turn), where=weights > 0))
        return scale + (curvature if math.isfinite(curvature) else 0.0) or 1.0

    def _end(self, point: Point, scale: float, judged: Judged, failure: Reason) -> Ending:
        """Name the ending. `failure` is the reason to give if the point is not stationary."""
        tol, zeros = self.limits.tol, self.guardrails.start == 0
        if failure is Reason.STALLED and judged.error > tol:
            judged = min(judged, self._repriced(point, scale, True)[0])
        noise = math.sqrt(EPS * abs(point.value) / scale)
        resolvable = max(_RESOLVABLE, min(30 * noise, 1e-2)) if failure is Reason.STALLED else 0.0
        if judged.error > max(tol, resolvable):
            return self._ending(failure, point, judged)
        if zeros.any():
            opened, weights = self._repriced(point, scale, False, judged.prices)
            if opened.error > 100 * max(tol, judged.error):
                needed = int(np.argmax(np.where(zeros, weights, -np.inf)))
                raise zero_error(needed, self.guardrails.shape, "the optimum")
            judged = opened
        reason = Reason.STATIONARY if judged.error <= tol else Reason.ROUNDING
        return self._ending(reason, point, judged)

    def _repriced(
        self, point: Point, scale: float, keep_zeros: bool, prices: Array | None = None
    ) -> tuple[Judged, Array]:
        """Judge by the prices of ever longer tilts with all weights in play; also give the last.

        Steps leave a guardrail's price undetermined once the weights under it have vanished.
        """
        rails, x = self.guardrails, point.tilt.x
        prices = point.tilt.prices if prices is None else prices
        best, tilt = rails.judge(x, point.centred, prices, scale, keep_zeros), point.tilt
        prior = point.weights + 1e-3 * rails.mass / len(point.weights)
        for size in np.geomspace(1e1, 1e9, 5) * rails.mass / scale:
            if best.error <= self.limits.tol:
                break
            tilt = rails.tilt(prior, point.centred, size, tilt, keep_zeros) or tilt
            again = rails.judge(x, point.centred, tilt.prices, scale, keep_zeros)
            best = min(best, again)
        return best, tilt.weights

    def _ending(self, reason: Reason, point: Point, judged: Judged) -> Ending:
        return Ending(
            reason, point, judged.verdict, self.guardrails.multipliers(judged.prices, point.mean)
        )


def _spectral_step(old: Point, new: Point) -> float:
    """The inverse of the curvature along the last move, in the KL metric (Barzilai and Borwein)."""
    move, turn = new.weights - old.weights, new.centred - old.centred
    curvature, size = float(move @ turn), new.tilt.step_size
    if not curvature > 0:
        return 10 * size
    length = divergence(new.weights, old.weights) + divergence(old.weights, new.weights)
    return min(length / curvature, 1e3 * size)
