"""The Cholesky factorisation of a matrix of dense blocks, most of which are zero."""

from itertools import pairwise

import numpy as np

from cvxkl._model.arrays import Array
from cvxkl._model.cholesky import cholesky, lower_inverse

Blocks = dict[tuple[int, int], Array]


class BlockPattern:
    """The blocks of the lower triangle that hold the given entries, or that fill in."""

    def __init__(self, cuts: Array, rows: Array, columns: Array) -> None:
        self.runs, sizes = [slice(*ends) for ends in pairwise(cuts.tolist())], np.diff(cuts)
        i, j = (cuts.searchsorted(each, "right") - 1 for each in (rows, columns))
        present = np.eye(len(sizes), dtype=bool)
        present[i, j] = True
        # A name's trades leave the block between two periods diagonal.
        self.diagonal = sizes[:, None] == sizes
        crossing = rows - cuts[i] != columns - cuts[j]
        self.diagonal[i[crossing], j[crossing]] = False
        # For each column of blocks, those below the diagonal.
        self.below: list[list[int]] = []
        for column in range(len(sizes)):
            own = column + 1 + np.flatnonzero(present[column + 1 :, column])
            present[own[:, None], own] |= own[:, None] > own
            self.diagonal[own[:, None], own] = False
            self.below.append(own.tolist())
        lengths = present * np.outer(sizes, sizes)
        starts = lengths.cumsum().reshape(lengths.shape) - lengths
        self.size = int(lengths.sum())
        self._places = starts[i, j] + (rows - cuts[i]) * sizes[j] + columns - cuts[j]
        self._layout = {
            (a, b): (slice(starts[a, b], starts[a, b] + lengths[a, b]), sizes[a])
            for a, b in np.argwhere(present).tolist()
        }

    def blocks(self, entries: Array) -> Blocks:
        flat = np.zeros(self.size)
        np.add.at(flat, self._places, entries)
        return {key: flat[own].reshape(height, -1) for key, (own, height) in self._layout.items()}


class BlockCholesky:
    """The factor `L`, with its diagonal blocks inverted. It is NaN if there is no such factor."""

    def __init__(self, pattern: BlockPattern, blocks: Blocks) -> None:
        self._pattern, self._blocks = pattern, blocks
        for j, below in enumerate(pattern.below):
            lower = cholesky(blocks[j, j])
            blocks[j, j][:] = np.nan if lower is None else lower_inverse(lower)
            for place, i in enumerate(below):
                if pattern.diagonal[i, j]:
                    blocks[i, j] = (blocks[j, j] * blocks[i, j].diagonal()).T
                else:
                    blocks[i, j] = blocks[i, j] @ blocks[j, j].T
                for k in below[: place + 1]:
                    blocks[i, k] -= blocks[i, j] @ blocks[k, j].T

    def solve(self, rhs: Array) -> Array:
        """`inv(L) @ rhs`, for a vector or for columns."""
        runs, blocks, x = self._pattern.runs, self._blocks, rhs.copy()
        for j, below in enumerate(self._pattern.below):
            x[runs[j]] = own = blocks[j, j] @ x[runs[j]]
            for i in below:
                x[runs[i]] -= blocks[i, j] @ own
        return x

    def solve_transposed(self, rhs: Array) -> Array:
        runs, blocks, x = self._pattern.runs, self._blocks, rhs.copy()
        for j, below in reversed(list(enumerate(self._pattern.below))):
            for i in below:
                x[runs[j]] -= x[runs[i]] @ blocks[i, j]
            x[runs[j]] = x[runs[j]] @ blocks[j, j]
        return x
