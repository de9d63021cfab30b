"""Dense factorisations that keep to one pool of threads.

NumPy and SciPy each bring a BLAS with threads of its own, which spin for a while after a call. A
step that wakes both pools can take several times as long, so SciPy gets only the matrices that it
factors on one thread, and those so large that the wait does not matter.
"""

import numpy as np
from scipy.linalg import lapack

from cvxkl._clock import interruptible
from cvxkl._model.arrays import Array

_SMALL, _LARGE = 100, 2000


def suits_scipy(size: int) -> bool:
    return not _SMALL <= size < _LARGE


def cholesky(matrix: Array) -> Array | None:
    """The lower factor, from the lower triangle. None if the matrix is not positive definite."""
    return interruptible(len(matrix) ** 3 / 6, lambda: _cholesky(matrix))


def _cholesky(matrix: Array) -> Array | None:
    if suits_scipy(len(matrix)):
        upper, failed = lapack.dpotrf(matrix.T)
        return None if failed else upper.T
    try:
        return np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        return None


def lower_inverse(lower: Array) -> Array:
    """The inverse of a lower triangle, by halves."""
    if suits_scipy(len(lower)):
        return lapack.dtrtri(lower.T)[0].T
    half, inverse = len(lower) // 2, np.zeros(lower.shape)
    inverse[:half, :half] = first = lower_inverse(lower[:half, :half])
    inverse[half:, half:] = second = lower_inverse(lower[half:, half:])
    np.negative(second @ (lower[half:, :half] @ first), out=inverse[half:, :half])
    return inverse


def band_cholesky(band: Array) -> Array:
    """In place. The factor is NaN if the band is not definite."""
    if len(band) == 2:
        # The general routine calls BLAS twice for each row.
        pivots, ratios, failed = lapack.dpttrf(band[0], band[1, :-1])
        band[0] = np.sqrt(pivots)
        band[1, :-1] = ratios * band[0, :-1]
    else:
        band, failed = interruptible(
            band.size * len(band), lambda: lapack.dpbtrf(band, lower=True, overwrite_ab=True)
        )
    return np.full_like(band, np.nan) if failed else band
