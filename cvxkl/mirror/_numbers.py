"""Reading a user's numbers."""

import math
from numbers import Real

import numpy as np

from cvxkl._model.arrays import Array


def real_array(values: object, name: str) -> Array:
    """Copy `values` to floats, so that nothing later can touch the user's array."""
    try:
        if not np.iscomplexobj(values):  # type: ignore[arg-type]
            return np.array(values, dtype=float)
    except (TypeError, ValueError):
        pass
    raise TypeError(f"{name} must hold real numbers, but it is {values!r:.80}.")


def is_finite_number(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)
