"""Turn forcing rows, which can hold only with each of their terms at zero, into bounds.

An excluded group's weights must sum to zero, and a turnover of zero allows no trade. Such a row
leaves no interior, and its multiplier may have to be so large that the weights underflow.
"""

from dataclasses import replace
from typing import Self

import numpy as np
import scipy.sparse as sp

from cvxkl._model.arrays import Array, as_indices
from cvxkl._model.model import Model
from cvxkl._presolve.reduction import Reduction

_PROBES = 64
# Rows, their signs, their grips, and the bounds that stand for them.
_Forcing = tuple[Array, Array, sp.csr_array, Array, Array]


class ForcingRows(Reduction):
    """`grips` has a row for each of `rows`: how much a unit of multiplier holds each coordinate."""

    # A name that is not held, and may not be traded, is not held in the next period either.
    cascades = True

    def __init__(
        self,
        original: Model,
        rows: Array,
        signs: Array,
        grips: sp.csr_array,
        lower: Array,
        upper: Array,
    ) -> None:
        self.original, self.rows, self.signs, self.grips = original, rows, signs, grips
        low, high = original.low.copy(), original.high.copy()
        low[rows], high[rows] = -np.inf, np.inf
        self.model = replace(original.with_bounds(lower, upper), low=low, high=high)

    @classmethod
    def apply(cls, model: Model) -> Self | None:
        if not np.count_nonzero((model.high == 0) | (model.low == 0)):
            return None
        found = _frozen_trades(model) or _empty_sums(model)
        return found and cls(model, *found)

    def restrict(self, x: Array, y: Array) -> tuple[Array, Array]:
        return x, self.model.admissible(y)

    def invert(self, x: Array, y: Array, objective: float = 1.0) -> tuple[Array, Array]:
        """Give each row a little more than the most eager of its coordinates needs."""
        original, grips, y = self.original, self.grips, self.model.admissible(y)
        urge = original.imbalance(x, y, objective)
        urge = np.maximum(urge * (x < original.upper), -urge * (x > original.lower))
        needed = np.maximum.reduceat(urge[grips.indices] / grips.data, grips.indptr[:-1])
        y[self.rows] = 1.01 * self.signs * np.maximum(needed, 0.0)
        return x, y

    def invert_ray(self, ray: Array) -> Array:
        return self.invert(*self._farthest(ray), objective=0.0)[1]


def _empty_sums(model: Model) -> _Forcing | None:
    """Rows of one sign, on coordinates whose floor is zero, that may not leave zero."""
    candidates = (model.high == 0) | (model.low == 0)
    candidates[model.nonlinear] = False
    movable = model.lower < model.upper
    if all(block.dense for block in model.rows.blocks):
        # A few columns show that most dense rows have both signs, without a pass over them.
        probes = np.arange(0, model.n, model.n // _PROBES + 1)
        sample = model.rows.to_dense(probes) * movable[probes]
        candidates &= (sample.min(axis=1) >= 0) | (sample.max(axis=1) <= 0)
    if not candidates.any():
        return None
    net, gross = model.rows.times(1.0 * movable), model.rows.magnitudes(1.0 * movable)
    candidates &= (np.abs(net) >= gross * (1 - 1e-12)) & (gross > 0)
    candidates &= np.where(net > 0, model.high, model.low) == 0
    if candidates.any():
        candidates &= model.rows.magnitudes(1.0 * (model.lower != 0)) == 0
    if not len(rows := np.flatnonzero(candidates)):
        return None
    signs = np.sign(net[rows])
    grips = sp.csr_array(model.rows.take(rows).to_sparse().multiply(signs[:, None]) * movable)
    grips.eliminate_zeros()
    upper = model.upper.copy()
    upper[grips.indices] = 0.0
    return (rows, signs, grips, model.lower, upper) if grips.data.min() > 0 else None


def _frozen_trades(model: Model) -> _Forcing | None:
    """A row that holds kinks at zero, and nothing else. Each side that rises becomes a bound."""
    for row in model.nonlinear[model.high[model.nonlinear] == 0]:
        if model.rows.row(row).any():
            continue
        held = [
            (as_indices(part.columns)[used], term.restricted(used))
            for part in model.parts
            for term in part.terms
            if len(used := term.row_weights[term.rows == row].nonzero()[1])
        ]
        if not (held and all(term.kinked for _, term in held)):
            continue
        lower, upper, grips = model.lower.copy(), model.upper.copy(), np.full(model.n, np.inf)
        for own, term in held:
            lower[own] = np.maximum(lower[own], term.centre if term.left else -np.inf)
            upper[own] = np.minimum(upper[own], term.centre if term.right else np.inf)
            grips[own] = np.minimum(grips[own], term.row_weights[term.rows == row][0])
        if (lower <= upper).all():
            grips[np.isinf(grips)] = 0.0
            return np.array([row]), np.ones(1), sp.csr_array(grips[None]), lower, upper
    return None
