"""What a run of mirror descent returns, and how it prints."""

from dataclasses import dataclass

import numpy as np

from cvxkl._display.table import Table, Tabular
from cvxkl._model.arrays import Array


@dataclass(frozen=True, eq=False, repr=False)
class Result(Tabular):
    """The outcome of `minimize`.

    Attributes
    ----------
    x, value
        The last iterate and the objective there.
    gap
        Its Frank-Wolfe gap, in the units of the objective. For a convex objective with an exact
        gradient, `value` is at most this far above the minimum.
    gaps
        The gap of `x0` and of each iterate: ``iterations + 1`` numbers.
    iterations
        The number of steps taken.
    converged
        Whether the gap fell to ``tol * gaps[0]``, or to the rounding error of the gradient.
    message
        Why the run ended.
    """

    x: Array
    value: float
    gap: float
    gaps: Array
    iterations: int
    converged: bool
    message: str

    def _tables(self) -> list[Table]:
        largest = [i for i in np.argsort(-self.x, kind="stable")[:3] if self.x[i] > 0]
        columns = ("converged", "iterations", "value", "gap", "gap at x0", "nonzero weights")
        row = self.converged, self.iterations, self.value, self.gap, self.gaps[0]
        notes = [
            f"Ended because {self.message}.",
            "Largest weights: " + ", ".join(f"x[{i}] = {self.x[i]:.4g}" for i in largest),
        ]
        rows = [(*row, np.count_nonzero(self.x))]
        return [Table("Mirror descent", columns, rows, notes, formats={"value": ".10g"})]
