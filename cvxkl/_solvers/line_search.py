"""A line search on the dual that uses slopes alone.

Values of the dual cancel badly near the optimum, and its slope along a line needs no product
with the rows.
"""

import math
from dataclasses import dataclass

import numpy as np

from cvxkl._model.arrays import Array
from cvxkl._model.model import Anchors, Model

_TRIALS = 60


@dataclass
class Point:
    y: Array
    # Carried along rather than recomputed, so that its rounding acts as a fixed, tiny change of
    # the costs instead of as fresh noise in every step.
    score: Array
    x: Array
    loads: Array

    @classmethod
    def at(cls, model: Model, y: Array, score: Array, anchors: Anchors | None) -> "Point":
        x = model.respond(score, y, anchors)
        return cls(y, score, x, model.loads(x))


class Line:
    """The dual along `y + t * d`."""

    def __init__(
        self, model: Model, anchors: Anchors | None, origin: Point, levels: Array, d: Array
    ) -> None:
        self.model, self.anchors, self.origin, self.d = model, anchors, origin, d
        self.d_score = model.rows.transposed_times(-d)
        self.rise = levels - origin.loads
        self.longest = math.inf
        self.bounds = self._bounds(np.where(origin.y == 0, d, origin.y))
        self.slope = float(d @ (levels - self.bounds))
        self._base = float(self.d_score @ origin.x)
        self._turning = (origin.y * d < 0) & ~model.equality
        self._turns = bool(self._turning.any())
        if self._turns:
            self._zeros = np.where(self._turning, -origin.y / d, math.inf)
            self.longest = float(self._zeros.min(where=self._zeros >= 1, initial=math.inf))

    def _bounds(self, side: Array) -> Array:
        return np.where(self.d == 0, 0.0, np.where(side > 0, self.model.high, self.model.low))

    def visit(self, t: float) -> tuple[Point, float]:
        """The point at `t`, and the slope on arriving there."""
        origin, d = self.origin, self.d
        y, slope = origin.y + t * d, self.slope
        if self._turns:
            y[self._zeros == t] = 0.0
            if (passed := self._zeros < t).any():
                slope -= float(d[passed] @ (self._bounds(d) - self.bounds)[passed])
        score = origin.score + (self.d_score if t == 1 else t * self.d_score)
        point = Point.at(self.model, y, score, self.anchors)
        slope += self._base - float(self.d_score @ point.x)
        if len(self.model.limits):
            slope += float(d @ (point.loads - origin.loads))
        return point, slope if math.isfinite(slope) else -math.inf

    def search(self, overshoot: float, undershoot: float) -> tuple[float, Point]:
        """Find a step whose slope, relative to the first, lies in `[-overshoot, undershoot]`."""
        short, short_ratio, best = 0.0, 1.0, self.origin
        long, long_ratio, t = math.inf, -math.inf, 1.0
        for trial in range(_TRIALS):
            point, slope = self.visit(t)
            ratio = slope / self.slope
            if -overshoot <= ratio <= undershoot:
                return t, point
            if ratio > 0:
                # A slope that has stopped falling is a ray; going further teaches nothing.
                endless = t >= 1e3 and ratio > 0.999 * short_ratio and long == math.inf
                short, short_ratio, best = t, ratio, point
                if endless or t >= self.longest:
                    break
            else:
                long, long_ratio = t, ratio
            if long == math.inf:
                t = min(t * (2.0 if ratio < 0.6 else 8.0), self.longest)
            elif long - short <= 1e-9 * long:
                break
            else:
                t = _between(short, short_ratio, long, long_ratio, trial)
        return short, best


def _between(short: float, short_ratio: float, long: float, long_ratio: float, trial: int) -> float:
    """The next trial inside a bracket: a secant, alternating with bisection when that lags."""
    if short == 0 and trial >= 2:
        return long * 10.0 ** -min(trial - 1, 8)
    if short > 0 and long > 20 * short:
        return math.sqrt(short * long)
    if trial >= 3 and trial % 2:
        return 0.5 * (short + long)
    # A steep fall is an exponential one, which is nearly linear after a logarithm.
    fall = (
        math.log1p(min(-long_ratio / short_ratio, 1e12) * 1.7) if long_ratio < -short_ratio else 0
    )
    share = 1 / (1 + fall) if fall else short_ratio / (short_ratio - long_ratio)
    return short + (long - short) * min(max(share, 0.03), 0.97)
