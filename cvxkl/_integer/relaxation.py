"""The relaxation of a region: a bound on it, and the fractional point that is best there."""

import time
from dataclasses import dataclass, replace

import numpy as np

from cvxkl._integer.fixing import Fixing
from cvxkl._integer.hull import Hull, Region
from cvxkl._integer.proof import is_empty, lower_bound
from cvxkl._integer.smoothing import Point, SmoothedDual
from cvxkl._model.arrays import TINY, Array
from cvxkl._model.model import Model
from cvxkl._solvers.driver import Outcome, StoppingCriteria, run
from cvxkl._solvers.protocol import Algorithm, Start
from cvxkl._solvers.scaling import Scales
from cvxkl._solvers.start import cold_start

_COOLING = 5.0
_MOST_STAGES, _MOST_STEPS = 25, 60
# A proof of infeasibility is tried once in this many steps.
_STEPS_PER_PROOF = 6
# A bound that will not reach the cutoff need come no nearer its best than this share of the way.
_ROUGH = 0.1
# A convex solve counts as this many Newton steps of work.
_CONVEX_WORK = 30


class OutOfTimeError(Exception):
    pass


@dataclass
class Relaxed:
    """An infinite `bound` has `y` as its ray. Without `numbers`, no point was found."""

    y: Array
    temperature: float
    # The weight in each interval.
    centre: Array
    bound: float = -np.inf
    x: Array | None = None
    # The mean of each whole number; and for each integer, its likeliest value and mean distance.
    numbers: Array | None = None
    nearest: Array | None = None
    doubt: Array | None = None
    unbounded: bool = False


class Relaxer:
    def __init__(
        self, hull: Hull, algorithms: list[Algorithm], tol: float, deadline: float
    ) -> None:
        self.hull, self._tol, self._deadline = hull, tol, deadline
        self._algorithms = [
            replace(a, reductions=(Fixing.apply, *a.reductions)) for a in algorithms
        ]
        # Newton steps so far, by which effort is shared out: a clock would not be repeatable.
        self.work = 0
        scales, model = Scales(hull.counted), hull.intervals
        leading = hull.model.parts[0].columns
        # The order of the objective, even where its value happens to be zero.
        self.mass = max(float(scales.slope[leading] @ scales.x[leading]), TINY)
        self._activity = scales.activity[hull.rows]
        self._reach = scales.x[hull.column_of]
        for part in model.parts:
            self._reach[part.columns] /= ~part.curved(np.zeros(model.m))
        self._reach[model.lower == model.upper] = np.inf
        centre = np.clip(scales.start[hull.column_of], model.lower, model.upper)
        hottest = self.mass / len(hull.starts)
        self.start = Relaxed(cold_start(hull.counted)[hull.rows], hottest, centre)

    def solve(self, model: Model, start: Start | None = None) -> Outcome:
        """By the convex solvers, with the ordinary check."""
        self.work += _CONVEX_WORK
        left = self._time_left()
        stopping = StoppingCriteria(self._tol, None, left if left < np.inf else None)
        outcome = run(model, self._algorithms, stopping, start)
        if outcome.out_of_time and not outcome.settled:
            raise OutOfTimeError
        return outcome

    def _time_left(self) -> float:
        if (left := self._deadline - time.perf_counter()) <= 0:
            raise OutOfTimeError
        return left

    def relax(self, region: Region, near: Relaxed, cutoff: float, gap: float) -> Relaxed:
        """On the hull if Newton's method settles, and otherwise on the user's own rows."""
        found = self.on_hull(region, near, cutoff, gap)
        if found.bound >= cutoff or (found.numbers is not None and found.bound > -np.inf):
            return found
        plain = self._on_rows(region)
        if plain.bound >= cutoff or plain.numbers is None:
            return plain if plain.bound >= found.bound else found
        found = self.on_hull(region, plain, cutoff, gap)
        usable = found.bound >= cutoff or (found.numbers is not None and found.bound >= plain.bound)
        return found if usable else plain

    def on_hull(self, region: Region, near: Relaxed, cutoff: float, gap: float) -> Relaxed:
        """Cool until the bound passes the `cutoff`, or is within a part of `gap` of its best."""
        hull, y, centre = self.hull, near.y, near.centre
        temperature = min(_COOLING * near.temperature, self.start.temperature)
        best = Relaxed(y, temperature, centre, lower_bound(hull, region, y))
        for _ in range(_MOST_STAGES):
            if best.bound >= cutoff:
                break
            reach = np.maximum(self._reach, np.abs(centre))
            point = self._settle(
                SmoothedDual(hull, region, temperature, centre, reach), region, y, cutoff
            )
            if point is None:
                break
            y, centre = point.y, point.x
            if (bound := lower_bound(hull, region, y)) > best.bound:
                best.y, best.bound = y, bound
            if not point.settled:
                if best.bound < cutoff and is_empty(hull, region, y):
                    best.y, best.bound = y, np.inf
                break
            best = self._described(point, replace(best, temperature=temperature, centre=centre))
            enough = max(gap * abs(point.lagrangian), self._tol * self.mass)
            if cutoff < np.inf:
                enough = max(enough, cutoff - point.lagrangian)
            if point.lagrangian - best.bound <= _ROUGH * enough:
                break
            temperature /= _COOLING
        return best

    def _settle(self, dual: SmoothedDual, region: Region, y: Array, cutoff: float) -> Point | None:
        point = None
        for steps, point in enumerate(dual.steps(y, self._activity**2 / self.mass), 1):
            self.work += 1
            self._time_left()
            if point.settled or steps == _MOST_STEPS:
                break
            if point.value >= cutoff and lower_bound(self.hull, region, point.y) >= cutoff:
                break
            if steps % _STEPS_PER_PROOF == 0 and is_empty(self.hull, region, point.y):
                break
        return point

    def _described(self, point: Point, relaxed: Relaxed) -> Relaxed:
        hull, shares = self.hull, point.shares
        x = shares @ hull.base + (shares[hull.option_of] * point.x) @ hull.slope
        relaxed = self._at(x, relaxed)
        assert relaxed.nearest is not None and relaxed.doubt is not None
        likeliest = np.flatnonzero(shares == np.maximum.reduceat(shares, hull.starts)[hull.name_of])
        chosen = np.zeros(len(shares), bool)
        chosen[likeliest[np.diff(hull.name_of[likeliest], prepend=-1) > 0]] = True
        options, integers, values = hull.settings
        relaxed.nearest[integers[chosen[options]]] = values[chosen[options]]
        distances = shares[options] * np.abs(values - relaxed.nearest[integers])
        relaxed.doubt[integers] = np.bincount(integers, distances, len(hull.integers))[integers]
        return relaxed

    def _at(self, x: Array, relaxed: Relaxed) -> Relaxed:
        values = x[self.hull.integers]
        numbers, nearest = np.concatenate([values, self.hull.counts @ values]), np.round(values)
        return replace(relaxed, x=x, numbers=numbers, nearest=nearest, doubt=abs(values - nearest))

    def _on_rows(self, region: Region) -> Relaxed:
        hull, outcome = self.hull, self.solve(self.hull.continuous(region))
        found = replace(self.start, y=outcome.y[hull.rows], unbounded=outcome.status == "unbounded")
        if outcome.status == "infeasible":
            found.bound = np.inf if is_empty(hull, region, found.y) else -np.inf
            return found
        if not np.isfinite(outcome.x).all():
            return found
        found.bound = lower_bound(hull, region, found.y)
        found.centre = np.clip(
            outcome.x[hull.column_of], hull.intervals.lower, hull.intervals.upper
        )
        return self._at(outcome.x, found)
