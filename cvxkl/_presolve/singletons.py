"""Turn rows with one entry into bounds, as `buy - sell <= limit` is once the pair is a trade."""

from typing import Self

import numpy as np

from cvxkl._model.arrays import Array
from cvxkl._model.model import Model
from cvxkl._model.parts import Part
from cvxkl._model.rows import Rows
from cvxkl._presolve.kinks import FEWEST
from cvxkl._presolve.reduction import Reduction, kept_parts
from cvxkl._presolve.short_rows import short_rows


class SingletonRows(Reduction):
    """Each of `rows` keeps `values` times one of `columns` within its limits."""

    def __init__(self, original: Model, rows: Array, columns: Array, values: Array) -> None:
        self.original, self.rows, self.columns, self.values = original, rows, columns, values
        self.ends = np.sort([original.low[rows] / values, original.high[rows] / values], axis=0)
        lower, upper = original.lower.copy(), original.upper.copy()
        np.maximum.at(lower, columns, self.ends[0])
        np.minimum.at(upper, columns, self.ends[1])
        self.kept = kept = np.delete(np.arange(original.m), rows)
        every = np.arange(original.n)
        parts = kept_parts(original.with_bounds(lower, upper), every, kept, every)
        matrix = original.rows.cached(Rows.take, original.rows, kept, key=rows.tobytes())
        low, high = original.low[kept], original.high[kept]
        self.model = Model(original.cost, 0.0, lower, upper, parts, matrix, low, high)

    @classmethod
    def apply(cls, model: Model) -> Self | None:
        if model.m < FEWEST or not any(type(part) is Part for part in model.parts):
            return None
        found = short_rows(model.rows, 1, FEWEST, np.ones(model.m, bool))
        # To take rows out would multiply out a product.
        if not found or any(block.factored for block in model.rows.blocks):
            return None
        rows, columns, values = (each.ravel() for each in found)
        allowed = np.zeros(model.n, bool)
        for part in model.parts:
            allowed[part.columns] = part.separable
        change = cls(model, *(each[allowed[columns]] for each in (rows, columns, values)))
        # The proof that bounds cross needs their rows.
        return change if (change.model.lower <= change.model.upper).all() else None

    def restrict(self, x: Array, y: Array) -> tuple[Array, Array]:
        return x, y[self.kept]

    def invert(self, x: Array, y: Array, objective: float = 1.0) -> tuple[Array, Array]:
        """One of the rows that hold a coordinate takes the price of its bound."""
        whole = np.zeros(self.original.m)
        whole[self.kept] = y
        urge = self.original.imbalance(x, whole, objective)[self.columns]
        holds = np.flatnonzero(x[self.columns] == np.where(urge > 0, self.ends[1], self.ends[0]))
        holds = holds[np.unique(self.columns[holds], return_index=True)[1]]
        whole[self.rows[holds]] = urge[holds] / self.values[holds]
        return x, whole

    def invert_ray(self, ray: Array) -> Array:
        return self.invert(*self._farthest(ray), objective=0.0)[1]
