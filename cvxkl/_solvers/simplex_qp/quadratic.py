"""A model's objective as a function on its simplex."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.linalg import bandwidth, blas, solve_triangular

from cvxkl._model.arrays import EPS, Array
from cvxkl._solvers.simplex_qp.simplex import Simplex

Product = Callable[[Array], Array]


class Quadratic:
    """`|F u - target|^2 / 2 + ridge @ u**2 / 2 + linear @ u`, up to a constant.

    `F` is the model's own matrix between two diagonal scalings, and is never formed.
    """

    def __init__(self, simplex: Simplex) -> None:
        model, tied, columns = simplex.model, simplex.ties.columns, simplex.columns
        no_multipliers, stiffness = np.zeros(model.m), np.zeros(model.n)
        stiffness[model.parts[0].columns] = model.parts[0].stiffness(no_multipliers)
        slope = -model.imbalance(simplex.origin, no_multipliers)
        factors, self._matrix = simplex.ties.response(columns)
        self._triangular = _is_large_triangle(self._matrix)
        self._times, self._transposed_times = _products(self._matrix, self._triangular)
        self._edges, self.size = simplex.edges, simplex.size

        root = np.sqrt(stiffness[tied])
        self._factors, self._heights = factors, root * factors
        self._target = -np.where(root > 0, slope[tied] / root, 0.0)
        flat = self._transposed_times(np.where(root > 0, 0.0, slope[tied] * factors))
        self._linear = self._padded(self._edges * (slope[columns] + flat))
        self.ridge = self._padded(stiffness[columns] * self._edges**2)

    def _padded(self, values: Array) -> Array:
        """The unspent share of the budget costs nothing."""
        return values if len(values) == self.size else np.append(values, 0.0)

    def _forward(self, u: Array) -> Array:
        return self._heights * self._times(self._edges * u[: len(self._edges)])

    def _backward(self, residual: Array) -> Array:
        return self._padded(self._edges * self._transposed_times(self._heights * residual))

    def __call__(self, u: Array) -> tuple[float, Array]:
        residual, ridge = self._forward(u) - self._target, self.ridge * u
        value = float(residual @ residual / 2 + u @ (ridge / 2 + self._linear))
        return value, self._backward(residual) + ridge + self._linear

    def hessian_times(self, move: Array) -> Array:
        return self._backward(self._forward(move)) + self.ridge * move

    def curvature(self, move: Array) -> float:
        """`move @ hessian @ move`."""
        image = self._forward(move)
        return float(image @ image + move @ (self.ridge * move))

    def columns(self, indices: Array) -> Any:
        """Columns of `F`, dense or sparse."""
        panel = self._matrix[:, np.minimum(indices, len(self._edges) - 1)]
        edges = self._padded(self._edges)[indices]
        if sp.issparse(panel):
            return sp.diags_array(self._heights) @ panel @ sp.diags_array(edges)
        panel *= self._heights[:, None]
        panel *= edges
        return panel

    @cached_property
    def invertible(self) -> bool:
        """Whether `F` is a well-conditioned Cholesky factor of the whole Hessian."""
        if not self._triangular or self.ridge.any() or self.size > len(self._edges):
            return False
        pivots = np.abs(self._matrix.diagonal() * self._heights * self._edges)
        return bool((pivots > 1e-4 * self._lengths).all())

    def divide(self, values: Array, transposed: bool = False) -> Array:
        """`F^-1 @ values` or `F^-T @ values`, if `F` is `invertible`."""
        first, last = (self._edges, self._heights) if transposed else (self._heights, self._edges)
        solved = solve_triangular(
            self._matrix, (values.T / first).T, int(transposed), check_finite=False
        )
        return (solved.T / last).T

    @cached_property
    def _lengths(self) -> Array:
        """The norms of the columns of `F`."""
        matrix, weights = self._matrix, self._heights**2
        if sp.issparse(matrix):
            squares = matrix.power(2).T @ weights
        else:
            squares = np.einsum("ij,ij,i->j", matrix, matrix, weights)
        return self._padded(np.sqrt(squares) * np.abs(self._edges))

    @cached_property
    def diagonal(self) -> Array:
        return self._lengths**2 + self.ridge

    def noise(self, u: Array) -> Array:
        """How far rounding may move each entry of the gradient."""
        spread = self._lengths * (self._lengths @ u + np.linalg.norm(self._target))
        return 4 * EPS * (spread + self.ridge * u + np.abs(self._linear))

    def tied_move(self, move: Array) -> Array:
        """How the model's tied coordinates follow a move of `u`."""
        return self._factors * self._times(self._edges * move[: len(self._edges)])

    def fits_perfectly(self, u: Array) -> bool:
        """Whether `F u` equals the target to rounding."""
        size = self._lengths @ u + np.linalg.norm(self._target)
        return bool(np.linalg.norm(self._forward(u) - self._target) <= 1e3 * EPS * size)

    def products_per_factorisation(self, size: int) -> float:
        """The cost of forming and factoring a block of the Hessian, in calls of `hessian_times`."""
        matrix = self._matrix
        # Level-3 BLAS does about ten operations in the time that a product reads one entry.
        dense = not sp.issparse(matrix)
        work = size**2 * (dense * matrix.shape[0] + size / 2 + 100) / 10
        return work / ((matrix.size if dense else 5 * matrix.nnz) + 30 * self.size + 3e4)


def _is_large_triangle(matrix: Any) -> bool:
    square = isinstance(matrix, np.ndarray) and matrix.shape[0] == matrix.shape[1] > 100
    return bool(square and matrix.flags.forc and bandwidth(matrix)[0] == 0)


def _products(matrix: Any, triangular: bool) -> tuple[Product, Product]:
    """Products with a matrix and its transpose. They skip zeros where that pays."""
    transposed = matrix.T
    if triangular:
        flipped = not matrix.flags.f_contiguous
        triangle = transposed if flipped else matrix
        return (
            lambda v: blas.dtrmv(triangle, v, lower=flipped, trans=flipped),
            lambda v: blas.dtrmv(triangle, v, lower=flipped, trans=not flipped),
        )
    if sp.issparse(matrix) or matrix.size < 1e5:
        return matrix.__matmul__, transposed.__matmul__

    def times(v: Array) -> Array:
        held = np.flatnonzero(v)
        return matrix[:, held] @ v[held] if 20 * len(held) < len(v) else matrix @ v

    return times, transposed.__matmul__
