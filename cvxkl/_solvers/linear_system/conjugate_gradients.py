"""The conjugate gradient method, for several right-hand sides in turn."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from cvxkl._model.arrays import Array

Operator = Callable[[Array], Array]

_MOST_DIRECTIONS = 500
# Added to the preconditioner's unit diagonal, since collinear features make it singular.
_SHIFT = 1e-11


class Preconditioner:
    """A symmetric COO matrix, factored anew only when other rows are dropped."""

    def __init__(self, matrix: Any) -> None:
        self._matrix, self.diagonal, self._dropped = matrix, matrix.diagonal(), np.zeros(0, bool)

    def solver(self, diagonal: Array) -> Operator:
        """With about this diagonal. An infinite entry drops its row."""
        if not np.array_equal(dropped := np.isinf(diagonal), self._dropped):
            self._dropped, self._solver = dropped, _sparse_solver(self._matrix, diagonal)
        return self._solver


def _sparse_solver(matrix: Any, diagonal: Array) -> Operator:
    scale, off = diagonal**-0.5, matrix.row != matrix.col
    rows, columns, places = matrix.row[off], matrix.col[off], np.arange(len(diagonal))
    values = matrix.data[off] * scale[rows] * scale[columns]
    values = np.append(np.nan_to_num(values), np.full(len(places), 1 + _SHIFT))
    scaled = sp.csc_array((values, (np.append(rows, places), np.append(columns, places))))
    try:
        factor = splu(sp.csc_matrix(scaled), "MMD_AT_PLUS_A", diag_pivot_thresh=0.0)
    except RuntimeError:  # Overflow has made it singular.
        return lambda rhs: rhs / diagonal
    return lambda rhs: scale * factor.solve(scale * rhs)


class ConjugateGradients:
    """Each direction is made conjugate to all before it, and kept for the next right-hand side.

    The textbook's short recurrence loses conjugacy on a matrix that is nearly singular. Here a
    direction is far shorter than the vectors inside a product, so keeping them all costs little.
    """

    def __init__(self, precondition: Operator, size: int) -> None:
        self._precondition, self._found = precondition, 0
        # Scaled to unit curvature, with their products.
        self._directions, self._images = np.empty((2, min(size, _MOST_DIRECTIONS), size))

    def solve(self, times: Operator, rhs: Array, accuracy: float) -> Array:
        """Cut the residual to this share of `rhs`, in the norm of the preconditioner's inverse.

        `times` must be the same at each call. Keeping it would tie its owner's memory in a cycle.
        """
        enough = accuracy**2 * (rhs @ self._precondition(rhs))
        if len(rhs) > _MOST_DIRECTIONS and 2 * self._found > _MOST_DIRECTIONS:
            self._found = 0  # Make room.
        solution, residual = np.zeros(len(rhs)), rhs.copy()
        while True:
            directions, images = self._directions[: self._found], self._images[: self._found]
            lengths = directions @ residual
            solution += lengths @ directions
            residual -= lengths @ images
            direction = self._precondition(residual)
            if not residual @ direction > enough or self._found == len(self._directions):
                return solution
            for _ in range(2):
                direction -= (images @ direction) @ directions
            image = times(direction)
            if not (curvature := direction @ image) > 0:
                return solution
            self._directions[self._found] = direction / np.sqrt(curvature)
            self._images[self._found] = image / np.sqrt(curvature)
            self._found += 1
