"""`J D J'` where a name's weights move together over the periods in which it does not trade."""

from itertools import pairwise

import numpy as np

from cvxkl._model.arrays import Array
from cvxkl._model.fused import FusedPart
from cvxkl._model.rows import Block, Rows
from cvxkl._solvers.linear_system.linearisation import Linearisation


def fused_gram(lin: Linearisation, part: FusedPart) -> Array:
    """Between two periods `D` is diagonal, and each period has rows of its own."""
    groups = lin.groups
    assert groups is not None
    m, tiles = lin.rows.shape[0], lin.rows.cached(_tiles, lin.rows, part.periods, part.names)
    panels = [tile.matrix for tile in tiles]
    if lin.gradients is not None:
        panels = [panel.copy() for panel in panels]
        for tile, panel in zip(tiles, panels):
            panel[len(panel) - len(lin.gradients) :] += lin.gradients[:, tile.columns]
    half = np.zeros((m, m))
    for t, (tile, panel) in enumerate(zip(tiles, panels)):
        scaled = panel * lin.inverse_curvature[tile.columns]
        half[tile.rows[:, None], tile.rows] += 0.5 * (scaled @ panel.T)
        for later, other in zip(tiles[t + 1 : part.periods], panels[t + 1 :]):
            scaled *= 1.0 * (groups[later.columns] == groups[tile.columns])
            half[tile.rows[:, None], later.rows] += scaled @ other.T
    return half + half.T


def _tiles(rows: Rows, periods: int, names: int) -> list[Block]:
    """The rows of each period, and of the other coordinates. Each ends in the nonlinear ones."""
    ends, tiles = [*range(0, periods * names + 1, names), rows.shape[1]], []
    for columns in (slice(*pair) for pair in pairwise(ends) if pair[0] < pair[1]):
        matrix = rows.to_dense(columns)
        linear = np.setdiff1d(np.flatnonzero(matrix.any(axis=1)), rows.nonlinear, True)
        own = np.append(linear, rows.nonlinear)
        tiles.append(Block(own, columns, matrix[own]))
    return tiles
