"""Cheap stand-ins for Newton's matrix, for models with very many names.

Only the direction of a step rests on them. Gradients and the check are always exact.
"""

import numpy as np

from cvxkl._model.arrays import Array
from cvxkl._model.model import Model, ProximalTerms
from cvxkl._solvers.second_order import systems
from cvxkl._solvers.second_order.gram import gram
from cvxkl._solvers.second_order.linearisation import Linearisation

_FEWEST_NAMES = 8_000
_NAMES_PER_ROW = 100
_CANDIDATES, _DRAWS = 100_000, 8_000


def worth_estimating(model: Model) -> bool:
    part = model.parts[0]
    enough = part.size >= max(_FEWEST_NAMES, _NAMES_PER_ROW * model.m, 0.9 * model.n)
    leading = isinstance(part.columns, slice) and part.columns.start == 0
    return enough and leading and systems.form(model) is systems.DenseSystem


def sampled(model: Model, x: Array, y: Array, proximals: ProximalTerms) -> systems.System:
    """Draw names evenly along their cumulative weight, and keep all other coordinates."""
    assert model.entropic is not None and proximals[0] is None
    size = model.entropic.size
    step = max(size // _CANDIDATES, 1)
    candidates = np.arange(size // step)
    if step > 1:
        # One from each run, by steps of the golden ratio, which no period in the data can match.
        candidates = candidates * step + (candidates * (0.6180339887 * step)).astype(int) % step
    weights = model.entropic.entropy.distance(x[:size])[candidates]
    draws = max(min(_DRAWS, size // 40), min(80 * model.m, size // 6))
    running = np.cumsum(weights)
    stride = running[-1] / draws
    drawn = np.minimum(running.searchsorted((np.arange(draws) + 0.5) * stride), len(weights) - 1)
    drawn = drawn[np.append(True, drawn[1:] != drawn[:-1])]
    columns = np.append(candidates[drawn], np.arange(size, model.n))
    lin = Linearisation(model.restricted(columns), x[columns], y, proximals)
    stands_for = np.append(step * np.fmax(stride / weights[drawn], 1.0), np.ones(model.n - size))
    lin.inverse_curvature = lin.inverse_curvature * stands_for
    return systems.build(lin)


def single_precision(lin: Linearisation) -> systems.System:
    """Every name, at half the cost and with six digits."""
    matrix = gram(lin, np.float32)
    if not np.isfinite(matrix).all():
        return systems.build(lin)
    system = systems.DenseSystem(matrix)
    system.floor = 1e-6
    return system
