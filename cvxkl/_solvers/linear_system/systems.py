"""The step's system `J D J' + R`: one dense matrix, or a banded core with a dense border."""

from typing import Any

import numpy as np

from cvxkl._model.arrays import Array
from cvxkl._model.model import Model
from cvxkl._solvers.linear_system.factors import BandFactor, DenseFactor, interruptible
from cvxkl._solvers.linear_system.gram import gram
from cvxkl._solvers.linear_system.linearisation import Linearisation
from cvxkl._solvers.linear_system.projection import Projection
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
        extra = np.empty((len(structure.order), len(self._curvature)))
        if len(long):
            extra[:, : len(long)] = structure.long_entries
            if lin.gradients is not None:
                extra[structure.position[structure.nonlinear], : len(long)] += lin.gradients[
                    :, long
                ]
        for place, vector in enumerate(lin.rank_one, len(long)):
            extra[:, place] = lin.forward(vector)[structure.order]
        self._extra, self._columns[:, height:] = extra, extra[: structure.height]
        self._own_diagonal = np.append(self._band[0], self._columns[size:].diagonal())

    @property
    def diagonal(self) -> Array:  # type: ignore[override]
        return (self._own_diagonal + self._extra**2 @ (1.0 / self._curvature))[
            self.structure.position
        ]

    def factor(self, regularisation: Array) -> None:
        size, height = len(self.structure.core), self.structure.height
        added = regularisation[self.structure.order] + _FLOOR[float] * self._own_diagonal
        self._core = BandFactor(self.structure, self._band, added[:size])
        self._reduced = self._core.solve_columns(self._columns[:size])
        added = np.concatenate([added[size:height], -self._curvature, added[height:]])
        self._border = DenseFactor(self._complement(), added)

    def _complement(self) -> Array:
        reduced, height = self._reduced, len(self.structure.border)
        schur = interruptible(reduced.size * reduced.shape[1], lambda: reduced.T @ reduced)
        np.negative(schur, out=schur)
        schur[:height] += self._columns[len(reduced) :]
        schur[height:, :height] = schur[:height, height:].T
        return schur

    def solve(self, rx: Array, ry: Array) -> tuple[Array, Array]:
        structure, lin, long = self.structure, self.lin, self.structure.long_columns
        size, height, width = len(structure.core), len(structure.border), self._columns.shape[1]
        rhs = (lin.forward(self._weights * rx) - ry)[structure.order]
        inner = self._core.solve(rhs[:size])
        along = [vector @ rx for vector in lin.rank_one]
        own = np.concatenate([rhs[size : size + height], rx[long], along, rhs[size + height :]])
        outer = self._border.solve(own - self._to_border(inner))
        inner = self._core.solve(inner - self._to_core(outer), transposed=True)
        dy = np.concatenate([inner, outer[:height], outer[width:]])[structure.position]
        dx = self._weights * (rx - lin.backward(dy))
        dx[long] = -outer[height : height + len(long)]
        for vector, amount in zip(lin.rank_one, outer[height + len(long) :]):
            dx -= amount * vector
        return dx, dy

    def _to_border(self, inner: Array) -> Array:
        return inner @ self._reduced

    def _to_core(self, outer: Array) -> Array:
        return self._reduced @ outer


class ProjectedSystem(BorderedSystem):
    """The border also has rows whose product with the core is never formed."""

    def __init__(self, structure: Structure, lin: Linearisation, projection: Projection) -> None:
        super().__init__(structure, lin)
        self._projection, self._touched = projection, self._weights[projection.columns]
        own = projection.squares.times(self._touched)
        self._own_diagonal = np.append(self._own_diagonal, own)

    def _complement(self) -> Array:
        structure, projection, weights = self.structure, self._projection, self._touched
        height, gradients = len(structure.border), self.lin.gradients
        moves = projection.through_core(-weights, self._core.solve_columns(self._reduced, True))
        panel = structure.panel_on_projection.copy()
        if gradients is not None:
            panel[structure.in_panel[structure.nonlinear]] += gradients[:, projection.at]
        moves[:, :height] += (panel * weights).T
        edge = projection.times(moves)
        edge[:, height:] += self._extra[structure.height :]
        corner = interruptible(
            structure.partition.seconds * 2e10,
            lambda: projection.complement(weights, self._core.block_inverses()),
        )
        return np.block([[super()._complement(), edge.T], [edge, corner]])

    def _to_border(self, inner: Array) -> Array:
        moves = self._projection.through_core(self._touched, self._core.solve(inner, True))
        return np.append(inner @ self._reduced, self._projection.rows.times(moves))

    def _to_core(self, outer: Array) -> Array:
        projection, width = self._projection, self._columns.shape[1]
        moves = self._touched * projection.rows.transposed_times(outer[width:])
        return self._reduced @ outer[:width] + self._core.solve(projection.core @ moves)


def build(lin: Linearisation) -> System:
    structure = structure_of(lin.rows)
    if structure.projection:
        return ProjectedSystem(structure, lin, structure.projection)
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
