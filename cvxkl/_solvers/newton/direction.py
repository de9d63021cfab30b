"""The Newton direction: which rows bind, and the step on those."""

from dataclasses import dataclass

import numpy as np

from cvxkl._model.arrays import Array
from cvxkl._solvers.linear_system.systems import DenseSystem, System
from cvxkl._solvers.newton.dual_point import DualPoint
from cvxkl._solvers.newton.subproblem import Subproblem, projected_newton

# Changes of the active set on a bordered system, where each may be a whole factorisation.
_BORDERED_ROUNDS = 3


@dataclass
class Direction:
    y: Array
    # The move of the proximal term's centre, if there is one.
    centre: Array | None = None


def newton_direction(
    system: System, point: DualPoint, damping: Array, slack: Array, rows: Array | None
) -> Direction:
    """The `system` is on the given `rows`, or on all. The other multipliers stay at zero."""
    model, lin, proximal = point.model, system.lin, point.proximal
    fields = model.low, model.high, model.equality, point.activity, point.y, slack
    sub = Subproblem(*(fields if rows is None else (field[rows] for field in fields)))
    damping = damping if rows is None else damping[rows]
    rx = proximal.gradient(point.x) if proximal else None
    if isinstance(system, DenseSystem):
        if rx is not None:
            sub.activity = sub.activity + lin.forward(lin.inverse_hessian_times(rx))
        matrix = system.matrix.copy()
        matrix.flat[:: len(matrix) + 1] += damping + system.floor * system.diagonal
        dy = projected_newton(sub, matrix)
        dx = None if rx is None else lin.inverse_hessian_times(rx - lin.backward(dy))
    else:
        dx, dy = _active_set_step(sub, system, damping, np.zeros(model.n) if rx is None else rx)
    if rows is not None:
        dy = np.bincount(rows, dy, model.m)
    return Direction(dy, point.x + dx - proximal.centre if proximal else None)


def _active_set_step(
    sub: Subproblem, system: System, damping: Array, rx: Array
) -> tuple[Array, Array]:
    """Guess which rows bind, solve, and mend the guess: the primal-dual active-set method."""
    lin, y, ceiling, floor = system.lin, sub.y, sub.high + sub.slack, sub.low - sub.slack
    side = np.where(y == 0, 1.0 * (sub.activity > ceiling) - (sub.activity < floor), np.sign(y))
    for _ in range(_BORDERED_ROUNDS):
        active = sub.equality | (side != 0)
        system.factor(np.where(active, damping, np.inf))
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
