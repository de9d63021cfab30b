"""A solution's multipliers, as the rules that map them back to constraints see them."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cvxkl._canon.building.builder import Bound
from cvxkl._expressions import operations as op
from cvxkl._expressions.tape import Value, current
from cvxkl._model.arrays import Array


@dataclass
class Multipliers:
    """The first three fields may be traced, which differentiates the duals."""

    y: Value
    activity: Value
    # By side: -1 for floors and 1 for caps.
    bound_multipliers: dict[int, Value]
    shares: dict[Bound, Array]
    # How a rule is to read the problem's data.
    data: Callable[[Value], Value] = current

    def of_bound(self, side: int, bound: Bound) -> Value:
        """Positive on a cap, and negative on a floor."""
        if bound not in self.shares:
            return 0.0
        return op.multiply(op.take(self.bound_multipliers[side], bound.columns), self.shares[bound])


# From a solution's multipliers to those of one constraint, as a flat vector or one number.
Dual = Callable[[Multipliers], Value]


def share_out(bounds: list[Bound], tightest: Array, wanted: Array) -> dict[Bound, Array]:
    """For each bound, the entries that are the first to be tightest on a `wanted` coordinate."""
    shares: dict[Bound, Array] = {}
    if not wanted.any():
        return shares
    wanted = wanted.copy()
    for bound in sorted(bounds, key=lambda bound: not bound.has_dual):
        columns = bound.columns
        share = shares[bound] = wanted[columns] & (current(bound.values) == tightest[columns])
        if isinstance(columns, slice):
            wanted[columns] &= ~share
        else:
            chosen = np.flatnonzero(share)
            share[:] = False
            share[chosen[np.unique(columns[chosen], return_index=True)[1]]] = True
            wanted[columns[share]] = False
    return shares
