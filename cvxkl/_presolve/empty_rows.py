"""Free the rows that compare two constants and miss only by rounding, as `sum(targets) == 1` may.

No step can mend such a miss, so its multiplier would grow without end.
"""

from dataclasses import replace
from typing import Self

import numpy as np

from cvxkl._model.arrays import Array
from cvxkl._model.check import CONSTANT_NOISE
from cvxkl._model.model import Model
from cvxkl._presolve.reduction import Reduction


class EmptyRows(Reduction):
    def __init__(self, model: Model, empty: Array) -> None:
        low, high = np.where(empty, -np.inf, model.low), np.where(empty, np.inf, model.high)
        self.model = replace(model, low=low, high=high)

    @classmethod
    def apply(cls, model: Model) -> Self | None:
        miss = np.maximum(model.low, -model.high)
        if not np.count_nonzero(empty := (miss > 0) & (miss <= CONSTANT_NOISE)):
            return None
        empty[model.nonlinear] = False
        empty &= model.rows.magnitudes(np.ones(model.n)) == 0
        return cls(model, empty) if empty.any() else None

    def restrict(self, x: Array, y: Array) -> tuple[Array, Array]:
        return x, self.model.admissible(y)

    invert = restrict

    def invert_ray(self, ray: Array) -> Array:
        return self.model.admissible(ray)
