"""The Newton direction: the dual's quadratic model, maximised with the rows' signs kept."""

from typing import Any

import numpy as np

from cvxkl._model.arrays import Array
from cvxkl._model.model import Model
from cvxkl._solvers.second_order.systems import System

_ROUNDS = 25


def newton_direction(
    model: Model, system: System, activity: Array, y: Array, slack: Array
) -> Array:
    """Maximise `levels @ d - d @ H @ d / 2 - support(y + d)` by a projected active-set method.

    Every round raises the model, so the result is an ascent direction wherever it stops.
    An inactive row enters only when it is violated by more than `slack`.
    """
    equality, low, high = model.equality, model.low, model.high
    signed = ~equality
    if not np.count_nonzero(signed):
        return system.solve(None, activity - high)
    ceiling, floor = high + slack, low - slack
    step: Any = 0.0
    new, predicted, finished = y, activity, False
    for _ in range(_ROUNDS):
        resting, over = (new == 0) & signed, predicted > ceiling
        entering = resting & (over | (predicted < floor))
        if finished and not np.count_nonzero(entering):
            break
        upward, active = (new > 0) | (entering & over), ~resting | entering
        side = np.where(upward, 1.0, -1.0) * signed
        gradient = np.where(active, predicted - np.where(upward, high, low), 0.0)
        while True:
            d = system.solve(active, gradient)
            crossing = side * (new + d) < 0
            finished = not np.count_nonzero(crossing)
            if finished or not np.count_nonzero(retreating := crossing & resting):
                break
            active &= ~retreating
        if finished:
            step = step + d
        else:
            d, stopped = _projected(system, gradient, new, d, side, crossing)
            step = np.where(stopped, -y, step + d)
        new = y + step
        predicted = activity - system.times(step)
    return step


def _projected(
    system: System, gradient: Array, y: Array, d: Array, side: Array, crossing: Array
) -> tuple[Array, Array]:
    """Shorten `d` until its projection gains; the first crossing always does."""
    first = float((-y[crossing] / d[crossing]).min())
    length = 1.0
    while True:
        stopped = crossing & (side * (y + length * (1 + 1e-12) * d) <= 0)
        move = np.where(stopped, -y, length * d)
        if not length > first or move @ (gradient - 0.5 * system.times(move)) > 0:
            return move, stopped
        length = max(0.25 * length, first) if length > 1e-3 else first
