"""Convex functions of one coordinate, weighted in the objective and in nonlinear rows."""

from copy import copy
from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np

from cvxkl._model.arrays import EPS, TINY, Array, Index, Number, compact, inner, is_scalar, pick
from cvxkl._model.rows import take_columns


@dataclass(eq=False)
class Term:
    """`f(x - centre)` for each coordinate of a part.

    The objective gains `cost @ f`, and row `rows[k]` gains `row_weights[k] @ f`.
    """

    centre: Number
    cost: Number
    rows: Array
    row_weights: Array

    kinked: ClassVar[bool] = False
    # The slopes far to the left and to the right of the centre.
    left: ClassVar[float] = -np.inf
    right: ClassVar[float] = np.inf

    def __post_init__(self) -> None:
        self.centre = compact(np.asarray(self.centre))
        self.cost = compact(np.asarray(self.cost))
        self._row_weight = compact(self.row_weights[0]) if len(self.rows) == 1 else None

    def weight(self, y: Array, objective: float = 1.0) -> Number:
        """The weight in the Lagrangian; `objective` is 0 in a proof of infeasibility."""
        cost = self.cost if objective else 0.0
        if self._row_weight is not None:
            return cost + float(y[self.rows[0]]) * self._row_weight
        return cost + y[self.rows] @ self.row_weights if len(self.rows) else cost

    def restricted(self, kept: Index) -> Self:
        twin = copy(self)
        twin.centre, twin.cost = pick(self.centre, kept), pick(self.cost, kept)
        twin.row_weights = take_columns(self.row_weights, kept)
        if self._row_weight is not None:
            twin._row_weight = pick(self._row_weight, kept)
        return twin

    def totals(self, values: Array) -> Array | float:
        """What the term adds to its rows, given its `values`."""
        return (
            self.row_weights @ values
            if self._row_weight is None
            else inner(self._row_weight, values)
        )

    def distance(self, x: Array) -> Array:
        return x if is_scalar(self.centre, 0.0) else x - self.centre

    def value(self, u: Array) -> Array:
        raise NotImplementedError

    def slope(self, u: Array) -> Array:
        """The derivative; at a kink, zero, which is always a subgradient."""
        raise NotImplementedError

    def curvature(self, u: Array) -> Number:
        return 0.0


class Entropy(Term):
    """`u log u`. The prior lives in the model's linear cost."""

    @property
    def resolution(self) -> Number:
        """The distance from the centre below which floating point sees only zero."""
        return TINY + 4 * EPS * np.abs(self.centre)

    def log(self, u: Array) -> Array:
        logs = np.maximum(u, self.resolution)
        return np.log(logs, out=logs)

    def value(self, u: Array) -> Array:
        logs = self.log(u)
        return np.multiply(logs, u, out=logs)

    def slope(self, u: Array) -> Array:
        logs = self.log(u)
        return np.add(logs, 1.0, out=logs)

    def curvature(self, u: Array) -> Array:
        return 1.0 / np.maximum(u, self.resolution)


class Kink(Term):
    """Two straight lines that meet at the centre."""

    kinked = True


class Absolute(Kink):
    """`|u|`."""

    left, right = -1.0, 1.0

    def value(self, u: Array) -> Array:
        return np.abs(u)

    def slope(self, u: Array) -> Array:
        return np.sign(u)


class PositivePart(Kink):
    """`max(u, 0)`. As half of `|u| + u` it would lose `x` beside a far centre or a large weight."""

    left, right = 0.0, 1.0

    def value(self, u: Array) -> Array:
        return np.maximum(u, 0.0)

    def slope(self, u: Array) -> Array:
        return np.where(u > 0, 1.0, 0.0)


class NegativePart(Kink):
    """`max(-u, 0)`."""

    left, right = -1.0, 0.0

    def value(self, u: Array) -> Array:
        return np.maximum(-u, 0.0)

    def slope(self, u: Array) -> Array:
        return np.where(u < 0, -1.0, 0.0)


class Square(Term):
    """`u ** 2`."""

    def value(self, u: Array) -> Array:
        return u * u

    def slope(self, u: Array) -> Array:
        return 2.0 * u

    def curvature(self, u: Array) -> float:
        return 2.0


class Length(Term):
    """The Euclidean norm of a whole part, shared out among its coordinates."""

    def value(self, u: Array) -> Array:
        return u * self.slope(u)

    def slope(self, u: Array) -> Array:
        return u / max(float(np.linalg.norm(u)), TINY)
