"""Multipliers, with the minimiser of their Lagrangian and its rows' activity."""

import math
from collections.abc import Iterator
from typing import Any, Self

import numpy as np

from cvxkl._model.arrays import Array
from cvxkl._model.model import Model, ProximalTerms
from cvxkl._solvers.newton.record_sums import RecordSums
from cvxkl._solvers.proximal import Proximal


class DualPoint:
    """On a large model, `score` may be None; the weights are then found a piece at a time.

    They are stored only if there is a `buffer` for them, or if somebody asks for them later.
    """

    def __init__(
        self,
        model: Model,
        y: Array,
        score: Array | None,
        proximal: Proximal | None,
        buffer: Array | None = None,
        sums: RecordSums | None = None,
    ) -> None:
        self.model, self.y, self.proximal, self.sums = model, y, proximal, sums
        self.proximals: ProximalTerms = proximal.terms() if proximal else [None] * len(model.parts)
        # Carried along rather than recomputed, so that its rounding acts as a fixed, tiny change
        # of the costs instead of as fresh noise in every step.
        self.score, self._x, self._lent = score, buffer, False
        if score is not None:
            self._x = model.minimise_lagrangian(score, y, self.proximals)
            if sums and not self.proximals[0]:
                sums.meet(self._x, y, score)
            self.activity = model.activity(self._x)
            return
        self.activity = np.zeros(model.m)
        for columns, piece, x in _minimisers(model, y):
            # The piece is still in cache from its first product.
            self.activity += piece.activity(x)
            if self._x is not None:
                self._x[columns] = x

    @classmethod
    def at(cls, model: Model, y: Array, proximal: Proximal | None) -> Self:
        if len(model.pieces) > 1 and not proximal:
            return cls(model, y, None, None, np.empty(model.n))
        return cls(model, y, model.score(y), proximal, sums=RecordSums.of(model))

    @property
    def x(self) -> Array:
        if self._x is None:
            self._x = _weights(self.model, self.y, None)
        return self._x

    def lend(self) -> Array:
        """The weights, for a caller who may hold on to them."""
        self._lent = True
        return self.x

    def release(self) -> Array | None:
        """Give up a large model's weights as a buffer: fresh memory costs more than a pass."""
        if self.score is not None or self._lent:
            return None
        buffer, self._x = self._x, None
        return buffer

    def reweigh(self, proximal: Proximal) -> None:
        """Change to a proximal term that has the same minimiser."""
        self.proximal, self.proximals = proximal, proximal.terms()

    def along(
        self, direction: Any, length: float, store: bool = True, buffer: Array | None = None
    ) -> "DualPoint":
        """The point `length` along a direction. A multiplier that reaches zero is exactly zero."""
        step, score, proximal = length * direction.y, self.score, self.proximal
        y = np.where(-self.y / direction.y == length, 0.0, self.y + step)
        if proximal:
            # A lightly priced slack would drown in the rounding of earlier, larger steps.
            score = self.model.score(y)
        elif score is not None:
            moved = self.model.rows.transposed_times(step)
            score = np.subtract(score, moved, out=moved)
        elif store and buffer is None:
            buffer = np.empty(self.model.n)
        # Over-relaxed by more than 2, the centre diverges, and keeps the dual rising without end.
        proximal = proximal and proximal.moved(min(length, 2.0) * direction.centre)
        return DualPoint(self.model, y, score, proximal, buffer if store else None, self.sums)

    @property
    def scales_freely(self) -> bool:
        return not self.proximal and _scales_freely(self.model)

    def on_budget(self) -> Self:
        """Maximise the dual in the budget's multiplier, in place, where that has a closed form."""
        model = self.model
        if not (self.scales_freely and model.budget):
            return self
        index, value = model.budget
        ratio = model.high[index] / self.activity[index]
        if 0 < ratio < math.inf:
            lift = float(model.parts[0].terms[0].cost) * math.log(ratio)
            self.y[index] -= lift / value
            self.activity *= ratio
            if self._x is not None:
                self._x *= ratio
            if self.score is not None:
                self.score += lift
        return self


def predicted_weights(model: Model, y: Array, buffer: Array | None) -> Array:
    """The weights at `y` without their activity, scaled to the budget where that is optimal."""
    x = _weights(model, y, buffer)
    if _scales_freely(model) and model.budget:
        index, value = model.budget
        ratio = model.high[index] / (value * x.sum())
        x *= ratio
        y[index] -= float(model.parts[0].terms[0].cost) * np.log(ratio) / value
    return x


def _weights(model: Model, y: Array, buffer: Array | None) -> Array:
    x = np.empty(model.n) if buffer is None else buffer
    for columns, _, own in _minimisers(model, y):
        x[columns] = own
    return x


def _minimisers(model: Model, y: Array) -> Iterator[tuple[slice, Model, Array]]:
    for columns, piece in model.pieces:
        score, part = piece.score(y), piece.entropic
        if part and part.exponential:
            # In place: every further buffer would travel between the cores that BLAS uses.
            score -= (weight := part.entropy.cost)
            yield columns, piece, np.exp(score if weight == 1 else score / weight, out=score)
        else:
            yield columns, piece, piece.minimise_lagrangian(score, y)


def _scales_freely(model: Model) -> bool:
    """Whether the budget's multiplier does nothing but scale every weight alike."""
    part = model.entropic
    alone = part is not None and part.size == model.n and part.exponential
    return alone and not len(model.nonlinear) and model.budget is not None
