"""What passes between an algorithm and the loop that runs it."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

from cvxkl._model.arrays import Array
from cvxkl._model.model import Model


@dataclass
class Start:
    """A nearby solution. It may speed a solve up, and never changes the answer."""

    x: Array
    y: Array
    # A Newton system from close by, which saves forming the first one.
    system: Any = None


@dataclass
class Iterate:
    x: Array
    y: Array
    residual: float
    # The algorithm asks for the optimality check. If that fails, it is resumed.
    ready: bool = False
    # Directions in which the dual seems to grow without bound.
    rays: tuple[Array, ...] = ()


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
