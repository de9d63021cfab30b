"""Newton's steps from near the optimum, which put coordinates exactly on their bounds and kinks.

They are taken whole. A line search would hear only the large rows, and by now those hold.
"""

import math
from collections.abc import Iterator

import numpy as np

from cvxkl._model.arrays import Array
from cvxkl._model.model import Model
from cvxkl._solvers.newton.balancing import balanced
from cvxkl._solvers.newton.direction import newton_direction
from cvxkl._solvers.newton.dual_point import DualPoint
from cvxkl._solvers.newton.hessian import Hessian
from cvxkl._solvers.newton.progress import VANISHING, RowSizes
from cvxkl._solvers.newton.settings import CROSSOVER
from cvxkl._solvers.protocol import Iterate
from cvxkl._solvers.proximal import Proximal
from cvxkl._solvers.scaling import Scales
from cvxkl._solvers.zeros import between_weights

# Rows between weights are followed down to this share of their typical size.
_SMALLEST = 1e-12


def crossover(model: Model, x: Array, y: Array, scales: Scales, tol: float) -> Iterator[Iterate]:
    point = DualPoint(model, y, model.score(y), Proximal.around(model, x, y, scales))
    between = between_weights(model)
    rows = RowSizes(model, scales, np.where(between, _SMALLEST, VANISHING))
    hessian, damping = Hessian(model, may_estimate=False), CROSSOVER.first_damping
    worst: list[float] = []
    point = balanced(point, between, scales.activity)
    rows.measure(point)
    while math.isfinite(error := rows.error(point)):
        # The check may forgive tiny rows, or see them worked out, before the steps settle them.
        rough = rows.error(point, VANISHING * scales.activity * between) if between.any() else error
        yield from rows.iterates(point, error, rough <= tol)
        worst.append(error)
        if not CROSSOVER.contracting(worst):
            return
        # The central path leaves tiny weights far too large, so their scales are taken afresh.
        diagonal = rows.diagonal * np.where(between, np.minimum(rows.sizes / scales.activity, 1), 1)
        if point.proximal and between.any():
            reach = model.reach(rows.sizes * between)
            point.reweigh(point.proximal.within(reach, point.x, scales))
        hessian.working.update(point.activity, point.y, diagonal)
        proximals = point.proximal.terms(CROSSOVER.share(error)) if point.proximal else None
        direction = newton_direction(
            hessian.at(point, proximals, error),
            point,
            damping * min(error, 1.0) * diagonal,
            1e-3 * tol * rows.sizes,
            hessian.working.chosen,
        )
        point = balanced(point.along(direction, 1.0).on_budget(), between, scales.activity)
        damping /= 10
        if not rows.error(point) < min(0.5 * min(worst), 0.2) or error > 0.2:
            rows.measure(point)
    yield Iterate(point.x, point.y, math.inf)
