"""Proofs of unboundedness: the only code that may call a ray one along which a model is unbounded.

Far out, a kink is a line and a smooth term with weight allows no move at all. So the directions
that stay feasible for ever are those of a model of their own, whose objective is the final slope.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from cvxkl._model.arrays import Array
from cvxkl._model.model import Model
from cvxkl._model.parts import NormPart, Part
from cvxkl._model.terms import Square

# A slope this small beside the products that sum to it is zero for data that differ from the
# user's in the thirteenth digit. A fall must be far larger to count.
_ROUNDING, _FALL = 1e-13, 1e-9


@dataclass
class Recession:
    # The directions, under a square that makes the steepest one the minimiser.
    model: Model
    # The same without that square: its objective is the slope far out.
    _slopes: Model
    # The original, with no cost on what can recede: its optimum is a feasible point.
    bounded: Model

    @classmethod
    def of(cls, model: Model) -> Self | None:
        """None if no coordinate with a cost can go to infinity."""
        lower, upper = (np.where(np.isinf(side), side, 0.0) for side in (model.lower, model.upper))
        counted = 1.0 * np.isfinite(model.high)
        for part in model.parts:
            held = False if isinstance(part, NormPart) else part.curved(counted)
            lower[part.columns], upper[part.columns] = (
                np.where(held, 0.0, side[part.columns]) for side in (lower, upper)
            )
        if not (((model.cost < 0) & (upper > 0)) | ((model.cost > 0) & (lower < 0))).any():
            return None
        sides = [np.where(np.isinf(side), side, 0.0) for side in (model.low, model.high)]
        units = _units(model, lower < upper)
        slopes, steepest = [], []
        for part in model.parts:
            own, norm = part.columns, isinstance(part, NormPart)
            terms = part.terms if norm else [replace(term, centre=0.0) for term in part.kinks]
            slopes.append((NormPart if norm else Part)(own, lower[own], upper[own], *terms))
            square = Square(0.0, units[own], np.arange(0), np.zeros((0, part.size)))
            steepest.append(
                slopes[-1] if norm else Part(own, lower[own], upper[own], *terms, square)
            )
        far = Model(model.cost, 0.0, lower, upper, slopes, model.rows, *sides)
        bounded = replace(model, cost=np.where(lower < upper, 0.0, model.cost))
        return cls(replace(far, parts=steepest), far, bounded)

    def proves(self, ray: Array) -> bool:
        far = self._slopes
        # What is left of coordinates that have no part in the ray would only violate their rows.
        falls = np.abs(far.cost * ray)
        for kept in (ray, np.where(ray**2 * self._weights > _ROUNDING**2 * falls.sum(), ray, 0.0)):
            activity = far.activity(kept)
            beyond = np.maximum(activity - far.high, far.low - activity)
            sizes = far.row_sizes(kept, activity)
            sizes[far.nonlinear] *= 100
            within = (
                (beyond <= _ROUNDING * sizes).all()
                and (far.lower <= kept).all()
                and (kept <= far.upper).all()
            )
            if within and far.objective(kept) < -_FALL * falls.sum():
                return True
        return False

    @property
    def _weights(self) -> Array:
        weights = np.ones(self.model.n)
        for part in self.model.parts:
            weights[part.columns] = part.squares[0].cost if part.squares else np.inf
        return weights


def _units(model: Model, movable: Array) -> Array:
    """Squared lengths of the columns, costs included, once each row has been scaled to one."""
    rows = model.rows.magnitudes(1.0 * movable, power=2)
    lengths = model.rows.magnitudes(np.where(rows > 0, 1.0 / rows, 0.0), transposed=True, power=2)
    largest = np.abs(model.cost[movable]).max()
    return largest * np.where(
        lengths > 0, lengths, np.where(model.cost, np.abs(model.cost) / largest, 1.0)
    )
