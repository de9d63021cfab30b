"""The exact finish of mirror descent: minimise on the support, and mend the support if need be."""

from collections.abc import Iterator

import numpy as np

from cvxkl._model.arrays import Array
from cvxkl._solvers.simplex_qp.faces import Faces
from cvxkl._solvers.simplex_qp.quadratic import Quadratic

_MOST_REFINEMENTS = 5
# After this many steps in a row that each shed under a tenth of the support, try growing one.
_CRAWL = 3


class ActiveSetMethod:
    def __init__(self, quadratic: Quadratic) -> None:
        self.quadratic, self._faces = quadratic, Faces(quadratic)
        self._tried_growing = False

    def steps(self, u: Array, accuracy: float) -> Iterator[tuple[Array, float]]:
        """Yield each point and its Frank-Wolfe gap, until the minimum or a stall.

        The objective falls at every step. `accuracy` is what the gradient may be off by.
        """
        crawled, previous = 0, len(u)
        for point, gap in self._steps(u, accuracy):
            yield point, gap
            size = int(np.count_nonzero(point))
            crawled, previous = crawled + 1 if 0.9 * previous < size < previous else 0, size
            if crawled == _CRAWL and not self._tried_growing:
                self._tried_growing = True
                grown = point
                for grown in self._grow(point, accuracy):  # noqa: B007
                    yield point, gap
                if self.quadratic(grown)[0] < self.quadratic(point)[0]:
                    yield from self._steps(grown, accuracy)
                    return

    def _grow(self, u: Array, accuracy: float) -> Iterator[Array]:
        """Build up from a vertex instead, for as long as the support stays far smaller than `u`'s.

        A support that is much wider than the Hessian's rank sheds few weights at each step.
        """
        vertex = 1.0 * (np.arange(len(u)) == u.argmax())
        for point, _ in self._steps(vertex, accuracy):
            yield point
            if 2 * np.count_nonzero(point) > np.count_nonzero(u):
                return

    def _steps(self, u: Array, accuracy: float) -> Iterator[tuple[Array, float]]:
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

    def correction(self, u: Array, gradient: Array) -> Array:
        """The move on the support of `u` that removes what rounding leaves of the gradient."""
        centred = gradient - u @ gradient
        support = np.flatnonzero(u)
        slack = np.full(len(u), 1e-3 * np.abs(centred[support]).max())
        return self._faces.newton_move(u, centred, support, slack)

    def _slack(self, u: Array, accuracy: float) -> Array:
        noise = self.quadratic.noise(u)
        return noise + (u @ noise + accuracy)

    def _advance(self, u: Array, centred: Array, face: Array, slack: Array) -> tuple[Array, bool]:
        """Move towards the minimum on a face, and say whether nothing was in the way."""
        while True:
            move = self._faces.newton_move(u, centred, np.flatnonzero(face), slack)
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


def _entering(centred: Array, support: Array) -> Array:
    """The zero weights that gain most by rising, at most as many as are positive already."""
    wanted = np.where(support, 0.0, centred)
    count = min(int(support.sum()) + 10, len(wanted) - 1)
    return (wanted < 0) & (wanted <= np.partition(wanted, count)[count])


def _projection(point: Array, face: Array) -> Array:
    """The nearest point of a face of the simplex."""
    ordered = np.sort(point[face])[::-1]
    shift = np.max((ordered.cumsum() - 1) / np.arange(1, len(ordered) + 1))
    return _onto_simplex(np.where(face, point - shift, 0.0))


def _onto_simplex(u: Array) -> Array:
    u = np.maximum(u, 0.0)
    return u / u.sum()
