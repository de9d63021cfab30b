"""What a point could still gain on a model with a linear objective: its Frank-Wolfe gap.

KL-bounded steps leave a weight that should be zero small, but never zero. So they are judged by
what such weights are worth, and not coordinate by coordinate.
"""

from dataclasses import replace

import numpy as np

from cvxkl._model.arrays import TINY, Array
from cvxkl._model.check import Verdict, check
from cvxkl._model.model import Model


def check_gap(model: Model, x: Array, y: Array) -> Verdict:
    """The errors are relative to the objective's value, and slack counts by its price."""
    verdict, imbalance = check(model, x, y, 0.0), model.imbalance(x, y)
    activity, scale = verdict.activity, max(abs(verdict.objective - model.constant), TINY)
    # A weight that has all but vanished still counts for a little of the mean.
    sizes = model.row_sizes(np.abs(x) + 1e-3 * np.abs(x).mean(), activity)
    violation = model.violation(activity) / sizes
    room = np.where(imbalance > 0, model.upper - x, x - model.lower)
    near = room <= np.abs(x) * (1 + 1e-9)
    gain = np.abs(imbalance) * np.where(near, room, np.abs(x) + model.reach(sizes))
    gap = gain[near].sum() + np.abs(y * model.residual(activity, y)).sum()
    errors = np.nan_to_num(
        [violation.max(initial=0.0), gain[~near].sum() / scale, gap / scale], nan=np.inf
    )
    primal, dual, gap = map(float, errors)
    return replace(
        verdict, primal=primal, dual=dual, gap=gap, bound_multipliers=imbalance * near, decided=True
    )
