"""Proofs of infeasibility: the only code that may call a model infeasible.

Multipliers `y` are a proof if `y @ (activity(x) - bounds)` is positive for every `x` within its
own bounds. We compute that minimum, and demand that it exceed the rounding in the sum.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import islice

import numpy as np

from cvxkl._model.arrays import TINY, Array
from cvxkl._model.model import Model
from cvxkl._model.parts import NormPart

# A slope this small beside the products that sum to it is zero for data that differ from the
# user's in the thirteenth digit.
_ROUNDING = 1e-13
# A row this small may be what rounding left of a zero, such as a constant minus its mean.
_NOISE = 1e-15
# A ray that is close to a proof needs only a few rounds of mending.
_TRIES = 8


@dataclass
class Certificate:
    y: Array
    activity: Array
    # Multipliers of the lower (negative) and upper (positive) bounds.
    lower_multipliers: Array
    upper_multipliers: Array


def crossed_bounds(model: Model) -> Certificate | None:
    """The proof for a coordinate, or a row, whose lower bound lies above its upper one."""
    for part in model.parts:
        if part.capped and np.count_nonzero(part.lower > part.upper):
            crossed = 1.0 * (np.arange(model.n) == np.argmax(model.lower - model.upper))
            return Certificate(np.zeros(model.m), np.zeros(model.m), -crossed, crossed)
    return None


def poles_of(model: Model) -> Array:
    """At which floors, and at which caps, the objective or a limited row is infinite."""
    poles, limited = np.zeros((2, model.n), bool), 1.0 * np.isfinite(model.high)
    for part in model.parts:
        for term in () if isinstance(part, NormPart) else part.smooth:
            for side, end in enumerate((model.lower[part.columns], model.upper[part.columns])):
                with np.errstate(all="ignore"):
                    value = term.weight(limited) * term.value(term.distance(end))
                poles[side, part.columns] |= np.isfinite(end) & (value == np.inf)
    return poles


def held_at_pole(model: Model) -> Certificate | None:
    """The proof that a logarithm, say, is held at zero: by a bound, or by a sum that must be 0."""
    if not any(part.others for part in model.parts):
        return None
    poles, nothing = poles_of(model), np.zeros(model.m)
    if (held := poles & (model.lower == model.upper)).any():
        return Certificate(nothing, nothing, -1.0 * held[1], 1.0 * held[0])
    rows, floors = model.rows, poles[0] & (model.lower == 0)
    for sign, limit in ((1.0, model.high), (-1.0, model.low)):
        found = limit == 0
        found[model.nonlinear] = False
        if found.any():
            ones = np.ones(model.n)
            found &= sign * rows.times(ones) >= (1 - _ROUNDING) * rows.magnitudes(ones)
            found &= rows.magnitudes(1.0 * floors) > 0
        for index in np.flatnonzero(found):
            row = sign * rows.row(int(index))
            if row.min() >= 0 and model.lower[row > 0].min() >= 0:
                y = sign * (np.arange(model.m) == index)
                return Certificate(y, nothing, -row, np.zeros(model.n))
    return None


def certify(model: Model, tries: Iterable[Array], tol: float) -> Certificate | None:
    """A proof from the first try at which no coordinate escapes, if each has a margin."""
    for ray in islice(tries, _TRIES):
        # Slopes that have all but underflowed would not move the minimiser onto its kinks.
        y = ray / np.abs(ray).max(initial=TINY)
        score = model.score(y, 0.0)
        x = _minimiser(model, score, y)
        activity = model.activity(x)
        margin = float(y @ model.residual(activity, y))
        if not 0 < margin < np.inf:
            return None
        noise = _ROUNDING * model.rows.magnitudes(np.abs(y), transposed=True)
        if not (np.abs(model.escape(score, y)) > noise).any():
            break
    else:
        return None
    sizes = model.row_sizes(x, activity)
    if margin <= float(np.abs(y) @ (max(tol, 10 * _ROUNDING) * sizes + _NOISE)):
        return None
    imbalance = model.imbalance(x, y, 0.0)
    lower = np.minimum(imbalance, 0.0) * (x <= model.lower)
    upper = np.maximum(imbalance, 0.0) * (x >= model.upper)
    return Certificate(y, activity, lower, upper)


def _minimiser(model: Model, score: Array, y: Array) -> Array:
    """The minimiser with no objective. What would escape stops at its last kink or bound."""
    x = model.minimise_lagrangian(score, y, objective=0.0)
    for part in model.parts:
        if isinstance(part, NormPart):
            x[part.columns] = 0.0
            continue
        marks = [part.lower, part.upper, 0.0, *(term.centre for term in part.kinks + part.others)]
        finite = [np.broadcast_to(np.where(np.isinf(v), 0.0, v), part.size) for v in marks]
        until, since = part.bends(y, 0.0)
        least = np.where(np.isneginf(until), np.min(finite, axis=0), -np.inf)
        most = np.where(np.isposinf(since), np.max(finite, axis=0), np.inf)
        x[part.columns] = np.clip(x[part.columns], least, most)
    return x
