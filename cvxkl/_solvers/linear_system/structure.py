"""What is worked out once for a model's rows, and used to form `J D J'` at every step."""

from functools import cached_property
from itertools import combinations
from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxkl._model.arrays import Array, Index, as_indices, as_slice, count
from cvxkl._model.rows import Block, Rows, take_columns
from cvxkl._solvers.linear_system.partition import Entries, partition

# Up to this many rows, sparse ones beside dense factors are cheaper as dense rows too.
_FEW_ROWS = 44
# Up to this many, no dense block is worth taking apart.
_SMALL_SYSTEM = 80
# A panel of up to this many entries is kept. A larger one is read from the blocks, run by run.
KEPT_PANEL = 1 << 22


def structure_of(rows: Rows) -> "Structure":
    return rows.cached(Structure, rows)


class Structure:
    """The rows in the order of the system: the core, the border's sparse rows, then its panel."""

    def __init__(self, rows: Rows) -> None:
        m, n = self.shape = rows.shape
        self.nonlinear = rows.nonlinear
        self._blocks = [block for block in rows.blocks if _stays_dense(block, m)]
        dense = np.zeros(m, bool)
        for held in (rows.nonlinear, *(block.rows for block in self._blocks)):
            dense[held] = True
        factors = sum(len(block.rows) for block in self._blocks if not block.repeats)
        dense |= factors > 3 and m <= min(4 * factors, _FEW_ROWS)
        entries = _entries(rows, [block for block in rows.blocks if block not in self._blocks])
        self.partition = chosen = partition(entries.where(~dense[entries.row]), dense)
        self.core, self.long_columns = chosen.core, chosen.long_columns
        sparse_border = ~chosen.in_panel
        sparse_border[self.core] = False
        self.panel_rows = np.flatnonzero(chosen.in_panel)
        self.border = np.append(np.flatnonzero(sparse_border), self.panel_rows)
        self.order = np.append(self.core, self.border)
        self.position = np.empty(m, np.intp)
        self.position[self.order] = np.arange(m)
        # How many rows are not in the panel.
        self.sparse_height = m - len(self.panel_rows)
        self.in_panel = self.position - self.sparse_height
        spills = chosen.in_panel[entries.row]
        self._spill, self._sparse = entries.where(spills), entries.where(~spills)
        self.keeps_panel = len(self.panel_rows) * n <= KEPT_PANEL

    def panel(self, columns: slice, dtype: Any = float) -> Array:
        """The panel on a run of columns, as a new array."""
        # A product with sparse rows reads the panel column by column.
        shape, order = (len(self.panel_rows), count(columns)), "F" if self.sparse_height else "C"
        panel = (np.empty if self._covered else np.zeros)(shape, dtype, order)  # type: ignore[call-overload]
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
        taken: list[Any] = [(places, block.columns) for block, places in self._placed_blocks]
        if len(taken) > 20 or not all(isinstance(rows, slice) for rows, _ in taken):
            return False
        return not any(
            all(a.start < b.stop and b.start < a.stop for a, b in zip(one, other))
            for one, other in combinations(taken, 2)
        )

    def compacted(self, rows: Rows) -> Rows:
        """The same rows as one dense and one sparse block, whose products take fewer calls."""
        if rows.whole or not self.keeps_panel:
            return rows
        (m, n), blocks = self.shape, []
        if len(self.panel_rows):
            blocks.append(Block(self.panel_rows, slice(0, n), self.kept_panel, owned=True))
        if len(self._sparse.row):
            blocks.append(Block(np.arange(m), slice(0, n), self._sparse.matrix()))
        compact = Rows(self.shape, self.nonlinear, *blocks)
        compact.remember(Structure, self)
        return compact

    @cached_property
    def _is_long(self) -> Array:
        long = np.zeros(self.shape[1], bool)
        long[self.long_columns] = True
        return long

    @cached_property
    def short(self) -> Entries:
        """The sparse rows without the long columns, numbered in the system's order."""
        kept = self._sparse
        if len(self.long_columns):
            kept = kept.where(~self._is_long[kept.column])
        shape = self.sparse_height, self.shape[1]
        return Entries(shape, self.position[kept.row], kept.column, kept.value)

    @cached_property
    def short_matrix(self) -> sp.csc_array:
        return self.short.matrix()

    @cached_property
    def long_entries(self) -> Array:
        """The long columns of all rows, in the system's order."""
        dense = np.zeros((self.shape[0], len(self.long_columns)))
        for entries in (self._sparse, self._spill):
            own = entries.where(self._is_long[entries.column])
            dense[self.position[own.row], self.long_columns.searchsorted(own.column)] = own.value
        for block in self._blocks:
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
        # Each entry is paired with itself and with those before it in its column.
        opening = (lengths.cumsum() - lengths)[short.column]
        partners = np.arange(len(short.row)) - opening + 1
        other = np.arange(partners.sum()) + np.repeat(
            opening - partners.cumsum() + partners, partners
        )
        rows = np.repeat(short.row, partners), short.row[other]
        early, late = np.minimum(*rows), np.maximum(*rows)
        places = np.where(
            late < size, early * (depth - 1) + late, early * width + late + size * (depth - 1)
        )
        values = np.repeat(short.value, partners) * short.value[other]
        starts = np.append(0, (lengths * (lengths + 1) // 2).cumsum())
        shape = size * depth + self.shape[0] * width, self.shape[1]
        return sp.csc_array((values, places, starts), shape)

    @cached_property
    def block_inverse(self) -> tuple[Array, sp.csr_array]:
        """Each core row's place within its diagonal block, and the pattern of those triangles."""
        starts = self.partition.block_starts
        within = np.arange(len(starts)) - starts
        ends = (within + 1).cumsum()
        columns = np.arange(ends[-1]) + np.repeat(starts - ends + within + 1, within + 1)
        sources = np.repeat(np.arange(len(starts)) - len(starts) * starts, within + 1)
        sources += len(starts) * columns
        return within, sp.csr_array((sources, columns, np.append(0, ends)), (len(starts),) * 2)


def _stays_dense(block: Block, m: int) -> bool:
    """A block is taken apart if it is mostly zeros, or a few long columns as in CVaR."""
    if not block.dense or block.repeats or m <= _SMALL_SYSTEM:
        return block.dense
    height, width = block.matrix.shape
    if height == m and m <= 200:
        return True
    sample = block.matrix[:, :: width // 64 + 1]
    return height <= width and np.count_nonzero(sample) > 0.25 * sample.size


def _entries(rows: Rows, blocks: list[Block]) -> Entries:
    if not blocks:
        return Entries(rows.shape, np.arange(0), np.arange(0), np.zeros(0))
    matrix = rows.sparse_sum(blocks)
    columns = np.repeat(np.arange(rows.shape[1]), np.diff(matrix.indptr))
    return Entries(rows.shape, matrix.indices.astype(np.intp), columns, matrix.data)
