"""The relaxation of a region: a bound on it, and the fractional point that is best there."""

import time
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from cvxkl._errors import OutOfTimeError
from cvxkl._integer.hull import Hull, Region
from cvxkl._integer.proof import is_empty, lower_bound
from cvxkl._integer.smoothing import SmoothedDual, SmoothedPoint
from cvxkl._model.arrays import TINY, Array
from cvxkl._model.model import Model
from cvxkl._solvers.driver import Outcome, StoppingCriteria, run
from cvxkl._solvers.protocol import Algorithm, Start
from cvxkl._solvers.scaling import Scales
from cvxkl._solvers.start import cold_start

_COOLING = 5.0
_MOST_STAGES, _MOST_STEPS = 25, 300
# A first stage that has not settled in this many steps was too cold, and starts again hotter.
_FIRST_STEPS, _REHEATING = 10, 50.0
# A proof of infeasibility is tried once in this many steps.
_STEPS_PER_PROOF = 6
# A bound that will not reach the cutoff need come no nearer its best than this share of the way.
_ROUGH = 0.1
# However loose the gap, a point must be this accurate to be worth rounding.
_WIDEST_GAP = 1e-2
# A convex solve counts as this many Newton steps of work.
_CONVEX_WORK = 30
_CREDIT = 2
_PART_OF_ONE = 1e-2
# A multiplier whose row is worth less than this share of the dearest may be what spoils a bound.
_DUST = (1e-10, 1e-5)
# With the dual this many times the objective's order, the region is as good as empty.
_HOPELESS = 1e8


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

    def serves(self, cutoff: float) -> bool:
        """Whether this closes its region, or else says how to split it."""
        return self.bound >= cutoff or (self.numbers is not None and self.bound > -np.inf)


class Relaxer:
    def __init__(
        self, hull: Hull, algorithms: list[Algorithm], tol: float, deadline: float
    ) -> None:
        self.hull, self._tol, self._deadline = hull, tol, deadline
        self._algorithms = algorithms
        # Newton steps so far, by which effort is shared out: a clock would not be repeatable.
        self.work = 0
        scales, model = Scales(hull.counted), hull.intervals
        leading = hull.model.parts[0].columns
        # The order of the objective, even where its value happens to be zero.
        self.mass = max(float(scales.slope[leading] @ scales.x[leading]), TINY)
        self._activity = abs(hull.on_intervals).T @ scales.x[hull.column_of]
        self._activity[: len(hull.rows)] = scales.activity[hull.rows]
        # A diagonal of the Hessian's order.
        self._reference = self._activity**2 / (self.mass / len(hull.starts))
        self._reference[: len(hull.rows)] = (scales.activity / scales.y)[hull.rows]
        # A wide integer can be rounded only once it is known to a small part of one.
        curvature = (scales.slope / scales.x)[hull.column_of[hull.wide]]
        self._grain = float(curvature.min(initial=np.inf)) * _PART_OF_ONE**2
        # How many more relaxations on the hull may fail than succeed, before it is given up.
        self._credit = _CREDIT
        self._reach = scales.x[hull.column_of]
        for part in model.parts:
            self._reach[part.columns] /= ~part.curved(np.zeros(model.m))
        self._reach[model.lower == model.upper] = np.inf
        centre = np.clip(scales.start[hull.column_of], model.lower, model.upper)
        hottest = self.mass / len(hull.starts)
        self.start = Relaxed(hull.multipliers(cold_start(hull.counted), 0.0), hottest, centre)

    def solve(self, model: Model, start: Start | None = None) -> Outcome:
        """By the convex solvers, with the ordinary check."""
        self.work += _CONVEX_WORK
        left = self._time_left()
        stopping = StoppingCriteria(self._tol, None, left if left < np.inf else None)
        outcome = run(model, self._algorithms, stopping, start)
        if outcome.out_of_time and not outcome.settled:
            raise OutOfTimeError
        return outcome

    def sizes(self, at: Relaxed) -> Array:
        """For each integer, the largest weight that its name would take in any of its options."""
        hull, (options, integers, _) = self.hull, self.hull.settings
        by_option = np.bincount(hull.option_of, np.abs(at.centre), len(hull.name_of))
        sizes = np.ones(len(hull.integers))
        sizes[integers] = np.maximum.reduceat(by_option, hull.starts)[hull.name_of[options]]
        return np.where(sizes > 0, sizes, 1.0)

    def _time_left(self) -> float:
        if (left := self._deadline - time.perf_counter()) <= 0:
            raise OutOfTimeError
        return left

    def relax(self, region: Region, near: Relaxed, cutoff: float, gap: float) -> Relaxed:
        """On the hull if Newton's method settles, and otherwise on the user's own rows."""
        if self._credit <= 0:
            return self._on_rows(region)
        found = self._on_hull(region, near, cutoff, gap)
        if not found.serves(cutoff):
            plain = self._on_rows(region)
            if plain.bound >= cutoff or plain.numbers is None:
                return plain if plain.bound >= found.bound else found
            found = self._on_hull(region, plain, cutoff, gap)
            if not found.serves(cutoff):
                self._credit -= 1
                return (
                    plain
                    if plain.bound >= found.bound
                    else replace(plain, y=found.y, bound=found.bound)
                )
        self._credit += 1
        return found

    def _on_hull(self, region: Region, near: Relaxed, cutoff: float, gap: float) -> Relaxed:
        """Cool until the bound passes the `cutoff`, or is within a part of `gap` of its best."""
        y, centre = near.y, near.centre
        temperature = min(_COOLING * near.temperature, self.start.temperature)
        # The region lies within the one that `near` bounds.
        best = Relaxed(y, temperature, centre, near.bound)
        for _ in range(_MOST_STAGES):
            if best.bound >= cutoff:
                break
            reach = np.maximum(self._reach, np.abs(centre))
            dual = SmoothedDual(self.hull, region, temperature, centre, reach)
            too_cold = best.x is None and temperature < self.start.temperature
            point = self._settle(dual, region, y, cutoff, _FIRST_STEPS if too_cold else _MOST_STEPS)
            if point is None:
                self._improve(best, region, y)
                break
            y, centre = point.y, point.x
            self._improve(best, region, y)
            if not point.settled:
                if best.bound < cutoff and (ray := self.ray(region, y)) is not None:
                    best.y, best.bound = ray, np.inf
                if not too_cold:
                    break
                y, centre = near.y, near.centre
                temperature = min(_REHEATING * temperature, self.start.temperature)
                continue
            best = self._described(point, replace(best, temperature=temperature, centre=centre))
            enough = max(min(gap, _WIDEST_GAP) * abs(point.lagrangian), self._tol * self.mass)
            way = cutoff - point.lagrangian if cutoff < np.inf else point.lagrangian - near.bound
            enough = _ROUGH * max(enough, way if way < np.inf else 0.0)
            if point.lagrangian - best.bound <= enough:
                break
            # What is left otherwise comes from the proximal terms, which have just been moved.
            if abs(point.lagrangian - point.value) > 0.5 * enough:
                temperature /= _COOLING
        return best

    def _settle(
        self, dual: SmoothedDual, region: Region, y: Array, cutoff: float, most: int
    ) -> SmoothedPoint | None:
        point, hopeless = None, _HOPELESS * self.mass + abs(self.hull.model.constant)
        # Proximal terms that have moved call for a step, however little it gains.
        least = 2 if dual.stiffness.any() else 1
        for steps, point in enumerate(dual.steps(y, self._reference, self._grain), 1):
            self.work += 1
            self._time_left()
            if (point.settled and steps >= least) or steps == most or point.value > hopeless:
                break
            if point.value >= cutoff and lower_bound(self.hull, region, point.y) >= cutoff:
                break
            if steps % _STEPS_PER_PROOF == 0 and is_empty(self.hull, region, point.y):
                break
        return point

    def _cleaned(self, y: Array) -> Iterator[Array]:
        yield y
        worth = np.abs(y) * self._activity
        for share in _DUST:
            yield np.where(worth > share * worth.max(initial=0.0), y, 0.0)

    def _improve(self, relaxed: Relaxed, region: Region, y: Array) -> None:
        """Take these multipliers if they give a better bound."""
        for trial in self._cleaned(y):
            if (bound := lower_bound(self.hull, region, trial)) > relaxed.bound:
                relaxed.y, relaxed.bound = trial, bound
            if bound > -np.inf:
                return

    def ray(self, region: Region, y: Array) -> Array | None:
        return next((ray for ray in self._cleaned(y) if is_empty(self.hull, region, ray)), None)

    def judged(self, region: Region, outcome: Outcome) -> Relaxed:
        """The bound that the multipliers of a convex solve put on a region."""
        hull, infeasible = self.hull, outcome.status == "infeasible"
        y = hull.multipliers(outcome.y, 0.0 if infeasible else 1.0)
        found = replace(self.start, y=y, unbounded=outcome.status == "unbounded")
        if infeasible and (ray := self.ray(region, y)) is not None:
            return replace(found, y=ray, bound=np.inf)
        self._improve(found, region, y)
        if infeasible or not np.isfinite(outcome.x).all():
            return found
        bounds = hull.intervals.lower, hull.intervals.upper
        return self._at(outcome.x, replace(found, centre=outcome.x[hull.column_of].clip(*bounds)))

    def _on_rows(self, region: Region) -> Relaxed:
        return self.judged(region, self.solve(self.hull.continuous(region)))

    def _described(self, point: SmoothedPoint, relaxed: Relaxed) -> Relaxed:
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
