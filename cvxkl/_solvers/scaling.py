"""Typical magnitudes of each coordinate and each row, found from the data around it.

They change with the units of a row or a variable, and with the weight of a term, just as the
solution does. Nothing is taken from the model as a whole, so a heavy part leaves the others alone.
Means are geometric, so that one heavy or tiny coordinate cannot carry its neighbours away.
"""

from functools import cached_property

import numpy as np

from cvxkl._model.arrays import ROUNDING, TINY, Array, as_slice
from cvxkl._model.model import Model
from cvxkl._model.parts import EntropicPart, NormPart

# A minimiser more than this many e-folds from its share of a total says little about the solution.
_CREDIBLE = 4.0
# Scales spread from the coordinates that have one along at most this many rows.
_HOPS = 6
# A term may be this many e-folds steeper on a coordinate than on its neighbours.
_STEEPER = 2.0
# A ball is tight if its radius is this many e-folds below the size of a coordinate.
_TIGHT = 7.0
_HUGE = 1e100


class Scales:
    """`x` and `y` may be a guess at the solution. Large multipliers raise the slopes."""

    def __init__(self, model: Model, y: Array | None = None, x: Array | None = None) -> None:
        self.model = model
        # Bounds that differ only by rounding leave no interior.
        self.movable = model.upper - model.lower > ROUNDING * np.minimum(
            np.abs(model.lower), np.abs(model.upper)
        )
        self.movable |= np.isinf(model.lower) | np.isinf(model.upper)
        start, size = _start(model)
        if x is not None:
            # Only weights are sure to have the size of their value. A slack may vanish.
            start, size = x, np.where(size > 0, np.maximum(np.abs(x), 1e-12 * size), 0.0)
        # The size of each coordinate, and of what each row adds up.
        self.x, self.activity = _spread_sizes(model, start, size)
        loose = self.x
        if tamed := _tamed(model, start, self.x):
            start, (self.x, self.activity) = tamed[0], _spread_sizes(model, *tamed)
        room = np.minimum(
            np.maximum(self.x, 1e-6 * np.abs(start)), 0.5 * (model.upper - model.lower)
        )
        floor = model.lower + np.where(start > model.lower, 0.1, 1.0) * room
        # A point to start from, strictly within the bounds and the terms' domains.
        self.start = np.clip(start, floor, model.upper - 0.1 * room)
        self._support = _nonlinear_support(model)
        worth = _own_worth(model, self.start, self.x)
        if y is not None:
            worth = np.maximum(
                worth, model.rows.magnitudes(np.abs(y), transposed=True) * self.x * self.movable
            )
        self._spread_worth(worth)
        # The size of the slopes on each coordinate, and of each multiplier.
        self.slope = np.exp(self._logs) / np.where(worth > 0, self.x, loose)
        self.y = np.exp(self._row_logs) * self.counts / self.activity

    def _over_rows(self, values: Array) -> Array:
        totals = self.model.rows.magnitudes(values, power=0)
        totals[self.model.nonlinear] += self._support @ values
        return totals

    def _over_columns(self, values: Array) -> Array:
        totals = self.model.rows.magnitudes(values, transposed=True, power=0)
        return totals + values[self.model.nonlinear] @ self._support

    def _spread_worth(self, worth: Array) -> None:
        """Give each row the mean worth of its coordinates, and pass it on to those with none."""
        model, known = self.model, worth > TINY
        # A penalty on a slack may be any amount too large, so the weights in its rows come first.
        weights, slacks = _entropic_roles(model)
        known &= weights if (known & weights).any() else ~slacks
        logs = np.where(known, np.log(worth), 0.0)
        for hop in range(_HOPS + 1):
            counts = self._over_rows(1.0 * known)
            means = self._over_rows(logs) / np.maximum(counts, 1.0)
            if hop == _HOPS or not (unknown := self.movable & ~known).any():
                break
            # A row shares its worth out among the rest. Of inequalities with slacks, few bind.
            shares = counts / np.maximum(self._over_rows(1.0 * unknown), 1.0)
            shares = np.where(model.equality, shares, np.minimum(shares, 1.0))
            passed = np.where(counts > 0, means + np.log(shares), 0.0)
            found = self._over_columns(passed) / self._over_columns(1.0 * (counts > 0))
            # A slack that only a light penalty prices can pass on no more than that.
            own = np.log(worth + _penalties(model) * self.x)
            light = (own > -np.inf) & (own < found) & ~self._support.any(axis=0)
            if (unknown & np.isfinite(found)).any():
                found = np.where(light, own, found)
            else:
                # No row leads to the rest. Their own curvature comes before any penalty.
                smooth = unknown & ~slacks & (worth > TINY)
                found = np.where(smooth, np.log(worth), np.nan) if smooth.any() else own
            new = unknown & np.isfinite(found)
            logs, known = np.where(new, found, logs), known | (new if new.any() else unknown)
        self._logs, self._row_logs, self.counts = logs, means, np.maximum(counts, 1.0)

    @cached_property
    def typical_worth(self) -> tuple[Array, Array]:
        """For each coordinate and row: its own worth, or its neighbours' if that is more."""
        logs, row_logs, depth = self._logs, self._row_logs, self._over_columns(self.counts)
        for _ in range(2):
            logs = np.where(depth > 0, self._over_columns(row_logs * self.counts) / depth, logs)
            row_logs = self._over_rows(logs * self.movable) / self.counts
        return np.exp(np.maximum(logs, self._logs)), np.exp(np.maximum(row_logs, self._row_logs))


def _entropic_roles(model: Model) -> tuple[Array, Array]:
    """The weights under the entropy, and the slacks: those that each stand for a row's sum."""
    entropic = np.zeros(model.n, bool)
    if model.entropic:
        entropic[model.entropic.columns] = True
    if entropic.all() or not entropic.any():
        return entropic, np.zeros(model.n, bool)
    shared = model.rows.magnitudes(1.0 * entropic, power=0) > 1
    weights = entropic & (model.rows.magnitudes(1.0 * shared, transposed=True, power=0) > 0)
    return weights, entropic & ~weights


def _start(model: Model) -> tuple[Array, Array]:
    """Where the objective alone would put each coordinate, and its size there (0 if unknown)."""
    y = np.zeros(model.m)
    start, origin, positive = np.zeros(model.n), np.zeros(model.n), model.lower >= 0
    endless = np.zeros(model.n, bool)
    for part in model.parts:
        if not isinstance(part, NormPart) and (curved := part.curved(y)).any():
            best = part.minimise_smooth(-model.cost[part.columns], y)
            # Under a term that only ever falls, there may be no minimiser.
            known = curved & (np.isfinite(best) | part.walls(y)[1] & (best > 0))
            start[part.columns] = np.where(known, np.clip(best, -_HUGE, _HUGE), 0.0)
            endless[part.columns] = curved & ~known & (best > 0)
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
        distance = np.where(size > 0, np.log(size / share), 0.0)
        size = np.where(
            depth > 0, share * np.exp(distance / (1 + (distance / _CREDIBLE) ** 4)), size
        )
        misses = np.where(used, np.log(total / rows.magnitudes(size * (depth > 0))), 0.0)
        size *= np.exp(
            rows.magnitudes(misses, transposed=True, power=0) * chosen / np.maximum(depth, 1)
        )
        chosen = chosen * (depth == 0)
    return size


def _spread_sizes(model: Model, start: Array, size: Array) -> tuple[Array, Array]:
    """Give a coordinate with no size the one at which it matches the rest of its rows."""
    rows, fixed = model.rows, model.lower == model.upper
    size = np.where(fixed, np.abs(start), size)
    reached = np.abs(np.clip(0.0, model.low, model.high))

    def row_sizes() -> Array:
        return np.maximum(rows.magnitudes(size) + _term_sizes(model, start, size), reached)

    activity, columns = row_sizes(), np.flatnonzero((size == 0) & ~fixed)
    if len(columns):
        row, column, value = rows.restricted(as_slice(columns)).triplets()
        # Several such coordinates in one row share it.
        logs = np.log(np.abs(value) * np.bincount(row, minlength=model.m)[row])
        for _ in range(_HOPS):
            known = activity[row] > 0
            total = np.bincount(
                column, np.where(known, np.log(activity[row]) - logs, 0.0), len(columns)
            )
            found = np.exp(total / np.bincount(column, known, len(columns)))
            if not (unknown := size[columns] == 0).any():
                # Once more, now that the rows hold every coordinate's share, its own among them.
                size[columns] = np.where(found > 0, 0.7 * found, size[columns])
                break
            found = np.where(unknown & (found > 0), found, 0.0)
            if not found.any():
                found = _landmarks(model, start)[columns] * unknown
            size[columns] += found if found.any() else unknown
            activity = row_sizes()
    return np.where(size > 0, size, 1.0), np.where(activity > 0, activity, 1.0)


def _tamed(model: Model, start: Array, size: Array) -> tuple[Array, Array] | None:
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


def _term_sizes(model: Model, start: Array, size: Array) -> Array:
    """How much the terms of each row change when the coordinates move by their sizes."""
    sizes = np.zeros(model.m)
    for part in model.parts:
        for term in (term for term in part.terms if len(term.rows)):
            step = size[part.columns]
            if not term.kinked:
                step = step * np.abs(
                    term.slope(term.distance(start[part.columns]) + term.side * step)
                )
            sizes[term.rows] += term.totals(step)
    return sizes


def _landmarks(model: Model, start: Array) -> Array:
    """For coordinates that no row gives a size: the nearest mark but zero.

    Marks are bounds, centres, minimisers, and where a power reaches its limit.
    """
    nearest = np.full(model.n, np.inf)
    for part in model.parts:
        own = part.columns
        marks = [part.lower, part.upper, start[own], *(term.centre for term in part.terms)]
        for term in part.others + part.squares:
            for row, weight in zip(term.rows, term.row_weights):
                level = model.high[row] / weight.sum()
                mark = np.abs(level) ** (1 / term.degree) if term.degree else np.exp(-level)
                marks.append(np.where(weight > 0, mark, 0.0))
        for mark in marks:
            nearest[own] = np.minimum(nearest[own], np.where(mark, np.abs(mark), np.inf))
    return np.where(nearest < np.inf, nearest, 0.0)


def _own_worth(model: Model, start: Array, size: Array) -> Array:
    """What the objective's smooth part makes of a move by a coordinate's size; 0 if nothing."""
    y, slope = np.zeros(model.m), np.zeros(model.n)
    for part in model.parts:
        if not isinstance(part, NormPart):
            own, gradient = start[part.columns], model.cost[part.columns]
            for term in part.smooth:
                gradient = gradient + term.cost * term.slope(term.distance(own))
            slope[part.columns] = (
                np.abs(gradient)
                + part.step_curvature(own, y, size[part.columns]) * size[part.columns]
            )
    return np.where(model.lower < model.upper, slope * size, 0.0)


def _penalties(model: Model) -> Array:
    """For coordinates that no row gives a worth: the weights of their kinks and norms."""
    slope = np.zeros(model.n)
    for part in model.parts:
        slope[part.columns] += sum(term.cost for term in part.terms)
    return slope


def _nonlinear_support(model: Model) -> Array:
    support = np.zeros((len(model.nonlinear), model.n))
    for part in model.parts:
        for term in (term for term in part.terms if len(term.rows)):
            model.add_gradients(support, part, term, np.ones(1))
    return np.sign(support, out=support)
