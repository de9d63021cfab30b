"""The step's system `J D J' + R`: one dense matrix, a core with a dense border, or no matrix."""

from dataclasses import replace
from typing import Any, Self

import numpy as np

from cvxkl._model.arrays import TINY, Array
from cvxkl._model.chains import ChainPart
from cvxkl._model.model import Model
from cvxkl._model.product_block import ProductBlock
from cvxkl._model.rows import Rows
from cvxkl._solvers.linear_system.conjugate_gradients import ConjugateGradients, Preconditioner
from cvxkl._solvers.linear_system.factors import BandFactor, DenseFactor, interruptible
from cvxkl._solvers.linear_system.gram import cross_product, gram
from cvxkl._solvers.linear_system.linearisation import Linearisation
from cvxkl._solvers.linear_system.partition import direct_seconds
from cvxkl._solvers.linear_system.primal_blocks import PrimalBlocks
from cvxkl._solvers.linear_system.projection import Projection
from cvxkl._solvers.linear_system.reduced import Reduced, reduced_of
from cvxkl._solvers.linear_system.structure import Structure, structure_of

MOST_BYTES = 2e9
# Each diagonal entry gains this share of itself, which is about its rounding. That keeps the
# system regular when rows are redundant.
_FLOOR = {float: 1e-14, np.float32: 1e-6}
# A row that goes before its coordinates gains this share of what they would add to its diagonal.
# With no such pivot, it would swamp their own curvature.
_STATIC = 1e-9
# The share of the residual that an iterative solution leaves when no less will do.
_EXACT = 1e-12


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
    """`matrix` is `J D J'` without the vectors of `rank_one`, formed in this precision."""

    def __init__(self, lin: Linearisation, matrix: Array, dtype: Any = float) -> None:
        self.lin, self.matrix, self.floor = lin, matrix, _FLOOR[dtype]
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

    def factor(self, regularisation: Array) -> None:
        size, height = len(self.structure.core), self.structure.height
        added = regularisation[self.structure.order] + _FLOOR[float] * self._own_diagonal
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
        return super().diagonal + self._on_primal

    def factor(self, regularisation: Array) -> None:
        core, regularisation = self.structure.core, regularisation.copy()
        regularisation[core] += _STATIC * self._on_primal[core]
        super().factor(regularisation)

    def _complement(self) -> Array:
        structure, primal, gradients = self.structure, self._primal, self.lin.gradients
        edge = -primal.core_rows.transposed_matrix_times(self._core.solve(self._reduced, True))
        edge[:, : len(structure.border)] += structure.border_on_primal
        if gradients is not None:
            places = structure.position[structure.nonlinear] - len(structure.core)
            edge[:, places] += gradients[:, primal.columns].T
        self._blocks = interruptible(
            structure.partition.flops,
            lambda: primal.factor(self._core.block_inverses(), self._roots),
        )
        self._edge = self._blocks.solve(edge * self._roots[:, None])
        return super()._complement() + self._edge.T @ self._edge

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
        reduced, added = self._reduced, regularisation + _FLOOR[float] * self.diagonal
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


def iterative(rows: Rows, exact: bool = False) -> Reduced | None:
    """The rows as conjugate gradients need them, if that is the way to solve their system.

    For an `exact` solution it is so only where a factorisation would not fit in memory.
    """
    reduced = reduced_of(rows)
    return None if reduced and exact and reduced.direct_bytes <= MOST_BYTES else reduced


def build(
    lin: Linearisation, accuracy: float = _EXACT, earlier: Preconditioner | None = None
) -> System:
    """A solution may leave this share of the residual."""
    reduced = iterative(lin.rows, exact=accuracy <= _EXACT)
    if reduced and not any(reduced.core_rows.diagonal(np.abs(one)).any() for one in lin.rank_one):
        return IterativeSystem(reduced, lin, accuracy, earlier)
    structure = structure_of(lin.rows)
    if structure.primal:
        return PrimalSystem(structure, lin, structure.primal)
    if structure.projection:
        return ProjectedSystem(structure, lin, structure.projection)
    return (BorderedSystem if len(structure.core) else DenseSystem.of)(structure, lin)


def is_dense(model: Model) -> bool:
    return not (
        isinstance(model.entropic, ChainPart)
        or iterative(model.rows)
        or len(structure_of(model.rows).core)
    )


def step_seconds(model: Model) -> float:
    """About how long it takes to form and factor the system once."""
    if isinstance(model.entropic, ChainPart):
        return direct_seconds(0, model.m, model.m, model.n)
    return (iterative(model.rows) or structure_of(model.rows).partition).seconds


def too_large(model: Model) -> str | None:
    """Why the system would not fit in memory, if it would not."""
    if 24 * model.m**2 <= MOST_BYTES or iterative(model.rows):
        return None
    if (needed := structure_of(model.rows).partition.bytes) <= MOST_BYTES:
        return None
    return (
        f"its {model.m:,} rows need a Newton system of {needed / 1e9:.1f} GB of memory, "
        f"beyond the limit of {MOST_BYTES / 1e9:g} GB"
    )
