"""Which rows are budgets: sums of all the weights, or of one row or column of a matrix of them."""

from collections import defaultdict
from typing import Any

import numpy as np

from cvxkl._analysis.outlining.subjects import without_aliases
from cvxkl._expressions.evaluation import FAR, Layout, PointEvaluator
from cvxkl._expressions.statements import Statement
from cvxkl._model.arrays import Array


class Budgets:
    """A row that sums some weights, divided by its value at ones, gives the mean of any vector.

    `steps` is the move of each column that adds one to its weight, or zero outside the benchmark.

    Attributes
    ----------
    rows
        A mask of the budget rows, for each statement that has some.
    axes
        For the id of a matrix Variable, the axes along which it is summed.
    fix_total
        Whether there is a budget, or an equality whose rows add up to one, as margins do.
    """

    def __init__(
        self,
        statements: list[Statement],
        layout: Layout,
        weights: list[Any],
        steps: Array,
        aliases: list[tuple[Any, Any]],
    ) -> None:
        self.rows: dict[Statement, Array] = {}
        self.axes: dict[int, set[int]] = defaultdict(set)
        self.fix_total = False
        sums = [s for s in statements if s.level is not None and not s.lone and s.level.is_affine()]
        levels = [(s, without_aliases(s.level, aliases)) for s in sums]
        noise = np.random.default_rng(0).uniform(1.0, 2.0, layout.size)
        scalars = [variable for variable in weights if variable.size == 1]
        for group in [scalars] * bool(scalars) + [[v] for v in weights if v.size > 1]:
            moving = np.zeros(layout.size, bool)
            for variable in group:
                moving[layout.columns[variable.id]] = steps[layout.columns[variable.id]] > 0
            self._find(group[0], levels, layout, moving, noise * moving, steps)

    def _find(
        self,
        variable: Any,
        levels: list[tuple[Statement, Any]],
        layout: Layout,
        moving: Array,
        noise: Array,
        steps: Array,
    ) -> None:
        points = [PointEvaluator(layout, FAR * steps * x) for x in (1.0 * moving, noise)]
        with np.errstate(all="ignore"):
            means: dict[int | None, Array] = {None: np.array([noise.sum() / moving.sum()])}
            if variable.ndim == 2 and min(variable.shape) > 1:
                span = layout.columns[variable.id]
                totals, counts = (x[span].reshape(variable.shape) for x in (noise, moving))
                means |= {axis: totals.sum(axis) / counts.sum(axis) for axis in (0, 1)}
            for s, level in levels:
                ones, noisy = (point.flat(level, s.shape).real for point in points)
                for axis, wanted in means.items():
                    found = _among(noisy / ones, wanted)
                    if found.any():
                        self.rows[s] = self.rows.get(s, False) | found
                        self.axes[variable.id] |= {axis} if axis is not None else set()
                    whole = _among(np.array([noisy.sum() / ones.sum()]), wanted)
                    self.fix_total |= bool(found.any() or (s.sense == "==" and whole.any()))


def _among(values: Array, wanted: Array) -> Array:
    """Whether each value is one of those wanted, to within rounding."""
    wanted = np.sort(wanted)
    return np.searchsorted(wanted, values + 1e-12) > np.searchsorted(wanted, values - 1e-12)
