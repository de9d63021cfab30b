"""A solution's multipliers, as the rules that map them back to constraints see them."""

from collections.abc import Callable

import numpy as np

from cvxkl._canon.building.builder import Claim
from cvxkl._expressions import operations as op
from cvxkl._expressions.tape import Value, current
from cvxkl._model.arrays import Array, as_indices


class Multipliers:
    """`y`, `levels` and the two `forces` may be traced, which differentiates the duals."""

    def __init__(
        self,
        y: Value,
        activity: Value,
        bound_multipliers: dict[int, Value],
        shares: dict[Claim, Array],
        data: Callable[[Value], Value] = current,
    ) -> None:
        self.y, self.activity, self.bound_multipliers, self.shares, self.data = (
            y,
            activity,
            bound_multipliers,
            shares,
            data,
        )

    def force(self, side: int, claim: Claim) -> Value:
        """The multiplier of a bound: positive on a cap, negative on a floor."""
        if claim not in self.shares:
            return 0.0
        return op.multiply(op.take(self.bound_multipliers[side], claim.columns), self.shares[claim])


# From a solution's multipliers to those of one constraint, as a flat vector or one number.
Dual = Callable[[Multipliers], Value]


def share_out(claims: list[Claim], merged: Array, wanted: Array) -> dict[Claim, Array]:
    """For each claim, the entries that are the first to state a `wanted` coordinate's bound."""
    shares: dict[Claim, Array] = {}
    if not wanted.any():
        return shares
    if len(claims) == 1 and isinstance(claims[0].columns, slice):
        return {claims[0]: wanted[claims[0].columns]}
    wanted = wanted.copy()
    for claim in sorted(claims, key=lambda claim: not claim.has_dual):
        columns, bound = claim.columns, merged[claim.columns]
        share = wanted[columns] & (current(claim.values) == bound)
        if not isinstance(columns, slice):
            chosen = np.flatnonzero(share)
            share[:] = False
            share[chosen[np.unique(as_indices(columns)[chosen], return_index=True)[1]]] = True
            wanted[columns[share]] = False
        else:
            wanted[columns] &= ~share
        shares[claim] = share
    return shares
