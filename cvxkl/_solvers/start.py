"""First multipliers for a cold solve."""

import math

import numpy as np

from cvxkl._model.arrays import Array, mean
from cvxkl._model.model import Model


def cold_start(model: Model) -> Array:
    """Zero, but for the multiplier that scales the prior to the budget."""
    y, part = np.zeros(model.m), model.entropic
    if part and model.budget and isinstance(weight := part.entropy.cost, float) and weight > 0:
        index, value = model.budget
        mass = model.high[index] / value - mean(part.entropy.centre) * part.size
        if mass > 0:
            y[index] = weight * (_log_total(model, weight) - math.log(mass) - 1) / value
    return y


def _log_total(model: Model, entropy_weight: float) -> float:
    """The logarithm of the sum of `exp(-cost / entropy_weight)` over the weights."""
    totals = []
    for _, piece in model.pieces:
        if part := piece.entropic:
            terms = part.living(piece.cost[part.columns]) * (-1 / entropy_weight)
            terms -= (top := float(terms.max()))
            totals.append(top + math.log(np.exp(terms, out=terms).sum()))
    return float(np.logaddexp.reduce(totals))
