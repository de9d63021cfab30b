"""How large each coordinate and each row is likely to be at the solution, before any step."""

import numpy as np

from cvxkl._model.arrays import Array
from cvxkl._model.model import Model
from cvxkl._model.parts import EntropicPart, NormPart
from cvxkl._solvers.spreading import spread_sizes

# A minimiser more than this many e-folds from its share of a total says little about the solution.
_CREDIBLE = 4.0
# A benchmark's weights deviate from their mean by fewer e-folds than this.
_SCATTERED = 3.0
# A term may be this many e-folds steeper on a coordinate than on its neighbours.
_STEEPER = 2.0
# A ball is tight if its radius is this many e-folds below the size of a coordinate.
_TIGHT = 7.0
_HUGE = 1e100


def typical_sizes(model: Model, x: Array | None) -> tuple[Array, Array, Array, Array]:
    """A point, the sizes of coordinates and rows, and the former before steep terms cut them.

    `x` may be a guess at the solution.
    """
    start, size = _tamed(model, *_start(model))
    if x is not None:
        # Only weights are sure to have the size of their value. A slack may vanish.
        start, size = x, np.where(size > 0, np.maximum(np.abs(x), 1e-12 * size), 0.0)
    loose, activity = spread_sizes(model, start, size)
    if confined := _confined(model, start, loose):
        return confined[0], *spread_sizes(model, *confined), loose
    return start, loose, activity, loose


def _start(model: Model) -> tuple[Array, Array]:
    """Where the objective alone would put each coordinate, and its size there (0 if unknown)."""
    y = np.zeros(model.m)
    start, origin, positive = np.zeros(model.n), np.zeros(model.n), model.lower >= 0
    endless = np.zeros(model.n, bool)
    for part in model.parts:
        if isinstance(part, NormPart):
            continue
        if (curved := part.curved(y)).any():
            best = part.minimise_smooth(-model.cost[part.columns], y)
            # Under a term that only ever falls, there may be no minimiser.
            known = curved & (np.isfinite(best) | part.walls(y)[1] & (best > 0))
            start[part.columns] = np.where(known, np.clip(best, -_HUGE, _HUGE), 0.0)
            endless[part.columns] = curved & ~known & (best > 0)
        if isinstance(part, EntropicPart) and not np.all(part.entropy.cost):
            # Other terms may put a weight at or below zero, where the entropy will not leave it.
            curved = curved & (
                np.greater(part.entropy.cost, 0) | (start[part.columns] > part.lower)
            )
        limits = np.zeros(model.m)
        for term in part.smooth:
            limits[term.rows] = 1.0
        if not curved.all() and part.curved(limits).any():
            # A divergence that is only limited still says where its weights are: near its centre.
            centre = part.minimise_smooth(model.score(limits, 0.0)[part.columns], limits)
            known = ~curved & part.curved(limits) & (np.abs(centre) < _HUGE)
            start[part.columns] = np.where(known, centre, start[part.columns])
        if isinstance(part, EntropicPart):
            origin[part.columns], positive[part.columns] = part.entropy.centre, True
            least = np.where(curved, origin[part.columns] + 1 / _HUGE, -np.inf)
            start[part.columns] = np.maximum(start[part.columns], least)
    positive &= model.lower < model.upper
    room = np.maximum(model.upper - origin, 0.0)
    size = np.clip(start - origin, 0.0, room) * positive
    size = np.where(size > 0, np.maximum(size, model.lower - origin), 0.0)
    # What would grow without end fills the totals that cap it, if any do.
    size = _fitted_to_totals(model, np.where(endless & positive, _HUGE, size), positive, origin)
    size = np.minimum(np.where(endless & (size >= _HUGE), 0.0, size), room)
    return np.clip(np.where(size > 0, origin + size, start), model.lower, model.upper), size


def _tamed(model: Model, start: Array, size: Array) -> tuple[Array, Array]:
    """With no total to hold it, a weak entropy scatters its weights. The rows then know better."""
    if not (part := model.entropic):
        return start, size
    wild, origin = np.zeros(model.n, bool), np.zeros(model.n)
    wild[part.columns], origin[part.columns] = size[part.columns] > 0, part.entropy.centre
    if not (wild.any() and np.log(size[wild]).std() > _SCATTERED):
        return start, size
    # Weights in dollars beside weights in fractions only look scattered.
    worth = part.entropy.weight(np.ones(model.m)) * size[part.columns]
    if np.log(worth[wild[part.columns]]).std() <= _SCATTERED:
        return start, size
    size = np.where(wild, _drawn_to(spread_sizes(model, start, size * ~wild)[0], size), size)
    size = np.where(wild, np.minimum(size, model.upper - origin), size)
    return np.where(wild, np.clip(origin + size, model.lower, model.upper), start), size


def _drawn_to(share: Array, size: Array) -> Array:
    """A size near its share stays as it is, and one far from it becomes the share."""
    distance = np.where(size > 0, np.log(size / share), 0.0)
    return share * np.exp(distance / (1 + np.square((distance / _CREDIBLE) ** 2)))


def _fitted_to_totals(model: Model, size: Array, positive: Array, origin: Array) -> Array:
    """Bring the sizes of `positive` coordinates into line with the rows that fix or cap a sum."""
    rows, chosen = model.rows, 1.0 * positive
    gross, net = rows.magnitudes(chosen), rows.times(chosen)
    offset = rows.times(np.where(positive, origin, np.clip(0.0, model.lower, model.upper)))
    total = np.where(net > 0, model.high - offset, offset - model.low)
    sums = (np.abs(net) >= gross * (1 - 1e-12)) & (gross > 0) & (total > 0) & (total < np.inf)
    sums[model.nonlinear] = False
    if (others := ~positive & (model.lower < model.upper)).any():
        sums &= rows.magnitudes(1.0 * others) == 0
    counts = rows.magnitudes(chosen, power=0)
    for exact in (True, False):
        used = sums & (model.equality == exact)
        if not (used.any() and chosen.any()):
            continue
        # A coordinate's share is what would make each of its sums add up, were all terms equal.
        depth = rows.magnitudes(1.0 * used, transposed=True, power=0) * chosen
        share = depth / rows.magnitudes(np.where(used, counts / total, 0.0), transposed=True)
        if not exact:
            return np.where(depth > 0, np.minimum(size, share * np.exp(_CREDIBLE)), size)
        size = np.where(depth > 0, _drawn_to(share, size), size)
        misses = np.where(used, np.log(total / rows.magnitudes(size * (depth > 0))), 0.0)
        size *= np.exp(
            rows.magnitudes(misses, transposed=True, power=0) * chosen / np.maximum(depth, 1)
        )
        chosen = chosen * (depth == 0)
    return size


def _confined(model: Model, start: Array, size: Array) -> tuple[Array, Array] | None:
    """Draw coordinates towards the centre of a power that is far steeper on them than on others.

    Chi-square is so on a name with a tiny benchmark weight. A tight ball confines its
    coordinates likewise. None means that no term does.
    """
    rows, start, size, changed = model.rows, start.copy(), size.copy(), False
    for part in model.parts[bool(model.entropic) :]:
        own = part.columns
        for ball in part.squares:
            for row, weight in zip(ball.rows, ball.row_weights):
                radius = np.sqrt(model.high[row] / weight)
                tight = (radius > 0) & (radius < np.exp(-_TIGHT) * size[own])
                if tight.any() and not rows.row(row).any():
                    start[own] = np.where(tight, ball.centre, start[own])
                    size[own] = np.where(tight, np.abs(start[own]) + radius, size[own])
                    changed = True
        for term in (term for term in part.smooth if term.degree > 1):
            for weight in (term.cost, *term.row_weights):
                worth = np.zeros(model.n)
                worth[own] = weight * size[own] ** term.degree
                logs = np.log(worth, where=worth > 0, out=np.zeros(model.n))
                if not worth.any() or np.ptp(logs[worth > 0]) < _STEEPER:
                    continue
                totals, counts = (
                    rows.magnitudes(rows.magnitudes(each, power=0), transposed=True, power=0)
                    for each in (logs, 1.0 * (worth > 0))
                )
                excess = np.where(worth * counts > 0, logs - totals / counts - _STEEPER, 0.0)[own]
                if (steep := excess > 0).any():
                    radius = np.where(steep, size[own] * np.exp(-excess / term.degree), np.inf)
                    near = np.clip(start[own], term.centre - radius, term.centre + radius)
                    start[own] = np.where(
                        term.value(term.distance(start[own])) > 0, near, start[own]
                    )
                    size[own], changed = np.minimum(size[own], np.abs(start[own]) + radius), True
    return (np.clip(start, model.lower, model.upper), size) if changed else None
