"""The optimality conditions, linearised on an active set and solved through Newton's matrix."""

from collections.abc import Callable

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from cvxkl._analysis.sensitivities.active_set import ActiveSet
from cvxkl._model.arrays import TINY, Array, Number
from cvxkl._model.model import ProximalTerms
from cvxkl._model.parts import NormPart
from cvxkl._model.terms import Entropy, Term
from cvxkl._solvers.linear_system import systems
from cvxkl._solvers.linear_system.linearisation import Linearisation
from cvxkl._solvers.newton.progress import VANISHING
from cvxkl._solvers.proximal import proximal_terms
from cvxkl._solvers.scaling import Scales

# Coordinates with no curvature borrow this little, and refinement takes it back.
_BORROWED = 1e-5
# Of refinement, and of conjugate gradients.
_ROUNDS, _ITERATIONS = 60, 2000
_SETTLED, _SOLVED, _BALANCED = 1e-11, 1e-6, 1e-4
_MOST_EIGENVALUES = 300
_DAMPING = 1e-11


class Conditions:
    """`H dx + J' dy = rx` on the free coordinates, and `J dx = targets` on the active rows.

    `H` is the Lagrangian's Hessian and `J` the rows' gradients. The system is symmetric, so one
    solve serves forward and reverse mode. `exact` turns False once a solve has met equations that
    contradict each other, which it then satisfies in the least-squares sense.
    """

    def __init__(self, active: ActiveSet) -> None:
        self.active, self.model, self.exact = active, active.model, True
        # False once refinement has failed to take the borrowed curvature back.
        self.settled = True
        self._sizes = active.sizes
        self._find_curvature()
        self._borrowed = np.zeros(self.model.n)
        proximals = self._proximal_terms()
        self._borrows = any(proximals)
        self.lin = Linearisation.at(self.model, active.x, active.y, proximals, active.free)
        self._root: Array | None = None
        self._invert = self._inverse()

    def _find_curvature(self) -> None:
        """`H` is `diag(curvature)`, less the outer product of each of `_radial` with itself."""
        x, y = self.active.x, self.active.y
        self.curvature = np.zeros(self.model.n)
        self._radial: list[Array] = []
        for part in self.model.parts:
            own = x[part.columns]
            if not isinstance(part, NormPart):
                bends = (term_curvature(term, own, y) for term in part.terms if not term.kinked)
                self.curvature[part.columns] = sum(bends, 0.0)
            elif length := float(np.linalg.norm(own)):
                self.curvature[part.columns] = across = np.max(part.terms[0].weight(y)) / length
                self._radial.append(np.zeros(self.model.n))
                self._radial[-1][part.columns] = own * (np.sqrt(across) / length)

    def _proximal_terms(self) -> ProximalTerms:
        model, free = self.model, self.active.free
        flat = free & (self.curvature == 0)
        if not (self._radial or flat.any()):
            return [None] * len(model.parts)
        scales = Scales(model)
        # The row of a name that does not trade adds up to nothing, and would drown every error.
        self._sizes = np.maximum(self._sizes, VANISHING * scales.activity)
        prices = model.rows.magnitudes(np.abs(self.active.y), transposed=True)
        for part in model.parts:
            flat[part.columns] |= isinstance(part, NormPart)
        self._borrowed = flat * _BORROWED * (scales.slope + prices) / scales.x
        return proximal_terms(model, self._borrowed, np.zeros(model.n))

    def _inverse(self) -> Callable[[Array], Array]:
        rows = self.active.rows
        if not rows.any():
            self._root = np.zeros((self.model.m, 0))
            return np.zeros_like
        system = systems.build(self.lin)
        rows = rows & (system.diagonal > TINY)
        if isinstance(system, systems.DenseSystem) and rows.sum() <= _MOST_EIGENVALUES:
            self._root = root = self._inverse_root(system.matrix, np.flatnonzero(rows))
            return lambda rhs: root @ (rhs @ root)
        system.factor(np.where(rows, _DAMPING * system.diagonal, np.inf))
        return lambda rhs: system.solve(np.zeros(self.model.n), -rhs)[1]

    def _inverse_root(self, matrix: Array, rows: Array) -> Array:
        """`R` such that `R R'` is a pseudo-inverse of the matrix on `rows`."""
        scale = matrix.diagonal()[rows] ** -0.5
        values, vectors = np.linalg.eigh(matrix[np.ix_(rows, rows)] * scale * scale[:, None])
        root = np.zeros((self.model.m, len(rows)))
        root[rows] = scale[:, None] * vectors / np.sqrt(np.maximum(values, 1e-14))
        # The matrix squares the rows' condition number, so it cannot tell redundant rows from
        # nearly parallel ones. Products with the rows themselves can.
        small = np.flatnonzero(values < 1e-9)
        if not len(small):
            return root
        lin, again = self.lin, np.eye(len(rows))
        for index in small:
            moved = lin.forward(lin.inverse_hessian_times(lin.backward(root[:, index])))
            again[index] = again[:, index] = moved @ root
        values, vectors = np.linalg.eigh(again)
        kept = values > 1e-9
        return root @ (vectors[:, kept] / np.sqrt(values[kept]))

    @property
    def independent(self) -> bool:
        """Whether the active rows are known to be independent on the free coordinates."""
        return self._root is not None and self._root.shape[1] == self.active.rows.sum()

    def newton_inverse(self) -> Array | None:
        """The dual's inverse Hessian on the active rows, if it is small and borrows nothing."""
        if self._root is None or self._borrows or self.model.m > _MOST_EIGENVALUES:
            return None
        return self._root @ self._root.T

    def hessian_times(self, dx: Array) -> Array:
        """`H dx`."""
        product = self.curvature * dx
        for radial in self._radial:
            product -= radial * (radial @ dx)
        return product

    def solve(self, rx: Array, pins: Array, targets: Array) -> tuple[Array, Array]:
        """`dx` and `dy`, where `dx` equals `pins` on the coordinates that are not free."""
        dx, dy, missed = self._refine(rx, pins, targets)
        if missed is not None:
            # The contradiction has gone into redundant multipliers; solve again without it.
            self.exact = False
            dx, dy, _ = self._refine(rx, pins, targets - missed)
        return dx, dy

    def _refine(self, rx: Array, pins: Array, targets: Array) -> tuple[Array, Array, Array | None]:
        """Also returns what the active rows miss their targets by, unless that is nothing."""
        lin, active = self.lin, self.active
        dx, dy, left = pins, np.zeros(self.model.m), rx
        mass = max(float(np.abs(active.x).sum()), TINY)
        # Relative changes in the rows and in `x`, against which errors are judged.
        asked = float((np.abs(targets) * active.rows / self._sizes).max(initial=0.0))
        moves = np.abs(rx) / self.curvature
        asked += float(moves.sum(where=active.free & (self.curvature > 0))) / mass
        before = np.inf
        for turn in range(_ROUNDS):
            step, change = self._step(left, targets - lin.forward(dx))
            if self._borrows and turn == 1:
                # The rows hold by now, and what is left to find is the effect of borrowing.
                left, before = left + self._repaid(step), np.inf
                step, change = self._step(left, targets - lin.forward(dx))
            dx, dy = dx + step, dy + change
            missed = (targets - lin.forward(dx)) * active.rows
            scale = asked + float(np.abs(dx).sum()) / mass + TINY
            error = float((np.abs(missed) / self._sizes).max(initial=0.0)) / scale
            drift = float(np.abs(step).sum()) / mass / scale if self._borrows else 0.0
            if error + drift <= _SETTLED or error + drift > 0.9 * before:
                break
            before = error + drift
            left = rx - self.hessian_times(dx) - lin.backward(dy)
        settled = not self._borrows or self._balances(rx, dx, dy, scale)
        self.settled &= settled
        return dx, dy, None if settled and error + drift <= _SOLVED else missed

    def _step(self, rx: Array, targets: Number) -> tuple[Array, Array]:
        """`dx` and `dy` with the borrowed curvature."""
        lin, dx = self.lin, self.lin.inverse_hessian_times(rx)
        dy = self._invert(lin.forward(dx) - targets)
        return dx - lin.inverse_hessian_times(lin.backward(dy)), dy

    def _repaid(self, step: Array) -> Array:
        """The force with which the borrowed curvature holds a step back, by conjugate gradients.

        Along a chain of running sums it adds up, and plain refinement would only creep.
        """
        root, n = np.sqrt(self._borrowed), self.model.n
        own = LinearOperator((n, n), lambda u: u - root * self._step(root * u, 0.0)[0], dtype=float)
        return root * cg(own, root * step, rtol=_SOLVED, maxiter=_ITERATIONS)[0]

    def _balances(self, rx: Array, dx: Array, dy: Array, scale: float) -> bool:
        """Too much borrowed curvature makes the steps small, but leaves the slopes unbalanced."""
        free, bent = self.active.free, self.hessian_times(dx)
        # Where no price should move, the present ones say how small a move is rounding.
        prices = np.abs(dy) + _SOLVED * scale * np.abs(self.active.y)
        gross = np.abs(rx) + np.abs(bent) + self.model.rows.magnitudes(prices, transposed=True)
        left = np.abs(rx - bent - self.lin.backward(dy))
        return bool(left.sum(where=free) <= _BALANCED * gross.sum())


def term_curvature(term: Term, x: Array, y: Array) -> Number:
    """A term's second derivative in the Lagrangian; zero for a weight that has vanished."""
    u = term.distance(x)
    curvature = term.weight(y) * term.curvature(u)
    return np.where(u > term.resolution, curvature, 0.0) if isinstance(term, Entropy) else curvature
