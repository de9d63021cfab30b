"""The Schur complement on many long rows, without their dense product with the core.

Eliminating the core leaves `M = D - D A' inv(K) A D` between the coordinates, where `A` is the
core's rows and `K` its matrix. If the core falls into small blocks, such as one for each name, so
does `M`. The long rows `J` then get `J M J'`, in which each period's rows touch only its columns.
"""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from cvxkl._model.arrays import Array, as_slice
from cvxkl._model.rows import Block, Rows, take_columns, with_data
from cvxkl._solvers.linear_system.entries import Triplets, ranges, starts_of


class Projection:
    """Works on the `columns` that the long rows touch, and numbers those rows from zero."""

    def __init__(
        self, columns: Array, blocks: list[Block], sparse: Triplets, core: Triplets, starts: Array
    ) -> None:
        self.columns, height, width = columns, sparse.shape[0], len(columns)
        self._blocks, self._sparse = blocks, sparse.matrix()
        listed = (
            [Block(np.arange(height), slice(0, width), self._sparse)] if len(sparse.row) else []
        )
        self.rows, self.core = Rows((height, width), np.arange(0), *blocks, *listed), core.matrix()
        self.at, self._core_transposed = as_slice(columns), self.core.T
        squared = (replace(block, matrix=block.matrix * block.matrix) for block in self.rows.blocks)
        self.squares = Rows(self.rows.shape, self.rows.nonlinear, *squared)

        # Two columns meet in `M` if they are in one block. A column outside the core is alone.
        owner = np.arange(len(starts), len(starts) + width)
        owner[core.column] = starts[core.row]
        members, sizes = np.argsort(owner, kind="stable"), np.bincount(owner)
        self._second = np.arange(width).repeat(sizes[owner])
        self._first = members[ranges(starts_of(sizes)[owner], sizes[owner])]
        self._diagonal = np.flatnonzero(self._first == self._second)
        pattern = np.zeros(len(self._first)), self._first, starts_of(sizes[owner])
        self._pattern = sp.csc_array(pattern, (width, width))

        counts, row, other, values = core.meetings(self._first, self._second)
        places = row + len(starts) * (other - starts[other])
        widest = int((np.arange(len(starts)) - starts).max()) + 1
        self._from_core = sp.csr_array(
            (values, places, starts_of(counts)), (len(counts), len(starts) * widest)
        )

        self._lower = np.flatnonzero(self._first >= self._second)
        first, second = self._first[self._lower], self._second[self._lower]
        counts, row, other, values = sparse.meetings(first, second)
        values *= np.where(first == second, 0.5, 1.0).repeat(counts)
        self._to_rows = sp.csc_array(
            (values, row * height + other, starts_of(counts)), (height**2, len(counts))
        )

    def through_core(self, weights: Array, on_core: Array) -> Array:
        """`D A' v`, for a vector or for columns."""
        moved = self._core_transposed @ on_core
        return weights * moved if moved.ndim == 1 else weights[:, None] * moved

    def times(self, columns: Array) -> Array:
        """`J @ columns`."""
        product = self._sparse @ columns
        for block in self._blocks:
            product[block.rows] += block.matrix @ columns[block.columns]
        return product

    def complement(self, weights: Array, inverse: Array) -> Array:
        """`J M J'`. The `inverse` of `K` has each row's entries within its own block."""
        data = self._from_core @ inverse.ravel("F")
        data *= -weights[self._first]
        data *= weights[self._second]
        data[self._diagonal] += weights
        height = self.rows.shape[0]
        half = (self._to_rows @ data[self._lower]).reshape(height, height)
        matrix = with_data(self._pattern, data)
        for index, block in enumerate(self._blocks):
            moved = take_columns(matrix, block.columns) @ block.matrix.T
            own = self._sparse @ moved
            own[block.rows] += 0.5 * (block.matrix @ moved[block.columns])
            for later in self._blocks[index + 1 :]:
                own[later.rows] += later.matrix @ moved[later.columns]
            half[:, block.rows] += own
        return half + half.T
