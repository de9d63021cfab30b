"""An estimate of Newton's matrix from a sample of the names, for models with very many.

Only the direction of a step rests on it. Gradients and the check always use every name.
"""

import numpy as np

from cvxkl._model.arrays import Array
from cvxkl._model.model import Anchors, Model
from cvxkl._solvers import systems
from cvxkl._solvers.linearisation import Linearisation

_FEWEST_NAMES = 40_000
_NAMES_PER_ROW = 100
_CACHE_LINE = 8


def worth_sampling(model: Model) -> bool:
    part = model.parts[0]
    enough = part.size >= max(_FEWEST_NAMES, _NAMES_PER_ROW * model.m, 0.9 * model.n)
    leading = isinstance(part.columns, slice) and part.columns.start == 0
    return enough and leading and systems.form(model) is systems.DenseSystem


def sampled_system(model: Model, x: Array, y: Array, anchors: Anchors) -> systems.System:
    """Draw runs of names evenly along their cumulative weight; keep all other coordinates."""
    assert model.entropic is not None and anchors[0] is None
    size = model.entropic.size
    # Neighbours in memory come almost free once the rows no longer fit in cache.
    run = min(max(size // 100_000, 1), _CACHE_LINE)
    whole = size - size % run
    weights = model.entropic.entropy.distance(x[:size])[:whole]
    if run > 1:
        weights = weights.reshape(-1, run) @ np.ones(run)
    draws = min(len(weights) // 6, max(15_000, 200 * model.m))
    running = np.cumsum(weights)
    stride = running[-1] / draws
    drawn = np.minimum(running.searchsorted((np.arange(draws) + 0.5) * stride), len(weights) - 1)
    drawn = drawn[np.append(True, drawn[1:] != drawn[:-1])]
    columns = np.append(run * drawn[:, None] + np.arange(run), np.arange(whole, model.n))
    lin = Linearisation(model.restricted(columns), x[columns], y, anchors)
    stands_for = np.ones(len(columns))
    stands_for[: run * len(drawn)] = np.repeat(np.fmax(stride / weights[drawn], 1.0), run)
    lin.compliance = lin.compliance * stands_for
    return systems.build(lin)
