"""The Newton direction: the dual's quadratic model, maximised with each multiplier's sign kept."""

from dataclasses import dataclass

import numpy as np

from cvxkl._model.arrays import Array
from cvxkl._solvers.linear_system.factors import solve_definite
from cvxkl._solvers.linear_system.systems import DenseSystem, System
from cvxkl._solvers.newton.dual_point import DualPoint

# Changes of the active set in one direction. On a bordered system each is a whole factorisation.
_DENSE_ROUNDS, _BORDERED_ROUNDS = 25, 3


@dataclass
class Direction:
    y: Array
    # The move of the proximal term's centre, if there is one.
    centre: Array | None = None


@dataclass
class Subproblem:
    """The rows of the system: their bounds, and their state at the point."""

    low: Array
    high: Array
    equality: Array
    activity: Array
    y: Array
    damping: Array
    # A row with no multiplier enters only when it is violated by more than this.
    slack: Array


def newton_direction(
    system: System, point: DualPoint, damping: Array, slack: Array, rows: Array | None
) -> Direction:
    """The `system` is on the given `rows`, or on all. The other multipliers stay at zero."""
    model, lin, proximal = point.model, system.lin, point.proximal
    fields = model.low, model.high, model.equality, point.activity, point.y, damping, slack
    sub = Subproblem(*(fields if rows is None else (field[rows] for field in fields)))
    rx = proximal.gradient(point.x) if proximal else None
    if isinstance(system, DenseSystem):
        if rx is not None:
            sub.activity = sub.activity + lin.forward(lin.inverse_hessian_times(rx))
        matrix = system.matrix.copy()
        matrix.flat[:: len(matrix) + 1] += sub.damping + system.floor * system.diagonal
        dy = _projected_newton(sub, matrix)
        dx = None if rx is None else lin.inverse_hessian_times(rx - lin.backward(dy))
    else:
        dx, dy = _active_set_step(sub, system, np.zeros(model.n) if rx is None else rx)
    if rows is not None:
        dy = np.bincount(rows, dy, model.m)
    return Direction(dy, point.x + dx - proximal.centre if proximal else None)


def _projected_newton(sub: Subproblem, matrix: Array) -> Array:
    """Maximise `activity @ d - d @ matrix @ d / 2 - support(y + d)`.

    Every round raises that, so the result is an ascent direction wherever it stops.
    """
    low, high, signed, activity, y = sub.low, sub.high, ~sub.equality, sub.activity, sub.y
    if not np.count_nonzero(signed):
        return solve_definite(matrix, activity - high)
    ceiling, floor = high + sub.slack, low - sub.slack
    step = np.zeros(len(y))
    new, predicted, finished = y, activity, False
    for _ in range(_DENSE_ROUNDS):
        side = np.sign(new) * signed
        resting, over = (side == 0) & signed, predicted > ceiling
        entering = resting & (over | (predicted < floor))
        if np.count_nonzero(entering):
            side[entering] = 2.0 * over[entering] - 1.0
        elif finished:
            break
        active = resting == entering
        gradient = predicted - np.where(side > 0, high, low)
        while True:
            chosen, d = active.nonzero()[0], np.zeros(len(y))
            d[chosen] = solve_definite(matrix.take(chosen, 0).take(chosen, 1), gradient[chosen])
            crossing = side * (new + d) < 0
            finished = not np.count_nonzero(crossing)
            if finished or not np.count_nonzero(retreating := crossing & resting):
                break
            active &= ~retreating
        if finished:
            step = step + d
        else:
            d, stopped = _shortened(matrix, np.where(active, gradient, 0.0), new, d, side, crossing)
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


def _active_set_step(sub: Subproblem, system: System, rx: Array) -> tuple[Array, Array]:
    """Guess which rows bind, solve, and mend the guess: the primal-dual active-set method."""
    lin, y, ceiling, floor = system.lin, sub.y, sub.high + sub.slack, sub.low - sub.slack
    side = np.where(y == 0, 1.0 * (sub.activity > ceiling) - (sub.activity < floor), np.sign(y))
    for _ in range(_BORDERED_ROUNDS):
        active = sub.equality | (side != 0)
        system.factor(np.where(active, sub.damping, np.inf))
        ry = np.where(active, np.where(side > 0, sub.high, sub.low) - sub.activity, 0.0)
        released = np.where(active, 0.0, y)
        dx, dy = system.solve(rx + lin.backward(released) if released.any() else rx, ry)
        if sub.equality.all():
            break
        crossing = (side * (y + dy) <= 0) & ~sub.equality
        dy[crossing] = -y[crossing]
        predicted = sub.activity + lin.forward(dx)
        violated = 1.0 * (predicted > ceiling) - (predicted < floor)
        if not np.where(active, crossing, violated).any():
            break
        side = np.where(active, side * ~crossing, violated)
    return dx, dy
