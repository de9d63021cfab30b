"""Systems whose short rows are eliminated first, which leaves a dense border."""

from functools import cached_property

import numpy as np

from cvxkl._clock import interruptible
from cvxkl._model.arrays import Array
from cvxkl._solvers.linear_system.block_cholesky import BlockCholesky
from cvxkl._solvers.linear_system.factors import BandFactor, DenseFactor
from cvxkl._solvers.linear_system.gram import cross_product, gram
from cvxkl._solvers.linear_system.linearisation import FLOOR, Linearisation, System
from cvxkl._solvers.linear_system.primal_blocks import PrimalBlocks
from cvxkl._solvers.linear_system.projection import Projection
from cvxkl._solvers.linear_system.structure import Structure

# A row that goes before its coordinates has a pivot of at least this share of what they would add
# to its diagonal. With less, it would swamp their own curvature.
_STATIC = 1e-9


class BorderedSystem(System):
    """The core is eliminated, which leaves its Schur complement on the border.

    A long column, or a vector of `rank_one`, would fill the core in. Each stays an unknown of the
    border instead, which also finds its move without a difference of large numbers.
    """

    def __init__(self, structure: Structure, lin: Linearisation) -> None:
        self.structure, self.lin, long = structure, lin, structure.long_columns
        self._weights = weights = lin.inverse_curvature.copy()
        self._curvature = np.append(1.0 / weights[long], np.ones(len(lin.rank_one)))
        self._kept_columns = structure.primal.columns if structure.primal else long[:0]
        weights[long] = weights[self._kept_columns] = 0.0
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
        self._added_to_core = np.zeros(0)

    @property
    def diagonal(self) -> Array:  # type: ignore[override]
        return (self._own_diagonal + self._extra**2 @ (1.0 / self._curvature))[
            self.structure.position
        ]

    @cached_property
    def _floor(self) -> Array:
        """What each diagonal entry gains, in the system's order."""
        floor = FLOOR[float] * self._own_diagonal
        if len(self._curvature):
            # A row on long columns alone would have only the damping for a pivot, and swamp them.
            bare = np.flatnonzero(self._own_diagonal[: len(self.structure.core)] == 0)
            floor[bare] = self._extra[bare] ** 2 @ (FLOOR[float] / self._curvature)
        return floor

    def factor(self, regularisation: Array) -> None:
        size, height = len(self.structure.core), self.structure.height
        added = regularisation[self.structure.order] + self._floor
        # A search for the rows that bind often changes only those of the border.
        if not np.array_equal(added[:size], self._added_to_core):
            self._added_to_core = added[:size]
            self._core = BandFactor(self.structure, self._band, added[:size])
            self._reduced = self._core.solve(self._columns[:size])
            self._schur = self._complement()
        added = np.concatenate([added[size:height], -self._curvature, added[height:]])
        self._border = DenseFactor(self._schur.copy(), added)

    def _complement(self) -> Array:
        reduced, height = self._reduced, len(self.structure.border)
        schur = interruptible(reduced.size * reduced.shape[1], lambda: cross_product(reduced))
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
        own = np.concatenate(
            [
                rhs[size : size + height],
                rx[long],
                along,
                rhs[size + height :],
                rx[self._kept_columns],
            ]
        )
        outer = self._solve_border(own - self._to_border(inner))
        inner = self._core.solve(inner - self._to_core(outer), transposed=True)
        dy = np.concatenate([inner, outer[:height], outer[width:]])[structure.position]
        dx = self._weights * (rx - lin.backward(dy))
        dx[long] = -outer[height : height + len(long)]
        dx[self._kept_columns] = -outer[len(outer) - len(self._kept_columns) :]
        for vector, amount in zip(lin.rank_one, outer[height + len(long) :]):
            dx -= amount * vector
        return dx, dy

    def _solve_border(self, rhs: Array) -> Array:
        return self._border.solve(rhs)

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
        moves = projection.through_core(-weights, self._core.solve(self._reduced, True))
        panel = structure.panel_on_projection.copy()
        if gradients is not None:
            panel[structure.nonlinear_in_panel] += gradients[:, projection.at]
        moves[:, :height] += (panel * weights).T
        edge = projection.times(moves)
        edge[:, height:] += self._extra[structure.height :]
        corner = interruptible(
            structure.partition.flops,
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


class PrimalSystem(BorderedSystem):
    """After the core, the coordinates of some `PrimalBlocks` go, and then the border."""

    def __init__(self, structure: Structure, lin: Linearisation, primal: PrimalBlocks) -> None:
        super().__init__(structure, lin)
        weights = lin.inverse_curvature[primal.columns]
        self._primal, self._roots = primal, np.sqrt(weights)
        self._on_primal = primal.rows.magnitudes(weights, power=2)

    @property
    def diagonal(self) -> Array:  # type: ignore[override]
        rows, columns = self._primal.rows, self._primal.columns
        on_primal = self._on_primal.copy()
        if self.lin.gradients is not None:
            slopes = self.lin.gradients[:, columns] + [rows.row(row) for row in rows.nonlinear]
            on_primal[rows.nonlinear] = slopes**2 @ self._roots**2
        return super().diagonal + on_primal

    def factor(self, regularisation: Array) -> None:
        core, regularisation = self.structure.core, regularisation.copy()
        regularisation[core] = np.maximum(regularisation[core], _STATIC * self._on_primal[core])
        super().factor(regularisation)

    def _complement(self) -> Array:
        structure, primal, gradients = self.structure, self._primal, self.lin.gradients
        edge = -primal.core_rows.transposed_matrix_times(self._core.solve(self._reduced, True))
        edge[:, : len(structure.border)] += structure.border_on_primal
        if gradients is not None:
            places = structure.position[structure.nonlinear] - len(structure.core)
            edge[:, places] += gradients[:, primal.columns].T
        self._blocks = interruptible(structure.partition.flops, self._factor_blocks)
        self._edge = self._blocks.solve(edge * self._roots[:, None])
        return super()._complement() + self._edge.T @ self._edge

    def _factor_blocks(self) -> BlockCholesky:
        primal, roots = self._primal, self._roots
        if primal.whole:
            return primal.factor_whole(self._core.solve(primal.core_rows.blocks[0].matrix * roots))
        return primal.factor(self._core.block_inverses(), roots)

    def _solve_border(self, rhs: Array) -> Array:
        width = self._edge.shape[1]
        inner = self._blocks.solve(rhs[width:] * self._roots)
        outer = self._border.solve(rhs[:width] + inner @ self._edge)
        moves = self._blocks.solve_transposed(self._edge @ outer - inner)
        return np.append(outer, moves * self._roots)

    def _to_border(self, inner: Array) -> Array:
        moves = self._primal.core_rows.transposed_times(self._core.solve(inner, True))
        return np.append(inner @ self._reduced, moves)

    def _to_core(self, outer: Array) -> Array:
        width = self._edge.shape[1]
        changes = self._primal.core_rows.times(outer[width:])
        return self._reduced @ outer[:width] + self._core.solve(changes)
