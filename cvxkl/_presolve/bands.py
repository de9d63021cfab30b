"""Join rows that are multiples of each other, such as a floor and a ceiling, into one band.

Kept apart, the two multipliers of a tight band undo each other, and a first-order step moves
them only by the band's width.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from cvxkl._model.arrays import EPS, Array
from cvxkl._model.model import Model
from cvxkl._presolve.conditioning import Solver
from cvxkl._solvers.protocol import Iterate, Start


def banded(model: Model, start: Start | None, solver: Solver) -> Iterator[Iterate]:
    if model.equality.all():
        return solver(model, start)
    if "parallel" not in model.rows.memo:
        model.rows.memo["parallel"] = _parallel(model)
    leader, ratio = model.rows.memo["parallel"]
    if (leader == np.arange(model.m)).all():
        return solver(model, start)
    return _joined(model, start, solver, leader, ratio)


def _joined(
    model: Model, start: Start | None, solver: Solver, leader: Array, ratio: Array
) -> Iterator[Iterate]:
    """Each leader takes the tightest bounds of its group, and the other rows go free."""
    ends = np.array([model.low, model.high]) / ratio
    floors, ceilings = np.where(ratio > 0, ends, ends[::-1])
    low, high = np.full(model.m, -np.inf), np.full(model.m, np.inf)
    np.maximum.at(low, leader, floors)
    np.minimum.at(high, leader, ceilings)
    lowest, highest = np.arange(model.m), np.arange(model.m)
    for owners, tight in ((lowest, floors == low[leader]), (highest, ceilings == high[leader])):
        owners[leader[tight]] = np.flatnonzero(tight)

    def share_out(y: Array) -> Array:
        owners = np.where(y > 0, highest, lowest)
        return np.bincount(owners, y / ratio[owners], model.m)

    crossed = 1.0 * (low > high)
    conflict = (share_out(crossed) + share_out(-crossed),) if crossed.any() else ()
    if start is not None:
        start = Start(start.x, np.bincount(leader, start.y * ratio, model.m))
    for step in solver(replace(model, low=np.minimum(low, high), high=high), start):
        yield replace(step, y=share_out(step.y), rays=(*conflict, *map(share_out, step.rays)))
        conflict = ()


def _parallel(model: Model) -> tuple[Array, Array]:
    """For each row, the row that it is a multiple of, and the factor.

    Rows are compared by their products with three fixed random vectors.
    """
    probes = np.random.default_rng(0).standard_normal((3, model.n))
    images = np.column_stack([model.rows.times(probe) for probe in probes])
    images[model.nonlinear] = np.nan
    lengths = np.linalg.norm(images, axis=1) * np.sign(images[:, 0])
    images /= lengths[:, None]
    order = np.argsort(images[:, 0], kind="stable")
    close = np.abs(np.diff(images[order], axis=0)).max(axis=1) <= 500 * EPS
    starts = np.flatnonzero(np.append(True, ~close))
    leader = np.empty(model.m, int)
    leader[order] = np.repeat(np.minimum.reduceat(order, starts), np.diff(starts, append=model.m))
    ratio = np.where(leader == np.arange(model.m), 1.0, lengths / lengths[leader])
    return leader, np.where(np.abs(np.abs(ratio) - 1) <= 500 * EPS, np.sign(ratio), ratio)
