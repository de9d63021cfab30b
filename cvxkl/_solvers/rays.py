"""Mend a direction in which the dual seems to grow, until no coordinate escapes along it.

An algorithm's multipliers still answer to the objective. Without it, they would drive some
coordinates to infinity, and so prove nothing. Nothing here is trusted: `certificate.py` judges.
"""

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import lsmr

from cvxkl._clock import keep_time
from cvxkl._model.arrays import TINY, Array
from cvxkl._model.model import Model
from cvxkl._model.parts import NormPart
from cvxkl._model.rows import Rows
from cvxkl._solvers.linear_system.linearisation import Linearisation, System
from cvxkl._solvers.linear_system.structure import structure_of
from cvxkl._solvers.linear_system.systems import build

# Rows let go in turn along a chain of at most this many.
_CHAIN = 50
# An escape this small beside the products that sum to it is rounding. It is a tenth of what a proof
# forgives, so that a projection holds every coordinate that could spoil one.
_ROUNDING = 1e-14
# A multiplier that keeps less than this share of itself is taken to vanish.
_VANISHED = 1e-9
# A projection with more entries, or whose factorisation would take longer, is iterative.
_MOST_ENTRIES, _MOST_SECONDS = 1e6, 0.2
_REGULARISATION, _REFINEMENTS = 1e-11, 3


def mended(model: Model, ray: Array) -> Iterator[Array]:
    """Ever closer tries. A coordinate that has escaped once is held from then on."""
    ray = model.admissible(ray)
    if not (np.isfinite(ray).all() and ray.any()):
        return
    y = ray / np.abs(ray).max()
    cover, held = _cover(model), np.zeros(model.n, bool)
    depth = model.rows.transposed_times(cover)
    for part in model.parts:
        # With no bound and no term, any change of its score would let it go.
        held[part.columns] = (not part.terms) & np.isinf(part.lower) & np.isinf(part.upper)
    while True:
        y, escape = _without_unopposed(model, y, covered=depth > 0)
        y = y + cover * np.max(escape / depth, where=depth > 0, initial=0.0)
        yield y
        escape = model.escape(score := model.score(y, 0.0), y)
        held |= np.abs(escape) > _ROUNDING * model.rows.magnitudes(np.abs(y), transposed=True)
        y = _projected(model, y, score, escape, held)


def _without_unopposed(model: Model, y: Array, covered: Array) -> tuple[Array, Array]:
    """Where no row opposes an escape, all the rows that drive it must let go.

    Returns the multipliers that are left, and the escapes at those.
    """
    escape = model.escape(model.score(y, 0.0), y)
    for _ in range(_CHAIN):
        gross = model.rows.magnitudes(np.abs(y), transposed=True)
        unopposed = (np.abs(escape) > (1 - _VANISHED) * gross) & ~(covered & (escape > 0))
        if not gross[unopposed].any():
            break
        y = np.where(model.rows.magnitudes(1.0 * unopposed) > 0, 0.0, y)
        escape = model.escape(model.score(y, 0.0), y)
    return y, escape


def _cover(model: Model) -> Array:
    """Multipliers on the rows that cap a sum of weights. They lower the score of each."""
    y = np.zeros(model.m)
    if model.budget:
        index, value = model.budget
        y[index] = 1.0 / value
    else:
        ones = np.ones(model.n)
        total, size = model.rows.times(ones), model.rows.magnitudes(ones)
        one_signed = (np.abs(total) >= size * (1 - 1e-14)) & (size > 0)
        # A lower score would send a coordinate with no floor off the other way.
        floored = model.rows.magnitudes(1.0 * np.isinf(model.lower)) == 0
        usable = one_signed & model.equality & floored
        y[usable] = 1.0 / total[usable]
    return y


def _projected(model: Model, y: Array, score: Array, escape: Array, held: Array) -> Array:
    """The nearest multipliers at which the `held` coordinates lose their escape.

    Distance is chi-square, so that multipliers which drive a coordinate alike fall by one factor.
    """
    columns = np.flatnonzero(held)
    row, column, value = _slopes(model, y, score, columns)
    moves = y[row] != 0
    rows, row = np.unique(row[moves], return_inverse=True)
    column, value = column[moves], value[moves]
    root = np.sqrt(np.abs(y[rows]) / np.bincount(row, np.abs(value)) * np.bincount(row))
    value = value * root[row]
    size = np.sqrt(np.maximum(np.bincount(column, value**2, len(columns)), TINY))
    system = sp.coo_array((value / size[column], (column, row)), (len(columns), len(rows)))
    change = _least_norm(system, escape[columns] / size)
    new = y + np.bincount(rows, root * change, model.m)
    return model.admissible(np.where(np.abs(new) > _VANISHED * np.abs(y), new, 0.0))


def _least_norm(system: sp.coo_array, target: Array) -> Array:
    """The shortest solution of equations of unit length, some of which may be redundant."""
    tall = system.shape[0] > system.shape[1]
    if (normal := _normal_equations(system.T if tall else system)) is None:
        return lsmr(system.tocsr(), target, atol=1e-15, btol=1e-15, maxiter=200)[0]
    solution, zeros = np.zeros((2, system.shape[1]))
    for _ in range(_REFINEMENTS):
        miss = target - system @ solution
        solution += normal.solve(miss, zeros)[1] if tall else normal.solve(zeros, miss)[0]
    return solution


def _normal_equations(matrix: sp.coo_array) -> System | None:
    """`matrix @ matrix.T`, factored as a Newton system is, unless that costs too much."""
    keep_time()
    if not 0 < matrix.nnz <= _MOST_ENTRIES:
        return None
    m, n = matrix.shape
    rows = Rows.of(sp.csc_array(matrix), np.arange(0))
    if structure_of(rows).partition.seconds > _MOST_SECONDS:
        return None
    system = build(Linearisation(rows, np.ones(n)))
    system.factor(np.full(m, _REGULARISATION))
    return system


def _slopes(model: Model, y: Array, score: Array, columns: Array) -> list[Array]:
    """The entries of the rows' Jacobian on these columns, far out where the scores drive them."""
    entries = model.rows.restricted(columns).triplets()
    if not y[model.nonlinear].any():
        return entries
    far = 1e30 * np.sign(score)
    for part in model.parts:
        if isinstance(part, NormPart):
            far[part.columns] = score[part.columns]
    gradients = model.nonlinear_gradients(far)[:, columns]
    row, column = ((gradients != 0) & (np.abs(gradients) < 1e20)).nonzero()
    return list(map(np.append, entries, (model.nonlinear[row], column, gradients[row, column])))
