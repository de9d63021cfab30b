"""Convex functions of one coordinate, weighted in the objective and in nonlinear rows."""

from copy import copy
from dataclasses import dataclass, replace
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

    # What `explain` calls it.
    word: ClassVar[str] = "smooth term"
    kinked: ClassVar[bool] = False
    # The slopes far to the left and to the right of the centre. Proofs of a status rest on them.
    left, right = -np.inf, np.inf
    # Whether the domain ends at the centre. The model's bounds keep to it.
    edged: ClassVar[bool] = False
    # The side of the centre, 1 or -1, on which the term is defined or is not zero.
    side = 1
    # Whether it falls without end on that side, although its slope tends to zero.
    bottomless = False
    # For a term with no edge, `f(c * u) == c**degree * f(u)` if `c > 0`.
    degree = 1.0

    def __post_init__(self) -> None:
        self.centre = compact(np.asarray(self.centre))
        self.cost = compact(np.asarray(self.cost))
        self._row_weight = compact(self.row_weights[0]) if len(self.rows) == 1 else None

    @classmethod
    def in_objective(cls, centre: Number, cost: Number, size: int) -> Self:
        return cls(centre, cost, np.arange(0), np.zeros((0, size)))

    def weight(self, y: Array, objective: float = 1.0) -> Number:
        """The weight in the Lagrangian; `objective` is 0 in a proof of infeasibility."""
        cost = self.cost if objective else 0.0
        if self._row_weight is not None:
            return cost + float(y[self.rows[0]]) * self._row_weight
        return cost + y[self.rows] @ self.row_weights if len(self.rows) else cost

    @property
    def has_weight(self) -> bool:
        return bool(np.count_nonzero(self.cost) or np.count_nonzero(self.row_weights))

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

    def gradients(self, slope: Array) -> Array:
        """Those of what the term adds to its rows, given its `slope`."""
        return self.row_weights * slope

    def distance(self, x: Array) -> Array:
        return x if is_scalar(self.centre, 0.0) else x - self.centre

    def value(self, u: Array) -> Array:
        raise NotImplementedError

    def slope(self, u: Array) -> Array:
        """The derivative; at a kink, zero, which is always a subgradient."""
        raise NotImplementedError

    def curvature(self, u: Array) -> Number:
        return 0.0

    def step_curvature(self, u: Array, step: Number) -> Number:
        """The curvature to reckon with in a move of about `step`."""
        return self.curvature(u)

    def inverse_slope(self, slope: Array) -> Array:
        """The `u` at which a smooth term has this slope; infinite if it never gets there."""
        raise NotImplementedError

    @property
    def bends(self) -> tuple[Number, Number]:
        """A smooth term is strictly convex up to the first point, and from the second on."""
        return np.inf, -np.inf

    def mirrored(self) -> "Term":
        """`f(-u)`, for a term with no edge. An even term returns itself."""
        return self

    def asymptotes(self) -> list["Kink"]:
        """The kinks at zero that it looks like from far out, where its slope is finite."""
        return [
            kind(0.0, slope * self.cost, self.rows, slope * self.row_weights)
            for kind, slope in ((NegativePart, -self.left), (PositivePart, self.right))
            if slope and np.isfinite(slope)
        ]


class Entropy(Term):
    """`u log u`. The prior lives in the model's linear cost."""

    word = "entropy"
    edged = True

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

    def inverse_slope(self, slope: Array) -> Array:
        return np.exp(slope - 1.0)


class Kink(Term):
    """Two straight lines that meet at the centre."""

    word = "L1 distance"
    kinked = True

    def asymptotes(self) -> list["Kink"]:
        return [replace(self, centre=0.0)]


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

    def mirrored(self) -> Term:
        return NegativePart(self.centre, self.cost, self.rows, self.row_weights)


class NegativePart(Kink):
    """`max(-u, 0)`."""

    left, right = -1.0, 0.0

    def value(self, u: Array) -> Array:
        return np.maximum(-u, 0.0)

    def slope(self, u: Array) -> Array:
        return np.where(u < 0, -1.0, 0.0)

    def mirrored(self) -> Term:
        return PositivePart(self.centre, self.cost, self.rows, self.row_weights)


class Square(Term):
    """`u ** 2`."""

    word = "squares"
    degree = 2.0

    def value(self, u: Array) -> Array:
        return u * u

    def slope(self, u: Array) -> Array:
        return 2.0 * u

    def curvature(self, u: Array) -> float:
        return 2.0

    def inverse_slope(self, slope: Array) -> Array:
        return 0.5 * slope


@dataclass(eq=False)
class _PowerLaw(Term):
    degree: float = 1.0
    side: int = 1

    @property
    def resolution(self) -> Number:
        """The least distance that rounding lets `x` keep, and at which the curvature is finite."""
        return 1e-200 ** (1 / max(2 - self.degree, 1)) + 4 * EPS * np.abs(self.centre)


class Power(_PowerLaw):
    """`|u| ** degree`, for a degree above 1."""

    def _size(self, u: Array) -> Array:
        return np.abs(u)

    def value(self, u: Array) -> Array:
        return _raised(self._size(u), self.degree)

    def slope(self, u: Array) -> Array:
        return np.copysign(self.degree * _raised(self._size(u), self.degree - 1), u)

    def curvature(self, u: Array) -> Array:
        """Below degree 2 it is infinite at the centre, where a secant stands in for it."""
        p, size = self.degree, np.abs(u)
        if p >= 2:
            return p * (p - 1) * _raised(size, p - 2)
        least = self.resolution
        return np.where(size > least, p * (p - 1), p) * _raised(np.maximum(size, least), p - 2)

    def step_curvature(self, u: Array, step: Number) -> Array:
        """At least the secant to the centre. With less, Newton's steps jump to and fro over it."""
        p, size = self.degree, np.maximum(np.abs(u), np.maximum(step, self.resolution))
        return p * max(p - 1, 1) * _raised(size, p - 2)

    def inverse_slope(self, slope: Array) -> Array:
        return np.copysign(_raised(np.abs(slope) / self.degree, 1 / (self.degree - 1)), slope)


class HalfPower(Power):
    """`max(side * u, 0) ** degree`, for a degree above 1."""

    def __post_init__(self) -> None:
        super().__post_init__()
        self.left, self.right = (0.0, np.inf) if self.side > 0 else (-np.inf, 0.0)

    def _size(self, u: Array) -> Array:
        return np.maximum(self.side * u, 0.0)

    def curvature(self, u: Array) -> Array:
        return super().curvature(u) * (self.side * u >= 0)

    def step_curvature(self, u: Array, step: Number) -> Array:
        return super().step_curvature(u, step) * (self.side * u >= -step)

    def inverse_slope(self, slope: Array) -> Array:
        return np.where(self.side * slope < 0, -self.side * np.inf, super().inverse_slope(slope))

    @property
    def bends(self) -> tuple[Number, Number]:
        return (-np.inf, self.centre) if self.side > 0 else (self.centre, np.inf)

    def mirrored(self) -> Term:
        return replace(self, side=-self.side)


class FallingPower(_PowerLaw):
    """`-v**degree / degree` of `v = side * u >= 0`, for a degree below 1; at 0, `-log(v)`."""

    edged = True

    def __post_init__(self) -> None:
        super().__post_init__()
        self.left, self.right = (-np.inf, 0.0) if self.side > 0 else (0.0, np.inf)
        self.bottomless = self.degree >= 0

    def _size(self, u: Array) -> Array:
        return np.maximum(u if self.side > 0 else -u, self.resolution)

    def value(self, u: Array) -> Array:
        v, p = np.maximum(u if self.side > 0 else -u, 0.0), self.degree
        if p <= 0 and not v.all():
            # The term spans its part, and so coordinates on which it has no weight.
            v = np.where((v > 0) | (self.cost != 0) | self.row_weights.any(axis=0), v, 1.0)
        return _raised(v, p) / -p if p else -np.log(v)

    def slope(self, u: Array) -> Array:
        return -self.side * _raised(self._size(u), self.degree - 1)

    def curvature(self, u: Array) -> Array:
        return (1 - self.degree) * _raised(self._size(u), self.degree - 2)

    def inverse_slope(self, slope: Array) -> Array:
        fall = np.abs(np.minimum(self.side * slope, 0.0))
        return self.side * _raised(fall, 1 / (self.degree - 1))


def _raised(base: Array, exponent: float) -> Array:
    """`base ** exponent`. The usual exponents are halves, for which products are much faster."""
    whole, rest = divmod(abs(exponent), 1)
    if rest not in (0, 0.5) or not 0 < abs(exponent) <= 4:
        return base**exponent
    result = np.sqrt(base) if rest else base
    for _ in range(int(whole) - (not rest)):
        result = result * base
    return result if exponent > 0 else 1.0 / result


class Length(Term):
    """The Euclidean norm of a whole part, shared out among its coordinates."""

    word = "2-norm"

    def value(self, u: Array) -> Array:
        return u * self.slope(u)

    def slope(self, u: Array) -> Array:
        return u / max(float(np.linalg.norm(u)), TINY)
