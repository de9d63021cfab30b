"""Rows with a factored product, parted into a diagonal core and the rest.

On records by states, the core has one row for each record. No two of those share a column.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxkl._clock import FLOP
from cvxkl._model.arrays import Array
from cvxkl._model.product_block import ProductBlock
from cvxkl._model.rows import Block, Rows
from cvxkl._solvers.linear_system.diagonal_core import DiagonalCore, diagonal_core

# A record's row may have this many entries beside its states, for slacks.
_SLACKS = 2
# The preconditioner has only a diagonal for the other rows: one for each state, and this many more.
_OTHER_ROWS = 20
# Measured seconds on one core: for each column in a step by conjugate gradients, and for a pair of
# entries in forming the system outright, with its share of the analysis.
_ITERATIVE, _PAIR = 8e-8, 1.2e-8


@dataclass
class Reduced:
    core: Array
    core_rows: DiagonalCore
    border: Array
    # The border's rows, numbered among themselves: all of them, the products, and the others.
    rows: Rows
    products: list[ProductBlock]
    others: Rows
    # The estimated time of a step by conjugate gradients, and the memory of one by factorisation.
    seconds: float
    direct_bytes: float

    def gram(self, weights: Array) -> Any:
        """What each product adds to `A diag(weights) A'` by itself, as a COO matrix."""
        parts = [(b.rows, b.gram(weights[b.columns]).tocoo()) for b in self.products]
        listed = ((part.data, rows[part.row], rows[part.col]) for rows, part in parts)
        values, *places = map(np.concatenate, zip(*listed))
        return sp.coo_array((values, tuple(places)), shape=(len(self.border),) * 2)


def reduced_of(rows: Rows) -> Reduced | None:
    """None unless conjugate gradients suit these rows, and are likely to beat a factorisation."""
    return rows.cached(_reduce, rows) if any(block.factored for block in rows.blocks) else None


def _reduce(rows: Rows) -> Reduced | None:
    m, n = rows.shape
    products = [block for block in rows.blocks if isinstance(block, ProductBlock)]
    dense = [block for block in rows.blocks if block.dense]
    sparse = rows.sparse_sum([b for b in rows.blocks if not (b.dense or b.factored)]).tocsr()
    states = max(block.states for block in products)
    in_product = np.zeros(m, bool)
    for block in products:
        in_product[block.rows] = True
    lengths, records = np.diff(sparse.indptr), products[0].records
    # With more states than records, a state's total is short too.
    in_core = (
        (lengths <= states + _SLACKS) & ~in_product & ((lengths != records) | (states == records))
    )
    for held in (rows.nonlinear, *(block.rows for block in dense)):
        in_core[held] = False
    core, border = np.flatnonzero(in_core), np.flatnonzero(~in_core)
    core_rows = diagonal_core(sparse[core], products[0])
    if not core_rows or np.count_nonzero(~in_product[border]) > states + _OTHER_ROWS:
        return None

    size = len(border)
    entries = sum(block.mix.nnz * block.records for block in products)
    pairs = (entries + sparse.nnz) ** 2 / (2 * n)
    direct_seconds = _PAIR * (entries + pairs) + FLOP * m * size**2
    if direct_seconds < _ITERATIVE * n:
        return None
    place, shape = np.cumsum(~in_core) - 1, (size, n)
    products = [
        ProductBlock(place[b.rows], b.columns, b.features, b.mix, b.by_state) for b in products
    ]
    others = [Block(place[b.rows], b.columns, b.matrix) for b in dense]
    if (left := sparse[border]).nnz:
        span = slice(int(left.indices.min()), int(left.indices.max()) + 1)
        others.append(Block(np.arange(size), span, left[:, span].tocsc()))
    nonlinear = place[rows.nonlinear]
    return Reduced(
        core,
        core_rows,
        border,
        Rows(shape, nonlinear, *products, *others),
        products,
        Rows(shape, nonlinear, *others),
        _ITERATIVE * n,
        24.0 * (m * size + pairs) + 100.0 * entries,
    )
