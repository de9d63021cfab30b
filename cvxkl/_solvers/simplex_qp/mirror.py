"""A convex quadratic on the simplex: mirror descent finds the support, and a solve finishes."""

from collections import deque
from collections.abc import Generator, Iterator
from functools import reduce
from itertools import islice
from operator import and_, or_

import numpy as np

from cvxkl._model.arrays import TINY, Array
from cvxkl._model.model import Model
from cvxkl._solvers.protocol import Algorithm, Iterate, Start
from cvxkl._solvers.simplex_qp.active_set import ActiveSetMethod
from cvxkl._solvers.simplex_qp.quadratic import Quadratic
from cvxkl._solvers.simplex_qp.simplex import NotASimplexError, Simplex
from cvxkl.mirror._descent import iterate as descend

# The support has settled when this many iterations change at most this share of it.
_WINDOW, _CHURN = 8, 0.01
_FIRST_PATIENCE = 60
_ROUNDS = 5
# A weight below this share of the largest is tried as an exact zero.
_DUST = 1e-11


def objection(model: Model) -> str | None:
    try:
        Simplex(model)
    except NotASimplexError as reason:
        return str(reason)
    return None


def beats_conic(model: Model) -> bool:
    """Whether it measures faster than Clarabel on models of this shape. It must take the model."""
    simplex = Simplex(model)
    entries = len(simplex.ties.rows) * simplex.size
    if not simplex.ties.are_dense(simplex.size):
        # A sparse factorisation wins or loses by its fill, which only trying would tell.
        return False
    return simplex.size >= 500 or (simplex.size >= 100 and entries >= 20_000)


def iterate(model: Model, start: Start | None, tol: float) -> Iterator[Iterate]:
    simplex = Simplex(model)
    u = np.ones(simplex.size) / simplex.size
    if simplex.room <= 0:
        # The floors alone use up the budget: one point is left, or none.
        ray = 1.0 * np.isin(np.arange(model.m), simplex.ties.other_rows)
        yield Iterate(*simplex.lift(u), 0.0, ready=True, rays=(ray, -ray))
        return
    quadratic = Quadratic(simplex)
    if not np.isfinite(quadratic(u)[0]):
        yield Iterate(*simplex.lift(u), np.inf)
        return
    yield from _MirrorDescent(simplex, quadratic).steps(
        simplex.shares(start.x) if start else u, tol
    )


class _MirrorDescent:
    def __init__(self, simplex: Simplex, quadratic: Quadratic) -> None:
        self.simplex, self.quadratic = simplex, quadratic
        self.active_set = ActiveSetMethod(quadratic)
        self.first_gap = 0.0

    def steps(self, u: Array, tol: float) -> Iterator[Iterate]:
        for attempt in range(_ROUNDS):
            patience = _FIRST_PATIENCE * 3**attempt
            u, value = yield from self._descend(u, patience, settles=not attempt)
            # The check has refused a first answer by now, so later ones go down to rounding.
            accuracy = 0.0 if attempt else 1e-3 * tol * abs(value)
            finish = self.active_set.steps(u, accuracy)
            for u, gap in islice(finish, patience + 500 + 2 * self.simplex.size):
                yield self._iterate(u, gap)
            yield from self._answers(u, gap)

    def _answers(self, u: Array, gap: float) -> Iterator[Iterate]:
        """Offer `u` to the check, first without the weights that are only rounding."""
        simplex, residual = self.simplex, self._residual(gap)
        kept = np.where(u < _DUST * u.max(), 0.0, u)
        for candidate in [u] if np.array_equal(kept, u) else [kept / kept.sum(), u]:
            x = simplex.point(candidate)
            if self.quadratic.fits_perfectly(candidate):
                x = simplex.with_zero_residuals(x)
            y, gradient = simplex.multipliers(x, candidate)
            yield Iterate(x, y, residual, ready=True)
            # Small residuals are differences of large numbers, and their rounding spoils the
            # multipliers. A last move, too small for the weights to register, takes it out.
            x, move = x.copy(), self.active_set.correction(candidate, gradient)
            x[simplex.ties.columns] += self.quadratic.tied_move(move)
            yield Iterate(x, simplex.multipliers(x, candidate)[0], residual, ready=True)

    def _descend(
        self, u: Array, patience: int, settles: bool
    ) -> Generator[Iterate, None, tuple[Array, float]]:
        """Mirror descent until the support settles. Returns the best point and its value."""
        supports: deque[Array] = deque(maxlen=_WINDOW)
        best = u, np.inf
        for point in islice(descend(self.quadratic, u), patience):
            yield self._iterate(point.x, point.gap)
            if point.value <= best[1]:
                best = point.x, point.value
            supports.append(point.x > 0)
            if settles and len(supports) == _WINDOW:
                ever, always = (np.count_nonzero(reduce(how, supports)) for how in (or_, and_))
                if ever - always <= _CHURN * ever:
                    break
        return best

    def _iterate(self, u: Array, gap: float) -> Iterate:
        simplex = self.simplex
        return Iterate(lambda: simplex.point(u), lambda: simplex.lift(u)[1], self._residual(gap))

    def _residual(self, gap: float) -> float:
        """The Frank-Wolfe gap, relative to the first one."""
        self.first_gap = self.first_gap or gap
        return max(gap, 0.0) / max(self.first_gap, TINY)


MIRROR = Algorithm("mirror", iterate, objection, max_iters=20_000)
