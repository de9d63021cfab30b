"""The first iterate: every slack at its coordinate's size, and every product at its worth."""

import numpy as np

from cvxkl._model.arrays import Array
from cvxkl._model.model import Model
from cvxkl._solvers.interior_point.cones import Cones
from cvxkl._solvers.interior_point.pairs import Pairs
from cvxkl._solvers.interior_point.step import Residuals, Variables
from cvxkl._solvers.scaling import Scales


def first_iterate(model: Model, pairs: Pairs, cones: Cones | None, scales: Scales) -> Variables:
    """A heavy penalty starts closed, as a constraint would: a large multiplier on a small slack."""
    (worth, row_worth), none = scales.typical_worth, np.zeros(0)
    x = _near_bounds(model, scales.start, worth)
    s, z = np.zeros((2, pairs.size))
    at = Variables(x, np.zeros(model.m), s, z, none, none)

    s[pairs.of_bounds] = pairs.signs * (x[pairs.bound_columns] - pairs.bounds)
    z[pairs.of_bounds] = worth[pairs.bound_columns] / s[pairs.of_bounds]

    u, size = x[pairs.kink_columns] - pairs.centres, scales.x[pairs.kink_columns]
    for own, distance, cost in zip((pairs.above, pairs.below), (u, -u), pairs.costs):
        z[own] = worth[pairs.kink_columns] / (size + np.maximum(distance, 0.0)) + cost
        s[own] = worth[pairs.kink_columns] / z[own]

    if cones:
        total = cones.sums(worth[cones.columns])
        weight = total / np.sqrt(cones.sums(scales.x[cones.columns] ** 2)) + cones.costs
        at.cone_s = np.append(total / weight, x[cones.columns])
        at.cone_z = np.append(weight, np.zeros(len(cones.columns)))

    distance = Residuals(model, pairs, cones, at).of_rows
    s[pairs.of_rows] = np.maximum(np.abs(distance), scales.activity[pairs.rows])
    # With one coordinate's worth, a long row's multiplier starts far too low. With that of all
    # its coordinates, each move of the row throws them off the path.
    share = np.sqrt(np.maximum(scales.counts / scales.depth, 1.0))
    z[pairs.of_rows] = (row_worth * share)[pairs.rows] / s[pairs.of_rows]
    return at


def _near_bounds(model: Model, x: Array, worth: Array) -> Array:
    """Move each penalised slack towards its bound, until its penalty is no more than its worth."""
    x, y = x.copy(), np.zeros(model.m)
    for part in model.parts[1:] if model.entropic else model.parts:
        own = part.columns
        if not (part.floored or part.capped):
            continue
        gradient = -part.imbalance(x[own], -model.cost[own], y)
        rise = np.maximum(np.abs(gradient) - part.curvature(x[own], y) * np.abs(x[own]), 0.0)
        steepness = rise / worth[own] + np.sqrt(part.curvature(x[own], y) / worth[own])
        for side, bound in ((1.0, part.lower), (-1.0, part.upper)):
            room = side * (x[own] - bound)
            closer = np.maximum(1 / (1 / room + steepness), 1e-9 * np.abs(bound))
            pressed = (side * gradient > 0) & (closer < room) & (room * steepness < np.inf)
            x[own] = np.where(
                pressed & (np.abs(bound) < np.abs(x[own])), bound + side * closer, x[own]
            )
    return x
