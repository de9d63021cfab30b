"""The Newton move to a quadratic's minimum on a face of the simplex, by the cheapest route."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lapack

from cvxkl._model.arrays import TINY, Array
from cvxkl._solvers.simplex_qp.quadratic import Quadratic

# Curvature lent to a singular Hessian, as a share of its diagonal. Along a direction with no
# curvature of its own, the move then runs to the edge of the simplex.
_RIDGE = 1e-13
_MOST_DENSE_SIDE = 6000
_MOST_PRODUCTS = 2000
# Conjugate gradients need about this many products, so a cheaper factorisation goes first.
_FEW_PRODUCTS = 100

# From the gradient on a face to the move on it.
Solver = Callable[[Array], Array]


class Faces:
    def __init__(self, quadratic: Quadratic) -> None:
        self.quadratic = quadratic
        self._products = 0
        self._hessian = _Gram(quadratic.columns, quadratic.size)
        self._inverse = _Gram(self._inverse_columns, quadratic.size + 1)
        self._factored: tuple[Array, Solver] | None = None

    def newton_move(self, u: Array, centred: Array, face: Array, slack: Array) -> Array:
        """A move that sums to 0 and equalises the gradient on `face`, to within `slack`."""
        move, size = np.zeros(len(u)), len(face)
        if size == 1:
            return move
        if self._factored is None or not np.array_equal(self._factored[0], face):
            wide = size > 0.6 * len(u) and self.quadratic.invertible
            solver = self._by_complement(face) if wide else None
            if solver is None and (products := self._products_to_try(size)):
                return self._conjugate_gradients(u, centred, face, slack, products)
            self._factored = face, solver or self._by_factoring(face)
        move[face] = self._factored[1](centred[face])
        return move

    def _products_to_try(self, size: int) -> int:
        """Iterate until that has cost as much as a factorisation would have."""
        if size > _MOST_DENSE_SIDE:
            return _MOST_PRODUCTS
        cost = int(self.quadratic.products_per_factorisation(size))
        return min(max(cost - self._products, 0), _MOST_PRODUCTS) if cost > _FEW_PRODUCTS else 0

    def _by_factoring(self, face: Array) -> Solver:
        hessian = self._hessian.block(face)
        hessian[np.diag_indices_from(hessian)] += self.quadratic.ridge[face]
        return _factor(hessian)

    def _by_complement(self, face: Array) -> Solver | None:
        """Use the factor of the whole Hessian, with a multiplier for the sum and each zero."""
        quadratic = self.quadratic
        held = np.setdiff1d(np.arange(quadratic.size + 1), face, assume_unique=True)
        factor, failed = lapack.dpotrf(self._inverse.block(held).T, lower=True, clean=False)
        if failed:
            return None

        def solve(gradient: Array) -> Array:
            rhs = np.zeros(quadratic.size)
            rhs[face] = -gradient
            free = quadratic.divide(quadratic.divide(rhs, transposed=True))
            multipliers = lapack.dpotrs(factor, np.append(free, free.sum())[held], lower=True)[0]
            rhs -= multipliers[-1]
            rhs[held[:-1]] -= multipliers[:-1]
            move = quadratic.divide(quadratic.divide(rhs, transposed=True))[face]
            return move - move.mean()

        return solve

    def _inverse_columns(self, indices: Array) -> Array:
        """`F^-T` times unit vectors; the index past the last stands for a vector of ones."""
        size = self.quadratic.size
        units = (indices[:, None] == np.arange(size)) | (indices[:, None] == size)
        return self.quadratic.divide(units.T, transposed=True)

    def _conjugate_gradients(
        self, u: Array, centred: Array, face: Array, slack: Array, most: int
    ) -> Array:
        """The Newton move without a matrix. It stops early once the face is clearly wrong."""
        diagonal = self.quadratic.diagonal[face]
        diagonal = np.maximum(diagonal, 1e-8 * diagonal.mean() or 1.0)
        mobility = np.zeros(len(u))
        mobility[face] = 1.0 / diagonal
        shares, ridge = mobility / mobility.sum(), np.zeros(len(u))
        ridge[face] = _RIDGE * diagonal
        move, direction, residual = np.zeros(len(u)), np.zeros(len(u)), -centred
        first, previous = None, np.inf
        for _ in range(most):
            residual = residual - shares @ residual
            energy = float(residual @ (mobility * residual))
            first = first or energy
            if (np.abs(residual) <= slack / 4)[face].all():
                break
            if energy < 1e-6 * first and (u + move).min() < 0:
                break
            direction = mobility * residual + energy / previous * direction
            turn = self.quadratic.hessian_times(direction) + ridge * direction
            length = energy / max(float(direction @ turn), TINY)
            move, residual, previous = move + length * direction, residual - length * turn, energy
            self._products += 1
            if np.abs(move).max() > 1e3:
                break
        return move - shares * move.sum()


class _Gram:
    """Inner products among a matrix's columns, each computed once: faces change little."""

    def __init__(self, columns: Callable[[Array], Array], size: int) -> None:
        self._columns, self._places = columns, np.full(size, -1)
        self._panels: list[Any] = []
        self._known = np.zeros((0, 0))

    def block(self, indices: Array) -> Array:
        if len(self._known) > 2 * len(indices) + 100:
            self._places[:], self._panels, self._known = -1, [], np.zeros((0, 0))
        new = indices[self._places[indices] < 0]
        if len(new):
            panel = self._columns(new)
            self._places[new] = len(self._known) + np.arange(len(new))
            self._panels.append(panel)
            products = [other.T @ panel for other in self._panels]
            *across, own = (p.toarray() if sp.issparse(p) else p for p in products)
            if across:
                side = np.vstack(across)
                own = np.block([[self._known, side], [side.T, own]])
            self._known = own
        places = self._places[indices]
        return self._known[places].take(places, axis=1)


def _factor(hessian: Array) -> Solver:
    """A function from a gradient to the Newton move that keeps the sum. Overwrites `hessian`."""
    # One weight takes up the others' moves. The least curved one costs them the fewest digits.
    diagonal = hessian.diagonal().copy()
    pivot = int(diagonal.argmin())
    column = hessian[pivot] - diagonal[pivot] / 2
    hessian -= column
    hessian -= column[:, None]
    diagonal = np.where(diagonal > 0, diagonal, 1e-8 * diagonal.max() or 1.0)
    reduced = hessian.diagonal().copy()
    hessian[pivot], hessian[:, pivot], reduced[pivot] = 0.0, 0.0, 1.0
    for ridge in _RIDGE * 100.0 ** np.arange(8):
        np.fill_diagonal(hessian, reduced + ridge * diagonal)
        factor, failed = lapack.dpotrf(hessian.T, lower=True, clean=False)
        if not failed:
            break

    def solve(gradient: Array) -> Array:
        move = lapack.dpotrs(factor, gradient[pivot] - gradient, lower=True)[0]
        move[pivot] = -move.sum()
        return move

    return solve
