"""A point of the simplex, with what the user's function says about it."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from cvxkl._model.arrays import EPS, Array
from cvxkl.mirror._numbers import real_array

Objective = Callable[[Array], tuple[float, ArrayLike]]


class NotFiniteError(ValueError):
    """The user's function returned NaN or an infinity."""


@dataclass(frozen=True, eq=False)
class Evaluation:
    x: Array
    value: float
    gradient: Array
    centred: Array  # the gradient less its mean under x
    gap: float  # Frank-Wolfe: for a convex function, a bound on value - minimum

    @property
    def is_stationary(self) -> bool:
        """Whether the gap is lost in the rounding of the gradient."""
        return self.gap <= 4 * EPS * float(self.x @ np.abs(self.gradient))


def evaluate(fun: Objective, x: Array) -> Evaluation:
    """Call `fun` on a copy of `x`, and check what it returns."""
    returned = fun(x.copy())
    if not isinstance(returned, tuple | list) or len(returned) != 2:
        raise TypeError(f"fun must return the pair (value, gradient), not {returned!r:.80}.")
    value = real_array(returned[0], "The value from fun")
    gradient = real_array(returned[1], "The gradient from fun")
    if value.size != 1 or gradient.shape != x.shape:
        raise ValueError(
            f"fun must return a number and a gradient of shape {x.shape}, in that order, "
            f"but the shapes are {value.shape} and {gradient.shape}."
        )
    _require_finite(x, value.item(), gradient)
    # Measured from its least entry, the gap is a sum of nonnegative terms and cannot cancel.
    above_least = gradient - gradient.min()
    gap = float(x @ above_least)
    return Evaluation(x, value.item(), gradient, above_least - gap, gap)


def _require_finite(x: Array, value: float, gradient: Array) -> None:
    finite = np.isfinite(gradient)
    if not finite.all():
        i = finite.argmin()
        cause = f"a non-finite gradient: entry {i} is {gradient[i]}, where x[{i}] = {x[i]:g}"
    elif not np.isfinite(value):
        cause = f"a non-finite value, {value}"
    else:
        return
    remedy = (
        "If fun is singular at weights of 0, start from positive weights and use rule='eg'."
        if (x == 0).any()
        else "Check fun for missing data, overflow and division by zero."
    )
    raise NotFiniteError(f"fun returned {cause}. {remedy}")
