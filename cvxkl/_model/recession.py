"""Proofs of unboundedness: the only code that may call a ray one along which a model is unbounded.

Far out, a term is a line or allows no move at all. So the directions that stay feasible for ever
are those of a model of their own, whose objective is the final slope.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import scipy.sparse as sp

from cvxkl._model.arrays import Array
from cvxkl._model.model import Model
from cvxkl._model.parts import NormPart, Part
from cvxkl._model.rows import Rows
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
    def of(cls, model: Model) -> Iterator[Self]:
        """One for a slope that stays negative, and one for a term that falls without a slope."""
        far = _far_out(model)
        movable, lure, parts = far.lower < far.upper, np.zeros(model.n), []
        for part in model.parts:
            own, terms = part.columns, list(part.terms)
            for place, term in enumerate(terms):
                if term.bottomless:
                    lure[own] -= term.side * np.greater(term.cost, 0)
                if term in part.others:
                    terms[place] = replace(term, cost=np.where(movable[own], 0.0, term.cost))
            parts.append(type(part)(own, model.lower[own], model.upper[own], *terms))
        bounded = replace(model, cost=np.where(movable, 0.0, model.cost), parts=parts)
        if _can_fall(far):
            yield cls(_with_square(far), far, bounded)
        if _can_fall(replace(far, cost=lure)):
            cone = _never_rising(far, lure)
            yield cls(_with_square(cone), cone, bounded)

    def proves(self, ray: Array) -> bool:
        far = self._slopes
        # What is left of coordinates that have no part in the ray would only violate their rows.
        falls = np.abs(far.cost * ray)
        for kept in (ray, np.where(ray**2 * self._weights > _ROUNDING**2 * falls.sum(), ray, 0.0)):
            activity = far.activity(kept)
            sizes = far.row_sizes(kept, activity)
            sizes[far.nonlinear] *= 100
            within = (
                (far.violation(activity) <= _ROUNDING * sizes).all()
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


def _far_out(model: Model) -> Model:
    """The directions in which the model goes on for ever. The objective is the final slope."""
    lower, upper, low, high = (
        np.where(np.isinf(side), side, 0.0)
        for side in (model.lower, model.upper, model.low, model.high)
    )
    parts: list[Part] = []
    for part in model.parts:
        own = part.columns
        if isinstance(part, NormPart):
            parts.append(NormPart(own, lower[own], upper[own], *part.terms))
            continue
        below, above = part.walls(1.0 * np.isfinite(model.high))
        lower[own], upper[own] = np.where(below, 0.0, lower[own]), np.where(above, 0.0, upper[own])
        kinks = [kink for term in part.terms for kink in term.asymptotes()]
        parts.append(Part(own, lower[own], upper[own], *kinks))
    return Model(model.cost, 0.0, lower, upper, parts, model.rows, low, high)


def _can_fall(far: Model) -> bool:
    return bool((((far.cost < 0) & (far.upper > 0)) | ((far.cost > 0) & (far.lower < 0))).any())


def _never_rising(far: Model, cost: Array) -> Model:
    """With another `cost`, and a last row that keeps the present objective from rising."""
    parts, nonlinear = [], far.nonlinear
    for part in far.parts:
        own, terms = part.columns, []
        for term in part.terms:
            weights = np.vstack([term.row_weights, np.broadcast_to(term.cost, part.size)])
            nonlinear = np.union1d(nonlinear, [far.m])
            rows = np.append(term.rows, far.m)
            terms.append(replace(term, cost=0.0, rows=rows, row_weights=weights))
        parts.append(type(part)(own, far.lower[own], far.upper[own], *terms))
    matrix = sp.csc_array(sp.vstack([far.rows.to_sparse(), sp.csr_array(far.cost[None])]))
    sides = np.append(far.low, -np.inf), np.append(far.high, 0.0)
    return Model(cost, 0.0, far.lower, far.upper, parts, Rows.of(matrix, nonlinear), *sides)


def _with_square(far: Model) -> Model:
    units, parts = _units(far, far.lower < far.upper), []
    for part in far.parts:
        own = part.columns
        if not isinstance(part, NormPart):
            square = Square.in_objective(0.0, units[own], part.size)
            part = Part(own, far.lower[own], far.upper[own], *part.terms, square)
        parts.append(part)
    return replace(far, parts=parts)


def _units(model: Model, movable: Array) -> Array:
    """Squared lengths of the columns, costs included, once each row has been scaled to one."""
    rows = model.rows.magnitudes(1.0 * movable, power=2)
    lengths = model.rows.magnitudes(np.where(rows > 0, 1.0 / rows, 0.0), transposed=True, power=2)
    largest = np.abs(model.cost[movable]).max()
    return largest * np.where(
        lengths > 0, lengths, np.where(model.cost, np.abs(model.cost) / largest, 1.0)
    )
