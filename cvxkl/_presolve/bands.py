"""Join rows that are multiples of each other, such as a floor and a ceiling, into one band.

Kept apart, the two multipliers of a tight band undo each other, and a first-order step moves
them only by the band's width.
"""

from dataclasses import replace
from typing import Self

import numpy as np

from cvxkl._model.arrays import EPS, Array
from cvxkl._model.model import Model
from cvxkl._presolve.parallel import parallel_groups
from cvxkl._presolve.reduction import Reduction


class Bands(Reduction):
    """Each group's leader takes the tightest bounds of the group, and the other rows go free."""

    def __init__(self, model: Model, leader: Array, ratio: Array) -> None:
        self._leader, self._ratio = leader, ratio
        ends = np.array([model.low, model.high]) / ratio
        floors, ceilings = np.where(ratio > 0, ends, ends[::-1])
        low, high = np.full(model.m, -np.inf), np.full(model.m, np.inf)
        np.maximum.at(low, leader, floors)
        np.minimum.at(high, leader, ceilings)
        self._lowest, self._highest = np.arange(model.m), np.arange(model.m)
        for owners, tight in (
            (self._lowest, floors == low[leader]),
            (self._highest, ceilings == high[leader]),
        ):
            owners[leader[tight]] = np.flatnonzero(tight)
        self.model = replace(model, low=np.minimum(low, high), high=high)
        if (crossed := 1.0 * (low > high)).any():
            self.conflict = self.invert_ray(crossed) + self.invert_ray(-crossed)

    @classmethod
    def apply(cls, model: Model) -> Self | None:
        if model.equality.all():
            return None
        leader, ratio = model.rows.cached(_parallel, model)
        return None if (leader == np.arange(model.m)).all() else cls(model, leader, ratio)

    def restrict(self, x: Array, y: Array) -> tuple[Array, Array]:
        return x, np.bincount(self._leader, y * self._ratio, len(y))

    def invert(self, x: Array, y: Array) -> tuple[Array, Array]:
        return x, self.invert_ray(y)

    def invert_ray(self, ray: Array) -> Array:
        owners = np.where(ray > 0, self._highest, self._lowest)
        return np.bincount(owners, ray / self._ratio[owners], len(ray))


def _parallel(model: Model) -> tuple[Array, Array]:
    """For each row, the row that it is a multiple of, and the factor.

    Rows are compared by their products with three fixed random vectors.
    """
    probes = np.random.default_rng(0).standard_normal((3, model.n))
    images = np.column_stack([model.rows.times(probe) for probe in probes])
    images[model.nonlinear] = np.nan
    group, lengths = parallel_groups(images, 500 * EPS)
    leader = np.unique(group, return_index=True)[1][group]
    ratio = np.where(leader == np.arange(model.m), 1.0, lengths / lengths[leader])
    return leader, np.where(np.abs(np.abs(ratio) - 1) <= 500 * EPS, np.sign(ratio), ratio)
