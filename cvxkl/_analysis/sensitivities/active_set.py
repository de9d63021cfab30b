"""What holds an optimum in place: the rows that bind, and the coordinates on a bound or a kink."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cvxkl._model.arrays import EPS, TINY, Array, Number, as_indices, inner, pick
from cvxkl._model.model import Model
from cvxkl._model.parts import EntropicPart, NormPart, Part

# A relative distance or multiplier below this is zero, as far as a solve to 1e-9 can tell.
RESOLUTION = 1e-7

# A mark is named as the slot that holds it: (field, part, term).
Key = tuple[str, int, int]
LOWER: Key = ("lower", 0, 0)
UPPER: Key = ("upper", 0, 0)


@dataclass
class Mark:
    """A bound or a kink: the coordinates that lie on it, and those of them that it holds."""

    key: Key
    touched: Array
    held: Array


class ActiveSet:
    """What is *weakly* active is on its limit with a multiplier of zero, and is free to move.

    `x` is the optimum, with a coordinate that is about to leave a kink put just past it, so that
    the terms' slopes are those of the side that it is on.
    """

    def __init__(self, model: Model, x: Array, y: Array, resolution: float) -> None:
        self.model, self.x, self._resolution = model, x.copy(), resolution
        self.activity = model.activity(x)
        self.sizes = model.row_sizes(x, self.activity, estimate=True)
        self._classify_rows(y)
        self.free, self.weak = np.ones(model.n, bool), np.zeros(model.n, bool)
        self.marks: list[Mark] = []
        for index, part in enumerate(model.parts):
            if isinstance(part, NormPart):
                self._classify_norm(part)
            else:
                self._classify_coordinates(index, part)

    @property
    def degenerate(self) -> bool:
        return bool(self.weak.any() or self.weak_rows.any())

    @property
    def has_limits(self) -> bool:
        """Whether anything binds but equalities."""
        return bool((self.rows & ~self.model.equality).any() or not self.free.all())

    def _classify_rows(self, y: Array) -> None:
        model, part = self.model, self.model.entropic
        mass = 0.0
        if part:
            mass = inner(part.entropy.weight(y), part.entropy.distance(self.x[part.columns]))
        mass = max(mass, 1e-3 * float(np.abs(y) @ self.sizes), TINY)
        price = np.abs(y) * self.sizes / mass
        slack = np.minimum(model.high - self.activity, self.activity - model.low) / self.sizes
        binding = (y != 0) & (slack <= np.maximum(price, self._resolution))
        self.rows = binding | model.equality
        self.weak_rows = (slack <= self._resolution) & (price <= self._resolution) & ~model.equality
        self.y = np.where(self.rows, y, 0.0)

    @cached_property
    def _score(self) -> Array:
        return self.model.score(self.y)

    @cached_property
    def _reach(self) -> Array:
        """How far each coordinate would move to change its rows by their own size."""
        return self.model.reach(self.sizes)

    @cached_property
    def _gross_score(self) -> Array:
        return self.model.rows.magnitudes(np.abs(self.y), transposed=True) + np.abs(self.model.cost)

    def _classify_norm(self, part: NormPart) -> None:
        weight = float(np.max(part.terms[0].weight(self.y)))
        if (
            weight
            and np.linalg.norm(self.x[part.columns])
            <= self._resolution * self._reach[part.columns].max()
        ):
            self.x[part.columns], self.free[part.columns] = 0.0, False
            self.weak[part.columns] = np.linalg.norm(self._score[part.columns]) >= weight * (
                1 - self._resolution
            )

    def _classify_coordinates(self, index: int, part: Part) -> None:
        own, y = self.x[part.columns], self.y
        entropy_weight = part.entropy.weight(y) if isinstance(part, EntropicPart) else 0.0
        entropic = bool(np.min(entropy_weight) > 0)
        vanished = np.zeros(part.size, bool)
        if isinstance(part, EntropicPart):
            vanished = part.entropy.distance(own) <= part.entropy.resolution
            if entropic and not (part.floored or part.capped or part.kinks or vanished.any()):
                return
        elif not (part.floored or part.capped or part.kinks):
            return
        near = self._nearness(part, own, entropy_weight, entropic)
        floor = (own - part.lower <= near) | vanished
        cap = part.upper - own <= near
        kinks = {
            place: (np.abs(term.distance(own)) <= near) & (term.weight(y) > 0)
            for place, term in enumerate(part.terms)
            if term.kinked
        }
        on = np.flatnonzero(np.logical_or.reduce([floor, cap, *kinks.values()]))
        if not len(on):
            return
        columns = as_indices(part.columns)[on]
        floor, cap, kinks = floor[on], cap[on], {place: at[on] for place, at in kinks.items()}

        # The slope that the marks have to balance, and the most that the kinks among them can.
        excess, width, mark = self._score[columns], np.zeros(len(on)), own[on]
        for place, term in enumerate(part.terms):
            weight, centre = pick(term.weight(y), on), pick(term.centre, on)
            slope = term.restricted(on).slope(own[on] - centre)
            if place in kinks:
                # Measured from the middle of its slopes, every kink is an absolute value.
                width += 0.5 * (term.right - term.left) * weight * kinks[place]
                slope[kinks[place]] = 0.5 * (term.right + term.left)
                mark = np.where(kinks[place], centre, mark)
            excess = excess - weight * slope
        margin = self._resolution * (
            width + (pick(entropy_weight, on) if entropic else self._gross_score[columns])
        )

        by_kink = np.abs(excess) < width - margin
        by_floor = floor & ~by_kink & (excess < -margin)
        by_cap = cap & ~by_kink & (excess > margin)
        binding = by_kink | by_floor | by_cap
        stuck = (floor & cap) | (vanished[on] & (pick(entropy_weight, on) > 0))
        by_floor |= stuck & ~binding
        self.free[columns] = ~(binding | stuck)
        self.weak[columns] = ~(binding | stuck)
        past = np.nextafter(mark, np.copysign(np.inf, excess))
        self.x[columns] = np.where(by_kink | (width == 0), mark, past)
        self.marks += [
            Mark(LOWER, columns[floor], columns[by_floor]),
            Mark(UPPER, columns[cap], columns[by_cap]),
        ]
        for place, at in kinks.items():
            self.marks.append(Mark(("centre", index, place), columns[at], columns[at & by_kink]))
            by_kink = by_kink & ~at

    def _nearness(self, part: Part, own: Array, entropy_weight: Number, entropic: bool) -> Array:
        """How close to a mark counts as on it. Beside an edge, it is a share of the way there."""
        if not isinstance(part, EntropicPart):
            scale = np.abs(own) + self._reach[part.columns]
            for term in (term for term in part.others if term.edged):
                edge = np.where(term.weight(self.y), np.abs(term.distance(own)), np.inf)
                scale = np.minimum(scale, edge)
            return self._resolution * scale
        u = part.entropy.distance(own)
        scale = u if entropic else np.where(np.greater(entropy_weight, 0), u, u + u.mean())
        return self._resolution * scale + 4 * EPS * np.abs(part.entropy.centre)
