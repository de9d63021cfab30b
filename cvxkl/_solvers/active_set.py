"""The exact finish of mirror descent: minimise on the support, and mend the support if need be."""

from collections.abc import Callable, Iterator

import numpy as np
from scipy.linalg import lapack

from cvxkl._model.arrays import TINY, Array
from cvxkl._solvers.quadratic import Quadratic

# Curvature lent to a singular Hessian, as a share of its diagonal. Along a direction with no
# curvature of its own, the step then runs to the edge of the simplex.
_RIDGE = 1e-13
_MOST_DENSE_SIDE = 6000
_MOST_PRODUCTS = 2000
# Conjugate gradients need about this many products, so a cheaper factorisation goes first.
_FEW_PRODUCTS = 100
_MOST_REFINEMENTS = 5

Solver = Callable[[Array], Array]


class ActiveSet:
    def __init__(self, quadratic: Quadratic) -> None:
        self.quadratic = quadratic
        self._products = 0
        self._known, self._block = np.arange(0), np.zeros((0, 0))
        self._factored: tuple[Array, Solver] | None = None

    def steps(self, u: Array, accuracy: float) -> Iterator[tuple[Array, float]]:
        """Yield each point and its Frank-Wolfe gap, until the minimum or a stall.

        The objective falls at every step. `accuracy` is what the gradient may be off by.
        """
        gradient, on_face, refinements = self.quadratic(u)[1], False, 0
        while refinements <= _MOST_REFINEMENTS:
            support, slack = u > 0, self._slack(u, accuracy)
            centred = gradient - u @ gradient
            face = support | _entering(centred + slack, support) if on_face else support
            moved, on_face = self._advance(u, centred, face, slack)
            refinements = refinements + 1 if np.array_equal(moved > 0, support) else 0
            u, gradient = moved, self.quadratic(moved)[1]
            centred = gradient - u @ gradient
            error = np.where(u > 0, np.abs(centred), -centred)
            yield u, -float(centred.min())
            if (error <= self._slack(u, accuracy)).all():
                return

    def _slack(self, u: Array, accuracy: float) -> Array:
        noise = self.quadratic.noise(u)
        return noise + (u @ noise + accuracy)

    def _advance(self, u: Array, centred: Array, face: Array, slack: Array) -> tuple[Array, bool]:
        """Move towards the minimum on a face, and say whether nothing was in the way."""
        while True:
            move = self._newton_move(u, centred, np.flatnonzero(face), slack)
            refused = (u == 0) & (move < 0)
            if not refused.any():
                break
            bent = self._bend(u, centred, move, 0.0, 0.0, tries=1)
            if bent is not None:
                return bent, False
            face = face & ~refused
        slope = float(centred @ move)
        if not slope < 0:
            return u, True
        curvature = self.quadratic.curvature(move)
        best = -slope / max(curvature, -slope * 1e-100)
        room = np.where(move < 0, u / -move, np.inf)
        if best < room.min():
            return _onto_simplex(u + best * move), True
        length = float(room.min())
        change = length * (slope + length * curvature / 2)
        bent = self._bend(u, centred, min(best, 1e6 * length) * move, length / best, change)
        if bent is not None:
            return bent, False
        return _onto_simplex(np.where(room <= length, 0.0, u + length * move)), False

    def _bend(
        self, u: Array, centred: Array, move: Array, least: float, to_beat: float, tries: int = 12
    ) -> Array | None:
        """A projection of part of the move that gains more, and may empty many weights at once."""
        for share in 0.3 ** np.arange(tries):
            if share <= least:
                break
            trial = _projection(u + share * move, (u > 0) | (move > 0))
            if centred @ (trial - u) + self.quadratic.curvature(trial - u) / 2 < to_beat:
                return trial
        return None

    def _newton_move(self, u: Array, centred: Array, face: Array, slack: Array) -> Array:
        move = np.zeros(len(u))
        if len(face) == 1:
            return move
        cost = self.quadratic.products_per_factorisation(len(face))
        if len(face) > _MOST_DENSE_SIDE:
            return self._conjugate_gradients(u, centred, face, slack, _MOST_PRODUCTS)
        # Iterate until that has cost as much as a factorisation would have.
        if cost > _FEW_PRODUCTS and self._products < cost:
            most = min(int(cost) - self._products + 1, _MOST_PRODUCTS)
            return self._conjugate_gradients(u, centred, face, slack, most)
        if self._factored is None or not np.array_equal(self._factored[0], face):
            self._factored = face, _factor(self._hessian(face))
        move[face] = self._factored[1](centred[face])
        return move

    def _hessian(self, face: Array) -> Array:
        if not np.isin(face, self._known).all():
            self._known, self._block = face, self.quadratic.hessian(face)
        places = self._known.searchsorted(face)
        return self._block[places].take(places, axis=1)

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


def _entering(centred: Array, support: Array) -> Array:
    """The zero weights that gain most by rising, at most as many as are positive already."""
    wanted = np.where(support, 0.0, centred)
    count = min(int(support.sum()) + 10, len(wanted) - 1)
    return (wanted < 0) & (wanted <= np.partition(wanted, count)[count])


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


def _projection(point: Array, face: Array) -> Array:
    """The nearest point of a face of the simplex."""
    ordered = np.sort(point[face])[::-1]
    shift = np.max((ordered.cumsum() - 1) / np.arange(1, len(ordered) + 1))
    return _onto_simplex(np.where(face, point - shift, 0.0))


def _onto_simplex(u: Array) -> Array:
    u = np.maximum(u, 0.0)
    return u / u.sum()
