"""What passes between an algorithm and the loop that runs it."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

from cvxkl._model.arrays import Array
from cvxkl._model.model import Model
from cvxkl._presolve.reduction import Apply


@dataclass
class Start:
    """A nearby solution. It may speed a solve up, and never changes the answer."""

    x: Array
    y: Array


# An array that costs as much as a step may be given as a function, to be called if it is read.
Lazy = Array | Callable[[], Array]


class Iterate:
    def __init__(
        self, x: Lazy, y: Lazy, residual: float, ready: bool = False, rays: tuple[Array, ...] = ()
    ) -> None:
        self._x, self._y, self.residual = x, y, residual
        # The algorithm asks for the optimality check. If that fails, it is resumed.
        self.ready = ready
        # Directions in which the dual seems to grow without bound.
        self.rays = rays

    @property
    def x(self) -> Array:
        if callable(self._x):
            self._x = self._x()
        return self._x

    @property
    def y(self) -> Array:
        if callable(self._y):
            self._y = self._y()
        return self._y


def _no_time(model: Model) -> float:
    return 0.0


@dataclass(frozen=True)
class Algorithm:
    name: str
    # Yields its start, then one iterate for each step; returns when it stalls.
    iterate: Callable[[Model, Start | None, float], Iterator[Iterate]]
    # Why it cannot take a model, or None if it can.
    objection: Callable[[Model], str | None]
    max_iters: int
    # With a successor, it hands over once its rate predicts more steps than this.
    patience: int | None = 400
    # What is done to a model before the algorithm sees it.
    reductions: tuple[Apply, ...] = ()
    # About how long its first step on a model would take.
    step_seconds: Callable[[Model], float] = _no_time
    # It needs no curvature, so it can look for a ray where it has stalled.
    robust: bool = False
