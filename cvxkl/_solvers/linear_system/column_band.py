"""Coordinates under tall dense blocks, kept as unknowns so that those blocks' rows can go.

Each period of a plan may have more scenarios than names. Its rows would be a large dense border,
since trades tie the periods together. Eliminating the rows instead leaves `H + A' inv(K) A` on the
weights, which has a dense block for each period and meets only its neighbours: a wide band.
"""

import numpy as np
from scipy.linalg import blas

from cvxkl._model.arrays import Array, count
from cvxkl._model.rows import Block, Rows
from cvxkl._solvers.linear_system.entries import Triplets, ranges
from cvxkl._solvers.linear_system.partition import Partitions, band_seconds

# A block is tall if it has a row for every so many columns.
_TALL = 8
# A row with more entries than this on the band's columns counts as dense.
_LONGEST = 24
# The core's blocks are inverted outright, so they must be small.
_WIDEST_BLOCK = 24
# The seconds for a pair of sparse entries in a step, with its share of the analysis.
_PAIR = 1e-8


def tall_blocks(dense: list[Block]) -> list[Block]:
    return [one for one in dense if len(one.rows) >= max(count(one.columns) / _TALL, 4)]


class ColumnBand:
    """`rows` are the rows on the band's `columns`, and `partition` is that of the `rest`.

    The analysis is given up, at an infinite cost, once a step is sure to take `most_seconds`.
    """

    def __init__(self, rows: Rows, tall: list[Block], most_seconds: float) -> None:
        (m, n), banded = rows.shape, np.zeros(rows.shape[1], bool)
        for block in tall:
            banded[block.columns] = True
        self.columns, rank = np.flatnonzero(banded), np.append(0, banded.cumsum())
        inside = [block for block in rows.blocks if block.dense and banded[block.columns].all()]
        entries = Triplets.of(rows, [block for block in rows.blocks if block not in inside])
        self.rest, own = (entries.where(side[entries.column]) for side in (~banded, banded))
        own = Triplets((m, rank[-1]), own.row, rank[own.column], own.value)
        moved = {
            block: Block(
                block.rows,
                slice(*rank[[block.columns.start, block.columns.stop]]),
                block.matrix,
                True,
            )
            for block in inside
        }
        sparse = Block(np.arange(m), slice(0, rank[-1]), own.matrix())
        self.rows = Rows(own.shape, rows.nonlinear, *moved.values(), sparse)

        first, last, dense = np.full(m, n), np.zeros(m, int), own.row_lengths() > _LONGEST
        np.minimum.at(first, own.row, own.column)
        np.maximum.at(last, own.row, own.column + 1)
        for block in moved.values():
            first[block.rows] = np.minimum(first[block.rows], block.columns.start)
            last[block.rows] = np.maximum(last[block.rows], block.columns.stop)
            dense[block.rows] = True
        # A dense row joins the tile of a tall block that covers it, or else stays in the border.
        covered: list[tuple[slice, Array]] = []
        for block in tall:
            span = slice(*(int(np.median(end[block.rows])) for end in (first, last)))
            covered.append((span, dense & (first >= span.start) & (last <= span.stop)))
            dense &= ~covered[-1][1]
        dense[rows.nonlinear] = True
        self.partition = Partitions(self.rest, [], dense, rows.nonlinear).cheapest(project=False)
        small = 0 < self.partition.widest_block <= _WIDEST_BLOCK
        self.partition.seconds += self._arrange(covered, most_seconds) if small else np.inf

    def _arrange(self, covered: list[tuple[slice, Array]], most_seconds: float) -> float:
        """Lay out the band, and return the seconds that it adds to a step."""
        partition, (m, width) = self.partition, self.rows.shape
        core, starts, border = partition.core, partition.block_starts, m - len(partition.core)
        sizes, position = np.bincount(starts)[starts], np.full(m, -1)
        position[core] = np.arange(len(core))
        alone, listed = np.zeros(m, bool), position >= 0
        alone[core[sizes == 1]] = True
        self._tiles = []
        for span, members in covered:
            if len(own := np.flatnonzero(members & alone)):
                self._tiles.append(Block(position[own], span, self.rows.take(own).to_dense(span)))
                listed[own] = False
        row, column, value = self.rows.take(np.flatnonzero(listed)).triplets()
        row = position[listed][row]
        if (pairing := _PAIR * np.sum(np.bincount(starts[row]) ** 2.0)) > most_seconds:
            return np.inf
        order = row.argsort(kind="stable")
        by_row = Triplets((width, len(core)), column[order], row[order], value[order])
        sparse = Block(np.arange(len(core)), slice(0, width), by_row.matrix().T)
        self.core_rows = Rows((len(core), width), np.arange(0), *self._tiles, sparse)

        # Two rows meet in the core's inverse if they are in one block.
        first, second = np.arange(len(core)).repeat(sizes), ranges(starts, sizes)
        counts, below, above, values = by_row.meetings(first, second)
        sources = (first + len(core) * (second - starts[first])).repeat(counts)
        spans, lower = [count(tile.columns) for tile in self._tiles], below >= above
        self._bandwidth = max([int((below - above).max(initial=1)), *spans])
        self._from_core = sources[lower], values[lower], (above * self._bandwidth + below)[lower]
        partition.bytes += 24.0 * width * (self._bandwidth + border)
        return pairing + band_seconds(self._tiles, width, self._bandwidth, border)

    def matrix(self, inverse: Array) -> Array:
        """`A' inv(K) A` as LAPACK's band. `inverse` has each row's entries within its own block."""
        depth, width, (sources, values, places) = (
            self._bandwidth,
            len(self.columns),
            self._from_core,
        )
        flat = np.zeros(width * (depth + 1))
        np.add.at(flat, places, values * inverse.ravel("F")[sources])
        for tile in self._tiles:
            if len(used := np.flatnonzero(inverse[tile.rows, 0])):
                scaled = tile.matrix[used] * np.sqrt(inverse[tile.rows[used], :1])
                # A band is a matrix whose columns each start one entry earlier than they should.
                size, start = count(tile.columns), tile.columns.start * (depth + 1)
                block = flat[start : start + size * depth].reshape(size, depth)[:, :size]
                block += blas.dsyrk(1.0, scaled.T, lower=True).T
        return flat.reshape(width, depth + 1).T
