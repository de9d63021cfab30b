"""Choose which sparse rows form a banded core, and which rows and columns go to a dense border.

Short rows, such as a name's trades between periods, meet few others. Once the long rows and the
long columns are set aside, a reverse Cuthill-McKee order gathers the rest into a narrow band.
Unlike a general sparse factorisation, a band has a cost that is known before it is formed.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.sparse.csgraph import reverse_cuthill_mckee

from cvxkl._clock import FLOP, keep_time
from cvxkl._model.arrays import Array, count
from cvxkl._model.rows import Block
from cvxkl._solvers.linear_system.costs import (
    BAND_ROW,
    PASS,
    SPARSE,
    PanelCosts,
    PanelLayout,
    border_seconds,
    direct_seconds,
)
from cvxkl._solvers.linear_system.entries import Triplets

# The seconds of Python in a projection, and for each pair of its dense blocks.
_PROJECTION, _BLOCK_PAIR = 5e-4, 2e-5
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
    panel: PanelLayout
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
        self._panels = PanelCosts(entries, blocks, len(nonlinear))

    def cheapest(self, project: bool = True) -> Partition:
        entries, dense = self._entries, self._dense
        if dense.all():
            # There is no choice, and on very many weights the passes of a search would show.
            m, none = len(dense), np.arange(0)
            panel, seconds = self._panels.cheapest(m)
            seconds += border_seconds(0, m)
            return Partition(none, none, 0, none, dense, ~dense, panel, seconds, 24.0 * m * m)
        lengths, nothing = entries.row_lengths(), np.zeros(entries.shape[1], bool)
        best = self._costed(np.zeros(len(dense), bool), nothing, False)
        tried: set[tuple[int, int]] = set()
        search = _SEARCH_OVERHEAD + 20 * SPARSE * len(entries.row)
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
            promising = size > _LEAST_CORE * border and border_seconds(0, border) < best.seconds
            if promising and (size, border) not in tried:
                tried.add((size, border))
                best = min(best, self._costed(core, long, project), key=lambda one: one.seconds)
        return best

    def _costed(self, in_core: Array, long: Array, project: bool) -> Partition:
        keep_time()
        entries, dense, n = self._entries, self._dense, len(long)
        short = entries.where(~long[entries.column]) if long.any() else entries
        own = short.where(in_core[short.row])
        core, bandwidth, starts = _band(own, np.flatnonzero(in_core))
        size, border = len(core), len(dense) - len(core) + int(np.count_nonzero(long))
        # As a sparse row, each entry meets the others in its column. In the panel, all count.
        meetings = 2 + 0.5 * short.column_lengths() + 0.1 * np.count_nonzero(dense)
        as_sparse = SPARSE * short.row_lengths(meetings[short.column])
        in_panel = dense | (~in_core & (as_sparse > n * (2 * PASS + border * FLOP)))
        sparse = float(as_sparse.sum(where=~in_panel))
        panel, seconds = self._panels.cheapest(int(np.count_nonzero(in_panel)))
        seconds += sparse + border_seconds(size, border)
        widest = max(_widest(starts), 1)
        band = size * (
            3 * bandwidth**2 * FLOP
            + bool(bandwidth) * (min(border, widest) + 8) * (BAND_ROW + 10 * bandwidth * FLOP)
        )
        stored = 3 * (size + border) * border + 2 * size * bandwidth + 3 * sparse / SPARSE
        none = np.zeros(len(dense), bool)
        direct = Partition(
            core,
            np.flatnonzero(long),
            bandwidth,
            starts,
            in_panel,
            none,
            panel,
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
        seconds = _PROJECTION + _BLOCK_PAIR * len(blocks) ** 2 + SPARSE * pairs
        seconds += direct_seconds(size, others, thin, n) + border_seconds(0, border)
        seconds += (others + height) * (
            width * PASS + entries * FLOP + 0.2 * SPARSE * len(listed.row)
        )
        seconds += 0.2 * SPARSE * entries * float(members @ members) / max(width, 1)
        stored = 3 * (size * others + border**2 + pairs) + 2 * size * direct.bandwidth + entries
        return replace(
            direct,
            in_panel=~in_core & ~projected,
            projected=projected,
            panel=PanelLayout(n),
            seconds=seconds,
            bytes=8 * stored,
        )


def _widest(block_starts: Array) -> int:
    return int((np.arange(1, len(block_starts) + 1) - block_starts).max(initial=0))


def _in_families(short: Array) -> Array:
    run = (~short).cumsum()
    return short & (np.bincount(run, short)[run] >= _FAMILY)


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
