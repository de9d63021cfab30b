"""What the first-order algorithms share: their iterates, and ways to speed up a slow ascent."""

import math
from collections.abc import Callable, Generator, Iterator

import numpy as np
from scipy.linalg import lapack

from cvxkl._model.arrays import EPS, TINY, Array, inner
from cvxkl._model.model import Model
from cvxkl._solvers.protocol import Iterate

_MEMORY = 20
_LEAP_TRIALS = 40
_IDLE_WINDOWS = 60


class Visit(Iterate):
    """An iterate with its dual value. `x` may be a function, which is called only if it is read."""

    value = math.nan
    # How much of the value may be rounding.
    noise = 0.0

    @property
    def x(self) -> Array:
        if callable(self._x):
            self._x = self._x()
        return self._x

    @x.setter
    def x(self, x: Array | Callable[[], Array]) -> None:
        self._x = x

    @classmethod
    def at(cls, model: Model, x: Array, y: Array, levels: Array, sizes: Array) -> "Visit":
        """The visit at `y`, whose Lagrangian `x` minimises."""
        assert model.entropic is not None
        errors, objective = model.residual(levels, y), model.objective(x)
        visit = cls(x, y, float((np.abs(errors) / sizes).max(initial=0.0)))
        visit.value = objective + float(y @ errors)
        energy = inner(model.entropic.entropy.cost, np.abs(x[model.entropic.columns]))
        magnitude = abs(objective) + abs(model.constant) + 10 * energy + float(np.abs(y) @ sizes)
        visit.noise = 8 * EPS * magnitude
        return visit

    def keeps_up_with(self, other: "Visit") -> bool:
        return math.isfinite(self.value + self.residual) and self.value >= other.value - other.noise


# One step of an algorithm, from any multipliers.
Step = Callable[[Array], Visit]


class Progress:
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
    length, growth = 4.0, 4.0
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
    return here


def same_sides(y: Array, reference: Array, signed: Array) -> Array:
    """Zero the signed multipliers that are not on the side of their reference."""
    return np.where(signed & ~(y * reference > 0), 0.0, y)


def accelerated(
    step: Step, y: Array, signed: Array, metric: Callable[[], Array]
) -> Iterator[Visit]:
    """Repeat a step that raises the dual, with Anderson's extrapolation wherever that does too.

    `metric` gives the size of a unit change in each multiplier.
    """
    here, progress, any_signed = step(y), Progress(_MEMORY), bool(signed.any())
    history, trust = _History(metric()), 1.0
    while math.isfinite(here.residual) and not progress.stalled:
        if progress.lags(here):
            y, here = here.y, step(here.y)
            here.rays += (here.y - y, here.y)
            yield here
            here = yield from leap(step, here, here.y - y, signed)
            y, here, history = here.y, step(here.y), _History(metric())
        yield here
        jump = history.extrapolate(y, here.y)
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


class _History:
    """The last few steps, from which to extrapolate the point that a step would leave in place."""

    def __init__(self, metric: Array) -> None:
        self._metric, self._count = metric, 0
        self._depth = depth = max(min(_MEMORY, len(metric)), 1)
        self._moves, self._ends = np.zeros((2, depth, len(metric)))
        self._gram, self._ridge = np.zeros((depth, depth)), 1e-12 * np.eye(depth)
        self._last: tuple[Array, Array] | None = None

    def extrapolate(self, start: Array, end: Array) -> Array | None:
        """Record a step, and return how far beyond its end to go."""
        move = (end - start) * self._metric
        last, self._last = self._last, (move, end)
        if last is None:
            return None
        change, slot = move - last[0], self._count % self._depth
        length = math.sqrt(change @ change)
        if not TINY < length < math.inf:
            return None
        self._count += 1
        np.divide(change, length, out=self._moves[slot])
        np.divide(last[1] - end, length, out=self._ends[slot])
        self._gram[slot] = self._gram[:, slot] = self._moves @ self._moves[slot]
        _, shares, failed = lapack.dposv(self._gram + self._ridge, self._moves @ move)
        return None if failed else shares @ self._ends
