"""The system of few rows, or of dense ones, as one matrix."""

from typing import Any, Self

from cvxkl._model.arrays import Array
from cvxkl._solvers.linear_system.factors import DenseFactor
from cvxkl._solvers.linear_system.gram import gram
from cvxkl._solvers.linear_system.linearisation import FLOOR, Linearisation, System
from cvxkl._solvers.linear_system.structure import Structure


class DenseSystem(System):
    """`matrix` is `J D J'` without the vectors of `rank_one`, formed in this precision."""

    def __init__(self, lin: Linearisation, matrix: Array, dtype: Any = float) -> None:
        self.lin, self.matrix, self.floor = lin, matrix, FLOOR[dtype]
        for column in map(lin.forward, lin.rank_one):
            self.matrix += column[:, None] * column
        self.diagonal = self.matrix.diagonal()

    @classmethod
    def of(cls, structure: Structure, lin: Linearisation, dtype: Any = float) -> Self:
        matrix = gram(structure, lin, lin.inverse_curvature, 0, dtype)[1]
        if structure.sparse_height:
            matrix = matrix.take(structure.position, 0).take(structure.position, 1)
        return cls(lin, matrix, dtype)

    def factor(self, regularisation: Array) -> None:
        self._factor = DenseFactor(self.matrix.copy(), regularisation + self.floor * self.diagonal)

    def solve_rows(self, rhs: Array) -> Array:
        """The `dy` for which `(J D J' + R) dy = rhs`."""
        return self._factor.solve(rhs)

    def solve(self, rx: Array, ry: Array) -> tuple[Array, Array]:
        lin = self.lin
        dy = self.solve_rows(lin.forward(lin.inverse_hessian_times(rx)) - ry)
        return lin.inverse_hessian_times(rx - lin.backward(dy)), dy
