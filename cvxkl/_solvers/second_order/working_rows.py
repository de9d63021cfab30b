"""A small Newton system for models with many inequality rows of which few bind.

A top-k limit has a row for each name. A step that leaves the other multipliers at zero is still
an ascent step, so the system needs only the rows that bind and the worst of those that do not.
"""

from copy import copy
from dataclasses import replace

import numpy as np

from cvxkl._model.arrays import TINY, Array
from cvxkl._model.model import Model
from cvxkl._solvers.second_order.linearisation import Linearisation

_MANY = 150
_NEWCOMERS = 30


def working_rows(model: Model, activity: Array, y: Array) -> Array | None:
    """The rows for the next step, or None if they would be most of the rows."""
    if model.m < _MANY:
        return None
    kept = model.equality | (y != 0)
    kept[model.nonlinear] = True
    held = int(np.count_nonzero(kept))
    newcomers = max(_NEWCOMERS, held // 2)
    if held + newcomers > model.m // 2:
        return None
    if "lengths" not in model.rows.memo:
        squares = model.rows.magnitudes(np.ones(model.n), power=2)
        model.rows.memo["lengths"] = np.maximum(np.sqrt(squares), TINY)
    # Rows that hold, but only just, come along: the step may well run into them.
    distance = np.minimum(model.high - activity, activity - model.low) / model.rows.memo["lengths"]
    kept[np.argpartition(np.where(kept, np.inf, distance), newcomers)[:newcomers]] = True
    return np.flatnonzero(kept)


def narrowed(lin: Linearisation, rows: Array) -> Linearisation:
    """The linearisation on `rows`. Its model serves for rows and bounds, not for terms."""
    model, lin = lin.model, copy(lin)
    lin.model = replace(
        model, rows=model.rows.take(rows), low=model.low[rows], high=model.high[rows]
    )
    return lin
