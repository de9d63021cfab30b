"""The dual's quadratic model, maximised with each multiplier's sign kept."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.linalg import blas
from scipy.sparse.linalg import splu

from cvxkl._model.arrays import Array
from cvxkl._model.cholesky import cholesky
from cvxkl._solvers.linear_system.factors import solve_definite

# The most changes of the active set.
_ROUNDS = 25
# From this many, the equalities are eliminated once instead of in every round.
_MANY_EQUALITIES = 80


@dataclass
class Subproblem:
    """The rows of the system: their bounds, and their state at the point."""

    low: Array
    high: Array
    equality: Array
    activity: Array
    y: Array
    # A row with no multiplier enters only when it is violated by more than this.
    slack: Array


def projected_newton(sub: Subproblem, matrix: Any) -> Array:
    """Maximise `activity @ d - d @ matrix @ d / 2 - support(y + d)`, for a dense or CSR matrix.

    Every round raises that, so the result is an ascent direction wherever it stops.
    """
    low, high, signed, activity, y = sub.low, sub.high, ~sub.equality, sub.activity, sub.y
    if not np.count_nonzero(signed):
        return _solve(matrix, None, activity - high)
    many = isinstance(matrix, np.ndarray) and np.count_nonzero(sub.equality) > _MANY_EQUALITIES
    if many and (step := _on_inequalities(sub, matrix)) is not None:
        return step
    ceiling, floor = high + sub.slack, low - sub.slack
    step = np.zeros(len(y))
    new, predicted, finished = y, activity, False
    for _ in range(_ROUNDS):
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
            d[chosen] = _solve(matrix, chosen, gradient[chosen])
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


def _on_inequalities(sub: Subproblem, matrix: Array) -> Array | None:
    """The same step, from the equalities' Schur complement. None if they have no factor."""
    order, size = np.argsort(~sub.equality, kind="stable"), np.count_nonzero(sub.equality)
    equal, signed, arranged = order[:size], order[size:], matrix.take(order, 0).take(order, 1)
    corner = arranged[size:, size:].copy()
    # Only the factor's first columns are wanted, so the corner is made safely definite.
    arranged[size:, size:] += np.diag(corner.diagonal())
    if (lower := cholesky(arranged)) is None:
        return None
    gradient, edge = np.zeros(len(order)), lower[size:, :size]
    gradient[:size] = (sub.activity - sub.high)[equal]
    inner = blas.dtrsv(lower.T, gradient, trans=1)[:size]
    rest = Subproblem(*(field[signed] for field in vars(sub).values()))
    rest.activity -= edge @ inner
    step = np.empty(len(order))
    step[signed] = projected_newton(rest, corner - edge @ edge.T)
    gradient[:size] = inner - step[signed] @ edge
    step[equal] = blas.dtrsv(lower.T, gradient)[:size]
    return step


def _shortened(
    matrix: Any, gradient: Array, y: Array, d: Array, side: Array, crossing: Array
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


def _solve(matrix: Any, chosen: Array | None, rhs: Array) -> Array:
    """With the `chosen` rows and columns, or with all."""
    if isinstance(matrix, np.ndarray):
        return solve_definite(
            matrix if chosen is None else matrix.take(chosen, 0).take(chosen, 1), rhs
        )
    # With the short rows first, and no pivoting, the long ones cause no fill.
    chosen = np.arange(len(rhs)) if chosen is None else chosen
    order = np.argsort(np.diff(matrix.indptr)[chosen], kind="stable")
    block = sp.csc_array(matrix[chosen[order]][:, chosen[order]])
    try:
        return splu(block, "NATURAL", diag_pivot_thresh=0.0).solve(rhs[order])[np.argsort(order)]
    except RuntimeError:
        return np.full(len(rhs), np.nan)
