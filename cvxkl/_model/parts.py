"""Groups of coordinates that minimise the Lagrangian one by one.

The score of a coordinate is minus its linear cost, minus its column of the rows times the
multipliers. The coordinate minimises `terms(x) - score * x` between its bounds.
"""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate
from typing import Any, Self

import numpy as np
from scipy.special import wrightomega

from cvxkl._model.arrays import TINY, Array, Index, Number, compact, count, is_scalar, pick
from cvxkl._model.roots import solve_slopes
from cvxkl._model.terms import Entropy, Kink, Length, Square, Term

# Stands in for zero curvature, so that a linear coordinate runs to its bound without a branch.
_FLAT = 1e-150


@dataclass
class ProximalTerm:
    """`weight * (x - point)**2 / 2`, which gives curvature to coordinates that lack it."""

    weight: Number
    point: Number


class Part:
    """Coordinates with no entropy: other smooth terms, kinks and bounds."""

    # Whether the coordinates can be taken a few at a time.
    separable = True

    def __init__(self, columns: Index, lower: Array, upper: Array, *terms: Term) -> None:
        self.columns = columns
        self.size = count(columns)
        self.lower = compact(lower)
        self.upper = compact(upper)
        self.floored = not is_scalar(self.lower, -np.inf)
        self.capped = not is_scalar(self.upper, np.inf)
        self._hold(terms)

    def _hold(self, terms: tuple[Term, ...]) -> None:
        self.terms = terms
        self.squares = [term for term in terms if isinstance(term, Square)]
        self.smooth = [term for term in terms if not term.kinked]
        self.kinks = [term for term in terms if isinstance(term, Kink)]
        # The smooth terms that have no closed form together with the rest.
        self.others = [t for t in self.smooth if not isinstance(t, Entropy | Square | Length)]

    def restricted(self, kept: Index, columns: Index) -> Self:
        """The `kept` coordinates, which take the given `columns` in a smaller model."""
        twin = copy(self)
        for cached in ("breakpoints", "_sorted_centres"):
            vars(twin).pop(cached, None)
        twin.columns, twin.size = columns, count(columns)
        twin.lower, twin.upper = pick(self.lower, kept), pick(self.upper, kept)
        twin._hold(tuple(term.restricted(kept) for term in self.terms))
        return twin

    def minimise_lagrangian(
        self, score: Array, y: Array, proximal: ProximalTerm | None = None, objective: float = 1.0
    ) -> Array:
        """The minimiser for each coordinate. It equals a bound or a kink exactly when on one."""
        score, stiffness = self._with_squares(score, y, objective)
        centres, slopes = self._segments(y, objective)
        if self.others:
            x = self._find_root(score, centres, slopes, stiffness, y, proximal, objective)
        else:
            x = self._invert(score, slopes[0], stiffness, y, proximal, objective)
            for centre, slope in zip(centres, slopes[1:]):
                beyond = self._invert(score, slope, stiffness, y, proximal, objective)
                np.maximum(np.minimum(x, centre, out=x), beyond, out=x)
        if self.floored:
            np.maximum(x, self.lower, out=x)
        return np.minimum(x, self.upper, out=x) if self.capped else x

    def minimise_smooth(self, score: Array, y: Array) -> Array:
        """The minimiser if there were no kinks. It need not keep to the bounds."""
        score, stiffness = self._with_squares(score, y, 1.0)
        if self.others:
            return self._find_root(score, [], [0.0], stiffness, y, None, 1.0)
        return self._invert(score, 0.0, stiffness, y, None, 1.0)

    def _with_squares(self, score: Array, y: Array, objective: float) -> tuple[Array, Number]:
        """The score and the curvature, once the squares are centred at zero."""
        for term in self.squares:
            score = score + 2.0 * term.weight(y, objective) * term.centre
        return score, self.stiffness(y, objective)

    def _invert(
        self,
        score: Array,
        slope: Number,
        stiffness: Number,
        y: Array,
        proximal: ProximalTerm | None,
        objective: float,
    ) -> Array:
        """The point at which the smooth terms have derivative `score - slope`."""
        if proximal is None:
            return (score - slope) / np.maximum(stiffness, _FLAT)
        shifted = score - slope - stiffness * proximal.point
        return proximal.point + shifted / np.maximum(stiffness + proximal.weight, _FLAT)

    def _find_root(
        self,
        score: Array,
        centres: Any,
        slopes: Any,
        stiffness: Number,
        y: Array,
        proximal: ProximalTerm | None,
        objective: float,
    ) -> Array:
        """As `_invert`, for any smooth terms, on the segment between kinks that holds the root."""
        if proximal is not None:
            score, stiffness = score + proximal.weight * proximal.point, stiffness + proximal.weight
        terms = [(t, t.weight(y, objective)) for t in self.smooth if t not in self.squares]
        if np.any(stiffness):
            terms.insert(0, (Square.in_objective(0.0, 0.0, self.size), 0.5 * stiffness))
        terms = [(term, weight) for term, weight in terms if np.any(weight)] or terms[:1]
        slope, lower, upper = slopes[0], self.lower, self.upper
        for centre, before, after in zip(centres, slopes, slopes[1:]):
            at = np.clip(np.zeros(self.size) + centre, self.lower, self.upper)
            left = score - sum(weight * term.slope(term.distance(at)) for term, weight in terms)
            slope = np.where(left > after, after, slope)
            lower = np.where(left >= before, at, lower)
            upper = np.where(left <= after, np.minimum(upper, at), upper)
        return solve_slopes(terms, score - slope, lower, upper)

    def stiffness(self, y: Array, objective: float = 1.0) -> Number:
        """The second derivative of the squares."""
        total: Number = 0.0
        for term in self.squares:
            total = total + 2.0 * term.weight(y, objective)
        return total

    def curvature(self, x: Array, y: Array) -> Number:
        """The Lagrangian's second derivative away from kinks. A norm counts as flat."""
        total: Number = 0.0
        for term in self.smooth:
            total = total + term.weight(y) * term.curvature(term.distance(x))
        return total

    def step_curvature(self, x: Array, y: Array, step: Number) -> Number:
        """The curvature to reckon with in a move of about `step`."""
        total: Number = 0.0
        for term in self.smooth:
            total = total + term.weight(y) * term.step_curvature(term.distance(x), step)
        return total

    @cached_property
    def breakpoints(self) -> list[list[Kink]]:
        """The kinks, grouped by their centres."""
        groups: list[list[Kink]] = []
        for term in self.kinks:
            group = next((one for one in groups if np.all(one[0].centre == term.centre)), None)
            if group:
                group.append(term)
            else:
                groups.append([term])
        return groups

    @cached_property
    def _sorted_centres(self) -> tuple[Array, Array]:
        """Each coordinate's breakpoints in rising order, and their places in the flat stack."""
        centres = self._stacked([group[0].centre for group in self.breakpoints])
        order = np.argsort(centres, axis=0) * self.size + np.arange(self.size)
        return centres.take(order), order

    def _stacked(self, rows: list[Any]) -> Array:
        stack = np.empty((len(rows), self.size))
        for index, row in enumerate(rows):
            stack[index] = row
        return stack

    def _segments(self, y: Array, objective: float) -> tuple[Any, Any]:
        """The breakpoints in rising order, and the kinks' slope before, between and after them."""
        if not self.kinks:
            return [], [0.0]
        sides = [kink_slopes(group, y, objective) for group in self.breakpoints]
        if len(sides) == 1:
            return [self.kinks[0].centre], sides[0]
        centres, order = self._sorted_centres
        lefts, rights = (self._stacked(list(side)).take(order) for side in zip(*sides))
        # One running total from each end: a single one would lose light kinks behind a heavy one.
        passed, ahead = [0.0, *accumulate(rights)], [0.0, *accumulate(lefts[::-1])]
        return centres, [one + other for one, other in zip(passed, ahead[::-1])]

    def free(self, x: Array, y: Array) -> Array | bool:
        """Which coordinates are on neither a bound nor a kink."""
        free: Array | bool = x < self.upper if self.capped else True
        if self.floored:
            free = free & (x > self.lower)
        for term in self.kinks:
            weight = term.weight(y)
            if not isinstance(weight, float):
                free = free & ((x != term.centre) | (weight == 0))
            elif weight:
                free = free & (x != term.centre)
        return free

    def inverse_curvature(
        self, x: Array, y: Array, proximal: ProximalTerm | None
    ) -> tuple[Array, Array | None]:
        """The minimiser's derivative if all were free, as `diag(first) + outer(second, second)`."""
        curvature = self.curvature(x, y) + (proximal.weight if proximal else 0.0)
        if self.others and not np.all(curvature):
            # A high power is flat at its centre, but only there.
            curvature = np.where(curvature, curvature, self.step_curvature(x, y, np.abs(x)))
        return np.ones(self.size) / np.maximum(curvature, _FLAT), None

    def imbalance(self, x: Array, score: Array, y: Array, objective: float = 1.0) -> Array:
        """How far the score lies outside the terms' subdifferential at `x`, bounds aside."""
        excess, least, most = score, 0.0, 0.0
        for term in self.terms:
            u, weight = term.distance(x), term.weight(y, objective)
            slope = term.slope(u)
            slope *= weight
            excess = np.subtract(excess, slope, out=slope)
            if term.kinked:
                on_kink = (u == 0) * weight
                least, most = least + term.left * on_kink, most + term.right * on_kink
        return excess - np.minimum(np.maximum(excess, least), most) if self.kinks else excess

    def subdifferential(self, x: Array, y: Array, objective: float = 1.0) -> tuple[Array, Array]:
        """The least and the greatest score for which `x` is the minimiser, within the bounds."""
        least, most = np.where(x > self.lower, 0.0, -np.inf), np.where(x < self.upper, 0.0, np.inf)
        for term in self.terms:
            u, weight = term.distance(x), term.weight(y, objective)
            left = right = term.slope(u)
            if term.kinked:
                left, right = np.where(u == 0, term.left, left), np.where(u == 0, term.right, right)
            least += weight * left
            most += weight * right
        return least, most

    def curved(self, y: Array, objective: float = 1.0) -> Array:
        """Which coordinates are strictly convex."""
        curved = np.zeros(self.size, bool)
        if self.others:
            until, since = self.bends(y, objective)
            return curved | (since <= until)
        for term in self.smooth:
            curved |= term.weight(y, objective) > 0
        return curved

    def bends(self, y: Array, objective: float = 1.0) -> tuple[Number, Number]:
        """Each coordinate is strictly convex up to the first point, and from the second on."""
        until: Number = -np.inf
        since: Number = np.inf
        for term in self.smooth:
            present, (end, start) = np.greater(term.weight(y, objective), 0), term.bends
            until = np.where(present, np.maximum(until, end), until)
            since = np.where(present, np.minimum(since, start), since)
        return until, since

    def walls(self, y: Array, objective: float = 1.0) -> tuple[Array, Array]:
        """Which coordinates have a slope that grows without end to the left, and to the right."""
        left, right = np.zeros((2, self.size), bool)
        for term in self.smooth:
            present = np.greater(term.weight(y, objective), 0)
            left |= present & np.isinf(term.left)
            right |= present & np.isinf(term.right)
        return left, right

    def escape(self, score: Array, y: Array) -> Array:
        """The part of the score that, with no objective, would drive a coordinate to infinity."""
        left, right = kink_slopes(
            [kink for term in self.terms for kink in term.asymptotes()], y, 0.0
        )
        below, above = self.walls(y, 0.0)
        up = np.where(np.isposinf(self.upper) & ~above, np.maximum(score - right, 0.0), 0.0)
        return up + np.where(np.isneginf(self.lower) & ~below, np.minimum(score - left, 0.0), 0.0)


def kink_slopes(kinks: Sequence[Term], y: Array, objective: float) -> tuple[Number, Number]:
    """The kinks' weighted slope to the left of them all, and to the right."""
    left: Number = 0.0
    right: Number = 0.0
    for term in kinks:
        weight = term.weight(y, objective)
        left, right = left + term.left * weight, right + term.right * weight
    return left, right


class EntropicPart(Part):
    """Coordinates under an entropy, which is the first term."""

    def __init__(
        self, columns: Index, lower: Array, upper: Array, entropy: Entropy, *terms: Term
    ) -> None:
        super().__init__(columns, lower, upper, entropy, *terms)
        # The exponential keeps to the entropy's own domain unaided.
        self.floored = not is_scalar(self.lower - entropy.centre, 0.0)

    def _hold(self, terms: tuple[Term, ...]) -> None:
        super()._hold(terms)
        assert isinstance(terms[0], Entropy)
        self.entropy = terms[0]

    @property
    def exponential(self) -> bool:
        """Whether the minimiser is `exp(score / cost - 1)` and no more."""
        entropy = self.entropy
        plain = is_scalar(entropy.centre, 0.0) and isinstance(entropy.cost, float)
        alone = len(self.terms) == 1 and not len(entropy.rows)
        return plain and alone and not (self.floored or self.capped)

    @property
    def alive(self) -> Array:
        """False for the names that are held at zero, as by a zero prior."""
        return np.greater(self.upper, self.entropy.centre)

    def living(self, values: Array) -> Array:
        """The values of the names that are alive, or all of them if none is."""
        if isinstance(self.upper, float):
            return values
        alive = self.alive
        return values[alive] if 0 < np.count_nonzero(alive) < self.size else values

    def _invert(
        self,
        score: Array,
        slope: Number,
        stiffness: Number,
        y: Array,
        proximal: ProximalTerm | None,
        objective: float,
    ) -> Array:
        entropy_weight, shift = self.entropy.weight(y, objective), self.entropy.centre
        if proximal is not None:
            score, stiffness = score + proximal.weight * proximal.point, stiffness + proximal.weight
        logs = score - (slope + entropy_weight + stiffness * shift)
        u = entropy_root(logs, entropy_weight, stiffness)
        return u if is_scalar(shift, 0.0) else u + shift

    def inverse_curvature(
        self, x: Array, y: Array, proximal: ProximalTerm | None
    ) -> tuple[Array, Array | None]:
        if self.others:
            return super().inverse_curvature(x, y, proximal)
        u = self.entropy.distance(x)
        weight = self.entropy.weight(y)
        if self.squares or proximal:
            weight = weight + (self.stiffness(y) + (proximal.weight if proximal else 0.0)) * u
        return (u if is_scalar(weight, 1.0) else u / np.maximum(weight, _FLAT)), None


def entropy_root(logs: Array, weight: Number, stiffness: Number) -> Array:
    """The `u` at which `weight * log(u) + stiffness * u == logs`. Overwrites `logs`."""
    if not is_scalar(weight, 1.0):
        weight = np.maximum(weight, _FLAT)
        logs /= weight
    if is_scalar(stiffness, 0.0):
        return np.exp(logs, out=logs)
    ratio = stiffness / weight
    omega = _omega(logs + np.log(ratio))
    return np.where(omega > 1.0, omega / ratio, np.exp(logs - omega))


def _omega(z: Array) -> Array:
    """Wright's omega function, the root of `w + log(w) = z`, to the last digit of `w + 1`."""
    if z.size < 1000 or not z.max() < 700:
        return wrightomega(z)
    # SciPy's loop is not vectorised. This is Winitzki's estimate, then a step of the fourth
    # order and one of the second.
    z = np.maximum(z, -700.0)
    soft = np.log1p(np.exp(z))
    w = soft * (1.0 - np.log1p(soft) / (2.0 + soft))
    miss, lifted = z - w - np.log(w), 1.0 + w
    bend = lifted * (lifted + miss * (2.0 / 3.0))
    w *= 1.0 + miss / lifted * (bend - 0.5 * miss) / (bend - miss)
    return w * (1.0 + (z - w - np.log(w)) / (1.0 + w))


class NormPart(Part):
    """Unbounded coordinates whose only term is their Euclidean norm."""

    separable = False

    def _weight(self, y: Array, objective: float = 1.0) -> float:
        return float(np.max(self.terms[0].weight(y, objective)))

    @staticmethod
    def _shrink(vector: Array, by: float) -> Array:
        return vector * max(1.0 - by / max(float(np.linalg.norm(vector)), TINY), 0.0)

    def minimise_lagrangian(
        self, score: Array, y: Array, proximal: ProximalTerm | None = None, objective: float = 1.0
    ) -> Array:
        proximal = proximal or ProximalTerm(_FLAT, 0.0)
        shifted = score + proximal.weight * proximal.point
        return self._shrink(shifted, self._weight(y, objective)) / proximal.weight

    def free(self, x: Array, y: Array) -> bool:
        return bool(x.any()) or self._weight(y) == 0

    def inverse_curvature(
        self, x: Array, y: Array, proximal: ProximalTerm | None
    ) -> tuple[Array, Array | None]:
        along = float(np.max(proximal.weight)) if proximal else _FLAT
        length = float(np.linalg.norm(x))
        if length == 0:
            return np.full(self.size, 1.0 / along), None
        across = along + self._weight(y) / length
        return np.full(self.size, 1.0 / across), x * (np.sqrt(1 / along - 1 / across) / length)

    def imbalance(self, x: Array, score: Array, y: Array, objective: float = 1.0) -> Array:
        if x.any():
            return super().imbalance(x, score, y, objective)
        return self._shrink(score, self._weight(y, objective))

    def curved(self, y: Array, objective: float = 1.0) -> Array:
        return np.zeros(self.size, bool)

    def escape(self, score: Array, y: Array) -> Array:
        return self._shrink(score, self._weight(y, 0.0))
