"""The nonsmooth half of the dual: bands, soft targets and balls, and their proximal map.

A *miss* is a coordinate without curvature that only names the residual of one equality row. By
Moreau's identity the proximal step on those rows' multipliers follows from one on the misses,
which is a closed form, with one scalar search for each ball or Euclidean norm.
"""

from collections.abc import Callable

import numpy as np
from scipy.optimize import brentq

from cvxkl._model.arrays import EPS, TINY, Array, as_indices
from cvxkl._model.model import Model
from cvxkl._model.parts import NormPart, Part, ProximalTerm


class TargetSets:
    def __init__(self, model: Model) -> None:
        self.model = model
        self.misses = model.flat_helpers()
        # For each miss, its row and its coefficient there.
        self._row, self._coefficient = np.zeros(model.n, int), np.ones(model.n)
        # For each limit on the misses of one part alone: that part, and its linear coefficients.
        self.balls: dict[int, tuple[Part, Array]] = {}
        if len(model.parts) > 1:
            self._find_misses()
            self._find_balls()
        self._columns = np.flatnonzero(self.misses)
        self._parts = [part for part in model.parts[1:] if self.misses[part.columns].any()]

    def _find_misses(self) -> None:
        model = self.model
        missing = np.flatnonzero(self.misses)
        listed = model.rows.restricted(missing).to_sparse().tocoo()
        listed.eliminate_zeros()
        rows, columns, values = listed.row, missing[listed.col], listed.data
        linear = ~np.isin(rows, model.nonlinear)
        rows, columns = rows[linear], columns[linear]
        self._row[columns], self._coefficient[columns] = rows, values[linear]
        self.misses &= np.bincount(columns, minlength=model.n) == 1
        self.misses[columns[~model.equality[rows]]] = False
        candidates = np.flatnonzero(self.misses)[::-1]
        self.misses[:] = False
        self.misses[candidates[np.unique(self._row[candidates], return_index=True)[1]]] = True

    def _find_balls(self) -> None:
        model = self.model
        slopes = [model.rows.row(int(row)) for row in model.nonlinear]
        touched = np.array(slopes).reshape(-1, model.n) != 0
        for part in model.parts:
            for term in part.terms:
                places = np.searchsorted(model.nonlinear, term.rows)
                touched[np.ix_(places, as_indices(part.columns))] |= term.row_weights != 0
        private = self.misses & (touched.sum(axis=0) == 1)
        for row, slope, support in zip(model.nonlinear, slopes, touched):
            homes = [part for part in model.parts if support[part.columns].any()]
            if len(homes) == 1 and private[support].all():
                self.balls[int(row)] = homes[0], slope[homes[0].columns]
            else:
                self.misses[support] = False

    def prox(self, y: Array, activity: Array, steps: Array) -> tuple[Array, Array]:
        """The multipliers after a step from `y`, and the misses, which `activity` leaves out."""
        model, columns = self.model, self._columns
        over, under = y + steps * (activity - model.high), y + steps * (activity - model.low)
        new = np.maximum(over, 0.0) + np.minimum(under, 0.0)
        if not len(columns):
            return new, np.zeros(0)
        rows, coefficients = self._row[columns], self._coefficient[columns]
        weight, point, x = np.ones(model.n), np.zeros(model.n), np.zeros(model.n)
        weight[columns] = steps[rows] * coefficients**2
        point[columns] = -over[rows] / (steps[rows] * coefficients)
        new[list(self.balls)] = 0.0
        for part in self._parts:
            own = part.columns
            proximal, score = ProximalTerm(weight[own], point[own]), -model.cost[own]
            for row, (home, slope) in self.balls.items():
                if home is part:
                    new[row] = self._price(part, row, score, proximal, new, float(y[row]))
                    score = score - new[row] * slope
            x[own] = _respond(part, score, new, proximal)
        new[rows] = steps[rows] * coefficients * (x[columns] - point[columns])
        return new, x[columns]

    def _price(
        self, part: Part, row: int, score: Array, proximal: ProximalTerm, y: Array, guess: float
    ) -> float:
        """The least multiplier at which the misses lie within a ball."""
        slope, y = self.balls[row][1], y.copy()
        row_weights = [
            (term, load) for term in part.terms for load in term.row_weights[term.rows == row]
        ]

        def excess(price: float) -> float:
            y[row] = price
            x = np.where(
                self.misses[part.columns], _respond(part, score - price * slope, y, proximal), 0.0
            )
            reached = (
                sum(load @ term.value(term.distance(x)) for term, load in row_weights) + slope @ x
            )
            return float(reached - self.model.high[row])

        return _first_root(excess, guess)


def _respond(part: Part, score: Array, y: Array, proximal: ProximalTerm) -> Array:
    """A part's response. That of a norm takes a search when the proximal weights differ."""
    if not isinstance(part, NormPart):
        return part.minimise_lagrangian(score, y, proximal)
    shifted = score + proximal.weight * proximal.point
    price = float(np.max(part.terms[0].weight(y)))
    if not price:
        return shifted / proximal.weight
    length = _first_root(
        lambda length: float(np.linalg.norm(shifted / (proximal.weight * length + price))) - 1.0,
        float(np.linalg.norm(shifted / proximal.weight)),
    )
    return length * shifted / (proximal.weight * length + price)


def _first_root(excess: Callable[[float], float], guess: float) -> float:
    """Where a decreasing function on `[0, inf)` comes down to zero; very large if it never does."""
    if not excess(0.0) > 0:
        return 0.0
    low = high = guess if 0 < guess < np.inf else 1.0
    factor = 1.1
    while excess(high) > 0:
        if high > 1e100:
            return high
        low, high, factor = high, high * factor, min(factor**3, 1e3)
    while low > 0 and not excess(low) > 0:
        low, high, factor = (low / factor if low > 1e-100 else 0.0), low, min(factor**3, 1e3)
    try:
        return brentq(excess, low, high, xtol=TINY, rtol=4 * EPS, disp=False)
    except ValueError:  # an overflow in a trial step, which backtracking will reject
        return np.nan
