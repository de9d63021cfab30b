"""Give coordinates to the totals that a matrix of scenarios reads, as in `R @ (long - short)`.

Multiplied out, the matrix has a copy for each leg or sleeve, and a step pays for them all. The
copies are found as parallel columns, so it does not matter how the product was spelt.
"""

from dataclasses import replace
from typing import Self

import numpy as np
import scipy.sparse as sp

from cvxkl._model.arrays import Array
from cvxkl._model.model import Model
from cvxkl._model.parts import Part
from cvxkl._model.rows import Block, Rows
from cvxkl._presolve.reduction import Reduction

# A total costs a row. That is repaid once it takes this many entries off the others, and once a
# step would spend this many multiplications on the copies.
_MANY_ENTRIES, _MANY_PRODUCTS = 200, 1e7
_FEWEST_SCENARIOS = 50
# Directions that are this close differ only by rounding.
_PARALLEL = 1e-12


class Totals(Reduction):
    """The new coordinates come last, as do the rows that tie each of them to its sum."""

    def __init__(self, original: Model, rows: Rows) -> None:
        self.original, added = original, rows.shape[1] - original.n
        zeros, free = np.zeros(added), np.full(added, np.inf)
        self.model = replace(
            original,
            cost=np.append(original.cost, zeros),
            lower=np.append(original.lower, -free),
            upper=np.append(original.upper, free),
            parts=[*original.parts, Part(slice(original.n, rows.shape[1]), -free, free)],
            rows=rows,
            low=np.append(original.low, zeros),
            high=np.append(original.high, zeros),
        )

    @classmethod
    def apply(cls, model: Model) -> Self | None:
        rows = model.rows.cached(_on_totals, model.rows)
        return cls(model, rows) if rows else None

    def restrict(self, x: Array, y: Array) -> tuple[Array, Array]:
        rows, (m, n) = self.model.rows, self.original.rows.shape
        totals = rows.times(np.pad(x, (0, self.model.n - n)))[m:]
        prices = rows.transposed_times(np.pad(y, (0, self.model.m - m)))[n:]
        return np.append(x, totals), np.append(y, prices)

    def invert(self, x: Array, y: Array) -> tuple[Array, Array]:
        return x[: self.original.n], self.invert_ray(y)

    def invert_ray(self, ray: Array) -> Array:
        return ray[: self.original.m]


def _on_totals(rows: Rows) -> Rows | None:
    """The rows, with one family of scenarios moved onto its totals, if any family gains by it."""
    m, n = rows.shape
    tall = [b for b in rows.blocks if b.dense and len(b.rows) >= _FEWEST_SCENARIOS]
    if m * sum(block.matrix.size for block in tall) < _MANY_PRODUCTS:
        return None
    for family in _families(rows, tall):
        scenarios = Rows(rows.shape, np.arange(0), *tall).take(family)
        leaders, sums = _parallel_columns(scenarios)
        height, added = len(family), len(leaders)
        # A covariance matrix has no more rows than totals, and is solved faster without them.
        saved = height * (sums.nnz - added) if height > added else 0
        if saved < _MANY_ENTRIES * added or saved * min(height, sums.nnz) < _MANY_PRODUCTS:
            continue
        matrix = np.asfortranarray(scenarios.to_dense(leaders))
        ties = sp.csc_array(sp.hstack([sums, -sp.identity(added)]))
        left = [b.on_rows(~np.isin(b.rows, family)) if b in tall else b for b in rows.blocks]
        return Rows(
            (m + added, n + added),
            rows.nonlinear,
            *(block for block in left if len(block.rows)),
            Block(family, slice(n, n + added), matrix, owned=True),
            Block(m + np.arange(added), slice(0, n + added), ties),
        )
    return None


def _families(rows: Rows, tall: list[Block]) -> list[Array]:
    """The linear rows, grouped by the columns that their dense blocks cover."""
    spans = np.zeros(rows.shape[0])
    for block in tall:
        spans[block.rows] += block.columns.stop**2 - block.columns.start**2
    spans[rows.nonlinear] = 0
    found, heights = np.unique(spans[spans > 0], return_counts=True)
    return [np.flatnonzero(spans == span) for span in found[heights >= _FEWEST_SCENARIOS]]


def _parallel_columns(rows: Rows) -> tuple[Array, sp.csr_array]:
    """One column of each direction, and for each of those the multiples of it that all are."""
    probes = np.random.default_rng(0).normal(size=(rows.shape[0], 3))
    images = rows.transposed_matrix_times(probes)
    lengths = np.copysign(np.linalg.norm(images, axis=1), images[:, 0])
    used = np.flatnonzero(lengths)
    used = used[np.argsort(images[used, 0] / lengths[used])]
    steps = np.diff(images[used] / lengths[used, None], axis=0, prepend=np.inf)
    opens = ~(np.abs(steps).max(axis=1) <= _PARALLEL)
    leader = np.minimum.reduceat(used, np.flatnonzero(opens))[opens.cumsum() - 1]
    leaders, owner = np.unique(leader, return_inverse=True)
    multiples = lengths[used] / lengths[leader]
    return leaders, sp.csr_array((multiples, (owner, used)), (len(leaders), rows.shape[1]))
