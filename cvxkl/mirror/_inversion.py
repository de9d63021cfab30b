"""Numerical inverse of an increasing function, entry by entry."""

from collections.abc import Callable

import numpy as np

from cvxkl._model.arrays import Array

_MAX_STEPS = 200


def invert_increasing(
    function: Callable[[Array], Array],
    slope: Callable[[Array], Array],
    targets: Array,
    low: float,
    high: float,
) -> Array:
    """Solve ``function(t) = target`` on [low, high], by Newton steps inside a shrinking bracket.

    A target that the function does not pass on the interval gives -inf or inf.
    """
    flat = np.ravel(targets)
    least, greatest = function(np.array([low, high]))
    roots = np.where(flat <= least, -np.inf, np.inf)
    pending = np.flatnonzero((flat > least) & (flat < greatest))

    # Generators grow like exponentials, on which Newton crawls. Their asinh is nearly straight.
    goal = np.arcsinh(flat[pending])
    t = np.clip(goal, low, high)
    left, right = np.full_like(t, low), np.full_like(t, high)
    last_move = right - left
    for _ in range(_MAX_STEPS):
        if not pending.size:
            break
        value = function(t)
        excess = np.arcsinh(value) - goal
        left, right = np.where(excess < 0, t, left), np.where(excess > 0, t, right)
        newton = t - np.where(excess == 0, 0.0, excess * np.hypot(1.0, value) / slope(t))
        move = np.abs(newton - t)
        trusted = (newton >= left) & (newton <= right) & (move <= last_move / 2)
        trusted &= (move > 0) | (np.abs(excess) <= 1e-14 * np.abs(goal))  # an infinite slope
        following = np.where(trusted, newton, (left + right) / 2)
        last_move = np.abs(following - t)
        roots[pending] = following
        unsettled = last_move > 1e-14 * np.abs(t) + 1e-17
        pending, goal, t, left, right, last_move = (
            array[unsettled] for array in (pending, goal, following, left, right, last_move)
        )
    return roots.reshape(np.shape(targets))
