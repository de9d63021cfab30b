"""Other bounds on a model's coordinates: given ones, and those that its rows imply."""

import numpy as np
import scipy.sparse as sp

from cvxkl._model.arrays import ROUNDING, Array
from cvxkl._model.model import Model

# A bound travels along at most this many rows.
_HOPS = 5


def with_fixed(model: Model, columns: Array, values: Array) -> Model:
    lower, upper = model.lower.copy(), model.upper.copy()
    lower[columns] = upper[columns] = values
    return model.with_bounds(lower, upper)


def one_sided(matrix: sp.csr_array, low: Array, high: Array) -> tuple[sp.csr_array, Array]:
    """`low <= matrix @ x <= high` as `A @ x <= b`."""
    capped, floored = np.flatnonzero(high < np.inf), np.flatnonzero(low > -np.inf)
    stacked = sp.vstack([matrix[capped], -matrix[floored]], format="csr")
    return sp.csr_array(stacked), np.concatenate([high[capped], -low[floored]])


def implied(matrix: sp.csr_array, limits: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
    """The bounds, with each infinite one replaced by what `matrix @ x <= limits` implies."""
    m, n = matrix.shape
    rows = np.repeat(np.arange(m), np.diff(matrix.indptr))
    # With the floors negated and stacked on the caps, every bound is a cap.
    caps, size = np.concatenate([-lower, upper]), np.abs(matrix.data)
    bounded = matrix.indices + n * (matrix.data > 0)
    opposite, asked = (bounded + n) % (2 * n), np.flatnonzero(np.isinf(caps[bounded]))
    for _ in range(_HOPS):
        unknown = np.count_nonzero(np.isinf(caps))
        relief = size * caps[opposite]
        endless = np.isinf(relief)
        relief[endless] = 0.0
        room = limits + np.bincount(rows, relief, m)
        room = room + ROUNDING * (np.abs(limits) + np.bincount(rows, np.abs(relief), m))
        known = asked[np.bincount(rows, endless, m)[rows[asked]] == endless[asked]]
        np.minimum.at(caps, bounded[known], (room[rows[known]] - relief[known]) / size[known])
        if np.count_nonzero(np.isinf(caps)) in (0, unknown):
            break
    return -caps[:n], caps[n:]
