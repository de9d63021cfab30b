"""The rows arranged in layers. Rows that share no coordinate can be projected on at once."""

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from cvxkl._model.arrays import Array
from cvxkl._model.rows import Rows

_COLOURS = 62


class Layer:
    """Coordinate `i` has coefficient `values[i]` in row `rows[codes[i]]`, and none in the others.

    A coordinate in no row has the code `len(rows)`. A layer of one row has no codes.
    """

    def __init__(self, rows: Array, values: Array, codes: Array | None = None) -> None:
        self.rows, self.values, self.codes = rows, values, codes

    def spread(self, each: Array) -> Array:
        """For each coordinate, its row's entry of `each` times its coefficient."""
        if self.codes is None:
            return each[0] * self.values
        return np.append(each, 0.0)[self.codes] * self.values

    def sums(self, first: Array, second: Array) -> Array:
        """The sum of `first * second` over the coordinates of each row."""
        if self.codes is None:
            return np.array([first @ second])
        return np.bincount(self.codes, first * second, len(self.rows) + 1)[:-1]

    @cached_property
    def extremes(self) -> tuple[Array, Array]:
        """The least and the greatest coefficient of each row, zeros aside."""
        least, most = np.full(len(self.rows), np.inf), np.full(len(self.rows), -np.inf)
        held = self.values != 0
        values = self.values[held]
        if self.codes is None or values.min(initial=np.inf) == values.max(initial=-np.inf):
            least[:], most[:] = values.min(initial=np.inf), values.max(initial=-np.inf)
        else:
            np.minimum.at(least, self.codes[held], values)
            np.maximum.at(most, self.codes[held], values)
        empty = least > most
        return np.where(empty, 1.0, least), np.where(empty, 1.0, most)


def layers(rows: Rows) -> list[Layer]:
    """Every row in exactly one layer. Nonlinear rows and long ones are alone in theirs."""
    return rows.cached(_arrange, rows)


def _arrange(rows: Rows) -> list[Layer]:
    m, n = rows.shape
    dense = [block for block in rows.blocks if block.dense]
    alone = np.zeros(m, bool)
    alone[rows.nonlinear] = True
    for block in dense:
        alone[block.rows] |= np.count_nonzero(block.matrix, axis=1) > 0.9 * n
    found = [Layer(np.array([i]), np.array(rows.row(i))) for i in np.flatnonzero(alone).tolist()]
    names = np.flatnonzero(~alone)
    matrix = rows.sparse_sum(
        [block for block in rows.blocks if not alone[block.rows].all()]
    ).tocsr()[names]
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    for members in _disjoint_sets(matrix):
        part = matrix[members]
        values, codes = np.zeros(n), np.full(n, len(members))
        values[part.indices] = part.data
        codes[part.indices] = np.repeat(np.arange(len(members)), np.diff(part.indptr))
        found.append(Layer(names[members], values, codes if len(members) > 1 else None))
    return found


def _disjoint_sets(matrix: sp.csr_array) -> list[Array]:
    """Colour the rows greedily. Each coordinate keeps the colours of its rows as bits."""
    sets: list[Array] = []
    waiting = np.arange(matrix.shape[0])
    while len(waiting):
        taken, colours = np.zeros(matrix.shape[1], np.int64), np.empty(len(waiting), int)
        for place, row in enumerate(waiting):
            columns = matrix.indices[matrix.indptr[row] : matrix.indptr[row + 1]]
            seen = taken[columns]
            used = int(np.bitwise_or.reduce(seen))
            colours[place] = colour = (~used & (used + 1)).bit_length() - 1
            if colour < _COLOURS:
                taken[columns] = seen | (1 << colour)
        sets += [waiting[colours == colour] for colour in np.unique(colours[colours < _COLOURS])]
        waiting = waiting[colours == _COLOURS]
    return sets
