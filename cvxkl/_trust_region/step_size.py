"""Find the step size at which a tilt reaches the radius.

The KL of a tilt grows with its step size, which is the inverse of the ball's multiplier. Searching
for that multiplier outside the dual solver keeps the digits of a very small radius.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cvxkl._model.arrays import Array
from cvxkl._trust_region.guardrails import ProximalStep

_MOST_SOLVES = 60
_MOST_GROWTH = 10.0


@dataclass(frozen=True)
class Trial:
    tilt: ProximalStep
    kl: float


def divergence(new: Array, old: Array) -> float:
    """KL between weights of equal mass, as a sum of nonnegative terms that keeps small values."""
    held = old > 0
    new, old = new[held], old[held]
    change = (new - old) / old
    logs = np.where(np.abs(change) < 0.5, np.log1p(change), np.log(new) - np.log(old))
    return float(np.maximum(np.where(new > 0, new * logs, 0.0) - (new - old), 0.0).sum())


def search_step_size(
    solve: Callable[[float], Trial | None],
    first: float,
    most: float,
    least_kl: float,
    radius: float,
) -> Trial | None:
    """The tilt whose KL is from `least_kl` to `radius`, searched for from the step size `first`.

    There may be none: the KL is bounded once all mass sits where the gradient wants it. The
    search then ends where the tilt stops changing, or at the step size `most`.
    """
    inside: Trial | None = None
    too_long, size, last = math.inf, min(first, most), None
    target = (least_kl + radius) / 2
    for _ in range(_MOST_SOLVES):
        trial = solve(size)
        if trial is None or not trial.kl <= radius:
            too_long = size
        else:
            saturated = inside and too_long == math.inf and size > 2 * inside.tilt.step_size
            if saturated and inside and abs(trial.kl - inside.kl) <= 1e-9 * trial.kl:
                return inside
            inside = trial
            if trial.kl >= least_kl or size >= most:
                break
        too_short = inside.tilt.step_size if inside else 0.0
        if too_long <= too_short * (1 + (1e-14 if trial else 0.5)):
            break
        guess = size * _factor(trial, last, target)
        if not too_short < guess < too_long:
            guess = math.sqrt(too_short * too_long) if too_short else too_long / _MOST_GROWTH
        size, last = min(guess, most), trial
    return inside


def _factor(trial: Trial | None, last: Trial | None, target: float) -> float:
    """A secant step on logarithms. For short steps the KL is the step size squared."""
    if trial is None:
        return 1 / _MOST_GROWTH
    if trial.kl <= 0:
        return _MOST_GROWTH
    power = 2.0
    if last and last.kl > 0 and last.tilt.step_size != trial.tilt.step_size:
        power = math.log(trial.kl / last.kl) / math.log(trial.tilt.step_size / last.tilt.step_size)
    exponent = math.log(target / trial.kl) / max(power, 1e-9)
    return math.exp(min(max(exponent, -7.0), math.log(_MOST_GROWTH)))
