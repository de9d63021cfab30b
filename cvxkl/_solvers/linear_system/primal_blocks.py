"""Coordinates under tall dense blocks, kept as unknowns so that those blocks' rows can go.

Each period of a plan may have more scenarios than names. Its rows would be a large dense border,
since trades tie the periods together. Eliminating the rows instead leaves `H + A' inv(K) A` on the
weights, which has a dense block for each period and meets only its neighbours. If the rows form a
long chain, as the dates of a drawdown do, `inv(K)` is dense and there is one block. So there is if
dense rows share a slack.
"""

from itertools import pairwise

import numpy as np

from cvxkl._model.arrays import Array, count
from cvxkl._model.rows import Block, Rows
from cvxkl._solvers.linear_system.block_cholesky import BlockCholesky, BlockPattern
from cvxkl._solvers.linear_system.costs import pairing_seconds, primal_seconds, whole_seconds
from cvxkl._solvers.linear_system.entries import Triplets, ranges
from cvxkl._solvers.linear_system.partition import Partitions

# A block is tall if it has a row for every so many columns.
_TALL = 8
# A row with more entries than this on the kept columns counts as dense.
_LONGEST = 24
# The core's blocks are inverted outright up to this size.
_WIDEST_BLOCK = 24


def tall_blocks(dense: list[Block]) -> list[Block]:
    return [one for one in dense if len(one.rows) >= max(count(one.columns) / _TALL, 4)]


class PrimalBlocks:
    """`rows` are the rows on the kept `columns`, and `partition` is that of the `rest`.

    The analysis is given up, at an infinite cost, once a step is sure to take `most_seconds`.
    """

    def __init__(self, rows: Rows, tall: list[Block], most_seconds: float) -> None:
        kept = np.zeros(rows.shape[1], bool)
        for block in tall:
            kept[block.columns] = True
        self.columns, rank = np.flatnonzero(kept), np.append(0, kept.cumsum())
        inside = [block for block in rows.blocks if block.dense and kept[block.columns].all()]
        entries = Triplets.of(rows, [block for block in rows.blocks if block not in inside])
        self.rest, own = (entries.where(side[entries.column]) for side in (~kept, kept))
        own = Triplets((rows.shape[0], len(self.columns)), own.row, rank[own.column], own.value)
        blocks = [
            Block(
                one.rows, slice(rank[one.columns.start], rank[one.columns.stop]), one.matrix, True
            )
            for one in inside
        ]
        sparse = Block(np.arange(own.shape[0]), slice(0, own.shape[1]), own.matrix())
        self.rows = Rows(own.shape, rows.nonlinear, *blocks, sparse)

        first, last, dense = _spans(own, blocks)
        self._cuts = _cuts([(first[one.rows], last[one.rows]) for one in tall], own.shape[1])
        # A dense row joins the block of columns that covers it, or else stays in the border.
        home = self._cuts.searchsorted(first, "right") - 1
        covered = dense & (self._cuts.searchsorted(last) - 1 == home)
        covered[rows.nonlinear], dense[rows.nonlinear] = False, True
        search = Partitions(self.rest, [], dense & ~covered, rows.nonlinear)
        self.partition = search.cheapest(project=False)
        as_whole = in_tiles = np.inf
        if len(self.partition.core):
            as_whole = whole_seconds(
                len(self.partition.core), self.partition.bandwidth, len(self.columns)
            )
            home[~covered] = -1
            if self.partition.widest_block <= _WIDEST_BLOCK:
                in_tiles = self._arrange(home, first < last, min(as_whole, most_seconds))
        self.whole = in_tiles == np.inf
        if self.whole and as_whole < most_seconds:
            self._arrange_whole()
        self.partition.seconds += as_whole if self.whole else in_tiles

    def _arrange_whole(self) -> None:
        core, width = self.partition.core, len(self.columns)
        rows, none = np.sort(core), np.arange(0)
        dense = self.rows.take(rows).to_dense()[rows.searchsorted(core)]
        self.core_rows = Rows.of(np.asfortranarray(dense), none)
        self._pattern = BlockPattern(np.array([0, width]), none, none)
        self.partition.bytes += 24.0 * width * (self.rows.shape[0] + width)

    def _arrange(self, home: Array, touching: Array, most_seconds: float) -> float:
        """Lay out the matrix, and return the seconds that it adds to a step.

        A dense row joins a tile if no other row of its block is `touching` the kept columns.
        """
        partition, (m, width) = self.partition, self.rows.shape
        core, starts, border = partition.core, partition.block_starts, m - len(partition.core)
        sizes, position = np.bincount(starts)[starts], np.full(m, -1)
        position[core] = np.arange(len(core))
        tiled = np.zeros(m, bool)
        tiled[core[np.bincount(starts, touching[core])[starts] == 1]] = True
        tiled &= home >= 0
        listed = np.flatnonzero((position >= 0) & ~tiled)
        row, column, value = self.rows.take(listed).triplets()
        row = position[listed[row]]
        if (pairing := pairing_seconds(np.bincount(starts[row]))) > most_seconds:
            return np.inf
        self._tiles = []
        for index, span in enumerate(slice(*ends) for ends in pairwise(self._cuts.tolist())):
            own = np.flatnonzero(tiled & (home == index))
            self._tiles.append(Block(position[own], span, self.rows.take(own).to_dense(span)))
        order = row.argsort(kind="stable")
        by_row = Triplets((width, len(core)), column[order], row[order], value[order])
        sparse = Block(np.arange(len(core)), slice(0, width), by_row.matrix().T)
        self.core_rows = Rows((len(core), width), np.arange(0), *self._tiles, sparse)

        # Two rows meet in the core's inverse if they are in one block.
        first, second = np.arange(len(core)).repeat(sizes), ranges(starts, sizes)
        counts, below, above, values = by_row.meetings(first, second)
        sources = (first + len(core) * (second - starts[first])).repeat(counts)
        self._pairs = [each[below >= above] for each in (sources, values, below, above)]
        self._pattern = BlockPattern(self._cuts, *self._pairs[2:])
        partition.bytes += 16.0 * self._pattern.size + 24.0 * width * border
        return pairing + primal_seconds(self._tiles, self._pattern.size, border)

    def factor(self, inverse: Array, roots: Array) -> BlockCholesky:
        """Of `I + A' inv(K) A`, with the columns of `A` times the `roots` of their `D`.

        The `inverse` of `K` has each row's entries within its own block.
        """
        sources, values, below, above = self._pairs
        entries = values * inverse.ravel("F")[sources] * roots[below] * roots[above]
        blocks = self._pattern.blocks(entries)
        for index, tile in enumerate(self._tiles):
            own = inverse[tile.rows, tile.rows - self.partition.block_starts[tile.rows]]
            used = np.flatnonzero(own)
            scaled = tile.matrix[used] * np.sqrt(own[used, None])
            scaled *= roots[tile.columns]
            blocks[index, index] += scaled.T @ scaled
            blocks[index, index].flat[:: scaled.shape[1] + 1] += 1.0
        return BlockCholesky(self._pattern, blocks)

    def factor_whole(self, reduced: Array) -> BlockCholesky:
        """The same from `inv(L) @ A`, where `L` is the Cholesky factor of `K`."""
        matrix = reduced.T @ reduced
        matrix.flat[:: len(matrix) + 1] += 1.0
        return BlockCholesky(self._pattern, {(0, 0): matrix})


def _spans(entries: Triplets, blocks: list[Block]) -> tuple[Array, Array, Array]:
    """Where each row starts and stops, and whether it is dense."""
    (m, n), dense = entries.shape, entries.row_lengths() > _LONGEST
    first, last = np.full(m, n), np.zeros(m, int)
    np.minimum.at(first, entries.row, entries.column)
    np.maximum.at(last, entries.row, entries.column + 1)
    for block in blocks:
        first[block.rows] = np.minimum(first[block.rows], block.columns.start)
        last[block.rows] = np.maximum(last[block.rows], block.columns.stop)
        dense[block.rows] = True
    return first, last, dense


def _cuts(spans: list[tuple[Array, Array]], width: int) -> Array:
    """Where to part the columns so that the typical row of each tall block stays whole."""
    typical = [[int(np.sort(end)[len(end) // 2]) for end in ends] for ends in spans]
    starts = {start for start, _ in typical if not any(a < start < b for a, b in typical)}
    return np.array(sorted({0, width, *starts}))
