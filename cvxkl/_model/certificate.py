"""Proofs of infeasibility: the only code that may call a model infeasible.

Multipliers `y` are a proof if `y @ (activity(x) - bounds)` is positive for every `x` within its
own bounds. We compute that minimum, and demand that it exceed the rounding in the sum.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import lsmr

from cvxkl._model.arrays import TINY, Array, as_indices
from cvxkl._model.model import Model
from cvxkl._model.parts import NormPart

# A slope this small beside the products that sum to it is zero for data that differ from the
# user's in the thirteenth digit.
_ROUNDING = 1e-13
# A row this small may be what rounding left of a zero, such as a constant minus its mean.
_NOISE = 1e-15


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


def certify(model: Model, ray: Array, tol: float) -> Certificate | None:
    """Turn a direction of dual growth into a proof, if it is close to one."""
    y = model.admissible(ray)
    if not (np.isfinite(y).all() and y.any()):
        return None
    y = y / np.abs(y).max()
    for _ in range(6):
        score = model.score(y, 0.0)
        escape = _escape(model, score, y)
        if escape.any() and (cover := _cover(model)) is not None:
            weights, depth = cover
            lift = np.max(escape / depth, where=depth > 0, initial=0.0)
            if lift > 0:
                y = y + lift * weights
                score = model.score(y, 0.0)
                escape = _escape(model, score, y)
        x = _minimiser(model, score, y)
        activity = model.activity(x)
        margin = float(y @ model.residual(activity, y))
        if not 0 < margin < np.inf:
            return None
        if escape.any():
            noise = _ROUNDING * model.rows.magnitudes(np.abs(y), transposed=True)
            if (np.abs(escape) > noise).any():
                y = _mend(model, y, score, escape, np.abs(escape) > 0.1 * noise)
                continue
        sizes = model.row_sizes(x, activity)
        if margin <= float(np.abs(y) @ (max(tol, 10 * _ROUNDING) * sizes + _NOISE)):
            return None
        imbalance = model.imbalance(x, y, 0.0)
        lower = np.minimum(imbalance, 0.0) * (x <= model.lower)
        upper = np.maximum(imbalance, 0.0) * (x >= model.upper)
        return Certificate(y, activity, lower, upper)
    return None


def _escape(model: Model, score: Array, y: Array) -> Array:
    escape = np.empty(model.n)
    for part in model.parts:
        escape[part.columns] = part.escape(score[part.columns], y)
    return escape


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


def _cover(model: Model) -> tuple[Array, Array] | None:
    """Multipliers on the rows that cap a sum of weights, and how they lower each score."""
    weights = np.zeros(model.m)
    if model.budget:
        index, value = model.budget
        weights[index] = 1.0 / value
    else:
        ones = np.ones(model.n)
        total, size = model.rows.times(ones), model.rows.magnitudes(ones)
        one_signed = (np.abs(total) >= size * (1 - 1e-14)) & (size > 0)
        # A lower score would send a coordinate with no floor off the other way.
        floored = model.rows.magnitudes(1.0 * np.isinf(model.lower)) == 0
        usable = one_signed & model.equality & floored
        weights[usable] = 1.0 / total[usable]
    return (weights, model.rows.transposed_times(weights)) if weights.any() else None


def _mend(model: Model, y: Array, score: Array, escape: Array, escaping: Array) -> Array:
    """Rescale the multipliers as little as possible so that nothing escapes."""
    for part in model.parts:
        # A coordinate with no bound and no term must keep its score at zero throughout.
        if not part.terms:
            escaping[part.columns] |= np.isinf(part.lower) & np.isinf(part.upper)
    columns = as_indices(np.flatnonzero(escaping))
    slopes = sp.csr_array(model.rows.restricted(columns).to_sparse().T)
    if len(model.nonlinear):
        far = np.where(escaping, 1e30 * np.sign(score), 0.0)
        row_weights = model.nonlinear_gradients(far)[:, columns] * (y[model.nonlinear] > 0)[:, None]
        row_weights[np.abs(row_weights) > 1e20] = 0.0
        spread = sp.eye_array(model.m, format="csr")[model.nonlinear]
        slopes = slopes + sp.csr_array(row_weights.T) @ spread
    system = slopes @ sp.diags_array(y)
    size = np.maximum(abs(system) @ np.ones(model.m), TINY)
    system, target = sp.diags_array(1.0 / size) @ system, escape[columns] / size
    if system.shape[0] * model.m <= 1e5:
        change = np.linalg.lstsq(system.toarray(), target, rcond=1e-12)[0]
    else:
        change = lsmr(system, target, atol=1e-15, btol=1e-15, maxiter=200)[0]
    factor = 1.0 + change
    return y * np.where(factor > 1e-9, factor, 0.0)
