"""Balance the small rows between weights on a logarithmic scale, as Osborne's iteration does.

A weak entropy leaves the two sides of a row such as `w[1] - w[0] - trade == 0` many powers of ten
apart. Newton's method would need a step for each factor of e, or overshoot beyond recall.
"""

import numpy as np
import scipy.sparse as sp

from cvxkl._model.arrays import TINY, Array
from cvxkl._model.model import Model
from cvxkl._presolve.short_rows import LONGEST, listed_rows, row_lengths
from cvxkl._solvers.newton.dual_point import DualPoint

# Weights below this share of a row's typical size can move without upsetting the larger rows.
_SMALL = 1e-4
# Newton's steps can take over from this relative error. Sweeps go on to a tenth of it.
_NEAR, _SWEEPS = 0.1, 100


def balanced(point: DualPoint, between: Array, typical: Array) -> DualPoint:
    """The point with new multipliers for the small ones of the rows `between` weights."""
    model, x = point.model, point.x
    if not (between.any() and len(rows := _small_rows(model, x, between, typical))):
        return point
    matrix, given = listed_rows(model.rows)[rows], point.y[rows]
    near = np.abs(model.residual(point.activity, point.y)[rows]) <= _NEAR * (abs(matrix) @ abs(x))
    slacks = _Slacks(point, rows, matrix)
    low, high = slacks.prices(np.zeros(len(rows)))
    # A smooth slack leaves its multiplier no choice.
    if (near | (smooth := low == high)).all():
        return point
    low = np.where(smooth, given, np.where(near, np.minimum(low, given), low))
    high = np.where(smooth, given, np.where(near, np.maximum(high, given), high))
    found, net, moves = _sweep(point, matrix, given, low, high)
    changed = ~smooth & ~(near & (moves < 0.1 * _NEAR))
    # Where the multiplier can go no further, the slack takes what is left.
    left = -net * ((found == low) | (found == high))
    y = point.y.copy()
    y[rows] = np.where(changed, np.clip(found, *slacks.prices(left)), given)

    columns, values = (each[changed[slacks.rows]] for each in (slacks.columns, slacks.values(left)))
    if proximal := point.proximal:
        proximal = proximal.moved(np.bincount(columns, values - proximal.centre[columns], model.n))
    point = DualPoint(model, y, model.score(y), proximal)
    # So small a slack is lost in the last digit of its multiplier.
    point.x[columns] = values
    point.activity = model.activity(point.x)
    return point


def _small_rows(model: Model, x: Array, between: Array, typical: Array) -> Array:
    """Short rows of small weights, and of at most one slack, which is tied to nothing else."""
    rows, first, weights = model.rows, model.parts[0], np.zeros(model.n, bool)
    weights[first.columns] = first.terms[0].centre == 0
    if (small := between & (rows.magnitudes(x * weights) < _SMALL * typical)).any():
        slacks = np.zeros(model.n, bool)
        for part in model.parts[1:]:
            slacks[part.columns] = part.separable
        slacks &= rows.column_counts == 1
        small &= rows.magnitudes(1.0 * slacks, power=0) <= 1
        small &= (rows.magnitudes(1.0 * ~(weights | slacks)) == 0) & (row_lengths(rows) <= LONGEST)
    return np.flatnonzero(small)


class _Slacks:
    """The slacks at `columns`, of those of the chosen rows that are numbered in `rows`."""

    def __init__(self, point: DualPoint, chosen: Array, matrix: sp.csr_array) -> None:
        self._point, self._chosen, entries = point, chosen, matrix.tocoo()
        beyond = np.ones(point.model.n, bool)
        beyond[point.model.parts[0].columns] = False
        own = beyond[entries.col]
        self.rows, self.columns, self._rates = entries.row[own], entries.col[own], entries.data[own]

    def values(self, shares: Array) -> Array:
        """The slacks that add these `shares` to their rows, as far as their bounds allow."""
        model, own = self._point.model, self.columns
        return np.clip(shares[self.rows] / self._rates, model.lower[own], model.upper[own])

    def prices(self, shares: Array) -> Array:
        """The least and the greatest multiplier of each row at which its slack would stay there."""
        model, x = self._point.model, self._point.x.copy()
        x[self.columns], scores = self.values(shares), np.zeros((2, model.n))
        for part in model.parts[1:]:
            scores[:, part.columns] = part.subdifferential(x[part.columns], self._point.y)
        sides = np.array([model.low[self._chosen], model.high[self._chosen]])
        ends = np.where(np.isinf(sides), 0.0, [[-np.inf], [np.inf]])
        held = np.sort((-model.cost - scores)[:, self.columns] / self._rates, axis=0)
        ends[:, self.rows] = np.clip(held, *ends[:, self.rows])
        return ends


def _sweep(
    point: DualPoint, matrix: sp.csr_array, given: Array, low: Array, high: Array
) -> tuple[Array, Array, Array]:
    """Move each multiplier, within its limits, towards where its row's weights cancel.

    Returns them, what the weights then add up to, and the logarithm of how far each has moved them.
    """
    part, y = point.model.entropic, point.y
    assert part is not None and point.score is not None
    x, weight, matrix = point.x[part.columns], part.entropy.weight(y), matrix[:, part.columns]
    free = part.alive & (part.free(x, y) | (x < TINY)) & (weight > 0)
    rates, x = np.where(free, 1.0 / np.maximum(weight, TINY), 0.0), np.maximum(x, TINY)
    logs = np.log(x) + np.where(free, rates * part.imbalance(x, point.score[part.columns], y), 0.0)
    sides = sp.vstack([matrix.maximum(0), (-matrix).maximum(0)], format="csr")
    # All rows move at once, so each counts on the others to move its weights too.
    transposed, depths = matrix.T.tocsr(), rates * abs(matrix).sum(axis=0)
    ahead = last = np.clip(given, low, high)
    for sweep in range(_SWEEPS):
        x = np.exp(np.clip(logs - rates * (transposed @ (ahead - given)), -690.0, 50.0))
        totals = (sides @ x).reshape(2, -1) + TINY
        speeds = ((sides @ (x * depths)).reshape(2, -1) / totals).sum(axis=0)
        steps = np.where(speeds > 0, np.log(totals[0] / totals[1]) / speeds, 0.0)
        found = np.clip(ahead + steps, low, high)
        if np.abs((found - ahead) * speeds).max() < 0.1 * _NEAR:
            break
        # Nesterov's momentum, without which a long chain of periods takes many times the sweeps.
        ahead, last = found + sweep / (sweep + 3) * (found - last), found
    return found, totals[0] - totals[1], np.abs((found - given) * speeds)
