"""Three ways to choose the step: fixed, by line search, and adapted under noise."""

import math
from collections import deque
from collections.abc import Iterator

import numpy as np

from cvxkl._model.arrays import EPS, Array
from cvxkl.mirror._objective import Evaluation, NotFiniteError, Objective, evaluate
from cvxkl.mirror._rules import Rule

_MEMORY = 20  # a step has to improve on the worst of this many recent values
_SUFFICIENT_DECREASE = 1e-4
_MAX_TRIALS = 100
_MAX_GROWTH = 1e3
_PATIENCE = 1000  # iterations without a better value or gap before the search gives up


def fixed_steps(fun: Objective, point: Evaluation, rule: Rule, step: float) -> Iterator[Evaluation]:
    """The paper's iteration as printed, with no safeguard."""
    while True:
        x = rule.move(point.x, step * point.centred)
        if not np.isfinite(x).all():
            raise ValueError(
                f"step={step:g} overflows the update of rule={rule.name!r} with {rule.link!r}. "
                "Use a smaller step, or leave it out to have one found."
            )
        if np.array_equal(x, point.x):
            return
        point = evaluate(fun, x)
        yield point


def searched_steps(fun: Objective, point: Evaluation, rule: Rule) -> Iterator[Evaluation]:
    """Barzilai-Borwein steps under a non-monotone line search: about one call of `fun` each."""
    step = _initial_step(point, rule)
    recent = deque([0.0], maxlen=_MEMORY)  # recent values less the present one
    short_steps: deque[float] = deque(maxlen=3)
    value_scale, best_value, best_gap, idle = abs(point.value), point.value, point.gap, 0
    while idle < _PATIENCE:
        found = _backtrack(fun, point, rule, step, max(recent), value_scale)
        if found is None:
            return
        following, step, change = found
        recent = deque([value - change for value in recent] + [0.0], maxlen=_MEMORY)
        step = _spectral_step(point, following, rule, step, short_steps)
        point = following
        idle = 0 if point.value < best_value or point.gap < 0.999 * best_gap else idle + 1
        best_value, best_gap = min(best_value, point.value), min(best_gap, point.gap)
        yield point


def noise_adapted_steps(fun: Objective, point: Evaluation, rule: Rule) -> Iterator[Evaluation]:
    """Lengthen the step while successive moves agree, and shorten it when they oppose.

    Noise would mislead a line search and a curvature estimate alike. Near the minimum it makes
    moves oppose slightly more often than not, so the step decays and averages the noise out.
    """
    step = _initial_step(point, rule) / 10
    last_direction, count = np.zeros_like(point.x), 0
    while step > 0:
        x = _guarded_move(point, rule, step)
        if not np.isfinite(x).all():
            step /= 10
            continue
        length = np.linalg.norm(x - point.x)
        direction = (x - point.x) / length if length else np.zeros_like(x)
        count += 1
        # Unless the adjustments fade, the step itself takes a random walk.
        step *= 2 ** (float(direction @ last_direction) * min(1.0, (20 / count) ** 0.5))
        point, last_direction = evaluate(fun, x), direction
        yield point


def is_noisy(first: Evaluation, second: Evaluation) -> bool:
    """Whether two calls at one point differ by more than a reordered sum would."""
    gradient_noise = np.abs(first.gradient - second.gradient).max()
    return bool(
        gradient_noise > 1e-12 * np.abs(first.gradient).max()
        or abs(first.value - second.value) > 1e-12 * (abs(first.value) + first.gap)
    )


def _initial_step(point: Evaluation, rule: Rule) -> float:
    """A step that would move about all of the mass, whatever the scale of the objective."""
    free = (point.x > 0) | (point.centred < 0)
    inverse_metric = rule.inverse_metric(np.maximum(point.x[free], 1 / point.x.size))
    speed = float(inverse_metric @ np.abs(point.centred[free]))
    return 1 / speed if 0 < speed < math.inf else 1.0


def _guarded_move(point: Evaluation, rule: Rule, step: float) -> Array:
    x = rule.move(point.x, step * point.centred)
    if rule.traps_zeros:
        # One long step must not leave a weight too small to recover. No gap shows this floor.
        x = np.maximum(x, np.maximum(point.x / 100, 1e-24))
        x /= x.sum()
    return x


def _backtrack(
    fun: Objective, point: Evaluation, rule: Rule, step: float, allowance: float, value_scale: float
) -> tuple[Evaluation, float, float] | None:
    """The first acceptable point, its step and the change in value; None if there is none."""
    shortened = False
    for _ in range(_MAX_TRIALS):
        x = _guarded_move(point, rule, step)
        predicted = float(point.centred @ (x - point.x))
        if np.all(np.abs(x - point.x) <= 2 * EPS * point.x):
            if shortened:
                return None
            step *= 10
            continue
        trial = _evaluate_trial(fun, point, x) if np.isfinite(x).all() else None
        fraction = 0.25
        if trial is not None:
            change = _change_in_value(point, trial, value_scale)
            if change <= allowance + _SUFFICIENT_DECREASE * min(predicted, 0.0):
                return trial, step, change
            if change > predicted:  # to the minimum of the parabola through what is known
                fraction = min(max(predicted / (predicted - change) / 2, 0.05), 0.5)
        step, shortened = step * fraction, True
    return None


def _evaluate_trial(fun: Objective, point: Evaluation, x: Array) -> Evaluation | None:
    try:
        return evaluate(fun, x)
    except NotFiniteError:
        # An entropy or a barrier is singular at 0: there the step is at fault, not the function.
        if ((x == 0) & (point.x > 0)).any():
            return None
        raise


def _change_in_value(point: Evaluation, trial: Evaluation, value_scale: float) -> float:
    """The difference of the values or, where their rounding hides it, the trapezoid rule.

    Values alone stop resolving progress at a gap near the square root of machine precision.
    """
    measured = trial.value - point.value
    integrated = float((point.centred + trial.centred) @ (trial.x - point.x)) / 2
    rounding = 1e-13 * (value_scale + abs(point.value) + float(point.x @ np.abs(point.gradient)))
    return integrated if abs(measured - integrated) <= rounding else measured


def _spectral_step(
    old: Evaluation, new: Evaluation, rule: Rule, step: float, short_steps: deque[float]
) -> float:
    """The inverse of the curvature along the last move, in the metric of the rule.

    Of the two Barzilai-Borwein estimates, the long one is taken when they roughly agree, and
    otherwise the least of the recent short ones, to which this call adds one.
    """
    moved = new.x != old.x
    move, change = (new.x - old.x)[moved], (new.centred - old.centred)[moved]
    inverse_metric = rule.inverse_metric((old.x + new.x)[moved] / 2)
    curvature = move @ change
    long = barzilai_borwein(move @ (move / inverse_metric), curvature, step)
    if not curvature > 0:
        return min(long, 1e12 * _initial_step(new, rule))
    # Dividing before squaring keeps objectives of extreme scale within the range of floats.
    relative = np.where(new.x[moved] > 0, (change - new.x[moved] @ change) / curvature, 0.0)
    short_steps.append(1 / (inverse_metric @ relative**2) / curvature)
    estimate = min(short_steps) if short_steps[-1] < long / 2 else long
    return float(estimate) if estimate > 0 else step


def barzilai_borwein(squared_length: float, curvature: float, last_step: float) -> float:
    """The long step of Barzilai and Borwein, `s's / s'y`, in the metric of `squared_length`.

    `curvature` is the last move `s` times the change `y` in the gradient along it.
    """
    if not curvature > 0:
        return 10 * last_step
    return min(squared_length / curvature, _MAX_GROWTH * last_step)
