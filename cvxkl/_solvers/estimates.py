"""Cheap stand-ins for Newton's matrix, for models with very many names.

Only the direction of a step rests on them. Gradients and the check are always exact.
"""

import numpy as np

from cvxkl._model.arrays import Array
from cvxkl._model.model import Anchors, Model
from cvxkl._solvers import systems
from cvxkl._solvers.gram import gram
from cvxkl._solvers.linearisation import Linearisation

_FEWEST_NAMES = 8_000
_NAMES_PER_ROW = 100
_DRAWS = 8_000


def worth_estimating(model: Model) -> bool:
    part = model.parts[0]
    enough = part.size >= max(_FEWEST_NAMES, _NAMES_PER_ROW * model.m, 0.9 * model.n)
    leading = isinstance(part.columns, slice) and part.columns.start == 0
    return enough and leading and systems.form(model) is systems.DenseSystem


def sampled(model: Model, x: Array, y: Array, anchors: Anchors) -> systems.System:
    """Draw names evenly along their cumulative weight, and keep all other coordinates."""
    assert model.entropic is not None and anchors[0] is None
    size = model.entropic.size
    weights = model.entropic.entropy.distance(x[:size])
    draws = min(max(_DRAWS, 200 * model.m), size // 6)
    running = np.cumsum(weights)
    stride = running[-1] / draws
    drawn = np.minimum(running.searchsorted((np.arange(draws) + 0.5) * stride), size - 1)
    drawn = drawn[np.append(True, drawn[1:] != drawn[:-1])]
    columns = np.append(drawn, np.arange(size, model.n))
    lin = Linearisation(model.restricted(columns), x[columns], y, anchors)
    stands_for = np.append(np.fmax(stride / weights[drawn], 1.0), np.ones(model.n - size))
    lin.compliance = lin.compliance * stands_for
    return systems.build(lin)


def single_precision(lin: Linearisation) -> systems.System:
    """Every name, at half the cost and with six digits."""
    matrix = gram(lin, np.float32)
    if not np.isfinite(matrix).all():
        return systems.build(lin)
    system = systems.DenseSystem(matrix)
    system.floor = 1e-6
    return system
