"""The bound on an integer model: the only code that may call one optimal or infeasible.

The search hands over a tree. Each split parts a whole number into `<= k` and `>= k + 1`, so the
leaves cover every integer point. Each leaf has multipliers, from which weak duality gives a bound.
Nothing else is taken from the search, and no minimiser is trusted: each interval is bounded by a
tangent, which lies below a convex function wherever it touches.
"""

from dataclasses import dataclass, field

import numpy as np

from cvxkl._integer.hull import Hull, Region
from cvxkl._model.arrays import ROUNDING, Array
from cvxkl._model.model import Model
from cvxkl._model.parts import NormPart

# Where a coordinate has no bound, an imbalance of this share of its slopes counts as none, as it
# does in the optimality check. A proof of infeasibility forgives only rounding.
_BALANCED, _BALANCED_RAY = 1e-9, 1e-13
# A minimiser beyond this is on its way to infinity.
_FAR = 1e30
# The share of a row's continuous part by which rounding may have moved its limit.
_BLUR = 1e-4


@dataclass(eq=False)
class Tree:
    """A leaf has the multipliers `y`, or a `ray` that shows it to be empty."""

    y: Array
    ray: bool = False
    number: int = 0
    most: float = 0.0
    # The parts in which that whole number is at most `most`, and above it.
    children: list["Tree"] = field(default_factory=list)


def proven_bound(hull: Hull, tree: Tree) -> float:
    """No integer point has a lower objective. Infinity means that there is no such point."""
    least, pending = np.inf, [(tree, hull.root)]
    while pending:
        node, region = pending.pop()
        if node.children:
            below, above = node.children
            most = float(np.floor(node.most))
            pending.append((below, region.side(node.number, most, False)))
            pending.append((above, region.side(node.number, most, True)))
        elif not (node.ray and is_empty(hull, region, node.y)):
            least = min(least, lower_bound(hull, region, node.y))
    return least


def is_empty(hull: Hull, region: Region, ray: Array) -> bool:
    return lower_bound(hull, region, ray, objective=0.0) > 0


def lower_bound(hull: Hull, region: Region, y: Array, objective: float = 1.0) -> float:
    """The least of the Lagrangian over each name's options, less all that rounding could add."""
    model, cost = hull.within(region)
    if (region.lower > region.upper).any() or (model.lower > model.upper).any():
        return np.inf
    y = model.admissible(y)
    prices = hull.option_magnitudes @ np.abs(y) + objective * np.abs(cost)
    values = objective * cost + hull.on_options @ y - ROUNDING * prices
    values += np.bincount(hull.option_of, _interval_bounds(model, y, objective), len(cost))
    least = np.minimum.reduceat(np.where(np.isinf(cost), np.inf, values), hull.starts)
    if np.isposinf(np.minimum.reduceat(cost, hull.starts)).any():
        return np.inf
    terms = np.concatenate([least, -y * model.pressed(y), [objective * model.constant]])
    bound = float(terms.sum() - ROUNDING * np.abs(terms).sum())
    return bound if np.isfinite(bound) else -np.inf


def _interval_bounds(model: Model, y: Array, objective: float) -> Array:
    score = model.score(y, objective)
    x = model.minimise_lagrangian(score, y, objective=objective)
    gross = objective * np.abs(model.cost) + model.rows.magnitudes(np.abs(y), transposed=True)
    bounds = np.empty(model.n)
    for part in model.parts:
        columns = part.columns
        lower, upper, own = model.lower[columns], model.upper[columns], x[columns]
        # What would run to infinity stops beyond its last kink, where its slope is final.
        marks = np.broadcast_arrays(np.zeros(part.size), *(term.centre for term in part.kinks))
        last = np.where(own > 0, np.max(marks, axis=0), np.min(marks, axis=0))
        own = np.clip(np.where(np.abs(own) < _FAR, own, last), lower, upper)
        if isinstance(part, NormPart):
            own, lower, upper = np.zeros(part.size), np.minimum(lower, 0.0), np.maximum(upper, 0.0)
        value, slopes, size = -score[columns] * own, gross[columns], np.zeros(part.size)
        for term in part.terms:
            u, weight = term.distance(own), term.weight(y, objective)
            added = np.where(weight == 0, 0.0, weight * term.value(u))
            value, size = value + added, size + np.abs(added)
            steepest = 1.0 if term.kinked or isinstance(part, NormPart) else np.abs(term.slope(u))
            slopes = slopes + np.where(weight == 0, 0.0, weight * steepest)
        # The Lagrangian falls by at most this much for each unit that the coordinate rises.
        fall = part.imbalance(own, score[columns], y, objective)
        noise = ROUNDING * slopes
        forgiven = np.abs(fall) <= (_BALANCED if objective else _BALANCED_RAY) * slopes
        loss = np.zeros(part.size)
        for rate, room in ((fall + noise, upper - own), (noise - fall, own - lower)):
            room = np.where(np.isinf(room) & forgiven, np.abs(own), room)
            loss = np.maximum(loss, np.where(rate > 0, rate * room, 0.0))
        bounds[columns] = value - loss - ROUNDING * size - noise * np.abs(own)
    return bounds


def is_blurred(model: Model, integers: Array, x: Array) -> bool:
    """Whether a big M has rounded away the limit beside it, as in `w >= low - M * (1 - z)`."""
    whole = np.zeros(model.n, bool)
    whole[integers] = True
    typical = np.maximum(np.abs(x), np.abs(x[model.parts[0].columns]).mean())
    sizes = model.rows.magnitudes(typical * ~whole)
    mixed = (sizes > 0) & (model.rows.magnitudes(1.0 * whole) > 0)
    sides = np.nan_to_num(np.abs([model.low, model.high]), posinf=0.0).max(axis=0)
    return bool((mixed & (0.5 * np.spacing(sides) > _BLUR * sizes)).any())
