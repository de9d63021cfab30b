"""Multipliers, with the weights and levels that answer them."""

import math
from dataclasses import dataclass

import numpy as np

from cvxkl._model.arrays import Array, is_scalar
from cvxkl._model.model import Anchors, Model


@dataclass
class DualPoint:
    y: Array
    x: Array
    levels: Array
    # Carried along rather than recomputed, so that its rounding acts as a fixed, tiny change of
    # the costs instead of as fresh noise in every step. Large models start without it.
    score: Array | None

    @classmethod
    def at(cls, model: Model, y: Array, score: Array | None, anchors: Anchors) -> "DualPoint":
        if score is not None:
            x = model.respond(score, y, anchors)
            return cls(y, x, model.levels(x), score)
        # Each piece is read from memory once, for both of its products.
        x, levels = np.empty(model.n), np.zeros(model.m)
        for columns, piece in model.pieces:
            own = anchors if piece is model else anchors[1:] if not piece.entropic else None
            x[columns] = response = piece.respond(piece.score(y), y, own)
            levels += piece.levels(response)
        return cls(y, x, levels, None)

    def shifted(self, model: Model, y: Array, step: Array, anchors: Anchors) -> "DualPoint":
        """The point at `y`, which lies `step` away."""
        score = self.score
        if score is not None:
            moved = model.rows.transposed_times(step)
            score = np.subtract(score, moved, out=moved)
        return DualPoint.at(model, y, score, anchors)


def scales_freely(model: Model) -> bool:
    """Whether the budget's multiplier does nothing but scale every weight alike."""
    part = model.entropic
    if part is None or part.size < model.n or len(part.terms) > 1 or len(model.limits):
        return False
    plain = is_scalar(part.entropy.centre, 0.0) and isinstance(part.entropy.cost, float)
    return plain and not (part.floored or part.capped) and model.budget is not None


def meet_budget(model: Model, point: DualPoint) -> None:
    """Maximise the dual in the budget's multiplier, in place. Needs `scales_freely`."""
    assert model.budget is not None
    index, value = model.budget
    ratio = model.high[index] / point.levels[index]
    if 0 < ratio < math.inf:
        lift = float(model.parts[0].terms[0].cost) * math.log(ratio)
        point.y[index] -= lift / value
        point.x *= ratio
        point.levels *= ratio
        if point.score is not None:
            point.score += lift
