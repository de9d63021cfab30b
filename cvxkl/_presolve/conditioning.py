"""Replace nearly parallel rows, such as years beside a budget or raw powers, by their differences.

The Hessian squares the rows' condition number, so it cannot tell such rows apart. Adding
multiples of equality rows to other rows leaves the feasible set as it is.
"""

from dataclasses import replace
from typing import Self

import numpy as np
from scipy.linalg import lapack

from cvxkl._model.arrays import Array, without_residue
from cvxkl._model.model import Model
from cvxkl._model.rows import Rows, chunks
from cvxkl._presolve.reduction import Reduction

_PROBES, _SWEEPS = 1000, 10
_MOST_ROWS = 200
_MOST_ENTRIES = 2e8
# A row is replaced when what the equalities leave of it is between these shares of its length.
_REDUNDANT, _DISTINCT = 1e-13, 1e-2


class Whitening(Reduction):
    """`added` holds the multiples of equality rows that have been added to each row."""

    def __init__(self, model: Model, added: Array, rows: Rows) -> None:
        shift = added @ np.where(model.equality, model.high, 0.0)
        self._mix = np.eye(model.m) + added
        self.model = replace(model, rows=rows, low=model.low + shift, high=model.high + shift)

    @classmethod
    def apply(cls, model: Model) -> Self | None:
        found = model.rows.cached(_whiten, model, key=model.equality.tobytes())
        return found and cls(model, *found)

    def restrict(self, x: Array, y: Array) -> tuple[Array, Array]:
        return x, np.linalg.solve(self._mix.T, y) * (self.model.equality | (y != 0))

    def invert(self, x: Array, y: Array) -> tuple[Array, Array]:
        return x, without_residue(y @ self._mix, np.abs(y) @ np.abs(self._mix))

    def invert_ray(self, ray: Array) -> Array:
        return ray @ self._mix


def _whiten(model: Model) -> tuple[Array, Rows] | None:
    """The multiples of equality rows to add to each row, and the rows that result."""
    dense = any(block.dense and block.matrix.strides[1] for block in model.rows.blocks)
    if not (dense and 1 < model.m <= _MOST_ROWS and model.m * model.n <= _MOST_ENTRIES):
        return None
    first = model.parts[0].columns
    step = -(-model.parts[0].size // _PROBES)
    if isinstance(first, slice):
        probes = first if step == 1 else np.arange(first.start, first.stop, step)
    else:
        probes = first[::step]
    sample = model.rows.to_dense(probes)
    # A row with a slack may be cleaned, but only exact rows may be used to clean others.
    exact = model.equality.copy()
    if len(model.parts) > 1:
        others = np.ones(model.n)
        others[first] = 0.0
        exact &= model.rows.magnitudes(others) == 0
    if not exact.any() or _clearly_distinct(sample, exact):
        return None

    added = _differences(_equilibrated(sample), exact, model.budget[0] if model.budget else 0)
    added[model.nonlinear] = 0.0
    changed = np.flatnonzero(added.any(axis=1))
    if not len(changed):
        return None
    matrix = model.rows.to_dense()
    for run in chunks(slice(0, model.n), model.m):
        matrix[changed, run] += added[changed] @ matrix[:, run]
    return added, Rows.of(matrix, model.nonlinear)


def _clearly_distinct(sample: Array, exact: Array) -> bool:
    """A quick test on the Gram matrix, which passes for all but hard or redundant rows."""
    chosen = exact.nonzero()[0]
    gram, squares = sample.take(chosen, 0) @ sample.T, np.einsum("ij,ij->i", sample, sample)
    factor, failed = lapack.dpotrf(gram.take(chosen, 1), lower=True)
    if failed:
        return False
    explained = lapack.dtrtri(factor, lower=True)[0] @ gram
    left = squares - np.einsum("ij,ij->j", explained, explained)
    left[chosen] = factor.diagonal() ** 2
    return bool((left >= _DISTINCT**2 * squares).all())


def _equilibrated(sample: Array) -> Array:
    """Scale the columns by geometric means, as Curtis and Reid do, with long rows counting most.

    Rows would otherwise look parallel wherever one coordinate has a far larger unit than the rest.
    Coordinates in plain sums have one unit already: a large column there is an outlier in the data.
    """
    present, sizes = 1.0 * (sample != 0), np.abs(sample)
    lengths = np.maximum(present.sum(axis=1), 1.0)
    sums = (sizes == sizes.max(axis=1, keepdims=True) * present).all(axis=1) & (lengths > 1)
    # A slack is in one row, so no unit of its own can make two rows look parallel.
    if (present[sums].any(axis=0) | (present.sum(axis=0) <= 1)).all():
        return sample
    logs = np.log(sizes + (1 - present))
    depths, units = np.maximum(lengths @ present, 1.0), np.zeros(sample.shape[1])
    by_row, by_column = logs.sum(axis=1), lengths @ logs
    for _ in range(_SWEEPS):
        units = (by_column - (by_row - present @ units) @ present) / depths
    return sample * np.exp(-units)


def _differences(sample: Array, exact: Array, budget: int) -> Array:
    """Gram-Schmidt against the exact rows, kept only for the rows that need it."""
    m, wholes = len(sample), np.linalg.norm(sample, axis=1)
    basis, recipes, added = np.zeros((0, sample.shape[1])), np.zeros((0, m)), np.zeros((m, m))
    # The exact rows one by one, since each joins the basis, and then the others all at once.
    order = sorted(np.flatnonzero(exact), key=lambda row: row != budget)
    for rows in (*np.reshape(order, (-1, 1)), np.flatnonzero(~exact)):
        left, recipe = sample[rows], np.zeros((len(rows), m))
        for _ in range(2):
            shares = left @ basis.T
            left, recipe = left - shares @ basis, recipe - shares @ recipes
        lengths = np.linalg.norm(left, axis=1)
        independent = lengths > _REDUNDANT * np.maximum(wholes[rows], np.abs(recipe) @ wholes)
        added[rows] = recipe * (independent & (lengths < _DISTINCT * wholes[rows]))[:, None]
        if (independent & exact[rows]).any():
            recipe[0, rows] = 1.0
            basis = np.vstack([basis, left / lengths])
            recipes = np.vstack([recipes, recipe / lengths])
    return added
