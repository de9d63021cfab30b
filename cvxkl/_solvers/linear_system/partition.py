"""Choose which sparse rows form a banded core, and which rows and columns go to a dense border.

Short rows, such as a name's trades between periods, meet few others. Once the long rows and the
long columns are set aside, a reverse Cuthill-McKee order gathers the rest into a narrow band.
Unlike a general sparse factorisation, a band has a cost that is known before it is formed.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse.csgraph import reverse_cuthill_mckee

from cvxkl._clock import FLOP, keep_time
from cvxkl._model.arrays import Array, count
from cvxkl._model.rows import Block
from cvxkl._solvers.linear_system.entries import Triplets

# Measured seconds on one core: for an entry in a pass over a dense array, for an entry of a sparse
# product, and for a row of LAPACK's banded loops.
_PASS, _SPARSE, _BAND_ROW = 3e-9, 3e-9, 8e-9
# The seconds of Python in a projection, and for each pair of its dense blocks.
_PROJECTION, _BLOCK_PAIR = 5e-4, 2e-5
# And in a primal system, with its share of the analysis, and for each of its blocks.
_PRIMAL, _PRIMAL_BLOCK = 6e-4, 8e-5
# And in the sparse products on the columns beyond the dense blocks.
_TAIL = 6e-4
# And for a tile of the panel.
_TILE = 5e-5
# Tiles are a copy of the blocks, so they must halve the time, and have at most this many entries.
_MOST_TILED = 2e7
# The lengths up to which rows are tried in the core, the likeliest first.
_ROW_LENGTHS = (4, 8, 40, 250, np.inf)
# A column is long if it is in more of the core's rows than this, or than its longest row is long.
_COLUMN_LENGTH = 16
# Short rows come in families of at least this many. A stray one, such as a country of three names,
# would join those names' blocks of the core.
_FAMILY = 6
# Beside its border, a smaller core saves less than its extra passes over that border cost.
_LEAST_CORE = 0.2
# The search may cost about as much as a few steps.
_STEPS_FOR_SEARCH, _SEARCH_OVERHEAD = 2, 3e-4


@dataclass
class Partition:
    # The rows of the core, in the band's order.
    core: Array
    long_columns: Array
    bandwidth: int
    # For each row of the core, the first row of its diagonal block.
    block_starts: Array
    # Which rows of the border are multiplied as a dense panel, and which through a projection.
    # The others are multiplied as sparse rows.
    in_panel: Array
    projected: Array
    # The panel is multiplied as a dense matrix on this many leading columns.
    panel_width: int
    # Whether it is cut at the ends of the dense blocks into tiles, each with only its own rows.
    tiled: bool
    # The estimated time and memory to form and factor the system once.
    seconds: float
    bytes: float

    @property
    def flops(self) -> float:
        return self.seconds / FLOP

    @cached_property
    def widest_block(self) -> int:
        return _widest(self.block_starts)


class Partitions:
    """The rows are the sum of sparse `entries` and dense `blocks`."""

    def __init__(
        self, entries: Triplets, blocks: list[Block], dense: Array, nonlinear: Array
    ) -> None:
        self._all, self._blocks, self._dense, self._nonlinear = entries, blocks, dense, nonlinear
        self._entries = entries.where(~dense[entries.row])

    def cheapest(self, project: bool = True) -> Partition:
        entries, dense = self._entries, self._dense
        if dense.all():
            # There is no choice, and on very many weights the passes of a search would show.
            m, none = len(dense), np.arange(0)
            seconds, width, tiled = self._panel(m)
            seconds += _border_seconds(0, m)
            return Partition(none, none, 0, none, dense, ~dense, width, tiled, seconds, 24.0 * m**2)
        lengths, nothing = entries.row_lengths(), np.zeros(entries.shape[1], bool)
        best = self._costed(np.zeros(len(dense), bool), nothing, False)
        tried: set[tuple[int, int]] = set()
        search = _SEARCH_OVERHEAD + 20 * _SPARSE * len(entries.row)
        for longest, rows_first in (
            (each, first) for each in _ROW_LENGTHS for first in (True, False)
        ):
            if _STEPS_FOR_SEARCH * best.seconds < search * (1 + len(tried)):
                break
            most = _COLUMN_LENGTH if longest == np.inf else max(_COLUMN_LENGTH, longest)
            if rows_first:
                core = _in_families((lengths <= longest) & ~dense)
                long = np.bincount(entries.column, core[entries.row], len(nothing)) > most
            else:
                long = entries.column_lengths() > most
                core = _in_families(
                    (entries.row_lengths(~long[entries.column]) <= longest) & ~dense
                )
            # A row on long columns alone has no pivot of its own. Only many repay that risk.
            bare = core & (entries.row_lengths(~long[entries.column]) == 0)
            if np.count_nonzero(bare) <= 2 * np.count_nonzero(long):
                core &= ~bare
            size, border = int(core.sum()), int((~core).sum() + long.sum())
            promising = size > _LEAST_CORE * border and _border_seconds(0, border) < best.seconds
            if promising and (size, border) not in tried:
                tried.add((size, border))
                best = min(best, self._costed(core, long, project), key=lambda one: one.seconds)
        return best

    def _panel(self, height: int) -> tuple[float, int, bool]:
        """The seconds for the panel's products, its width, and whether it is tiled.

        A covariance's root has a slack in each row, and those would double the width. The rows of
        an account or a sector are zero on all the others.
        """
        n = self._all.shape[1]
        if (whole := _panel_seconds(height, n)) < _TAIL:
            return whole, n, False
        ends, depths = self._tiles
        lead, rest = int(ends[-1]), height - len(self._in_blocks)
        entries = np.count_nonzero(self._all.column >= lead) + len(self._nonlinear) * (n - lead)
        tail = (_TAIL + 2 * _SPARSE * (entries + height**2)) * (lead < n)
        depths = np.minimum(depths + rest, height)
        tiles = np.sum(_TILE + _panel_seconds(depths, np.diff(ends)) + 2 * _PASS * depths**2)
        split = tail + _panel_seconds(height, lead)
        if tail + 2 * tiles < min(whole, split) and depths @ np.diff(ends) <= _MOST_TILED:
            return tail + float(tiles), lead, True
        return (split, lead, False) if split < whole else (whole, n, False)

    @cached_property
    def _tiles(self) -> tuple[Array, Array]:
        """Where the dense blocks begin and end, and how many of their rows lie between."""
        ends = ends_of(self._blocks) if self._blocks else np.array([0, self._all.shape[1]])
        changes = np.zeros(len(ends))
        for block in self._blocks:
            changes[ends.searchsorted([block.columns.start, block.columns.stop])] += len(
                block.rows
            ) * np.array([1, -1])
        return ends, changes.cumsum()[:-1]

    @cached_property
    def _in_blocks(self) -> Array:
        return np.unique(np.concatenate([np.arange(0), *(block.rows for block in self._blocks)]))

    def _costed(self, in_core: Array, long: Array, project: bool) -> Partition:
        keep_time()
        entries, dense, n = self._entries, self._dense, len(long)
        short = entries.where(~long[entries.column]) if long.any() else entries
        own = short.where(in_core[short.row])
        core, bandwidth, starts = _band(own, np.flatnonzero(in_core))
        size, border = len(core), len(dense) - len(core) + int(np.count_nonzero(long))
        # As a sparse row, each entry meets the others in its column. In the panel, all count.
        meetings = 2 + 0.5 * short.column_lengths() + 0.1 * np.count_nonzero(dense)
        as_sparse = _SPARSE * short.row_lengths(meetings[short.column])
        in_panel = dense | (~in_core & (as_sparse > n * (2 * _PASS + border * FLOP)))
        sparse = float(as_sparse.sum(where=~in_panel))
        seconds, width, tiled = self._panel(int(np.count_nonzero(in_panel)))
        seconds += sparse + _border_seconds(size, border)
        widest = max(_widest(starts), 1)
        band = size * (
            3 * bandwidth**2 * FLOP
            + bool(bandwidth) * (min(border, widest) + 8) * (_BAND_ROW + 10 * bandwidth * FLOP)
        )
        stored = 3 * (size + border) * border + 2 * size * bandwidth + 3 * sparse / _SPARSE
        none = np.zeros(len(dense), bool)
        direct = Partition(
            core,
            np.flatnonzero(long),
            bandwidth,
            starts,
            in_panel,
            none,
            width,
            tiled,
            seconds + band,
            8 * stored,
        )
        if not project or seconds < 2 * _PROJECTION:
            return direct
        projected = self._projected(direct, own, in_core, long)
        projected.seconds += band * widest / max(min(border, widest), 1) + float(
            as_sparse.sum(where=in_core)
        )
        return min(direct, projected, key=lambda one: one.seconds)

    def _projected(
        self, direct: Partition, own: Triplets, in_core: Array, long: Array
    ) -> Partition:
        """The same core, with the border's linear rows projected. `own` are the core's entries."""
        m, n = own.shape
        projected = ~in_core
        projected[self._nonlinear] = False
        listed = self._all.where(projected[self._all.row] & ~long[self._all.column])
        depth = np.zeros(n)
        for block in self._blocks:
            depth[block.columns] += np.count_nonzero(projected[block.rows])
        # One row on columns of its own, such as a sum of slacks, is not worth their place in `M`.
        lone = (depth + listed.column_lengths() == 1) & (own.column_lengths() > 0)
        projected[listed.row[lone[listed.column]]] = False
        listed = listed.where(projected[listed.row])
        for block in self._blocks:
            projected[block.rows] &= not lone[block.columns].any()
        blocks = [
            (np.count_nonzero(projected[block.rows]), count(block.columns))
            for block in self._blocks
        ]
        touched = (depth * ~lone + listed.column_lengths()) > 0

        size, position = len(direct.core), np.empty(m, np.intp)
        position[direct.core] = direct.block_starts
        owner = np.arange(size, size + n)
        owner[own.column] = position[own.row]
        members = np.bincount(owner, touched)
        pairs = sum(
            float(np.sum(np.bincount(owner, each.column_lengths() * touched) ** 2))
            for each in (own, listed)
        )
        pairs += 3 * float(members @ members)
        width, height = int(np.count_nonzero(touched)), sum(rows for rows, _ in blocks)
        entries = sum(rows * columns for rows, columns in blocks)
        thin = m - size - int(np.count_nonzero(projected))
        border, others = m - size + len(direct.long_columns), thin + len(direct.long_columns)
        seconds = _PROJECTION + _BLOCK_PAIR * len(blocks) ** 2 + _SPARSE * pairs
        seconds += direct_seconds(size, others, thin, n) + _border_seconds(0, border)
        seconds += (others + height) * (
            width * _PASS + entries * FLOP + 0.2 * _SPARSE * len(listed.row)
        )
        seconds += 0.2 * _SPARSE * entries * float(members @ members) / max(width, 1)
        stored = 3 * (size * others + border**2 + pairs) + 2 * size * direct.bandwidth + entries
        return replace(
            direct,
            in_panel=~in_core & ~projected,
            projected=projected,
            panel_width=n,
            tiled=False,
            seconds=seconds,
            bytes=8 * stored,
        )


def ends_of(blocks: list[Block]) -> Array:
    """Zero, and the columns at which the blocks begin or end."""
    return np.unique([0, *(end for b in blocks for end in (b.columns.start, b.columns.stop))])


def _widest(block_starts: Array) -> int:
    return int((np.arange(1, len(block_starts) + 1) - block_starts).max(initial=0))


def _in_families(short: Array) -> Array:
    run = (~short).cumsum()
    return short & (np.bincount(run, short)[run] >= _FAMILY)


def primal_seconds(tiles: list[Block], entries: int, border: int) -> float:
    """To form and factor a matrix on the columns of these dense blocks, with so many entries."""
    widest = max(count(tile.columns) for tile in tiles)
    forming = sum(tile.matrix.size * (_PASS + count(tile.columns) * FLOP) for tile in tiles)
    each = _PASS + (widest + border) * FLOP
    return _PRIMAL + _PRIMAL_BLOCK * len(tiles) + forming + entries * each


def whole_seconds(partition: Partition, width: int) -> float:
    """The same for one block of this width, whose columns each take a solve with the band."""
    size = len(partition.core)
    solves = size * width * (_BAND_ROW + 10 * partition.bandwidth * FLOP)
    return _PRIMAL + solves + _border_seconds(size, width)


def pairing_seconds(lengths: Array) -> float:
    """For each pair of sparse entries in groups of these lengths, with a share of the analysis."""
    return 3 * _SPARSE * float(np.sum(lengths**2.0))


def _border_seconds(core: int, border: int) -> float:
    return (core + border) * border * (_PASS + border * FLOP)


def _panel_seconds(height: Any, width: Any) -> Any:
    return height * width * (2 * _PASS + height * FLOP)


def direct_seconds(core: int, border: int, panel: int, n: int) -> float:
    return _border_seconds(core, border) + _panel_seconds(panel, n)


def _band(entries: Triplets, rows: Array) -> tuple[Array, int, Array]:
    """An order for the `rows`, the bandwidth in that order, and where each one's block starts."""
    places, lengths = np.arange(len(rows)), entries.column_lengths()
    if lengths.max(initial=0) <= 1:
        return rows, 0, places
    position = np.empty(entries.shape[0], np.int32)
    position[rows] = places
    ones = np.ones(len(entries.row), np.float32)
    pattern = Triplets(
        (len(rows), len(lengths)), position[entries.row], entries.column, ones
    ).matrix()
    graph = pattern @ pattern.T
    order = reverse_cuthill_mckee(graph, symmetric_mode=True)
    position[order] = places
    first = places.copy()
    met = np.flatnonzero(np.diff(graph.indptr))
    first[position[met]] = np.minimum.reduceat(position[graph.indices], graph.indptr[met])
    opens = np.minimum.accumulate(first[::-1])[::-1] == places
    return rows[order], int((places - first).max()), np.maximum.accumulate(places * opens)
