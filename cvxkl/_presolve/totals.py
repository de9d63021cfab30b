"""Keep one copy of a matrix of scenarios, on new coordinates for the totals that it reads or gives.

Multiplied out, `R @ (long - short)` has a copy of `R` for each leg. So have `u >= R @ w` and
`u >= -R @ w` between them, and a step pays for each. The copies are found as parallel columns or
rows, so it does not matter how the product was spelt.
"""

from dataclasses import replace
from typing import Self

import numpy as np
import scipy.sparse as sp

from cvxkl._model.arrays import Array, count
from cvxkl._model.model import Model
from cvxkl._model.parts import Part
from cvxkl._model.rows import Block, Rows
from cvxkl._presolve.parallel import parallel_groups
from cvxkl._presolve.reduction import Reduction
from cvxkl._presolve.short_rows import LONGEST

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
    """The rows, with the copies in one family of scenarios replaced, if any family gains by it."""
    m, n = rows.shape
    dense = (block for block in rows.blocks if block.dense and count(block.columns) > LONGEST)
    tall = [block for block in dense if len(block.rows) >= _FEWEST_SCENARIOS]
    if m * sum(block.matrix.size for block in tall) < _MANY_PRODUCTS:
        return None
    for family in _families(rows, tall):
        scenarios = Rows(rows.shape, np.arange(0), *tall).take(family)
        if found := _by_columns(scenarios) or _by_rows(scenarios):
            added, blocks = found
            # The scenarios go back to their own rows, and the ties come last.
            places = np.append(family, m + np.arange(added))
            blocks = [replace(block, rows=places[block.rows]) for block in blocks]
            left = [b.on_rows(~np.isin(b.rows, family)) if b in tall else b for b in rows.blocks]
            left = [block for block in left if len(block.rows)]
            return Rows((m + added, n + added), rows.nonlinear, *left, *blocks)
    return None


def _families(rows: Rows, tall: list[Block]) -> list[Array]:
    """The linear rows, grouped by the columns that their dense blocks cover."""
    spans = np.zeros(rows.shape[0])
    for block in tall:
        spans[block.rows] += block.columns.stop**2 - block.columns.start**2
    spans[rows.nonlinear] = 0
    found, heights = np.unique(spans[spans > 0], return_counts=True)
    return [np.flatnonzero(spans == span) for span in found[heights >= _FEWEST_SCENARIOS]]


def _by_columns(scenarios: Rows) -> tuple[int, list[Block]] | None:
    """Each total is a sum of the coordinates whose columns are parallel."""
    m, n = scenarios.shape
    leaders, sums = _parallel(scenarios.transposed_matrix_times(_probes(m)))
    added = len(leaders)
    # A covariance matrix has no more rows than totals, and is solved faster without them.
    saved = m * (sums.nnz - added) if m > added else 0
    if saved <= _MANY_ENTRIES * added or saved * min(m, sums.nnz) < _MANY_PRODUCTS:
        return None
    matrix = np.asfortranarray(scenarios.to_dense(leaders))
    ties = sp.csc_array(sp.hstack([sums, -sp.identity(added)]))
    return added, [
        Block(np.arange(m), slice(n, n + added), matrix, owned=True),
        Block(m + np.arange(added), slice(0, n + added), ties),
    ]


def _by_rows(scenarios: Rows) -> tuple[int, list[Block]] | None:
    """Each total is the value that some parallel rows have in common."""
    m, n = scenarios.shape
    leaders, uses = _parallel(np.column_stack([scenarios.times(x) for x in _probes(n).T]))
    added, width = len(leaders), sum(block.matrix.size for block in scenarios.blocks) / m
    # A few dates that happen to be alike do not repay a tie for every date.
    if uses.nnz < 1.5 * added or (uses.nnz - added) * width**2 <= _MANY_PRODUCTS:
        return None
    ties = [replace(block, rows=m + block.rows) for block in scenarios.take(leaders).blocks]
    on_totals = sp.csc_array(sp.vstack([uses.T, -sp.identity(added)]))
    return added, [*ties, Block(np.arange(m + added), slice(n, n + added), on_totals)]


def _probes(size: int) -> Array:
    return np.random.default_rng(0).normal(size=(size, 3))


def _parallel(images: Array) -> tuple[Array, sp.csr_array]:
    """One of these vectors in each direction, and the multiples of it that all of them are."""
    group, lengths = parallel_groups(images, _PARALLEL)
    # The longest leads, so that no multiple is large.
    order, used = np.argsort(-np.abs(lengths), kind="stable"), np.flatnonzero(lengths)
    leader = order[np.unique(group[order], return_index=True)[1]][group[used]]
    leaders, owner = np.unique(leader, return_inverse=True)
    multiples = lengths[used] / lengths[leader]
    return leaders, sp.csr_array((multiples, (owner, used)), (len(leaders), len(images)))
