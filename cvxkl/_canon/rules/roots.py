"""Square roots of the matrices in quadratic forms."""

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lapack
from scipy.sparse.csgraph import reverse_cuthill_mckee

from cvxkl._clock import FLOP, keep_time
from cvxkl._expressions import operations as op
from cvxkl._expressions.tape import Traced, Value, decide, record
from cvxkl._model.arrays import Array
from cvxkl._model.cholesky import band_cholesky, cholesky

# Negative eigenvalues up to this share of the largest are taken for zero: single precision.
_ROUNDING = 1e-7
# From this size, a band is worth looking for. It may take up this share of a row.
_LARGE, _BAND_SHARE = 200, 0.05


def square_root(matrix: Value) -> Value | None:
    """A factor `R` with `R.T @ R == matrix`, or None if the matrix is not semidefinite."""
    if not decide(lambda values: bool(np.isfinite(values).all()), matrix):
        # The caller's scan for bad data says where the entry is.
        return matrix
    if type(matrix) is not Traced:
        return _factor(matrix)
    if decide(lambda values: _factor(values) is None, matrix):
        return None
    # The symmetric root keeps its shape as the rank changes, and has a simple derivative.
    index = np.arange(matrix.shape[0])
    scale = _units(op.take(matrix, (index, index)))
    unit = op.divide(op.divide(matrix, scale), op.reshape(scale, (len(index), 1)))
    root = record(_symmetric_root, unit, jvp=_root_derivative, vjp=_root_derivative)
    return op.multiply(root, scale)


def banded_root(matrix: Value, sign: float) -> sp.csc_array | None:
    """The factor of `sign * matrix`, if that is definite and some order makes it a narrow band."""
    if type(matrix) is Traced or matrix.ndim < 2 or (size := matrix.shape[0]) < _LARGE:
        return None
    widest = _BAND_SHARE * size
    if isinstance(matrix, np.ndarray) and np.count_nonzero(matrix[:: size // 8]) > 16 * widest:
        return None
    given = sp.csr_matrix(matrix)
    symmetric = 0.5 * sign * (given + given.T)
    order = reverse_cuthill_mckee(symmetric, symmetric_mode=True)
    lower = sp.tril(symmetric[order][:, order], format="coo")
    width = int((lower.row - lower.col).max(initial=0))
    if width > widest or not np.isfinite(lower.data).all():
        return None
    keep_time(FLOP * size * width**2)
    band = np.zeros((width + 1, size))
    band[lower.row - lower.col, lower.col] = lower.data
    band = band_cholesky(band)
    if np.isnan(band[0, 0]):
        return None
    below, row = band.nonzero()
    return sp.csc_array((band[below, row], (row, order[row + below])), matrix.shape)


# Dividing by these leaves a unit diagonal, so that rounding does not depend on the units.
_units = op.elementwise(
    lambda diagonal: np.where(diagonal == 0, 1.0, np.sqrt(np.abs(diagonal))),
    lambda diagonal: 0.5 / np.sqrt(diagonal),
)


def _factor(matrix: Array) -> Array | None:
    lower = cholesky(_symmetric(matrix))
    return _pivoted_cholesky(matrix) if lower is None else lower.T


def _symmetric(matrix: Array) -> Array:
    mean = matrix + matrix.T
    mean *= 0.5
    return mean


def _pivoted_cholesky(matrix: Array) -> Array | None:
    scale = _units(matrix.diagonal())
    unit = _symmetric(matrix)
    unit /= scale
    unit /= scale[:, None]
    triangle, order, rank, _ = lapack.dpstrf(unit.T)
    factor = np.triu(triangle[:rank])[:, np.argsort(order)]
    # What the factor leaves out shows in its product with almost any vector.
    probes = np.random.default_rng(0).normal(size=(len(unit), 4))
    error = np.abs(factor.T @ (factor @ probes) - unit @ probes).max()
    if error <= 1e-9 * np.sqrt(len(unit)):
        return factor * scale
    # A singular matrix whose entries were rounded has eigenvalues just below zero.
    values, vectors = np.linalg.eigh(unit)
    if values[0] < -_ROUNDING * values[-1]:
        return None
    return (vectors[:, values > 0] * np.sqrt(values[values > 0])).T * scale


def _spectrum(matrix: Array) -> tuple[Array, Array]:
    values, vectors = np.linalg.eigh(_symmetric(matrix))
    return np.sqrt(np.maximum(values, 0.0)), vectors


def _symmetric_root(matrix: Array) -> Array:
    roots, vectors = _spectrum(matrix)
    return (vectors * roots) @ vectors.T


def _root_derivative(i: int, change: Array, matrix: Array) -> Array:
    roots, vectors = _spectrum(matrix)
    inside = vectors.T @ _symmetric(change) @ vectors
    return vectors @ (inside / np.maximum(roots[:, None] + roots, 1e-8 * roots[-1])) @ vectors.T
