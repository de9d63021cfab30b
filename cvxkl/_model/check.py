"""The optimality check: the only code that may call a point optimal.

Each row and each coordinate is judged on a scale of its own, so the verdict on one part does not
depend on the units or weights of another. The check evaluates the terms and their slopes at the
point it is given. It never calls `minimise_lagrangian`, on which the solvers are built, and takes
nothing from a solver but `x` and `y`.
"""

from dataclasses import dataclass

import numpy as np

from cvxkl._model.arrays import EPS, ROUNDING, TINY, Array, Number, inner, is_scalar, least
from cvxkl._model.model import Model
from cvxkl._model.parts import EntropicPart, Part

# Rounding may hide a relative error of this much in a coordinate. Beyond it, nothing is optimal.
_UNDECIDED = 1e-6
# A row with no entries compares two constants, and forgives what rounding leaves of a zero.
CONSTANT_NOISE = 1e-14
# A rank takes cubic time and cannot be interrupted. Beyond this one, the check stays undecided.
_MOST_RANK = 1000


@dataclass
class Verdict:
    """Relative errors of a primal-dual pair, and what was computed on the way."""

    primal: float
    dual: float
    gap: float
    objective: float
    activity: Array
    # Positive on an upper bound, negative on a lower one.
    bound_multipliers: Array
    # False if rounding is too coarse for the errors to mean what they say.
    decided: bool = True

    @property
    def error(self) -> float:
        return max(self.primal, self.dual, self.gap)

    def passes(self, tol: float) -> bool:
        return self.error <= tol and self.decided


def check(model: Model, x: Array, y: Array, tol: float) -> Verdict:
    """Measure feasibility, stationarity and the duality gap.

    `tol` lets the check stop at upper bounds on the errors once those are small enough.
    """
    sums = _Sums(np.zeros(model.m), np.zeros(model.n), np.zeros(model.n))
    for run, piece in model.pieces:
        sums.add(run, piece, x[run], y, tol)
    residual = model.residual(sums.activity, y)
    primal, sizes, residual = _feasibility(model, x, sums.activity, residual, tol)
    for rows in model.rows.recurrences:
        # A running sum is off by all the residuals before it.
        drift = np.abs(residual[rows].cumsum(-1)) / np.maximum.accumulate(sizes[rows], -1)
        primal = max(primal, float(drift.max()))
    dual, decided = sums.relative_imbalance, True
    if dual > tol or _may_be_coarse(model, y, sums.least_entropy_weight):
        dual, decided = _stationarity(model, x, y, sums, tol)
    gap = _gap(model, x, y, sums, residual, sizes, tol)
    objective = sums.objective + model.constant
    primal, dual, gap = [
        float(error) if np.isfinite(error + objective) else np.inf
        for error in (np.inf if sums.outside else primal, dual, gap)
    ]
    return Verdict(primal, dual, gap, objective, sums.activity, sums.bound_multipliers, decided)


@dataclass
class _Sums:
    """What one pass over the pieces of a model adds up to."""

    activity: Array
    bound_multipliers: Array
    # What the bounds leave of each imbalance. It is not stored where it is plainly small.
    imbalance: Array
    relative_imbalance: float = 0.0
    # About how far the Lagrangian could still fall, by those imbalances.
    fall: float = 0.0
    objective: float = 0.0
    # The entropy's weight times the total under it: the objective's scale, even at a value of zero.
    mass: float = 0.0
    least_entropy_weight: float = np.inf
    outside: bool = False

    def add(self, run: slice, piece: Model, x: Array, y: Array, tol: float) -> None:
        score = piece.score(y)
        self.activity += piece.activity(x)
        self.objective += piece.objective(x, constant=False)
        for part in piece.parts:
            own, weight = x[part.columns], 0.0
            self.outside |= not _within_bounds(part, own)
            imbalance = part.imbalance(own, score[part.columns], y)
            if not is_scalar(held := _held_by_bounds(part, own, imbalance), 0.0):
                self.bound_multipliers[run][part.columns] = held
                imbalance = imbalance - held
            if isinstance(part, EntropicPart):
                self.mass += inner(part.entropy.cost, part.entropy.distance(own))
                weight = least(part.entropy.weight(y))
            self.least_entropy_weight = min(self.least_entropy_weight, weight)
            # Over the entropy's weight, an imbalance is a relative error in the coordinate.
            relative = max(imbalance.max(), -imbalance.min()) / max(weight, TINY)
            if not relative <= tol:
                self.imbalance[run][part.columns] = imbalance
            self.relative_imbalance = float(np.maximum(self.relative_imbalance, relative))


def _within_bounds(part: Part, x: Array) -> bool:
    if isinstance(part.lower, float) and isinstance(part.upper, float):
        return bool(part.lower <= x.min() and (not part.capped or x.max() <= part.upper))
    return bool(((x >= part.lower) & (x <= part.upper)).all())


def _held_by_bounds(part: Part, x: Array, imbalance: Array) -> Number:
    """The bounds' multipliers. A weight that has underflowed rests on its domain's edge."""
    held: Number = np.maximum(imbalance, 0.0) * (x >= part.upper) if part.capped else 0.0
    on_floor = x <= part.lower if part.floored else np.False_
    if isinstance(part, EntropicPart):
        vanished = part.entropy.distance(x) <= part.entropy.resolution
        on_floor = vanished | on_floor if part.floored else vanished
    return held + np.minimum(imbalance, 0.0) * on_floor if on_floor.any() else held


def _feasibility(
    model: Model, x: Array, activity: Array, residual: Array, tol: float
) -> tuple[float, Array, Array]:
    """The worst residual over its row's size; the sizes; and the residuals that count.

    Slack under a multiplier is a residual too, so this includes complementary slackness.
    """
    for sizes in model.rising_row_sizes(x, activity):
        errors = np.abs(residual) / sizes
        if (worst := float(errors.max(initial=0.0))) <= tol:
            return worst, sizes, residual
    # A row that is held at zero may have nothing left to be relative to. It holds if all that it
    # adds up is lost in the last digits of the other rows that its coordinates are in.
    at_zero = residual == activity
    # A coordinate that is mere dust in those rows would reach so far as to excuse anything.
    reach = np.minimum(model.reach(np.where(at_zero, 0.0, sizes)), np.abs(x).max())
    forgiven = at_zero & (sizes <= ROUNDING * model.rows.magnitudes(reach))
    if (constant := (activity == 0) & (np.abs(residual) <= CONSTANT_NOISE)).any():
        constant[model.nonlinear] = False
        forgiven |= constant & (model.rows.magnitudes(np.ones(model.n)) == 0)
    return float(errors.max(where=~forgiven, initial=0.0)), sizes, residual * ~forgiven


def _may_be_coarse(model: Model, y: Array, entropy_weight: float) -> bool:
    """A cheap test on a bound for all prices, which clears most models."""
    prices = sum(np.abs(y[block.rows]).sum() * block.largest for block in model.rows.blocks)
    return not EPS * (prices + (model.cost @ model.cost) ** 0.5) <= _UNDECIDED * entropy_weight


def _stationarity(model: Model, x: Array, y: Array, sums: _Sums, tol: float) -> tuple[float, bool]:
    """The worst imbalance over its coordinate's scale, and whether rounding lets that decide."""
    prices = model.rows.magnitudes(np.abs(y), transposed=True)
    slopes, curvature, length = np.abs(model.cost), np.zeros(model.n), np.abs(x)
    free = np.ones(model.n, bool)
    for part in model.parts:
        own = x[part.columns]
        curvature[part.columns], free[part.columns] = part.curvature(own, y), part.free(own, y)
        for term in part.terms:
            u, weight = term.distance(own), term.weight(y)
            slopes[part.columns] += weight * np.abs(term.slope(u))
            if term in part.squares or term in part.others:
                length[part.columns] = np.maximum(length[part.columns], np.abs(u) * (weight > 0))
        if isinstance(part, EntropicPart):
            u, entropic = part.entropy.distance(own), np.greater(part.entropy.weight(y), 0)
            slopes[part.columns] += part.entropy.weight(y)
            edge = np.maximum(u, part.entropy.resolution)
            length[part.columns] = np.where(entropic, edge, length[part.columns])
            free[part.columns] &= u > part.entropy.resolution
    curvature = np.minimum(curvature, 1 / TINY)
    # Prices may cancel, so under curvature the imbalance is read as an error in the coordinate.
    gross, curved = slopes + prices, curvature > 0
    scale = np.where(curved, np.minimum(curvature * length, gross), gross)
    left = np.abs(sums.imbalance) - ROUNDING * (gross + curvature * np.abs(x))
    errors = np.where(sums.imbalance == 0, 0.0, np.maximum(left, 0.0) / np.maximum(scale, TINY))
    left = np.where(errors > 0, left, 0.0)
    sums.fall = float(left @ np.fmin(left / curvature, np.abs(x)))
    coarse = free & curved & (EPS * gross > max(_UNDECIDED, tol) * curvature * length)
    decided = not coarse.any() or _fixed_by_rows(model, x, y, sums, coarse, EPS * gross / curvature)
    worst = float(errors.max(initial=0.0))
    return worst if worst > tol else min(max(worst, sums.relative_imbalance), tol), decided


def _fixed_by_rows(
    model: Model, x: Array, y: Array, sums: _Sums, coarse: Array, uncertainty: Array
) -> bool:
    """Whether the binding rows determine the coordinates that their own slopes are too coarse to.

    That is so at the vertex of a nearly linear program.
    """
    binding = model.equality | (y != 0)
    reach = model.reach(model.row_sizes(x, sums.activity) * binding)
    columns = np.flatnonzero(coarse & (uncertainty > ROUNDING * reach))
    if not 0 < len(columns) <= min(int(binding.sum()), _MOST_RANK):
        return not len(columns)
    jacobian = model.rows.to_dense(columns)
    jacobian[model.nonlinear] += model.nonlinear_gradients(x)[:, columns]
    jacobian = jacobian[binding & jacobian.any(axis=1)]
    for axis in (1, 0):
        jacobian /= np.abs(jacobian).max(axis=axis, keepdims=True, initial=TINY)
    finite = jacobian.size > 0 and np.isfinite(jacobian).all()
    return bool(finite and np.linalg.matrix_rank(jacobian) == len(columns))


def _gap(
    model: Model, x: Array, y: Array, sums: _Sums, residual: Array, sizes: Array, tol: float
) -> float:
    """What the residuals are worth at their prices, relative to the objective.

    This vouches for the value. It is an extra condition, and excuses nothing above.
    """
    worth = y * residual
    slack = (worth < 0) & ~model.equality
    gap = abs(worth[~slack].sum()) - worth[slack].sum()
    # A constant lends no scale, but may cancel what the terms lend. That of `kl_div` is the mass.
    net = min(abs(sums.objective), abs(sums.objective + model.constant) + sums.mass)
    gross_worth, typical = float(np.abs(worth).sum()), sums.mass
    if not sums.mass > 0 and gross_worth + sums.fall > tol * net:
        typical = _typical_objective(model, x, model.row_sizes(x, sums.activity))
    # No solver can remove a row's own rounding. It is forgiven while it leaves six digits.
    rounding = ROUNDING * float(np.abs(y) @ sizes)
    gap = max(gap - min(rounding, _UNDECIDED * (abs(sums.objective) + typical)), 0.0)
    if model.auxiliary:
        # In the user's expressions a defining row holds exactly, so it can offset no other.
        gap = max(gap, gross_worth - rounding)
    if model.entropic and len(model.parts) > 1:
        beyond = np.maximum(model.violation(sums.activity) - ROUNDING * sizes, 0.0)
        if beyond.any():
            gap += float(_penalty_prices(model, x, y) @ beyond)
    return (gap + sums.fall) / max(net + typical, TINY)


def _penalty_prices(model: Model, x: Array, y: Array) -> Array:
    """For each row, the slope that a violation meets where a slack rests on a kink or a bound."""
    slopes = np.zeros(model.n)
    for part in model.parts[1:]:
        steepest = sum(term.cost for term in part.terms if term not in part.squares + part.others)
        resting = np.logical_not(part.free(x[part.columns], y))
        slopes[part.columns] = (steepest + np.abs(model.cost[part.columns])) * resting
    return model.rows.magnitudes(slopes, power=-1) if slopes.any() else np.zeros(model.m)


def _typical_objective(model: Model, x: Array, sizes: Array) -> float:
    """A floor under the objective's scale, for optima at which it happens to be zero."""
    width, entries = np.abs(x) + model.reach(sizes), np.zeros(model.n)
    costs = bool(model.cost.any())
    for part in model.parts:
        for term in part.terms:
            costs |= bool(np.any(term.cost))
            own = width[part.columns]
            if term.edged:
                u = term.distance(x[part.columns])
                values = term.curvature(u) * u * u
            else:
                values = np.abs(term.value(own)) + np.abs(term.value(-own))
            entries[part.columns] += np.where(term.cost, term.cost * values, 0.0)
    # A mean would be set by one slack in a row of large numbers, such as dates.
    typical = np.median(entries[entries > 0]) if (entries > 0).any() else 0.0
    return 1e-4 * float(typical + np.abs(model.cost).mean() * np.abs(x).sum()) if costs else np.inf
