"""Multipliers, with the weights and levels that answer them."""

import math
from collections.abc import Iterator

import numpy as np

from cvxkl._model.arrays import Array
from cvxkl._model.model import Model, ProximalTerms


class DualPoint:
    """On a large model, `score` may be None; the weights are then found a piece at a time.

    They are stored only if there is a `buffer` for them, or if somebody asks for them later.
    """

    def __init__(
        self,
        model: Model,
        y: Array,
        score: Array | None,
        proximals: ProximalTerms,
        buffer: Array | None = None,
    ) -> None:
        self.model, self.y, self.proximals = model, y, list(proximals)
        # Carried along rather than recomputed, so that its rounding acts as a fixed, tiny change
        # of the costs instead of as fresh noise in every step.
        self.score, self.kept, self._lent = score, buffer, False
        if score is not None:
            self.kept = model.minimise_lagrangian(score, y, proximals)
            self.activity = model.activity(self.kept)
            return
        self.activity = np.zeros(model.m)
        for columns, piece, response in _responses(model, y, proximals):
            # The piece is still in cache from its first product.
            self.activity += piece.activity(response)
            if self.kept is not None:
                self.kept[columns] = response

    @property
    def x(self) -> Array:
        if self.kept is None:
            self.kept = weights(self.model, self.y, self.proximals)
        return self.kept

    def lend(self) -> Array:
        """The weights, for a caller who may hold on to them."""
        self._lent = True
        return self.x

    def release(self) -> Array | None:
        """Give up a large model's weights as a buffer: fresh memory costs more than a pass."""
        if self.score is not None or self._lent:
            return None
        buffer, self.kept = self.kept, None
        return buffer

    def shifted(self, y: Array, step: Array, buffer: Array | None = None) -> "DualPoint":
        """The point at `y`, which lies `step` away."""
        score = self.score
        if score is not None:
            moved = self.model.rows.transposed_times(step)
            score = np.subtract(score, moved, out=moved)
        return DualPoint(self.model, y, score, self.proximals, buffer)

    def meet_budget(self) -> None:
        """Maximise the dual in the budget's multiplier, in place. Needs `scales_freely`."""
        model = self.model
        assert model.budget is not None
        index, value = model.budget
        ratio = model.high[index] / self.activity[index]
        if 0 < ratio < math.inf:
            lift = float(model.parts[0].terms[0].cost) * math.log(ratio)
            self.y[index] -= lift / value
            self.activity *= ratio
            if self.kept is not None:
                self.kept *= ratio
            if self.score is not None:
                self.score += lift


def weights(model: Model, y: Array, proximals: ProximalTerms, buffer: Array | None = None) -> Array:
    x = np.empty(model.n) if buffer is None else buffer
    for columns, _, response in _responses(model, y, proximals):
        x[columns] = response
    return x


def _responses(
    model: Model, y: Array, proximals: ProximalTerms
) -> Iterator[tuple[slice, Model, Array]]:
    for columns, piece in model.pieces:
        score, part = piece.score(y), piece.entropic
        if part and part.exponential:
            # In place: every further buffer would travel between the cores that BLAS uses.
            score -= (entropy_weight := part.entropy.cost)
            yield (
                columns,
                piece,
                np.exp(score if entropy_weight == 1 else score / entropy_weight, out=score),
            )
        else:
            yield (
                columns,
                piece,
                piece.minimise_lagrangian(score, y, None if part else proximals[1:]),
            )


def scales_freely(model: Model) -> bool:
    """Whether the budget's multiplier does nothing but scale every weight alike."""
    part = model.entropic
    alone = part is not None and part.size == model.n and part.exponential
    return alone and not len(model.nonlinear) and model.budget is not None
