"""The reductions of an integer model: before the search, and once its integers are fixed."""

from dataclasses import replace
from typing import Self

import numpy as np
import scipy.sparse as sp

from cvxkl._model.arrays import ROUNDING, Array, as_slice
from cvxkl._model.model import Model
from cvxkl._model.parts import NormPart
from cvxkl._presolve.aliases import Substitution
from cvxkl._presolve.reduction import Chain, Reduction
from cvxkl._presolve.storage import stored


class WithoutAliases(Chain):
    """Moves the rules on a variable such as `trade == w - held` onto its weight."""

    def __init__(self, model: Model, integers: Array) -> None:
        self.original, self.original_integers, self.integers = model, integers, integers
        super().__init__(model, [self._substitution])

    def _substitution(self, model: Model) -> Substitution | None:
        step = Substitution.apply(model)
        if step is None or not np.isin(self.integers, step.columns).all():
            return None
        self.integers, moved = np.searchsorted(step.columns, self.integers), step.aliases
        constant = model.constant - float(model.cost[moved.alias] @ (moved.rate * moved.origin))
        step.model = replace(step.model, constant=constant)
        return step


class Fixing(Reduction):
    """Takes out fixed coordinates. A big-M row is then left with one entry, and becomes a bound."""

    def __init__(self, original: Model, fixed: Array) -> None:
        self.original, self.columns = original, np.flatnonzero(~fixed)
        self.point = np.where(fixed, original.lower, 0.0)
        matrix = sp.csr_array(original.rows.to_sparse()[:, self.columns])
        matrix.eliminate_zeros()
        shift = original.rows.times(self.point)
        if fixed.any():
            gone = np.flatnonzero(fixed)
            shift += original.restricted(gone).nonlinear_activity(self.point[gone])
        low, high = original.low - shift, original.high - shift
        noise = ROUNDING * original.rows.magnitudes(np.abs(self.point))
        lengths = np.diff(matrix.indptr)
        lengths[original.nonlinear] = 2
        dropped = ((lengths == 0) & (low <= noise) & (high >= -noise)) | np.isinf([low, high]).all(
            0
        )
        dropped[original.nonlinear] = False

        # A norm's coordinates take no bounds, so their rows stay.
        in_norm = np.zeros(original.n)
        for part in original.parts:
            in_norm[part.columns] = isinstance(part, NormPart)
        rows = np.flatnonzero((lengths == 1) & ~dropped & (matrix @ in_norm[self.columns] == 0))
        columns, values = matrix.indices[matrix.indptr[rows]], matrix.data[matrix.indptr[rows]]
        ends = np.sort(np.array([low[rows], high[rows]]) / values, axis=0)
        stated = original.lower[self.columns], original.upper[self.columns]
        lower, upper = stated[0].copy(), stated[1].copy()
        np.maximum.at(lower, columns, ends[0])
        np.minimum.at(upper, columns, ends[1])
        # Where bounds cross by more than rounding, the proof of that needs their rows.
        slack = np.bincount(columns, noise[rows] / np.abs(values), len(lower))
        crossed = lower - upper > slack + ROUNDING * np.abs(upper)
        # Those that meet within rounding are one.
        met = np.isfinite(upper) & (upper - lower <= ROUNDING * np.abs(upper)) & ~crossed
        kept = ~crossed[columns]
        dropped[rows[kept]] = True
        self.singles = rows[kept], self.columns[columns[kept]], values[kept]
        self.tightest = (ends[0] == lower[columns])[kept], (ends[1] == upper[columns])[kept]
        lower[met] = upper[met] = np.clip(upper, *stated)[met]
        lower[crossed], upper[crossed] = stated[0][crossed], stated[1][crossed]

        self.rows = np.flatnonzero(~dropped)
        self.model = self._on_rows(matrix[self.rows], low, high).with_bounds(lower, upper)

    def _on_rows(self, matrix: sp.csr_array, low: Array, high: Array) -> Model:
        small, rows = self.original.restricted(self.columns), self.rows
        parts = [
            type(part)(
                part.columns if isinstance(part.columns, slice) else as_slice(part.columns),
                small.lower[part.columns],
                small.upper[part.columns],
                *(replace(term, rows=np.searchsorted(rows, term.rows)) for term in part.terms),
            )
            for part in small.parts
        ]
        kept = stored(matrix, np.searchsorted(rows, small.nonlinear))
        return replace(small, parts=parts, rows=kept, low=low[rows], high=high[rows])

    @classmethod
    def apply(cls, model: Model) -> Self | None:
        fixed = model.lower == model.upper
        if fixed[model.parts[0].columns].all():
            # The solvers expect the leading part.
            fixed[model.parts[0].columns] = False
        return cls(model, fixed) if fixed.any() else None

    def restrict(self, x: Array, y: Array) -> tuple[Array, Array]:
        return x[self.columns], y[self.rows]

    def invert(self, x: Array, y: Array, objective: float = 1.0) -> tuple[Array, Array]:
        """The multiplier of a bound goes to the first row that states it."""
        original, point, full = self.original, self.point.copy(), np.zeros(self.original.m)
        point[self.columns], full[self.rows] = x, y
        imbalance = original.imbalance(point, full, objective)
        rows, columns, values = self.singles
        small = np.searchsorted(self.columns, columns)
        on_floor = self.tightest[0] & (x <= self.model.lower)[small] & (imbalance[columns] < 0)
        on_cap = self.tightest[1] & (x >= self.model.upper)[small] & (imbalance[columns] > 0)
        on_floor &= (point > original.lower)[columns]
        on_cap &= (point < original.upper)[columns]
        binding = np.flatnonzero(on_floor | on_cap)
        first = binding[np.unique(columns[binding], return_index=True)[1]]
        full[rows[first]] = imbalance[columns[first]] / values[first]
        return point, full

    def invert_ray(self, ray: Array) -> Array:
        return self.invert(*self._farthest(ray), objective=0.0)[1]
