"""The optimality check: the only code that may call a point optimal.

It evaluates the terms and their slopes at the point it is given. It never calls `respond`, on
which the solvers are built, and takes nothing from a solver but `x` and `y`.
"""

from dataclasses import dataclass

import numpy as np

from cvxkl._model.arrays import EPS, TINY, Array, Number, inner, is_scalar, least
from cvxkl._model.model import Model
from cvxkl._model.parts import EntropicPart, Part


@dataclass
class Verdict:
    """Scaled errors of a primal-dual pair, and what was computed on the way."""

    primal: float
    dual: float
    gap: float
    objective: float
    activity: Array
    # The multipliers of the bounds: positive on an upper one, negative on a lower one.
    bound_multipliers: Array

    @property
    def error(self) -> float:
        return max(self.primal, self.dual, self.gap)

    def passes(self, tol: float) -> bool:
        return self.primal <= tol and self.dual <= tol and self.gap <= tol


def check(model: Model, x: Array, y: Array, tol: float) -> Verdict:
    """Measure feasibility, stationarity and the duality gap.

    `tol` only lets the check stop at upper bounds on the errors once those are small enough.
    """
    found = _Findings(np.zeros(model.m), np.zeros(model.n))
    for run, piece in model.pieces:
        found.inspect(run, piece, x[run], y)
    activity, gap, unexplained = found.activity, found.gap, found.unexplained
    scale, objective = abs(found.objective) + found.mass, found.objective + model.constant

    violation = np.maximum(np.maximum(activity - model.high, model.low - activity), 0.0)
    for sizes in model.rising_row_sizes(x, activity):
        primal = float((violation / sizes).max(initial=0.0))
        if primal <= tol:
            break

    slackness = y * model.residual(activity, y)
    dual = 0.0
    # An entropy in the objective gives it a scale, even at an optimum of zero.
    unscaled = not (model.entropic and least(model.entropic.entropy.cost) > 0)
    if unexplained is not None or (unscaled and gap + abs(slackness.sum()) > tol * scale):
        reach = _reach(model, x, model.row_sizes(x, activity, exact=True))
        scale = max(scale, _natural_scale(model, x, reach)) if unscaled else scale
        if unexplained is not None:
            dual = _dual_residual(model, x, y, unexplained, reach, max(scale, TINY))
    # Slack under a multiplier always counts. What a row's own rounding adds cannot be removed
    # by any solver, and is forgiven while it leaves six digits of the objective.
    rounding = min(8 * EPS * float(np.abs(y) @ sizes), 1e-6 * scale)
    inside = (violation == 0) & ~model.equality
    gap += max(abs(slackness[~inside].sum()) - slackness[inside].sum() - rounding, 0.0)
    if model.entropic and len(model.parts) > 1:
        # A heavy penalty on a slack multiplies the error in the row that ties it.
        gap += max(float(_tie_prices(model) @ (violation - 8 * EPS * sizes)), 0.0)
    scale = max(scale, TINY)
    errors = [np.inf if found.outside else primal, dual, gap / scale]
    if not np.isfinite(objective + sum(errors)):
        errors = [error if np.isfinite(error + objective) else np.inf for error in errors]
    return Verdict(errors[0], errors[1], errors[2], objective, activity, found.bound_multipliers)


@dataclass
class _Findings:
    """What the pieces of a model add up to."""

    activity: Array
    bound_multipliers: Array
    objective: float = 0.0
    mass: float = 0.0
    gap: float = 0.0
    outside: bool = False
    # The forces that nothing resists, if there are any.
    unexplained: Array | None = None

    def inspect(self, run: slice, piece: Model, x: Array, y: Array) -> None:
        score = piece.score(y)
        self.activity += piece.activity(x)
        self.objective += piece.objective(x, constant=False)
        for part in piece.parts:
            own = x[part.columns]
            self.outside |= not _within_bounds(part, own)
            if isinstance(part, EntropicPart):
                self.mass += inner(part.entropy.cost, part.entropy.distance(own))
            excess = part.imbalance(own, score[part.columns], y)
            gap, rest = _stationarity(part, own, y, excess, self.bound_multipliers[run])
            self.gap += gap
            if rest is not None:
                if self.unexplained is None:
                    self.unexplained = np.zeros(len(self.bound_multipliers))
                self.unexplained[run][part.columns] = rest


def _tie_prices(model: Model) -> Array:
    """For each row, the objective's steepest slope on its coordinates that have no entropy."""
    prices = np.zeros(model.m)
    for part in model.parts[1:]:
        slopes = sum(term.cost for term in part.terms if term not in part.squares)
        slopes = slopes + np.abs(model.cost[part.columns])
        if slopes.any():
            prices += model.rows.restricted(part.columns).magnitudes(slopes)
    return prices


def _within_bounds(part: Part, x: Array) -> bool:
    if isinstance(part.lower, float) and isinstance(part.upper, float):
        return bool(part.lower <= x.min() and (not part.capped or x.max() <= part.upper))
    return bool(((x >= part.lower) & (x <= part.upper)).all())


def _stationarity(
    part: Part, x: Array, y: Array, excess: Array, bound_multipliers: Array
) -> tuple[float, Array | None]:
    """Bound how much the Lagrangian could still fall within this part.

    Writes the bounds' multipliers. Also returns the imbalance that neither a bound nor
    curvature accounts for, if there is any.
    """
    force: Number = 0.0
    if part.capped:
        force = np.maximum(excess, 0.0) * (x >= part.upper)
    on_floor = x <= part.lower if part.floored else None
    if isinstance(part, EntropicPart):
        u, entropy_weight = part.entropy.distance(x), part.entropy.weight(y)
        vanished = u <= part.entropy.resolution
        on_floor = vanished if on_floor is None else on_floor | vanished
    if on_floor is not None and on_floor.any():
        force = force + np.minimum(excess, 0.0) * on_floor
    if not is_scalar(force, 0.0):
        bound_multipliers[part.columns] = force
        excess = excess - force

    by_curvature: Number = np.inf
    if isinstance(part, EntropicPart):
        # exp(t) - 1 - t <= t * t for t <= 1 bounds the fall under an entropy.
        if isinstance(entropy_weight, float) and max(excess.max(), -excess.min()) < entropy_weight:
            return inner(excess * excess, u) / entropy_weight, None
        ratio = excess / entropy_weight
        growth = np.where(np.abs(ratio) < 1.0, ratio * ratio, np.expm1(ratio) - ratio)
        by_curvature = entropy_weight * np.maximum(u, part.entropy.resolution) * growth
    by_curvature = np.fmin(by_curvature, excess * excess / (2.0 * np.asarray(part.stiffness(y))))
    by_bound = excess * (np.where(excess > 0, part.upper, part.lower) - x)
    fall = np.where(excess == 0, 0.0, np.fmin(by_curvature, by_bound))
    # Either bound may be far too wide for a nearly linear coordinate: that is a dual residual.
    loose = ~(fall <= np.abs(excess * x) * (1 + 1e-9))
    bound_multipliers[part.columns] += np.where(~loose & (by_bound < by_curvature), excess, 0.0)
    return float(fall[~loose].sum()), (np.where(loose, excess, 0.0) if loose.any() else None)


def _dual_residual(
    model: Model, x: Array, y: Array, bound_multipliers: Array, reach: Array, scale: float
) -> float:
    """What the forces that nothing resists could gain, relative to the objective's scale.

    Coordinates near zero seem to have no reach, yet may move far together. So a force must
    also be negligible over a wide move, unless it is lost among the forces that sum to it.
    """
    loose = np.flatnonzero(bound_multipliers)
    force, room = (
        np.abs(bound_multipliers[loose]),
        np.where(bound_multipliers > 0, model.upper - x, x - model.lower),
    )
    summed = np.abs(model.cost) + model.rows.magnitudes(np.abs(y), transposed=True)
    wide = np.minimum(room[loose], max(float(np.abs(x).max()), 1.0))
    far = np.fmin(force / summed[loose], force * wide / scale)
    return float(np.maximum(force @ reach[loose] / scale, far.max()))


def _reach(model: Model, x: Array, sizes: Array) -> Array:
    """How far each coordinate moves before it changes its rows by their own size."""
    leverage = model.rows.magnitudes(np.where(sizes > TINY, 1.0 / sizes, 0.0), transposed=True)
    fallback = max(float(np.abs(x).max()), 1.0)
    return np.abs(x) + np.where(leverage > 0, 1.0 / leverage, fallback)


def _natural_scale(model: Model, x: Array, reach: Array) -> float:
    """A floor under the objective's scale, for optima at which it happens to be zero."""
    natural = float(np.abs(model.cost).mean() * np.abs(x).sum())
    costs = bool(model.cost.any())
    for part in model.parts:
        for term in part.terms:
            costs |= bool(np.any(term.cost))
            natural += inner(term.cost, np.abs(term.value(reach[part.columns]))) / part.size
    return 1e-4 * natural if costs else 1.0
