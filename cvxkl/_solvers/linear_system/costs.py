"""About how many seconds each part of a linear system takes to form and factor, on one core."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from cvxkl._clock import FLOP
from cvxkl._model.arrays import Array, count
from cvxkl._model.rows import Block
from cvxkl._solvers.linear_system.entries import Triplets

# For an entry in a pass over a dense array, for an entry of a sparse product, and for a row of
# LAPACK's banded loops.
PASS, SPARSE, BAND_ROW = 3e-9, 3e-9, 8e-9
# The seconds of Python in a primal system, with its share of the analysis, and for each block.
_PRIMAL, _PRIMAL_BLOCK = 6e-4, 8e-5
# And in the sparse products on the columns beyond the dense blocks, and for a tile of the panel.
_TAIL, _TILE = 6e-4, 5e-5
# Tiles are a copy of the blocks, so they must halve the time, and have at most this many entries.
_MOST_TILED = 2e7


class PanelLayout(NamedTuple):
    # The panel is multiplied as a dense matrix on this many leading columns.
    width: int
    # Whether it is cut at the ends of the dense blocks into tiles, each with only its own rows.
    tiled: bool = False


class PanelCosts:
    """For the rows of the border that are multiplied as a dense panel."""

    def __init__(self, entries: Triplets, blocks: list[Block], nonlinear: int) -> None:
        self._entries, self._blocks, self._nonlinear = entries, blocks, nonlinear

    def cheapest(self, height: int) -> tuple[PanelLayout, float]:
        """A covariance's root has a slack in each row, and those would double the width.

        The rows of an account or a sector are zero on all the others.
        """
        n = self._entries.shape[1]
        if (whole := _panel_seconds(height, n)) < _TAIL:
            return PanelLayout(n), whole
        lead = max((block.columns.stop for block in self._blocks), default=n)
        entries = np.count_nonzero(self._entries.column >= lead) + self._nonlinear * (n - lead)
        tail = (_TAIL + 2 * SPARSE * (entries + height**2)) * (lead < n)
        split = tail + _panel_seconds(height, lead)
        if len(self._blocks) > 1 and tail + 2 * (tiles := self._tiled(height)) < min(whole, split):
            return PanelLayout(lead, tiled=True), tail + tiles
        return (PanelLayout(lead), split) if split < whole else (PanelLayout(n), whole)

    def _tiled(self, height: int) -> float:
        widths, depths, in_blocks = self._tiles
        depths = np.minimum(depths + height - in_blocks, height)
        if depths @ widths > _MOST_TILED:
            return np.inf
        return float(np.sum(_TILE + _panel_seconds(depths, widths) + 2 * PASS * depths**2))

    @cached_property
    def _tiles(self) -> tuple[Array, Array, int]:
        """The width of each tile, the blocks' rows in it, and how many rows they have in all."""
        ends = ends_of(self._blocks)
        depths = np.zeros(len(ends) - 1)
        for block in self._blocks:
            first, last = ends.searchsorted([block.columns.start, block.columns.stop])
            depths[first:last] += len(block.rows)
        rows = np.unique(np.concatenate([block.rows for block in self._blocks]))
        return np.diff(ends), depths, len(rows)


def ends_of(blocks: list[Block]) -> Array:
    """Zero, and the columns at which the blocks begin or end."""
    return np.unique([0, *(end for b in blocks for end in (b.columns.start, b.columns.stop))])


def _panel_seconds(height: Any, width: Any) -> Any:
    return height * width * (2 * PASS + height * FLOP)


def border_seconds(core: int, border: int) -> float:
    return (core + border) * border * (PASS + border * FLOP)


def direct_seconds(core: int, border: int, panel: int, n: int) -> float:
    return border_seconds(core, border) + _panel_seconds(panel, n)


def primal_seconds(tiles: list[Block], entries: int, border: int) -> float:
    """To form and factor a matrix on the columns of these dense blocks, with so many entries."""
    widest = max(count(tile.columns) for tile in tiles)
    forming = sum(tile.matrix.size * (PASS + count(tile.columns) * FLOP) for tile in tiles)
    each = PASS + (widest + border) * FLOP
    return _PRIMAL + _PRIMAL_BLOCK * len(tiles) + forming + entries * each


def whole_seconds(core: int, bandwidth: int, width: int) -> float:
    """The same for one block of this width, whose columns each take a solve with the band."""
    solves = core * width * (BAND_ROW + 10 * bandwidth * FLOP)
    return _PRIMAL + solves + border_seconds(core, width)


def pairing_seconds(lengths: Array) -> float:
    """For each pair of sparse entries in groups of these lengths, with a share of the analysis."""
    return 3 * SPARSE * float(np.sum(lengths**2.0))
