"""The ways in which a name can keep its own rules, found for many names at once.

A name has weights (coordinates with terms), helpers (such as `buy` and `sell`) and integers,
coupled by a few rows. Whatever the prices, once the integers and weights are set, the best helpers
lie at a vertex. So each *option* is one setting of the integers with one basis of the rows: there
the helpers are affine in the weights, and each weight has an interval. A row that still couples
several weights, as an issuer's total does, stays with the option.
"""

import math
from dataclasses import dataclass, fields
from itertools import combinations, product

import numpy as np

from cvxkl._clock import keep_time
from cvxkl._model.arrays import ROUNDING, Array

# Names with more settings of their integers, or more bases, are not enumerated.
MOST_SETTINGS, _MOST_BASES = 64, 250
# A name with more options, or more rows left in them, is cheaper as several names.
_MOST_OPTIONS, _MOST_COUPLINGS = 64, 40
# Nor are names so many that enumerating them would take more operations than this.
_MOST_WORK = 1e9
_SINGULAR, _SAME = 1e-12, 1e-13
_FAR = 1e100


@dataclass
class NameRows:
    """Names of one shape: `rows[i] @ (weights, helpers, integers) <= limits[i]`."""

    rows: Array
    limits: Array
    # The helpers' bounds are among the rows, and not here.
    lower: Array
    upper: Array
    weights: int
    helpers: int


@dataclass
class Alternatives:
    """In each, the weights are between `lower` and `upper`, and helpers are `base + slope @ w`."""

    name: Array
    setting: Array
    integers: Array
    lower: Array
    upper: Array
    base: Array
    slope: Array
    # `couplings @ w <= room`, with a line for each of the name's rows. Where the intervals say as
    # much, the room is infinite.
    couplings: Array
    room: Array

    def take(self, kept: Array) -> "Alternatives":
        return Alternatives(*(getattr(self, field.name)[kept] for field in fields(self)))


def enumerate_options(names: NameRows) -> tuple[Alternatives, Array] | None:
    """The options, sorted by name, and which names they describe. None if there are too many."""
    first, last = names.weights, names.weights + names.helpers
    on_helpers = names.rows[:, :, first:last]
    candidates = np.flatnonzero(on_helpers.any(axis=(0, 2))).tolist()
    counts = np.maximum((names.upper - names.lower)[:, last:].max(axis=0) + 1, 1)
    bases = math.comb(len(candidates), names.helpers)
    if bases > _MOST_BASES or not counts.prod() <= MOST_SETTINGS:
        return None
    if bases * counts.prod() * names.rows.size > _MOST_WORK:
        return None
    settings = _Settings(names, counts.astype(int))
    scaled = on_helpers
    for axis in (1, 2):
        scaled = scaled / np.abs(scaled).max(axis=axis, keepdims=True, initial=1 / _FAR)
    has_vertex = np.zeros(len(names.rows), bool)
    found = []
    for basis in map(list, combinations(candidates, names.helpers)):
        if not on_helpers[:, basis].any(axis=(0, 1)).all():
            continue
        keep_time()
        regular = np.abs(np.linalg.det(scaled[:, basis])) > _SINGULAR
        if regular.any():
            has_vertex |= regular
            found.append(settings.on_basis(basis, regular))
    if not found:
        return None
    keep_time()
    joined = Alternatives(*map(np.concatenate, zip(*(vars(each).values() for each in found))))
    options, size = _without_repeats(joined), len(has_vertex)
    couplings = np.bincount(options.name, np.isfinite(options.room).sum(axis=1), size)
    few = np.bincount(options.name, minlength=size) <= _MOST_OPTIONS
    few &= couplings <= _MOST_COUPLINGS
    described = has_vertex & few
    return options.take(described[options.name]), described


class _Settings:
    """Each name with each setting of its integers, and the room that this leaves in its rows."""

    def __init__(self, names: NameRows, counts: Array) -> None:
        self.names, last = names, names.weights + names.helpers
        steps = np.array(list(product(*map(range, counts))), float)
        values = names.lower[:, None, last:] + steps
        on_integers = names.rows[:, :, last:].transpose(0, 2, 1)
        room = names.limits[:, None] - values @ on_integers
        gross = np.abs(names.limits)[:, None] + np.abs(values) @ np.abs(on_integers)
        holds = (room >= -ROUNDING * gross) | names.rows[:, None, :, :last].any(axis=3)
        kept = holds.all(axis=2) & (values <= names.upper[:, None, last:]).all(axis=2)
        self.name = kept.nonzero()[0]
        self.values, self.room, self.gross = values[kept], room[kept], gross[kept]

    def on_basis(self, basis: list[int], regular: Array) -> Alternatives:
        """The options in which the `basis` rows bind."""
        names, first = self.names, self.names.weights
        on_weights, on_helpers = np.split(names.rows[:, :, : first + names.helpers], [first], 2)
        square = np.where(regular[:, None, None], on_helpers[:, basis], np.eye(names.helpers))
        inverse = np.linalg.inv(square)
        through = on_helpers @ inverse
        rows = on_weights - through @ on_weights[:, basis]
        noise = ROUNDING * (np.abs(on_weights) + np.abs(through) @ np.abs(on_weights[:, basis]))
        rows[np.abs(rows) <= noise] = 0.0
        rows[:, basis] = 0.0

        setting = np.flatnonzero(regular[self.name])
        name, room, gross = self.name[setting], self.room[setting], self.gross[setting]
        base = _times(inverse[name], room[:, basis])
        room = room - _times(through[name], room[:, basis])
        gross = gross + _times(np.abs(through)[name], gross[:, basis])
        room[:, basis] = 0.0
        bounds = names.lower[name, :first], names.upper[name, :first]
        lower, upper, possible, holds = _box(rows[name], room, ROUNDING * gross, *bounds)
        slope = (-inverse @ on_weights[:, basis])[name]
        couplings = rows[name], np.where(holds, np.inf, room + ROUNDING * gross)
        options = Alternatives(
            name, setting, self.values[setting], lower, upper, base, slope, *couplings
        )
        return options.take(possible)


def _times(matrices: Array, vectors: Array) -> Array:
    return np.einsum("nij,nj->ni", matrices, vectors)


def _box(
    rows: Array, room: Array, noise: Array, floor: Array, cap: Array
) -> tuple[Array, Array, Array, Array]:
    """The box around `rows @ w <= room`; whether it may meet them; and which it surely does."""
    lower, upper = np.maximum(floor, -_FAR), np.minimum(cap, _FAR)
    others, rising = 1 - np.eye(rows.shape[2]), rows > 0

    def ends(side: Array) -> Array:
        return rows * np.where(side, lower[:, None], upper[:, None])

    for _ in range(2 * rows.shape[2] - 1):
        edge = (room[:, :, None] - ends(rising) @ others) / rows
        upper = np.minimum(upper, edge.min(axis=1, where=rising, initial=_FAR))
        lower = np.maximum(lower, edge.max(axis=1, where=rows < 0, initial=-_FAR))
        # Ends that only rounding has crossed leave a point.
        upper = np.maximum(upper, floor)
        lower = np.minimum(lower, upper)
    least, most = ends(rising), ends(~rising)
    possible = least.sum(axis=2) <= room + noise + ROUNDING * np.abs(least).sum(axis=2)
    holds = most.sum(axis=2) <= room + noise + ROUNDING * np.abs(most).sum(axis=2)
    lower, upper = (np.where(np.abs(v) > 1e-50 * _FAR, v * np.inf, v) for v in (lower, upper))
    return lower, upper, possible.all(axis=1) & (floor <= cap).all(axis=1), holds


def _without_repeats(options: Alternatives) -> Alternatives:
    """Several bases meet at a degenerate vertex. Drop each option that lies within another."""
    width = np.minimum(options.upper - options.lower, _FAR).sum(axis=1)
    options = options.take(np.lexsort((-width, options.setting)))
    kept = np.ones(len(width), bool)
    for gap in range(1, len(width)):
        late = gap + np.flatnonzero(options.setting[gap:] == options.setting[:-gap])
        if not len(late):
            break
        late = late[kept[late] & kept[late - gap]]
        kept[late] = ~_within(options.take(late), options.take(late - gap))
    return options.take(kept)


def _within(inner: Alternatives, outer: Alternatives) -> Array:
    point = np.clip(0.0, inner.lower, inner.upper)
    slack = _SAME * np.abs(point)
    inside = (inner.lower >= outer.lower - slack) & (inner.upper <= outer.upper + slack)
    parallel = np.abs(inner.slope - outer.slope) <= _SAME * np.abs(outer.slope)
    inside &= parallel.all(axis=1) | (inner.upper - inner.lower <= slack)
    apart = inner.base - outer.base + _times(inner.slope - outer.slope, point)
    size = np.abs(inner.base) + np.abs(outer.base)
    untied = np.isinf(outer.room).all(axis=1)
    return untied & inside.all(axis=1) & (np.abs(apart) <= _SAME * size).all(axis=1)
