"""Choose which sparse rows form a banded core, and which rows and columns go to a dense border.

Short rows, such as a name's trades between periods, meet few others. Once the long rows and the
long columns are set aside, a reverse Cuthill-McKee order gathers the rest into a narrow band.
Unlike a general sparse factorisation, a band has a cost that is known before it is formed.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import reverse_cuthill_mckee

from cvxkl._model.arrays import Array

# Measured seconds on one core: for a multiplication in a matrix product, for an entry in a pass
# over a dense array, for an entry of a sparse product, and for a row of LAPACK's banded loops.
_FLOP, _PASS, _SPARSE, _BAND_ROW = 5e-11, 2e-9, 3e-9, 8e-9
# The lengths up to which rows are tried in the core, the likeliest first.
_ROW_LENGTHS = (8, 3, 40, 250, np.inf)
# A column is long if it is in more of the core's rows than this, or than its longest row is long.
_COLUMN_LENGTH = 16
# A search may cost about as much as a few steps.
_STEPS_FOR_SEARCH, _SEARCH_OVERHEAD = 3, 3e-4


@dataclass
class Entries:
    """A sparse matrix as triplets, in the order of its columns."""

    shape: tuple[int, int]
    row: Array
    column: Array
    value: Array

    def where(self, kept: Array) -> "Entries":
        return Entries(self.shape, self.row[kept], self.column[kept], self.value[kept])

    def row_lengths(self, weights: Array | None = None) -> Array:
        return np.bincount(self.row, weights, self.shape[0])

    def column_lengths(self) -> Array:
        return np.bincount(self.column, minlength=self.shape[1])

    def matrix(self) -> sp.csc_array:
        starts = np.append(0, self.column_lengths().cumsum())
        return sp.csc_array((self.value, self.row, starts), self.shape)


@dataclass
class Partition:
    # The rows of the core, in the band's order.
    core: Array
    long_columns: Array
    # Which rows of the border are multiplied as a dense panel; the others are as sparse rows.
    in_panel: Array
    bandwidth: int
    # For each row of the core, the first row of its diagonal block.
    block_starts: Array
    # The estimated time and memory to form and factor the system once.
    seconds: float
    bytes: float


def partition(entries: Entries, dense: Array) -> Partition:
    """The cheapest of a few partitions. `entries` are those of the rows that are not `dense`."""
    lengths, nothing = entries.row_lengths(), np.zeros(entries.shape[1], bool)
    best, tried = _costed(entries, dense, np.zeros(len(dense), bool), nothing), set()
    for rows_first, longest in ((first, each) for each in _ROW_LENGTHS for first in (True, False)):
        search = _SEARCH_OVERHEAD + 20 * _SPARSE * len(entries.row)
        if _STEPS_FOR_SEARCH * best.seconds < search * (1 + len(tried)):
            break
        most = _COLUMN_LENGTH if longest == np.inf else max(_COLUMN_LENGTH, longest)
        if rows_first:
            core = (lengths <= longest) & ~dense
            long = np.bincount(entries.column, core[entries.row], len(nothing)) > most
        else:
            long = entries.column_lengths() > most
            core = (entries.row_lengths(~long[entries.column]) <= longest) & ~dense
        size, border = np.count_nonzero(core), np.count_nonzero(~core) + np.count_nonzero(long)
        if size and (size, border) not in tried and _border_seconds(size, border) < best.seconds:
            tried.add((size, border))
            best = min(best, _costed(entries, dense, core, long), key=lambda one: one.seconds)
    return best


def _border_seconds(core: int, border: int) -> float:
    return (core + border) * border * (_PASS + border * _FLOP)


def _costed(entries: Entries, dense: Array, in_core: Array, long: Array) -> Partition:
    n, short = entries.shape[1], entries.where(~long[entries.column]) if long.any() else entries
    core, bandwidth, starts = _band(short.where(in_core[short.row]), np.flatnonzero(in_core))
    size, border = len(core), len(dense) - len(core) + int(np.count_nonzero(long))
    # As a sparse row, each entry meets the others in its column. In the panel, all entries count.
    meetings = 2 + 0.5 * short.column_lengths() + 0.1 * np.count_nonzero(dense)
    as_sparse = _SPARSE * short.row_lengths(meetings[short.column])
    as_dense = n * (2 * _PASS + border * _FLOP)
    in_panel = dense | (~in_core & (as_sparse > as_dense))
    sparse_seconds = float(as_sparse.sum(where=~in_panel))
    height = int(np.count_nonzero(in_panel))
    seconds = _border_seconds(size, border) + sparse_seconds
    seconds += height * n * (2 * _PASS + height * _FLOP)
    if bandwidth:
        solves = min(border, int((np.arange(size) - starts).max()) + 1) + 8
        seconds += size * (solves * (_BAND_ROW + 10 * bandwidth * _FLOP) + 3 * bandwidth**2 * _FLOP)
    stored = 3 * (size + border) * border + 2 * size * bandwidth + 3 * sparse_seconds / _SPARSE
    return Partition(core, np.flatnonzero(long), in_panel, bandwidth, starts, seconds, 8 * stored)


def _band(entries: Entries, rows: Array) -> tuple[Array, int, Array]:
    """An order for the `rows`, the bandwidth in that order, and where each one's block starts."""
    places, lengths = np.arange(len(rows)), entries.column_lengths()
    if lengths.max(initial=0) <= 1:
        return rows, 0, places
    position = np.empty(entries.shape[0], np.int32)
    position[rows] = places
    ones = np.ones(len(entries.row), np.float32)
    pattern = Entries(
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
