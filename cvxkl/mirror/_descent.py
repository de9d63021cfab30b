"""The descent loop, as a generator that leaves the stopping test to its caller."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike

from cvxkl._model.arrays import Array
from cvxkl.mirror._link import Link
from cvxkl.mirror._numbers import is_finite_number, real_array
from cvxkl.mirror._objective import Evaluation, Objective, evaluate
from cvxkl.mirror._rules import DEFAULT_RULE, Rule, make_rule
from cvxkl.mirror._steps import fixed_steps, is_noisy, noise_adapted_steps, searched_steps


def iterate(
    fun: Objective,
    x0: ArrayLike,
    *,
    rule: str = DEFAULT_RULE,
    link: Link | None = None,
    step: float | None = None,
) -> Iterator[Evaluation]:
    """Yield `x0` and then each iterate, for ever or until no step makes progress.

    Values and gaps need not fall at every step. The arrays of a point are never written to again,
    and the caller must not write to them while the iteration goes on.
    """
    if not callable(fun):
        raise TypeError(f"fun must be a function that returns (value, gradient), not {fun!r:.80}.")
    if step is not None and not (is_finite_number(step) and step > 0):
        raise ValueError(
            f"step must be a positive number, or None to have one found, not {step!r}."
        )
    update = make_rule(rule, link)
    points = _descend(fun, _checked_start(x0, update), update, step)
    while True:
        # Overflow, ours or in `fun`, is found by explicit checks. The silence must not span a
        # yield, or it would extend to the caller.
        with np.errstate(all="ignore"):
            point = next(points, None)
        if point is None:
            return
        yield point


def _descend(fun: Objective, x: Array, rule: Rule, step: float | None) -> Iterator[Evaluation]:
    start = evaluate(fun, x)
    yield start
    if step is not None:
        yield from fixed_steps(fun, start, rule, step)
    elif is_noisy(start, evaluate(fun, x)):
        yield from noise_adapted_steps(fun, start, rule)
    elif not start.is_stationary:
        for point in searched_steps(fun, start, rule):
            yield point
            if point.is_stationary:
                return


def _checked_start(x0: ArrayLike, rule: Rule) -> Array:
    x = real_array(x0, "x0")
    if x.ndim != 1 or not x.size:
        raise ValueError(f"x0 must be a vector of at least one weight, but has shape {x.shape}.")
    valid = np.isfinite(x) & (x >= 0)
    if not valid.all():
        i = valid.argmin()
        raise ValueError(f"x0[{i}] is {x[i]:g}. Start from finite, nonnegative weights.")
    total = x.sum()
    if abs(total - 1) > 1e-6:
        raise ValueError(f"x0 must sum to 1, but sums to {total:.9g}. Divide it by its sum.")
    if rule.traps_zeros and not x.all():
        raise ValueError(
            f"x0[{x.argmin()}] is 0, and rule={rule.name!r} with {rule.link!r} cannot move a "
            "weight off 0. Start from positive weights, or use the default rule and link."
        )
    return x / total
