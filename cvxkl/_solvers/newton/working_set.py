"""A small system for models with many inequality rows of which few bind.

A limit on the largest weights has a row for each name. A step that leaves the other multipliers at
zero still raises the dual, so it needs only the rows that bind and the worst of those that do not.
"""

import numpy as np

from cvxkl._model.arrays import Array
from cvxkl._model.fused import FusedPart
from cvxkl._model.model import Model
from cvxkl._model.rows import Rows
from cvxkl._solvers.linear_system.systems import iterative

# With fewer rows, or more than this share of them in use, the whole system is as cheap.
_MANY_ROWS, _MOST_SHARE = 150, 0.4
# The set grows by this many rows at a time, or by half.
_NEWCOMERS = 30


def few_may_bind(model: Model) -> bool:
    if iterative(model.rows) or isinstance(model.entropic, FusedPart):
        return False
    always = int(np.count_nonzero(model.equality)) + len(model.nonlinear)
    return model.m >= _MANY_ROWS and always + 2 * _NEWCOMERS <= min(
        _MOST_SHARE * model.m, _MANY_ROWS
    )


class WorkingSet:
    """`chosen` are the numbers of the rows in use, and `rows` those rows. None stands for all."""

    def __init__(self, model: Model) -> None:
        self._model, self._useful = model, few_may_bind(model)
        self.chosen: Array | None = None
        self.rows: Rows = model.rows

    def update(self, activity: Array, y: Array, diagonal: Array) -> None:
        """`diagonal` is of the order of the Hessian's, which puts the rows in one unit."""
        if not self._useful:
            return
        model = self._model
        excess = model.violation(activity) / np.sqrt(diagonal)
        if self.chosen is not None:
            outside = np.delete(excess, self.chosen)
            if not outside.max() > 0:
                return
        kept = model.equality | (y != 0)
        kept[model.nonlinear] = True
        held = int(np.count_nonzero(kept))
        newcomers = max(_NEWCOMERS, held // 2)
        if held + newcomers > _MOST_SHARE * model.m:
            self.chosen, self.rows = None, model.rows
            return
        # Rows that hold, but only just, come along: the step may well run into them.
        kept[np.argpartition(np.where(kept, np.inf, -excess), newcomers)[:newcomers]] = True
        self.chosen = np.flatnonzero(kept)
        self.rows = model.rows.take(self.chosen)
