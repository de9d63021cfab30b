"""First multipliers for a cold solve."""

import math

import numpy as np

from cvxkl._model.arrays import Array, mean
from cvxkl._model.model import Model

_REFITS = 4


def cold_start(model: Model) -> Array:
    """Zero, but for the multiplier that scales the prior to the budget."""
    y, part = np.zeros(model.m), model.entropic
    if part and model.budget and isinstance(weight := part.entropy.cost, float) and weight > 0:
        index, value = model.budget
        mass = model.high[index] / value - mean(part.entropy.centre) * part.size
        if mass > 0:
            y[index] = weight * (_log_total(model, weight) - math.log(mass) - 1) / value
    elif not part and model.budget:
        y[model.budget[0]] = _budget_price(model) / model.budget[1]
    return y


def _budget_price(model: Model) -> float:
    """About the price at which the weights add up to the budget, whatever their terms."""
    assert model.budget is not None
    part, y, (index, value) = model.parts[0], np.zeros(model.m), model.budget
    score, total, price = -model.cost[part.columns], model.high[index] / value, 0.0
    if not (total > 0 and part.curved(y).all()):
        return price
    for _ in range(_REFITS):
        x = part.minimise_lagrangian(score - price, y)
        if 0.5 * total < (found := x.sum()) < 2 * total:
            break
        if not 0 < found < math.inf:
            # At this price no weight is above the mean, so every minimiser exists.
            price = part.imbalance(np.full(part.size, total / part.size), score, y).max()
            continue
        # Scaled to the budget, the weights would each need a price of their own.
        x = np.clip(x * (total / found), part.lower, part.upper)
        prices, moves = part.imbalance(x, score, y), part.inverse_curvature(x, y, None)[0]
        least = part.imbalance(np.full(part.size, total), score, y).max()
        price = max(moves @ prices / moves.sum(), least)
    return float(price) if math.isfinite(price) else 0.0


def _log_total(model: Model, entropy_weight: float) -> float:
    """The logarithm of the sum of `exp(-cost / entropy_weight)` over the weights."""
    totals = []
    for _, piece in model.pieces:
        if part := piece.entropic:
            terms = part.living(piece.cost[part.columns]) * (-1 / entropy_weight)
            terms -= (top := float(terms.max()))
            totals.append(top + math.log(np.exp(terms, out=terms).sum()))
    return float(np.logaddexp.reduce(totals))
