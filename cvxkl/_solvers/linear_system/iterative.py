"""The system of a product with a table, which conjugate gradients solve without a matrix."""

from dataclasses import replace

import numpy as np

from cvxkl._model.arrays import TINY, Array
from cvxkl._model.product_block import ProductBlock
from cvxkl._solvers.linear_system.conjugate_gradients import ConjugateGradients, Preconditioner
from cvxkl._solvers.linear_system.linearisation import FLOOR, Linearisation, System
from cvxkl._solvers.linear_system.reduced import Reduced


class IterativeSystem(System):
    """A diagonal core is eliminated, and conjugate gradients solve for the other rows.

    The preconditioner is the matrix of the products alone, which has a small block for each state.
    """

    def __init__(
        self,
        reduced: Reduced,
        lin: Linearisation,
        accuracy: float,
        earlier: Preconditioner | None = None,
    ) -> None:
        """The preconditioner of an `earlier` system will do if the weights have barely moved."""
        self.lin, self._reduced, self._accuracy = lin, reduced, accuracy
        self._border, weights = replace(lin, rows=reduced.rows), lin.inverse_curvature
        self.preconditioner = earlier or Preconditioner(reduced.gram(weights))
        # On a large table, fresh memory for each product would cost more than the product.
        self._buffer = np.empty(len(weights))
        own = self.preconditioner.diagonal + reduced.others.magnitudes(weights, power=2)
        if lin.gradients is not None:
            own[reduced.rows.nonlinear] += lin.gradients**2 @ weights
        self.diagonal = np.empty(lin.rows.shape[0])
        self.diagonal[reduced.core] = reduced.core_rows.diagonal(weights)
        self.diagonal[reduced.border] = own

    def factor(self, regularisation: Array) -> None:
        reduced, added = self._reduced, regularisation + FLOOR[float] * self.diagonal
        total = np.maximum(self.diagonal + added, TINY)
        self._core_inverse = 1.0 / total[reduced.core]
        self._added = np.where(added < np.inf, added, 0.0)[reduced.border]
        precondition = self.preconditioner.solver(total[reduced.border])
        self._method = ConjugateGradients(precondition, len(reduced.border))

    def _eliminated(self, rx: Array, ry: Array | float) -> tuple[Array, Array]:
        """`dx` and the core's `dy`, were the core the only rows. Overwrites `rx`."""
        core, weights, dy = self._reduced.core_rows, self.lin.inverse_curvature, np.zeros(0)
        if len(self._core_inverse):
            dy = self._core_inverse * (core.times(rx, weights) - ry)
            core.add_transposed(rx, -dy)
        if self.lin.rank_one:
            return self.lin.inverse_hessian_times(rx), dy
        return np.multiply(rx, weights, out=rx), dy

    def _backward(self, dy: Array) -> Array:
        """`J' dy` for the border, in the buffer."""
        (table, *others), total = self._reduced.rows.blocks, self._buffer
        assert isinstance(table, ProductBlock)
        total[: table.columns.start] = total[table.columns.stop :] = 0.0
        table.transposed_times(dy[table.rows], total[table.columns])
        for block in others:
            total[block.columns] += block.transposed_times(dy[block.rows])
        if self.lin.gradients is not None:
            total += dy[self._border.rows.nonlinear] @ self.lin.gradients
        return total

    def _times(self, dy: Array) -> Array:
        """The product with the core's Schur complement."""
        border = self._border
        image = border.forward(self._eliminated(self._backward(dy), 0.0)[0]) + self._added * dy
        if border.coupling is not None:
            image[border.rows.nonlinear] += border.coupling @ dy[border.rows.nonlinear]
        return image

    def solve(self, rx: Array, ry: Array) -> tuple[Array, Array]:
        core, border, dy = self._reduced.core, self._reduced.border, np.empty(len(ry))
        self._buffer[:] = rx
        rhs = self._border.forward(self._eliminated(self._buffer, ry[core])[0]) - ry[border]
        dy[border] = self._method.solve(self._times, rhs, self._accuracy)
        dx, dy[core] = self._eliminated(rx - self._backward(dy[border]), ry[core])
        return dx, dy
