"""What is worked out once for a model's rows, and used to form `J D J'` at every step."""

from collections.abc import Iterator
from functools import cached_property
from itertools import chain, pairwise
from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxkl._model.arrays import Array, Index, as_indices, as_slice, count
from cvxkl._model.rows import Block, Rows, chunks, dense_sum, take_columns
from cvxkl._solvers.linear_system.costs import ends_of, primal_seconds
from cvxkl._solvers.linear_system.entries import Triplets, ranges, starts_of
from cvxkl._solvers.linear_system.partition import Partition, Partitions
from cvxkl._solvers.linear_system.primal_blocks import PrimalBlocks, tall_blocks
from cvxkl._solvers.linear_system.projection import Projection

# Up to this many rows, sparse ones beside dense factors are cheaper as dense rows too.
_FEW_ROWS = 44
# Up to this many, no dense block is worth taking apart.
_SMALL_SYSTEM = 110
# A panel of up to this many entries is kept. A larger one is read from the blocks, run by run.
_KEPT_PANEL = 1 << 22
# A tall block with at most this many columns is taken apart: they are long columns.
_FEW_COLUMNS = 16
# A projection takes a tall block in runs of about this many rows.
_STAIR = 128


def structure_of(rows: Rows) -> "Structure":
    return rows.cached(_cheapest, rows)


def _cheapest(rows: Rows) -> "Structure":
    m, nonlinear = rows.shape[0], rows.nonlinear
    blocks = [block for block in rows.blocks if _stays_dense(block, m)]
    dense = np.zeros(m, bool)
    for held in (nonlinear, *(block.rows for block in blocks)):
        dense[held] = True
    factors = sum(len(block.rows) for block in blocks if not block.repeats)
    dense |= factors > 3 and m <= min(4 * factors, _FEW_ROWS)
    entries = Triplets.of(rows, [block for block in rows.blocks if block not in blocks])
    best = Partitions(entries, blocks, dense, nonlinear).cheapest()
    tall = tall_blocks(blocks) if m > _SMALL_SYSTEM else []
    least = sum(count(block.columns) ** 2 for block in tall)
    # The analysis of a primal system takes a few steps' time, so it must promise a clear gain.
    if tall and 1.5 * primal_seconds(tall, least, len(nonlinear)) < best.seconds:
        primal = PrimalBlocks(rows, tall, best.seconds)
        if primal.partition.seconds < best.seconds:
            return Structure(primal.rest, [], nonlinear, primal.partition, primal)
    return Structure(entries, blocks, nonlinear, best)


class Structure:
    """The rows in the system's order: the core, then the sparse, panel and projected border.

    They are the sum of sparse `entries`, dense `blocks`, and what the `primal` blocks hold.
    """

    def __init__(
        self,
        entries: Triplets,
        blocks: list[Block],
        nonlinear: Array,
        chosen: Partition,
        primal: PrimalBlocks | None = None,
    ) -> None:
        m, n = self.shape = entries.shape
        self.nonlinear, self._blocks, self.partition = nonlinear, blocks, chosen
        self.primal = primal
        self.core, self.long_columns = chosen.core, chosen.long_columns
        sparse_border = ~chosen.in_panel & ~chosen.projected
        sparse_border[self.core] = False
        self.panel_rows = np.flatnonzero(chosen.in_panel)
        self.projected_rows = np.flatnonzero(chosen.projected)
        self.border = np.append(np.flatnonzero(sparse_border), self.panel_rows)
        self.order = np.concatenate([self.core, self.border, self.projected_rows])
        self.position = np.empty(m, np.intp)
        self.position[self.order] = np.arange(m)
        # How many rows come before the panel, and before the projected rows.
        self.sparse_height = len(self.core) + int(sparse_border.sum())
        self.height = m - len(self.projected_rows)
        self.in_panel = self.position - self.sparse_height
        self.nonlinear_in_panel = as_slice(self.in_panel[nonlinear])
        self._entries, self._dense = entries, self._blocks
        self._blocks = (
            _merged(self._dense, chosen.in_panel) if len(self.projected_rows) else self._dense
        )
        place = self.in_panel[entries.row]
        self._spill = entries.where(chosen.in_panel[entries.row])
        self._sparse = entries.where(place < 0)
        self.keeps_panel = len(self.panel_rows) * n <= _KEPT_PANEL

    @cached_property
    def projection(self) -> Projection | None:
        if not len(self.projected_rows):
            return None
        merged = _merged(self._dense, self.partition.projected)
        blocks, touched = list(chain(*map(_stairs, merged))), np.zeros(self.shape[1], bool)
        sparse = self._entries.where(self.partition.projected[self._entries.row])
        touched[sparse.column] = True
        for block in blocks:
            touched[block.columns] = True
        rank, place = np.append(0, touched.cumsum()), self.position - self.height
        width, core = int(rank[-1]), self.short.where(touched[self.short.column])
        return Projection(
            np.flatnonzero(touched),
            [
                Block(
                    place[b.rows],
                    slice(rank[b.columns.start], rank[b.columns.stop]),
                    b.matrix,
                    True,
                )
                for b in blocks
            ],
            Triplets(
                (len(self.projected_rows), width),
                place[sparse.row],
                rank[sparse.column],
                sparse.value,
            ),
            Triplets((len(self.core), width), core.row, rank[core.column], core.value),
            self.partition.block_starts,
        )

    @cached_property
    def panel_on_projection(self) -> Array:
        assert self.projection is not None
        return self.kept_panel[:, self.projection.at]

    def panel(self, columns: slice, dtype: Any = float) -> Array:
        """The panel on a run of columns, as a new array."""
        panel = (np.empty if self._covered else np.zeros)(
            (len(self.panel_rows), count(columns)), dtype
        )
        for block, places in self._placed_blocks:
            where, own = block.locate(columns)
            if self._disjoint:
                panel[places, where] = take_columns(block.matrix, own)
            else:
                panel[places, where] += take_columns(block.matrix, own)
        if len((spill := self._spill).row):
            own = slice(*spill.column.searchsorted([columns.start, columns.stop]))
            panel[self.in_panel[spill.row[own]], spill.column[own] - columns.start] += spill.value[
                own
            ]
        return panel

    @cached_property
    def kept_panel(self) -> Array:
        shape = len(self.panel_rows), self.shape[1]
        whole = [block.matrix for block in self._blocks if block.matrix.shape == shape]
        if whole and len(self._blocks) == 1 and not (len(self._spill.row) or self.sparse_height):
            return whole[0]
        return self.panel(slice(0, shape[1]))

    @cached_property
    def panel_runs(self) -> list[slice]:
        """Each product with the sparse rows has its overhead, so beside those the runs are long."""
        everything, height = slice(0, self.partition.panel.width), len(self.panel_rows)
        if not self.sparse_height:
            return list(chunks(everything, height))
        return [everything] if self.keeps_panel else list(chunks(everything, height, _KEPT_PANEL))

    @cached_property
    def tiles(self) -> list[Block]:
        """Runs of the panel, each with the rows that it uses, which end in the nonlinear ones."""
        tiles, nonlinear = [], self.in_panel[self.nonlinear]
        for start, stop in pairwise(ends_of(self._blocks).tolist()):
            for run in chunks(slice(start, stop), len(self.panel_rows), _KEPT_PANEL):
                panel = self.panel(run)
                used = np.setdiff1d(np.flatnonzero(panel.any(axis=1)), nonlinear, True)
                used = np.append(used, nonlinear)
                tiles.append(Block(used, run, panel[used]))
        return tiles

    @cached_property
    def tail(self) -> sp.csc_array:
        """The panel on the columns beyond its width, where no dense block reaches."""
        width = self.partition.panel.width
        own = self._spill.where(self._spill.column >= width)
        shape = len(self.panel_rows), self.shape[1] - width
        return Triplets(shape, self.in_panel[own.row], own.column - width, own.value).matrix()

    @cached_property
    def _placed_blocks(self) -> list[tuple[Block, Index]]:
        return [(block, as_slice(self.in_panel[block.rows])) for block in self._blocks]

    @cached_property
    def _covered(self) -> bool:
        """Whether the dense blocks set every entry of the panel."""
        entries = sum(block.matrix.size for block in self._blocks)
        return self._disjoint and entries == len(self.panel_rows) * self.shape[1]

    @cached_property
    def _disjoint(self) -> bool:
        """Whether each dense block has a rectangle of the panel to itself."""
        reached = np.zeros(self.shape[0], int)
        for block in sorted(self._blocks, key=lambda block: block.columns.start):
            if reached[block.rows].max() > block.columns.start:
                return False
            reached[block.rows] = block.columns.stop
        return True

    @cached_property
    def border_on_primal(self) -> Array:
        """A row for each kept coordinate, and a column for each row of the border."""
        assert self.primal is not None
        rows = np.sort(self.border)
        return self.primal.rows.take(rows).to_dense()[rows.searchsorted(self.border)].T

    @cached_property
    def _is_long(self) -> Array:
        long = np.zeros(self.shape[1], bool)
        long[self.long_columns] = True
        return long

    @cached_property
    def short(self) -> Triplets:
        """The sparse rows without the long columns, numbered in the system's order."""
        kept = self._sparse
        if len(self.long_columns):
            kept = kept.where(~self._is_long[kept.column])
        shape = self.sparse_height, self.shape[1]
        return Triplets(shape, self.position[kept.row], kept.column, kept.value)

    @cached_property
    def short_matrix(self) -> sp.csc_array:
        return self.short.matrix()

    @cached_property
    def long_entries(self) -> Array:
        """The long columns of all rows, in the system's order."""
        dense = np.zeros((self.shape[0], len(self.long_columns)))
        own = self._entries.where(self._is_long[self._entries.column])
        dense[self.position[own.row], self.long_columns.searchsorted(own.column)] = own.value
        for block in self._dense:
            where, own_columns = block.locate(self.long_columns)
            dense[self.position[block.rows], where] += block.matrix[:, as_indices(own_columns)]
        return dense

    def products(self, width: int) -> sp.csc_array:
        """The map from `D` to the lower triangle of `J D J'` on the sparse rows.

        Its image is LAPACK's band of the core, followed by a matrix of this `width` whose first
        columns are the border's sparse rows.
        """
        if self._products is None or self._products[0] != width:
            self._products = width, self._pair_up(width)
        return self._products[1]

    _products: tuple[int, sp.csc_array] | None = None

    def _pair_up(self, width: int) -> sp.csc_array:
        short, size, depth = self.short, len(self.core), self.partition.bandwidth + 1
        lengths = short.column_lengths()
        shape = size * depth + self.height * width, self.shape[1]
        # Each entry is paired with itself and with those before it in its column.
        opening = starts_of(lengths)[short.column]
        partners = np.arange(len(short.row)) - opening + 1
        other = ranges(opening, partners)
        values = np.repeat(short.value, partners)
        values *= short.value[other]
        # Blocks of mid-sized rows have tens of millions of pairs, so copies are kept few and small.
        row = short.row.astype(np.int32 if shape[0] < 2**31 else np.int64)
        early, late = row[other], np.repeat(row, partners)
        del other
        early, late = np.minimum(early, late), np.maximum(early, late)
        places = np.where(late < size, early * (depth - 1), early * width + size * (depth - 1))
        places += late
        starts = starts_of(lengths * (lengths + 1) // 2)
        return sp.csc_array((values, places, starts), shape)

    @cached_property
    def block_inverse(self) -> tuple[sp.csr_array, sp.csc_array]:
        """The triangles of the core's blocks, and their transpose. They hold places in a band."""
        starts, size = self.partition.block_starts, len(self.core)
        lengths = np.arange(1, size + 1) - starts
        rows, columns = np.arange(size).repeat(lengths), ranges(starts, lengths)
        places = (rows - columns) * size + rows
        pattern = sp.csr_array((places, columns, starts_of(lengths)), (size, size))
        return pattern, pattern.T

    @cached_property
    def block_columns(self) -> Array:
        """For each row of the core, the places in a band of its entries within its block."""
        rows = np.arange(len(self.core))[:, None]
        left = rows - self.partition.block_starts[:, None] - np.arange(self.partition.widest_block)
        return np.where(left >= 0, left * len(rows) + rows, -1)


def _merged(blocks: list[Block], kept: Array) -> list[Block]:
    """The `kept` rows of dense blocks, with those on the same columns stacked into one."""
    groups: dict[tuple[int, int], list[Block]] = {}
    for block in (block for block in blocks if kept[block.rows].any()):
        own = block.on_rows(kept[block.rows])
        groups.setdefault((own.columns.start, own.columns.stop), []).append(own)
    return [dense_sum(group) for group in groups.values()]


def _stairs(block: Block) -> Iterator[Block]:
    """Runs of rows without their outer zeros. A triangular root then takes a third of the work."""
    ends = np.linspace(0, len(block.rows), max(len(block.rows) // _STAIR, 1) + 1, dtype=int)
    for own in map(slice, ends, ends[1:]):
        if len(used := np.flatnonzero(block.matrix[own].any(axis=0))):
            matrix = np.asfortranarray(block.matrix[own, used[0] : used[-1] + 1])
            start = block.columns.start + int(used[0])
            yield Block(block.rows[own], slice(start, start + matrix.shape[1]), matrix, owned=True)


def _stays_dense(block: Block, m: int) -> bool:
    """A block is taken apart if it is mostly zeros, or a few long columns."""
    if not block.dense or block.repeats or m <= _SMALL_SYSTEM:
        return block.dense
    height, width = block.matrix.shape
    sample = block.matrix[:, :: width // 64 + 1]
    return width >= min(height, _FEW_COLUMNS) and np.count_nonzero(sample) > 0.25 * sample.size
