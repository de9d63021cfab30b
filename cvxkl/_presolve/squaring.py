"""Minimise the square of an objective that is one Euclidean norm, such as a tracking error.

The minimiser is the same, and a sum of squares is separable.
"""

from dataclasses import replace
from typing import Self

import numpy as np

from cvxkl._model.arrays import Array, most
from cvxkl._model.model import Model
from cvxkl._model.parts import NormPart, Part
from cvxkl._model.terms import Square
from cvxkl._presolve.reduction import Reduction

_NOISE = 1e-12


class Squaring(Reduction):
    def __init__(self, original: Model, norm: NormPart) -> None:
        own, (length,) = norm.columns, norm.terms
        square = Square(0.0, 0.5 * most(length.cost), length.rows, length.row_weights)
        squares = Part(own, original.lower[own], original.upper[own], square)
        self.columns = own
        self.model = replace(original, parts=[squares if p is norm else p for p in original.parts])

    @classmethod
    def apply(cls, model: Model) -> Self | None:
        if not isinstance(model.parts[-1], NormPart) or model.cost.any():
            return None
        costly = [(part, term) for part in model.parts for term in part.terms if np.any(term.cost)]
        if len(costly) != 1:
            return None
        part, term = costly[0]
        return cls(model, part) if isinstance(part, NormPart) and not len(term.rows) else None

    def restrict(self, x: Array, y: Array) -> tuple[Array, Array]:
        return x, y * np.linalg.norm(x[self.columns])

    def invert(self, x: Array, y: Array) -> tuple[Array, Array]:
        own, model = x[self.columns], self.model
        reach = model.reach(model.row_sizes(x, model.activity(x)))[self.columns]
        if (np.abs(own) > _NOISE * reach).any():
            return x, y / np.linalg.norm(own)
        # A norm of zero needs no multipliers, and the quotient would be one of rounding errors.
        x = x.copy()
        x[self.columns] = 0.0
        return x, np.zeros_like(y)

    def invert_ray(self, ray: Array) -> Array:
        return ray
