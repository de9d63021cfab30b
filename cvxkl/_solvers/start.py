"""First multipliers for a cold solve."""

import math

import numpy as np

from cvxkl._model.arrays import Array, as_indices, mean, most
from cvxkl._model.model import Model
from cvxkl._model.parts import EntropicPart, ProximalTerm

# exp() of minus this is exactly zero.
_UNDERFLOW = 800.0


def cold_start(model: Model, proximal: ProximalTerm | None = None, *, empty: bool = True) -> Array:
    """Multipliers that meet the budget and empty the excluded groups."""
    y, part = np.zeros(model.m), model.entropic
    if part is None:
        return y
    extra = most(proximal.weight) if proximal else 0.0
    entropy_weight = most(part.entropy.cost) + extra
    if model.budget and isinstance(part.entropy.cost, float):
        index, value = model.budget
        mass = model.high[index] / value - mean(part.entropy.centre) * part.size
        if mass > 0:
            level = (
                entropy_weight * (_log_total(model, entropy_weight) - math.log(mass) - 1) + extra
            )
            y[index] = (level + (extra * most(proximal.point) if proximal else 0.0)) / value
    score = None
    for index, row in _emptying_rows(model) if empty else ():
        score = model.score(y) if score is None else score
        # No finite multiplier gives zero in exact arithmetic, but this one does in floating point.
        smallest = row[np.argmin(np.where(row != 0, np.abs(row), np.inf))]
        y[index] = (_UNDERFLOW * entropy_weight + max(float(score.max()), 0.0)) / smallest
        score = score - y[index] * row
    if empty and np.count_nonzero(model.high[model.nonlinear] == 0):
        _freeze(model, part, y, model.score(y))
    return y


def _log_total(model: Model, entropy_weight: float) -> float:
    """The logarithm of the sum of `exp(-cost / heat)` over the names."""
    totals = []
    for _, piece in model.pieces:
        if part := piece.entropic:
            terms = part.living(piece.cost[part.columns]) * (-1 / entropy_weight)
            terms -= (top := float(terms.max()))
            totals.append(top + math.log(np.exp(terms, out=terms).sum()))
    return float(np.logaddexp.reduce(totals))


def _freeze(model: Model, part: EntropicPart, y: Array, score: Array) -> None:
    """Price each turnover budget of zero so high that its names stay exactly where they are."""
    for term in part.kinks:
        for index, row_weights in zip(term.rows, term.row_weights):
            if model.high[index] == 0 and row_weights.any() and not model.rows.row(index).any():
                held = np.maximum(np.broadcast_to(term.centre, part.size), part.lower)
                urge = np.abs(part.imbalance(held, score[part.columns], np.zeros(model.m)))
                y[index] = max(
                    y[index], 2 * np.max(urge / row_weights, where=row_weights > 0, initial=0.0)
                )


def _emptying_rows(model: Model) -> list[tuple[int, Array]]:
    """The rows that can only hold if every weight in them is zero."""
    part = model.entropic
    candidates = (model.high == 0) | (model.low == 0)
    if part is None or not np.count_nonzero(candidates) or np.any(part.entropy.centre):
        return []
    candidates[model.nonlinear] = False
    if "signs" not in model.rows.memo:
        model.rows.memo["signs"] = _signs(model)
    signs = model.rows.memo["signs"]
    candidates &= ((signs > 0) & (model.high == 0)) | ((signs < 0) & (model.low == 0))
    rows = ((int(index), model.rows.row(index)) for index in np.flatnonzero(candidates)[:1000])
    return [
        (index, row)
        for index, row in rows
        if (row * signs[index]).min() >= 0
        and np.count_nonzero(row[part.columns]) == np.count_nonzero(row)
    ]


def _signs(model: Model) -> Array:
    """For each row, the sign that its entries seem to share, or 0."""
    assert model.entropic is not None
    if model.n > 50_000 and all(block.dense for block in model.rows.blocks):
        probes = as_indices(model.entropic.columns)[:: max(model.entropic.size // 2000, 1)]
        sample = model.rows.to_dense(probes)
        total, size = sample.sum(axis=1), np.abs(sample).sum(axis=1)
        if size.all():
            return np.sign(total) * (np.abs(total) >= size * (1 - 1e-12))
    ones = np.ones(model.n)
    total, size = model.rows.times(ones), model.rows.magnitudes(ones)
    return np.sign(total) * (np.abs(total) >= size * (1 - 1e-12))
