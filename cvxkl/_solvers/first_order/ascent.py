"""What the first-order algorithms share: their iterates, and ways to speed up a slow ascent."""

import math
from collections import deque
from collections.abc import Callable, Generator, Iterator

import numpy as np
from scipy.linalg import lapack

from cvxkl._model.arrays import EPS, TINY, Array, inner
from cvxkl._model.model import Model
from cvxkl._solvers.first_order.redundancy import contradictions, slide
from cvxkl._solvers.protocol import Iterate

_MEMORY = 20
_LEAP_TRIALS = 40
_IDLE_WINDOWS = 60
# A direction with less curvature than this is left to a leap: to extrapolate along it is a guess.
_FLATTEST = 1e-7
_LEAST_EXPLAINED = 1e-3


class Visit(Iterate):
    """An iterate with its dual value."""

    value = math.nan
    # How much of the value may be rounding.
    noise = 0.0
    # The scaled gradient here, where the step that led here is a poor guide to it.
    gradient: Array | None = None

    @classmethod
    def at(cls, model: Model, x: Array, y: Array, activity: Array, sizes: Array) -> "Visit":
        """The visit at `y`, whose Lagrangian `x` minimises."""
        assert model.entropic is not None
        errors, objective = model.residual(activity, y), model.objective(x)
        visit = cls(x, y, float((np.abs(errors) / sizes).max(initial=0.0)))
        visit.value = objective + float(y @ errors)
        mass = inner(model.entropic.entropy.cost, np.abs(x[model.entropic.columns]))
        magnitude = abs(objective) + abs(model.constant) + 10 * mass + float(np.abs(y) @ sizes)
        visit.noise = 8 * EPS * magnitude
        return visit

    def keeps_up_with(self, other: "Visit") -> bool:
        return math.isfinite(self.value + self.residual) and self.value >= other.value - other.noise


# One step of an algorithm, from any multipliers.
Step = Callable[[Array], Visit]
# Maps a move of the multipliers to units in which lengths are comparable.
Metric = Callable[[Array], Array]


class StallDetector:
    """Watches the residual in windows of steps."""

    def __init__(self, window: int) -> None:
        self._window, self._left, self._idle = window, window, 0
        self._least, self._mark, self._record = math.inf, math.inf, math.inf
        self._value = -math.inf

    def lags(self, visit: Visit) -> bool:
        """Whether a window has just ended without halving the residual."""
        self._least, self._left = min(self._least, visit.residual), self._left - 1
        if self._left:
            return False
        lagging = self._least > 0.5 * self._mark
        gained = self._least < 0.9 * self._record or visit.value > self._value + 100 * visit.noise
        if gained:
            self._record, self._value = min(self._record, self._least), visit.value
        self._idle = 0 if gained else self._idle + 1
        self._mark, self._least, self._left = self._least, math.inf, self._window
        return lagging

    @property
    def stalled(self) -> bool:
        return self._idle >= _IDLE_WINDOWS


def leap(step: Step, here: Visit, drift: Array, signed: Array) -> Generator[Visit, None, Visit]:
    """Follow a drift of the multipliers for as long as the dual rises, and return the last visit.

    Redundant rows under tight bands, names stuck on a bound and infeasible targets all leave the
    dual nearly linear in some direction, along which plain steps creep at a constant pace.
    """
    origin, length, growth = here, 4.0, 4.0
    for _ in range(_LEAP_TRIALS):
        turning = signed & (here.y * drift < 0)
        room = float((-here.y[turning] / drift[turning]).min(initial=math.inf))
        trial = step(same_sides(here.y + min(length, room) * drift, here.y, signed))
        if trial.keeps_up_with(here):
            here, length = trial, length * growth
            if room <= length / growth:
                length = 0.0
        else:
            length, growth = min(length, room) / 4.0, 1.0
        yield here
        if length < 4.0 or here.ready:
            break
    return here if here.value > origin.value + origin.noise else origin


def same_sides(y: Array, reference: Array, signed: Array) -> Array:
    """Zero the signed multipliers that are not on the side of their reference."""
    return np.where(signed & ~(y * reference > 0), 0.0, y)


def accelerated(
    model: Model, step: Step, y: Array, metric: Callable[[Visit], Metric]
) -> Iterator[Visit]:
    """Repeat a step that raises the dual, with Anderson's extrapolation wherever that does too."""
    here, progress, signed = step(y), StallDetector(_MEMORY), ~model.equality
    any_signed, trust, landmarks = signed.any(), 1.0, deque([y], maxlen=4)
    yield here
    history = _History(model.m, metric(here))
    y, here = here.y, step(here.y)
    while math.isfinite(here.residual) and not progress.stalled:
        yield here
        jump = history.extrapolate(here.y - y if here.gradient is None else here.gradient, here.y)
        if progress.lags(here) or history.stuck:
            landmarks.append(here.y)
            here = yield from _escape(model, step, here, history.drift, landmarks[0])
            history, jump = _History(model.m, metric(here)), None
        if jump is not None:
            y = here.y + trust * jump
            y = same_sides(y, here.y, signed) if any_signed else y
            trial = step(y)
            if trial.keeps_up_with(here):
                here, trust = trial, min(2.0 * trust, 1.0)
                continue
            trust = max(trust / 4.0, 1e-3)
        y, here = here.y, step(here.y)
    here.rays += (here.y,)
    yield here


def _escape(
    model: Model, step: Step, here: Visit, drift: Array, earlier: Array
) -> Generator[Visit, None, Visit]:
    """What to try when the steps creep. Returns `here` if nothing helps."""
    signed = ~model.equality
    if signed.any():
        y, proofs = slide(model, here.x, here.y)
        if ((y * here.y <= 0) & (y != here.y) & signed).any():
            trial = step(y)
            if trial.value > here.value + here.noise:
                return trial
    else:
        proofs = contradictions(model)
    here.rays += (*proofs, drift, here.y - earlier, here.y)
    yield here
    # The trend over a long stretch is the cleaner guide where the multipliers grow without bound.
    trend = 0.25 * (here.y - earlier)
    here = yield from leap(step, here, drift, signed)
    return (yield from leap(step, here, trend, signed))


class _History:
    """The last few steps, from which to extrapolate the point that a step would leave in place."""

    def __init__(self, size: int, metric: Metric) -> None:
        self._metric, self._count = metric, 0
        self._depth = depth = max(min(_MEMORY, size), 1)
        self._changes, self._moves, self._ends = np.zeros((3, depth, size))
        self._gram, self._ridge = np.zeros((depth, depth)), 1e-12 * np.eye(depth)
        self._move, self._end = np.zeros(size), np.zeros(0)
        self._shares = np.zeros(depth)
        self._unexplained = 0

    @property
    def drift(self) -> Array:
        """What is left of the last move at the extrapolated point."""
        return self._move - self._shares @ self._moves

    @property
    def stuck(self) -> bool:
        """Whether the moves have stopped changing in any way that extrapolation could use."""
        return self._unexplained >= 2

    def extrapolate(self, move: Array, end: Array) -> Array | None:
        """Record a step, and return how far beyond its end to go."""
        last, self._move, self._end = (self._move, self._end), move, end
        if len(last[1]) != len(end):
            return None
        change, slot = self._metric(move - last[0]), self._count % self._depth
        travel = self._metric(end - last[1])
        length = math.sqrt(change @ change + _FLATTEST**2 * (travel @ travel))
        if not TINY < length < math.inf:
            return None
        self._count += 1
        np.divide(change, length, out=self._changes[slot])
        np.divide(move - last[0], length, out=self._moves[slot])
        np.divide(last[1] - end, length, out=self._ends[slot])
        self._gram[slot] = self._gram[:, slot] = self._changes @ self._changes[slot]
        self._gram[slot, slot] = 1.0
        scaled = self._metric(move)
        products = self._changes @ scaled
        _, shares, failed = lapack.dposv(self._gram + self._ridge, products)
        if failed:
            return None
        self._shares = shares
        explained = shares @ products > _LEAST_EXPLAINED * (scaled @ scaled)
        self._unexplained = 0 if explained else self._unexplained + 1
        return shares @ self._ends
