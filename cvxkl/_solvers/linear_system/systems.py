"""The step's system `J D J' + R`: one dense matrix, or a banded core with a dense border."""

from typing import Any

import numpy as np

from cvxkl._model.arrays import Array
from cvxkl._model.model import Model
from cvxkl._solvers.linear_system.factors import BandFactor, DenseFactor, interruptible
from cvxkl._solvers.linear_system.gram import gram
from cvxkl._solvers.linear_system.linearisation import Linearisation
from cvxkl._solvers.linear_system.structure import Structure, structure_of

MOST_BYTES = 2e9
# Each diagonal entry gains this share of itself, which is about its rounding. That keeps the
# system regular when rows are redundant.
_FLOOR = {float: 1e-14, np.float32: 1e-6}


class System:
    """Solves the equations of a `Linearisation`."""

    lin: Linearisation
    # Of `J D J'`.
    diagonal: Array

    def factor(self, regularisation: Array) -> None:
        """Take this as the diagonal of `R`. Where it is infinite, the row is left out."""
        raise NotImplementedError

    def solve(self, rx: Array, ry: Array) -> tuple[Array, Array]:
        """`dx` and `dy`."""
        raise NotImplementedError


class DenseSystem(System):
    def __init__(self, structure: Structure, lin: Linearisation, dtype: Any = float) -> None:
        self.lin, self.floor = lin, _FLOOR[dtype]
        self.matrix = gram(structure, lin, lin.inverse_curvature, 0, dtype)[1]
        if structure.sparse_height:
            self.matrix = self.matrix.take(structure.position, 0).take(structure.position, 1)
        for column in map(lin.forward, lin.rank_one):
            self.matrix += column[:, None] * column
        self.diagonal = self.matrix.diagonal()

    def factor(self, regularisation: Array) -> None:
        self._factor = DenseFactor(self.matrix.copy(), regularisation + self.floor * self.diagonal)

    def solve_rows(self, rhs: Array) -> Array:
        """The `dy` for which `(J D J' + R) dy = rhs`."""
        return self._factor.solve(rhs)

    def solve(self, rx: Array, ry: Array) -> tuple[Array, Array]:
        lin = self.lin
        dy = self.solve_rows(lin.forward(lin.inverse_hessian_times(rx)) - ry)
        return lin.inverse_hessian_times(rx - lin.backward(dy)), dy


class BorderedSystem(System):
    """The core is eliminated, which leaves its Schur complement on the border.

    A long column, or a vector of `rank_one`, would fill the core in. Each stays an unknown of the
    border instead, which also finds its move without a difference of large numbers.
    """

    def __init__(self, structure: Structure, lin: Linearisation) -> None:
        self.structure, self.lin, long = structure, lin, structure.long_columns
        self._weights = weights = lin.inverse_curvature.copy()
        self._curvature = np.append(1.0 / weights[long], np.ones(len(lin.rank_one)))
        weights[long] = 0.0
        self._band, self._columns = gram(structure, lin, weights, len(self._curvature))
        size, height = len(structure.core), len(structure.border)
        extra = self._columns[:, height:]
        if len(long):
            extra[:, : len(long)] = structure.long_entries
            if lin.gradients is not None:
                extra[structure.position[structure.nonlinear], : len(long)] += lin.gradients[
                    :, long
                ]
        for place, vector in enumerate(lin.rank_one, len(long)):
            extra[:, place] = lin.forward(vector)[structure.order]
        self._own_diagonal = np.append(self._band[0], self._columns[size:].diagonal())

    @property
    def diagonal(self) -> Array:  # type: ignore[override]
        extra = self._columns[:, len(self.structure.border) :]
        return (self._own_diagonal + extra**2 @ (1.0 / self._curvature))[self.structure.position]

    def factor(self, regularisation: Array) -> None:
        structure, columns = self.structure, self._columns
        size, height = len(structure.core), len(structure.border)
        added = regularisation[structure.order] + _FLOOR[float] * self._own_diagonal
        self._core = BandFactor(structure, self._band, added[:size])
        self._reduced = reduced = self._core.solve_columns(columns[:size])
        schur = interruptible(reduced.size * reduced.shape[1], lambda: reduced.T @ reduced)
        np.negative(schur, out=schur)
        schur[:height] += columns[size:]
        schur[height:, :height] = schur[:height, height:].T
        self._border = DenseFactor(schur, np.append(added[size:], -self._curvature))

    def solve(self, rx: Array, ry: Array) -> tuple[Array, Array]:
        structure, lin, long = self.structure, self.lin, self.structure.long_columns
        size, height = len(structure.core), len(structure.border)
        rhs = (lin.forward(self._weights * rx) - ry)[structure.order]
        inner = self._core.solve(rhs[:size])
        own = np.concatenate([rhs[size:], rx[long], [vector @ rx for vector in lin.rank_one]])
        outer = self._border.solve(own - inner @ self._reduced)
        inner = self._core.solve(inner - self._reduced @ outer, transposed=True)
        dy = np.concatenate([inner, outer[:height]])[structure.position]
        dx = self._weights * (rx - lin.backward(dy))
        dx[long] = -outer[height : height + len(long)]
        for vector, amount in zip(lin.rank_one, outer[height + len(long) :]):
            dx -= amount * vector
        return dx, dy


def build(lin: Linearisation) -> System:
    structure = structure_of(lin.rows)
    return (BorderedSystem if len(structure.core) else DenseSystem)(structure, lin)


def is_dense(model: Model) -> bool:
    return not len(structure_of(model.rows).core)


def step_seconds(model: Model) -> float:
    """About how long it takes to form and factor the system once."""
    return structure_of(model.rows).partition.seconds


def too_large(model: Model) -> str | None:
    """Why the system would not fit in memory, if it would not."""
    if 24 * model.m**2 <= MOST_BYTES:
        return None
    if (needed := structure_of(model.rows).partition.bytes) <= MOST_BYTES:
        return None
    return (
        f"its {model.m:,} rows need a Newton system of {needed / 1e9:.1f} GB of memory, "
        f"beyond the limit of {MOST_BYTES / 1e9:g} GB"
    )
