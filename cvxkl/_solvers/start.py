"""First multipliers for a cold solve."""

import math

import numpy as np
from scipy.special import softmax

from cvxkl._model.arrays import Array, is_scalar, least, mean
from cvxkl._model.model import Model
from cvxkl._model.parts import EntropicPart

_REFITS = 4


def cold_start(model: Model) -> Array:
    """Zero, but for the prices of budgets, and of an entropy that is only limited."""
    y, part = np.zeros(model.m), model.entropic
    if not model.budget:
        # The totals of a table's records are met at every step, and need no start.
        table = any(block.factored for block in model.rows.blocks)
        return _sum_prices(model, part) if part and not table else y
    index, value = model.budget
    if not part:
        y[index] = _budget_price(model) / value
    elif (mass := model.high[index] / value - mean(part.entropy.centre) * part.size) > 0:
        limited = len(part.entropy.rows) and not part.curved(y).any()
        if limited:
            y = _ball_prices(model, part, mass)
        weight = part.entropy.weight(y) if limited else part.entropy.cost
        if (limited or isinstance(weight, float)) and least(weight) > 0:
            y[index] = mean(weight) * (_log_total(model, y) - math.log(mass)) / value
    return y if np.isfinite(y).all() else np.zeros(model.m)


def _sum_prices(model: Model, part: EntropicPart) -> Array:
    """One step of generalised iterative scaling on the rows that fix a sum of weights.

    It is exact for the budgets of periods, accounts or legs, which share no weight. Without it
    every weight may start on its floor, where the dual has no curvature.
    """
    y, x, rows, own = np.zeros(model.m), np.zeros(model.n), model.rows, part.columns
    sums, weight = model.equality & (model.high > 0), part.entropy.cost
    if not (np.count_nonzero(sums) and least(weight) > 0 and is_scalar(part.entropy.centre, 0.0)):
        return y
    x[own] = part.alive
    sums &= rows.times(x) >= (1 - 1e-9) * rows.magnitudes(x)
    x[own] *= np.exp(-model.cost[own] / weight - 1.0)
    sums &= (totals := rows.times(x)) > 0
    x[own] *= rows.transposed_times(np.where(sums, 1.0 / model.high, 0.0))[own] / weight
    y[sums] = (np.log(totals / model.high) * totals / (model.high * rows.times(x)))[sums]
    return y if np.isfinite(y).all() else np.zeros(model.m)


def _ball_prices(model: Model, part: EntropicPart, mass: float) -> Array:
    """Multipliers that tilt the weights to the edge of their KL ball.

    With no multiplier the weights have no curvature, and the dual has no gradient. This one is
    exact to second order, where the divergence is half the variance of the tilt.
    """
    y, x, own, balls = np.zeros(model.m), np.zeros(model.n), part.columns, part.entropy.rows
    y[balls] = 1.0
    excluded = np.where(part.alive, 0.0, -np.inf)
    weight, cost = part.entropy.weight(y), model.cost[own]
    prior = mass * softmax(model.score(y, 0.0)[own] / weight + excluded)
    x[own] = part.entropy.centre + prior
    radius, moves = (model.high - model.activity(x))[balls].sum(), prior / weight
    return y * np.sqrt(moves @ (cost - moves @ cost / moves.sum()) ** 2 / (2 * radius))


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


def _log_total(model: Model, y: Array) -> float:
    """The logarithm of the sum of the weights at `y`, were the entropy their only term."""
    totals = []
    for _, piece in model.pieces:
        if part := piece.entropic:
            cost = -piece.score(y) if np.count_nonzero(y) else piece.cost
            terms = part.living(cost[part.columns] * (-1 / part.entropy.weight(y)))
            terms -= (top := float(terms.max()))
            totals.append(top + math.log(np.exp(terms, out=terms).sum()))
    return float(np.logaddexp.reduce(totals)) - 1
