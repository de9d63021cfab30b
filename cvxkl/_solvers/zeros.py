"""Steps take a slack or a multiplier ever closer to zero, but the check needs its exact value."""

import numpy as np

from cvxkl._model.arrays import Array
from cvxkl._model.model import Model
from cvxkl._presolve.short_rows import row_lengths
from cvxkl._solvers.scaling import Scales

# Below this share of its typical size, a slack or a multiplier is taken for zero.
_NEGLIGIBLE = 1e-12
# A row has vanished below this share of its typical size. So few sweeps then settle its slack.
_VANISHED, _SWEEPS = 1e-6, 3


def rounded(model: Model, scales: Scales, x: Array, y: Array) -> tuple[Array, Array] | None:
    """The point with what is negligible set to zero, or None if nothing is."""
    zero = (np.abs(x) < _NEGLIGIBLE * scales.x) & (model.lower <= 0) & (model.upper >= 0)
    # A term far from its centre cannot tell zero from so little, as on `held + trade`.
    felt = np.zeros(model.n, bool)
    for part in model.parts:
        for term in part.smooth:
            near = np.abs(x[part.columns]) >= _NEGLIGIBLE * np.abs(term.centre)
            near &= term.weight(np.ones(model.m)) != 0
            felt[part.columns] |= near
            zero[part.columns] &= ~(near & term.edged)
    if x[zero].any():
        for part in model.parts:
            # Where curvature balances a slope, the coordinate is where it belongs.
            own, origin = part.columns, np.zeros(part.size)
            flat = np.equal(part.curvature(x[own], y), 0)
            zero[own] &= flat | ~felt[own] | (part.imbalance(origin, -model.cost[own], y) == 0)
        # It may yet be a real part of a small row that does not vanish.
        lasting = model.equality & (model.high != 0) | between_weights(model)
        reach = model.reach(model.row_sizes(x, model.activity(x)) * lasting)
        zero &= (reach == 0) | (np.abs(x) < _NEGLIGIBLE * reach)
    idle = np.abs(y) < _NEGLIGIBLE * scales.y
    given, x = x, np.where(zero, 0.0, x)
    if y[idle].any():
        # However small, a multiplier is needed where it balances a slope as small.
        prices = model.rows.magnitudes(np.abs(y) * idle, transposed=True)
        balances = np.zeros(model.n)
        for part in model.parts[1:]:
            own = part.columns
            slope = np.abs(part.imbalance(x[own], -model.cost[own], y * ~idle))
            balances[own] = (slope > 0) & (prices[own] > 1e-3 * slope)
        idle &= model.rows.magnitudes(balances) == 0
    prices = _balanced(model, x, np.where(idle, 0.0, y))
    return (x, prices) if given[zero].any() or (prices != y).any() else None


def _balanced(model: Model, x: Array, y: Array) -> Array:
    """Leave no price on a coordinate that no slope, kink or bound holds.

    A row that prices it alone loses its multiplier. At the centre of a power even rounding is too
    much, so there the shortest rows that bind share the difference. Between the two of
    `abs(x) <= u`, that leaves the price on `u` as it was.
    """
    loose, flat = np.zeros((2, model.n), bool)
    for part in model.parts[bool(model.entropic) :]:
        own = part.columns
        flat[own] = np.equal(part.curvature(x[own], y), 0)
        loose[own] = part.free(x[own], y)
        if part.others:
            # The floor of a power's domain does not hold against a price that lifts it.
            loose[own] |= (x[own] < part.upper) & (model.imbalance(x, y)[own] > 0)
        loose[own] &= part.imbalance(x[own], -model.cost[own], y) == 0
    if not (loose := loose & (flat | (x == 0))).any():
        return y
    counts = model.rows.magnitudes(1.0 * (y != 0), transposed=True, power=0)
    y = np.where(model.rows.magnitudes(1.0 * (loose & (counts == 1))) > 0, 0.0, y)
    if len(columns := np.flatnonzero(loose & ~flat & (counts > 1))):
        row, column, value = model.rows.restricted(columns).triplets()
        binds = (model.equality | (y != 0))[row]
        lengths, shortest = row_lengths(model.rows)[row], np.full(len(columns), model.n)
        np.minimum.at(shortest, column[binds], lengths[binds])
        chosen = binds & (lengths == shortest[column])
        row, column, value = row[chosen], column[chosen], value[chosen]
        shares = model.rows.transposed_times(y)[columns][column] / np.bincount(column)[column]
        np.subtract.at(y, row, shares / value)
    return y


def followed(model: Model, scales: Scales, x: Array, y: Array) -> tuple[Array, Array] | None:
    """The point with the slack of each vanished row worked out from the rest, if there are any.

    Steps leave such a slack, and its row's multiplier, with the rounding of larger ones. But the
    row fixes the slack, its slope fixes the multiplier, and that barely moves the weights.
    """
    rows, slack = model.rows, np.zeros(model.n, bool)
    if not (model.entropic and (tiny := model.equality & (model.high == 0)).any()):
        return None
    for part in model.parts[1:]:
        slack[part.columns] = part.free(x[part.columns], y)
    slack &= rows.column_counts == 1
    tiny &= rows.magnitudes(np.abs(x)) < _VANISHED * scales.activity
    tiny &= rows.magnitudes(1.0 * slack, power=0) == 1
    if not tiny.any():
        return None
    squares, first = rows.magnitudes(1.0 * tiny, transposed=True, power=2), model.parts[0]
    slack &= squares > 0
    x, own = x.copy(), first.columns
    for _ in range(_SWEEPS):
        weights = first.minimise_lagrangian(model.score(y)[own], y)
        x[own] = np.where(squares[own] > 0, weights, x[own])
        x[slack] = -(rows.transposed_times(rows.times(x * ~slack) * tiny) / squares)[slack]
        urge = model.imbalance(x, y * ~tiny)
        y = np.where(tiny, rows.times(np.where(slack, urge / squares, 0.0)), y)
    return x, y


def between_weights(model: Model) -> Array:
    """Rows such as `w[1] - w[0] - trade == 0` or `<= 0`, whose weights may be tiny but not zero."""
    weights = np.zeros(model.n)
    at_zero = (model.high == 0) | (model.low == 0)
    at_zero[model.nonlinear] = False
    if not (model.entropic and at_zero.any()):
        return np.zeros(model.m, bool)
    weights[model.entropic.columns] = (model.entropic.entropy.centre == 0) & model.entropic.alive
    counts = model.rows.magnitudes(weights, power=0)
    return at_zero & np.where(model.equality, counts > 0, counts == 2)
