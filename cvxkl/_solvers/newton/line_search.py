"""A line search on the dual that uses slopes alone, since its values cancel near the optimum."""

import math

import numpy as np

from cvxkl._model.arrays import Array
from cvxkl._solvers.newton.direction import Direction
from cvxkl._solvers.newton.dual_point import DualPoint

_TRIALS = 20
# The slopes, relative to the first, between which a length is accepted.
_OVERSHOOT, _UNDERSHOOT = 0.6, 0.3


class Line:
    """The dual along a direction. `full_step` is the point at length 1."""

    def __init__(self, origin: DualPoint, direction: Direction, full_step: DualPoint) -> None:
        self.model = origin.model
        self.origin = origin
        self.direction = direction
        self.d = direction.y
        # One that has been scaled to the budget has left the line.
        self.full_step = None if origin.scales_freely else full_step
        self.bounds = self._bounds(np.where(origin.y == 0, self.d, origin.y))
        self.slope = float(self.d @ (origin.activity - self.bounds))
        self._zeros = np.where(
            (origin.y * self.d < 0) & ~self.model.equality, -origin.y / self.d, math.inf
        )
        self.longest = float(self._zeros.min(where=self._zeros >= 1, initial=math.inf))

    def _bounds(self, side: Array) -> Array:
        return np.where(self.d == 0, 0.0, np.where(side > 0, self.model.high, self.model.low))

    def visit(self, t: float) -> tuple[DualPoint, float]:
        """The point at `t`, and the slope on arriving there."""
        point, bounds = self.full_step, self.bounds
        if t != 1 or point is None:
            point = self.origin.along(self.direction, t)
        if (passed := self._zeros < t).any():
            bounds = np.where(passed, self._bounds(self.d), bounds)
        slope = float(self.d @ (point.activity - bounds))
        return point, slope if math.isfinite(slope) else -math.inf

    def search(self) -> tuple[float, DualPoint]:
        """Find a length at which the slope has come close to zero."""
        if not self.slope > 0:
            return 1.0, self.visit(1.0)[0]
        short, short_ratio, best = 0.0, 1.0, self.origin
        long, long_ratio, t = math.inf, -math.inf, 1.0
        for trial in range(_TRIALS):
            point, slope = self.visit(t)
            ratio = slope / self.slope
            if -_OVERSHOOT <= ratio <= _UNDERSHOOT:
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
