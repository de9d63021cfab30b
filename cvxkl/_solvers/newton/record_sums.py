"""Maximising the dual in each record's own multiplier, which only scales that record's weights.

Newton's method then works on the dual of the other rows alone. That is a sum of logarithms of sums
of exponentials, which grows linearly where the whole dual grows exponentially.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from cvxkl._model.arrays import Array, is_scalar
from cvxkl._model.model import Model
from cvxkl._solvers.linear_system.reduced import Reduced, reduced_of

# Weights that reach a bound or a kink stop scaling, so a sum may take several rounds to meet.
_ROUNDS, _MET = 8, 1e-10


@dataclass
class RecordSums:
    model: Model
    reduced: Reduced
    # By how much each row's multiplier falls when its weights grow by one in logarithms.
    rates: Array

    @classmethod
    def of(cls, model: Model) -> Self | None:
        """None unless the core's rows each fix a sum of weights that scale alike."""
        reduced, part = reduced_of(model.rows), model.entropic
        if not (reduced and part and len(reduced.core) and len(part.smooth) == 1):
            return None
        core, matrix, entropy = reduced.core, reduced.core_rows.matrix, part.entropy
        if len(entropy.rows) or not is_scalar(entropy.centre, 0.0):
            return None
        if not (model.equality[core].all() and np.diff(matrix.indptr).all()):
            return None
        weights = np.zeros(model.n)
        weights[part.columns] = entropy.cost
        rates = weights[matrix.indices]
        rates /= matrix.data
        least, most = (
            side.reduceat(rates, matrix.indptr[:-1]) for side in (np.minimum, np.maximum)
        )
        alike = (most - least <= _MET * np.abs(most)) & (most * model.high[core] > 0)
        return cls(model, reduced, most) if alike.all() else None

    def meet(self, x: Array, y: Array, score: Array) -> None:
        """Move the multipliers, the scores and the minimiser `x`, in place."""
        part, core, rows = self.model.parts[0], self.reduced.core, self.reduced.core_rows
        own, totals = part.columns, self.model.high[core]
        for _ in range(_ROUNDS):
            sums, free = rows.times(x), part.free(x[own], y)
            ratio = totals / sums
            if free is not True:
                if not np.abs(ratio - 1).max() > _MET:
                    return
                moving = np.zeros(len(x))
                moving[own] = x[own] * free
                steeper = 1 + (totals - sums) / rows.times(moving)
                ratio = np.where((steeper > 0) & (steeper < np.inf), steeper, ratio)
            ratio = np.where((ratio > 0) & (ratio < np.inf), ratio, 1.0)
            fall = self.rates * np.log(ratio)
            y[core] -= fall
            rows.add_transposed(score, fall)
            if free is True:
                rows.scale(x, ratio)
                return
            x[own] = part.minimise_lagrangian(score[own], y)
