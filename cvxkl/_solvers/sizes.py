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
    start, size = _start(model)
    if x is not None:
        # Only weights are sure to have the size of their value. A slack may vanish.
        start, size = x, np.where(size > 0, np.maximum(np.abs(x), 1e-12 * size), 0.0)
    loose, activity = spread_sizes(model, start, size)
    if confined := _confined(model, start, loose):
        return confined[0], *spread_sizes(model, *confined), loose
    return start, loose, activity, loose


def _start(model: Model) -> tuple[Array, Array]:
    """A point, and each coordinate's size there (0 if unknown): by its terms, then by its rows."""
    best, origin, positive, endless = _minimisers(model)
    room, totals = np.maximum(model.upper - origin, 0.0), _Totals(model, positive, origin)

    def point(size: Array) -> Array:
        return np.clip(np.where(size > 0, origin + size, best), model.lower, model.upper)

    size = np.clip(best - origin, 0.0, room) * positive
    size = np.where(size > 0, np.maximum(size, model.lower - origin), 0.0)
    # What would grow without end fills the totals that cap it, if any do.
    size = totals.capped(totals.fitted(np.where(endless & positive, _HUGE, size)))
    size = np.minimum(np.where(endless & (size >= _HUGE), 0.0, size), room)
    if (wild := _scattered(model, size)).any():
        share = spread_sizes(model, np.where(wild, origin, point(size)), size * ~wild)[0]
        size = np.where(wild, np.minimum(_drawn_to(share, size), room), size)
    if (weights := totals.free & (size > 0) & ~endless).any():
        raised = totals.capped(_raised_to_demand(model, point(size), size, weights))
        size = np.maximum(size, np.minimum(raised, room))
    return point(size), size


def _minimisers(model: Model) -> tuple[Array, Array, Array, Array]:
    """Where the objective alone would put each coordinate, and from where its size is measured.

    Then come the coordinates that stay above that origin, and those that would grow without end.
    """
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
    return start, origin, positive & (model.lower < model.upper), endless


def _raised_to_demand(model: Model, start: Array, size: Array, weights: Array) -> Array:
    """Costs crush the `weights` of a weak divergence, but their rows may ask for far more.

    A row asks for its constant, and for what the terms on its other coordinates want.
    """
    rows, limits = model.rows, np.zeros(model.m)
    limits[model.nonlinear] = 1.0
    sums, depth = rows.magnitudes(1.0 * weights), rows.magnitudes(1 - limits, transposed=True)
    per_sum = np.where(sums > 0, (1 - limits) / sums, 0.0)
    per_depth = np.where(depth > 0, weights / depth, 0.0)
    wanted = np.where(size > 0, size, np.abs(start))
    for part in model.parts:
        own = part.columns
        if any(term.edged for term in part.others):
            # A term that only ever falls grows until its slope just pays for the weights.
            score = model.score(limits)
            y = rows.magnitudes(np.maximum(-score, 0.0) * per_depth) * per_sum
            score -= rows.magnitudes(y, transposed=True)
            best = np.abs(part.minimise_smooth(score[own], limits))
            wanted[own] = np.where((wanted[own] == 0) & (best < _HUGE), best, wanted[own])
        for term in part.kinks:
            wanted[own] = np.maximum(wanted[own], np.abs(term.centre) * ~weights[own])
    demand = np.maximum(rows.magnitudes(wanted), np.abs(np.clip(0.0, model.low, model.high)))
    share = rows.magnitudes(demand * per_sum, transposed=True) * per_depth
    return np.where(share > size, _drawn_to(share, size), size)


def _scattered(model: Model, size: Array) -> Array:
    """With no total to hold it, a weak entropy scatters its weights. The rows then know better."""
    wild = np.zeros(model.n, bool)
    if part := model.entropic:
        own = size[part.columns]
        # Weights in dollars beside weights in fractions only look scattered.
        worth, sized = part.entropy.weight(np.ones(model.m)) * own, own > 0
        if sized.any() and all(np.log(each[sized]).std() > _SCATTERED for each in (own, worth)):
            wild[part.columns] = sized
    return wild


def _drawn_to(share: Array, size: Array) -> Array:
    """A size near its share stays as it is, and one far from it becomes the share."""
    distance = np.where(size > 0, np.log(size / share), 0.0)
    return share * np.exp(distance / (1 + np.square((distance / _CREDIBLE) ** 2)))


class _Totals:
    """The rows that fix or cap a sum of `positive` coordinates. No sum fixes the `free` ones."""

    def __init__(self, model: Model, positive: Array, origin: Array) -> None:
        self._rows = rows = model.rows
        chosen = 1.0 * positive
        gross, net = rows.magnitudes(chosen), rows.times(chosen)
        offset = rows.times(np.where(positive, origin, np.clip(0.0, model.lower, model.upper)))
        self._total = total = np.where(net > 0, model.high - offset, offset - model.low)
        sums = (np.abs(net) >= gross * (1 - 1e-12)) & (gross > 0) & (total > 0) & (total < np.inf)
        sums[model.nonlinear] = False
        if (others := ~positive & (model.lower < model.upper)).any():
            sums &= rows.magnitudes(1.0 * others) == 0
        self._fixing, self._capping = sums & model.equality, sums & ~model.equality
        self._counts, self.free = rows.magnitudes(chosen, power=0), positive

    def _shares(self, used: Array) -> tuple[Array, Array]:
        """How many of these sums each coordinate is in, and what would make their terms equal."""
        depth = self._rows.magnitudes(1.0 * used, transposed=True, power=0) * self.free
        per_term = np.where(used, self._counts / self._total, 0.0)
        return depth, depth / self._rows.magnitudes(per_term, transposed=True)

    def fitted(self, size: Array) -> Array:
        if not self._fixing.any():
            return size
        rows, (depth, share) = self._rows, self._shares(self._fixing)
        size = np.where(depth > 0, _drawn_to(share, size), size)
        misses = np.where(
            self._fixing, np.log(self._total / rows.magnitudes(size * (depth > 0))), 0
        )
        misses = rows.magnitudes(misses, transposed=True, power=0) * self.free
        self.free = self.free & (depth == 0)
        return size * np.exp(misses / np.maximum(depth, 1))

    def capped(self, size: Array) -> Array:
        if not (self._capping.any() and self.free.any()):
            return size
        depth, share = self._shares(self._capping)
        return np.where(depth > 0, np.minimum(size, share * np.exp(_CREDIBLE)), size)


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
