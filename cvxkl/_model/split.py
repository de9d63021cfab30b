"""The rows divided into heavy ones, handled as dense panels, and light sparse ones."""

from functools import cached_property
from itertools import combinations
from typing import Any

import numpy as np

from cvxkl._model.arrays import Array, Index, as_slice, count
from cvxkl._model.rows import Block, Rows, take_columns

_FEW_ROWS = 44


def split_of(rows: Rows) -> "Split":
    if "split" not in rows.memo:
        rows.memo["split"] = Split(rows)
    return rows.memo["split"]


class Split:
    def __init__(self, rows: Rows) -> None:
        m, n = rows.shape
        self._width = n
        self._dense = [block for block in rows.blocks if _is_panel(block, n)]
        sparse = [block for block in rows.blocks if not _is_panel(block, n)]
        heavy = np.zeros(m, bool)
        heavy[rows.nonlinear] = True
        for block in self._dense:
            heavy[block.rows] = True
        factors = sum(len(block.rows) for block in self._dense if not block.repeats)
        if factors > 3 and m <= min(4 * factors, _FEW_ROWS):
            # A few sparse rows, such as sectors beside factors, ride along in the dense panels.
            heavy[:] = True
        alone = len(sparse) == 1 and not sparse[0].dense and count(sparse[0].columns) == n
        if alone and m <= 500 and not heavy[sparse[0].rows].any():
            self.light_rows, self.light, self._spill = sparse[0].rows, sparse[0].matrix, None
            heavy = ~np.isin(np.arange(m), self.light_rows)
        elif sparse:
            entries = rows.sparse_sum(sparse)
            if m > 500:
                # A few long rows among many short ones would fill in the sparse factor.
                long = np.bincount(entries.indices, minlength=m) > 10 * np.sqrt(n)
                heavy |= long & (long.sum() <= 64)
            self.light_rows = np.flatnonzero(~heavy)
            self.light = entries[self.light_rows] if heavy.any() else entries
            spill = entries[np.flatnonzero(heavy)] if heavy.any() else None
            self._spill = spill if spill is not None and spill.nnz else None
            if self._spill is not None:
                self._spill.sum_duplicates()
        else:
            heavy[:] = True
            self.light_rows, self.light, self._spill = np.arange(0), None, None
        self.heavy_rows = np.flatnonzero(heavy)
        self.position = np.cumsum(heavy) - 1

    def panel(self, columns: slice, dtype: Any = float) -> Array:
        """The heavy rows on a run of columns, as a new array."""
        panel = (np.empty if self._covered else np.zeros)(
            (len(self.heavy_rows), count(columns)), dtype
        )
        for block, places in self._dense_places:
            where, own = block.locate(columns)
            if self._disjoint:
                panel[places, where] = take_columns(block.matrix, own)
            else:
                panel[places, where] += take_columns(block.matrix, own)
        if (spill := self._spill) is not None:
            starts = spill.indptr[columns.start : columns.stop + 1]
            if (stored := slice(starts[0], starts[-1])).start < stored.stop:
                within = np.repeat(np.arange(count(columns)), np.diff(starts))
                panel[spill.indices[stored], within] += spill.data[stored]
        return panel

    @cached_property
    def _dense_places(self) -> list[tuple[Block, Index]]:
        return [(block, as_slice(self.position[block.rows])) for block in self._dense]

    @cached_property
    def _covered(self) -> bool:
        """Whether the dense blocks set every entry of a panel."""
        return (
            self._disjoint
            and sum(block.matrix.size for block in self._dense)
            == len(self.heavy_rows) * self._width
        )

    @cached_property
    def _disjoint(self) -> bool:
        """Whether each dense block has a rectangle of the panel to itself."""
        taken = [(places, block.columns) for block, places in self._dense_places]
        if not all(isinstance(rows, slice) for rows, _ in taken):
            return False
        return len(taken) <= 20 and not any(
            all(a.start < b.stop and b.start < a.stop for a, b in zip(one, other))  # type: ignore[union-attr]
            for one, other in combinations(taken, 2)
        )


def _is_panel(block: Block, n: int) -> bool:
    """Dense, unless it is a few long columns beside many slacks, as in a loss over scenarios."""
    height, width = block.matrix.shape
    return block.dense and not (height > max(2 * width, 200) and n >= height // 2)
