"""Where the slopes of several smooth terms add up to a target, for many coordinates at once."""

from functools import reduce
from typing import Any

import numpy as np

from cvxkl._model.arrays import EPS, Array, Number, least, pick
from cvxkl._model.terms import Term

Weighted = list[tuple[Term, Number]]

# The error after a Newton step is about the square of the step, so this one leaves only rounding.
_LAST_STEP = 1e-8
# From this round on, every other step is a bisection, of which 64 exhaust the floats.
_TRUSTED_ROUNDS = 10
_SIGN = np.iinfo(np.int64).min


def solve_slopes(terms: Weighted, target: Array, lower: Number, upper: Number) -> Array:
    """The minimiser of `sum(weight * term(x)) - target * x`. The bounds lie in every domain."""
    if len(terms) == 1:
        return np.clip(_inverse(*terms[0], target, target), lower, upper)
    # Any point will do. Slopes change fastest at a centre, so that is the best to look from.
    x = np.clip(np.zeros(len(target)) + terms[-1][0].centre, lower, upper)
    slopes = [weight * term.slope(term.distance(x)) for term, weight in terms]
    residual = target - sum(slopes)
    # Were one term to absorb all of the residual, it would pass the root. Take the nearest such.
    alone = [_inverse(*one, target - _others(slopes, k), residual) for k, one in enumerate(terms)]
    above, below = reduce(np.minimum, alone), reduce(np.maximum, alone)
    far = np.clip(np.where(residual > 0, above, below), lower, upper)
    np.copyto(far, x, where=residual == 0)
    # Terms that each give way for ever have a slope of zero far out, and so has their sum.
    endless = np.isinf(far) & (np.sign(far) * target >= 0)
    for term, weight in terms if endless.any() else ():
        # Otherwise the estimate has only overflowed.
        endless &= (np.where(far > 0, term.right, term.left) == 0) | np.equal(weight, 0)
    end = np.where(endless, x, far)
    roots = _refine(terms, target, end, np.minimum(x, end), np.maximum(x, end))
    return np.where(endless, far, roots)


def _refine(terms: Weighted, target: Array, x: Array, low: Array, high: Array) -> Array:
    """Newton's method, kept within the bracket. Coordinates drop out as they converge."""
    roots, pending = np.empty(len(x)), np.arange(len(x))
    x = np.where(np.isfinite(x), x, np.where(x > 0, low, high))
    for count in range(_TRUSTED_ROUNDS + 2 * 64):
        residual, new, nearest = _newton_step(terms, target, x)
        low, high = np.where(residual >= 0, x, low), np.where(residual <= 0, x, high)
        small = np.abs(new - x) <= _LAST_STEP * nearest + 2 * EPS * np.abs(x)
        middle = 0.5 * (low + high)
        done = small | np.isnan(residual) | (np.isfinite(middle) & ~_inside(middle, low, high))
        bisect = ~done & (~_inside(new, low, high) | (count >= _TRUSTED_ROUNDS and count % 2 == 1))
        x = np.fmin(np.fmax(new, low), high)
        if bisect.any():
            by_order = _middle_float(low, high)
            done |= bisect & ~_inside(by_order, low, high)
            by_value = np.isfinite(middle) & (count % 2 == 0)
            x = np.where(bisect, np.where(by_value | done, middle, by_order), x)
        roots[pending] = np.where(np.isnan(residual), np.nan, x)
        if done.all():
            break
        if done.any():
            kept = np.flatnonzero(~done)
            terms = [(term.restricted(kept), pick(weight, kept)) for term, weight in terms]
            pending, target, x, low, high = (v[kept] for v in (pending, target, x, low, high))
    return roots


def _newton_step(terms: Weighted, target: Array, x: Array) -> tuple[Array, Array, Array]:
    """The residual, the next point, and the distance to the nearest centre.

    The step is taken in the slope of the term with most curvature, so it is exact for that term.
    """
    slopes, curvatures, nearest = [], [], np.full(len(x), np.inf)
    for term, weight in terms:
        u = term.distance(x)
        slopes.append(weight * term.slope(u))
        curvatures.append(weight * term.curvature(u))
        nearest = np.minimum(nearest, np.where(weight, np.abs(u), np.inf))
    residual, total = target - sum(slopes), sum(curvatures)
    new, most = np.full(len(x), np.nan), np.zeros(len(x))
    for k, (one, curvature) in enumerate(zip(terms, curvatures)):
        # This is `slopes[k] + residual * curvature / total`, which would cancel near an edge.
        slope = curvature / total * (target - _others(slopes, k))
        slope += _others(curvatures, k) / total * slopes[k]
        new = np.where(curvature > most, _inverse(*one, slope, residual), new)
        most = np.maximum(most, curvature)
    return residual, new, nearest


def _inverse(term: Term, weight: Number, slope: Array, push: Array) -> Array:
    """Where the weighted term has this slope. With no weight, it yields to `push` without end."""
    x = term.centre + term.inverse_slope(slope / weight)
    if least(weight) > 0:
        return x
    return np.where(np.greater(weight, 0), x, np.where(push, push * np.inf, 0.0))


def _others(values: list[Any], k: int) -> Any:
    rest = values[:k] + values[k + 1 :]
    return sum(rest[1:], rest[0])


def _inside(x: Array, low: Array, high: Array) -> Array:
    return (low < x) & (x < high)


def _middle_float(low: Array, high: Array) -> Array:
    """The float with as many others below it as above, which suits a bracket of any width."""

    def flipped(bits: Array) -> Array:
        return np.where(bits < 0, _SIGN - bits, bits)

    a, b = (flipped(end.view(np.int64)) for end in (low, high))
    return flipped((a >> 1) + (b >> 1) + (a & b & 1)).view(float)
