"""The Newton direction: the dual's quadratic model, maximised with each multiplier's sign kept."""

from dataclasses import dataclass

import numpy as np

from cvxkl._model.arrays import Array
from cvxkl._model.model import Model
from cvxkl._solvers.linear_system.factors import DenseFactor
from cvxkl._solvers.linear_system.systems import DenseSystem, System
from cvxkl._solvers.newton.dual_point import DualPoint

# Changes of the active set in one direction. On a bordered system each is a whole factorisation.
_DENSE_ROUNDS, _BORDERED_ROUNDS = 25, 3


@dataclass
class Direction:
    y: Array
    # The move of the proximal term's centre, if there is one.
    centre: Array | None = None


def newton_direction(system: System, point: DualPoint, damping: Array, slack: Array) -> Direction:
    """A row with no multiplier enters only when it is violated by more than `slack`."""
    model, lin, proximal = point.model, system.lin, point.proximal
    rx = proximal.gradient(point.x) if proximal else None
    if isinstance(system, DenseSystem):
        activity = point.activity
        if rx is not None:
            activity = activity + lin.forward(lin.inverse_hessian_times(rx))
        matrix = system.matrix.copy()
        matrix.flat[:: model.m + 1] += damping + system.floor * system.diagonal
        dy = _projected_newton(model, matrix, activity, point.y, slack)
        dx = None if rx is None else lin.inverse_hessian_times(rx - lin.backward(dy))
    else:
        dx, dy = _active_set_step(
            system, point, np.zeros(model.n) if rx is None else rx, damping, slack
        )
    return Direction(dy, point.x + dx - proximal.centre if proximal else None)


def _projected_newton(
    model: Model, matrix: Array, activity: Array, y: Array, slack: Array
) -> Array:
    """Maximise `activity @ d - d @ matrix @ d / 2 - support(y + d)`.

    Every round raises that, so the result is an ascent direction wherever it stops.
    """
    low, high, signed = model.low, model.high, ~model.equality
    if not np.count_nonzero(signed):
        return DenseFactor(matrix, 0.0).solve(activity - high)
    ceiling, floor = high + slack, low - slack
    step = np.zeros(len(y))
    new, predicted, finished = y, activity, False
    for _ in range(_DENSE_ROUNDS):
        resting, over = (new == 0) & signed, predicted > ceiling
        entering = resting & (over | (predicted < floor))
        if finished and not np.count_nonzero(entering):
            break
        upward, active = (new > 0) | (entering & over), ~resting | entering
        side = np.where(upward, 1.0, -1.0) * signed
        gradient = np.where(active, predicted - np.where(upward, high, low), 0.0)
        while True:
            chosen, d = active.nonzero()[0], np.zeros(len(y))
            d[chosen] = DenseFactor(matrix.take(chosen, 0).take(chosen, 1), 0.0).solve(
                gradient[chosen]
            )
            crossing = side * (new + d) < 0
            finished = not np.count_nonzero(crossing)
            if finished or not np.count_nonzero(retreating := crossing & resting):
                break
            active &= ~retreating
        if finished:
            step = step + d
        else:
            d, stopped = _shortened(matrix, gradient, new, d, side, crossing)
            step = np.where(stopped, -y, step + d)
        new, predicted = y + step, activity - matrix @ step
    return step


def _shortened(
    matrix: Array, gradient: Array, y: Array, d: Array, side: Array, crossing: Array
) -> tuple[Array, Array]:
    """Shorten `d` until its projection gains; the first crossing always does."""
    first = float((-y[crossing] / d[crossing]).min())
    length = 1.0
    while True:
        stopped = crossing & (side * (y + length * (1 + 1e-12) * d) <= 0)
        move = np.where(stopped, -y, length * d)
        if not length > first or move @ (gradient - 0.5 * (matrix @ move)) > 0:
            return move, stopped
        length = max(0.25 * length, first) if length > 1e-3 else first


def _active_set_step(
    system: System, point: DualPoint, rx: Array, damping: Array, slack: Array
) -> tuple[Array, Array]:
    """Guess which rows bind, solve, and mend the guess: the primal-dual active-set method."""
    model, lin, y = point.model, system.lin, point.y
    side, predicted = np.sign(y), point.activity
    for _ in range(_BORDERED_ROUNDS):
        violated = 1.0 * (predicted > model.high + slack) - (predicted < model.low - slack)
        side = np.where(side == 0, violated, side)
        active = model.equality | (side != 0)
        system.factor(np.where(active, damping, np.inf))
        ry = np.where(active, np.where(side > 0, model.high, model.low) - point.activity, 0.0)
        released = np.where(active, 0.0, y)
        dx, dy = system.solve(rx + lin.backward(released) if released.any() else rx, ry)
        crossing = (side * (y + dy) <= 0) & ~model.equality
        dy[crossing], side[crossing] = -y[crossing], 0.0
        if model.equality.all():
            break
        predicted = point.activity + lin.forward(dx)
        missed = (predicted > model.high + slack) | (predicted < model.low - slack)
        if not np.where(active, crossing, missed).any():
            break
        predicted = np.where(active, np.clip(predicted, model.low, model.high), predicted)
    return dx, dy
