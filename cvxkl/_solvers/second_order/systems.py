"""The Newton matrix `J C J'` plus damping, in the form that suits the shape of the rows."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lapack
from scipy.sparse.linalg import splu

from cvxkl._model.arrays import TINY, Array, Index
from cvxkl._model.model import Model
from cvxkl._model.split import split_of
from cvxkl._solvers.second_order.gram import gram, panel, scale_columns
from cvxkl._solvers.second_order.linearisation import Linearisation

# The side of the largest dense matrix that we factor: 0.5 GB, and about three copies of it.
MAX_DENSE = 8000
_MAX_PANEL = 4 * MAX_DENSE**2
_ALWAYS_DENSE = 200
_SMALL = 1 << 17


class System:
    """A positive semidefinite matrix, with `damping` added to its diagonal."""

    diagonal: Array
    damping: Array
    # The least damping, relative to the diagonal, at which a solve is still meaningful.
    floor = 1e-14

    def damp(self, damping: Array) -> None:
        self.damping = damping + self.floor * self.diagonal + TINY

    def times(self, d: Array) -> Array:
        raise NotImplementedError

    def solve(self, active: Array | None, rhs: Array) -> Array:
        """Solve on the `active` rows (None for all); the result is zero on the others."""
        if active is None:
            return self._solve(slice(None), rhs) if len(rhs) else rhs
        chosen, d = active.nonzero()[0], np.zeros(len(rhs))
        if len(chosen):
            d[chosen] = self._solve(chosen, rhs[chosen])
        return d

    def _solve(self, chosen: Index, rhs: Array) -> Array:
        raise NotImplementedError


class DenseSystem(System):
    def __init__(self, matrix: Array) -> None:
        self.matrix = matrix
        self.diagonal = matrix.diagonal()

    def times(self, d: Array) -> Array:
        return self.matrix @ d + self.damping * d

    def _solve(self, chosen: Index, rhs: Array) -> Array:
        if isinstance(chosen, slice):
            matrix = self.matrix.copy()
        else:
            matrix = self.matrix.take(chosen, 0).take(chosen, 1)
        return _positive_solve(matrix, self.damping[chosen], rhs)

    def learn(self, step: Array, change: Array) -> None:
        """A BFGS update: `step` in the multipliers lowered the levels by `change`."""
        predicted = self.matrix @ step
        expected, seen = step @ predicted, step @ change
        if 0.1 * expected < seen < 10 * expected:
            self.matrix = (
                self.matrix
                + change[:, None] * (change / seen)
                - predicted[:, None] * (predicted / expected)
            )


class TallSystem(System):
    """Far more rows than coordinates: keep the factor `B` of `B B'`."""

    def __init__(self, factor: Array) -> None:
        self.factor = factor
        self.diagonal = np.einsum("ij,ij->i", factor, factor)

    def times(self, d: Array) -> Array:
        return self.factor @ (d @ self.factor) + self.damping * d

    def _solve(self, chosen: Index, rhs: Array) -> Array:
        factor, damping = self.factor[chosen], self.damping[chosen]
        if len(factor) <= 2 * factor.shape[1]:
            return _positive_solve(factor @ factor.T, damping, rhs)
        root = np.sqrt(damping)
        basis, triangle = np.linalg.qr(factor / root[:, None])
        rhs = rhs / root
        inside = rhs @ basis
        outside = rhs - basis @ inside
        outside -= basis @ (outside @ basis)
        solved = _positive_solve(triangle @ triangle.T, np.ones(len(triangle)), inside)
        return (basis @ solved + outside) / root


class SparseSystem(System):
    """Many short rows: a sparse core, bordered by the heavy rows and the long columns."""

    floor = 1e-12

    def __init__(self, lin: Linearisation) -> None:
        self.lin, model = lin, lin.model
        self.split = split = split_of(model.rows)
        long = _long_columns(model)
        short = lin.inverse_curvature.copy()
        short[long] = 0.0
        heavy = panel(lin, slice(0, model.n))
        weighted = scale_columns(split.light, short)
        # Stored zeros would cost the product as much as the long columns that they replace.
        weighted = weighted.copy()
        weighted.eliminate_zeros()
        self.core = sp.csr_array(weighted @ split.light.T)
        self.cross = weighted @ heavy.T
        self.corner = (heavy * short) @ heavy.T
        spread = np.empty((model.m, len(long)))
        spread[split.heavy_rows] = heavy[:, long]
        spread[split.light_rows] = split.light[:, long].toarray()
        spread *= np.sqrt(lin.inverse_curvature[long])
        self.spread = np.column_stack([spread, *lin.outer_columns()])
        self.diagonal = (self.spread**2).sum(axis=1)
        self.core_diagonal = self.core.diagonal()
        self.diagonal[split.light_rows] += self.core_diagonal
        self.diagonal[split.heavy_rows] += self.corner.diagonal()
        self.separate = self.core.count_nonzero() == np.count_nonzero(self.core_diagonal)

    def times(self, d: Array) -> Array:
        light, heavy = self.split.light_rows, self.split.heavy_rows
        total = self.spread @ (d @ self.spread) + self.damping * d
        total[light] += self.core @ d[light] + self.cross @ d[heavy]
        total[heavy] += d[light] @ self.cross + self.corner @ d[heavy]
        return total

    def solve(self, active: Array | None, rhs: Array) -> Array:
        active = np.ones(len(rhs), bool) if active is None else active
        kept_light = active[self.split.light_rows].nonzero()[0]
        kept_heavy = active[self.split.heavy_rows].nonzero()[0]
        light, heavy = self.split.light_rows[kept_light], self.split.heavy_rows[kept_heavy]
        core_solve = self._factor_core(kept_light, self.damping[light])
        border = np.column_stack([self.cross[kept_light][:, kept_heavy], self.spread[light]])
        corner = self.corner[np.ix_(kept_heavy, kept_heavy)] + np.diag(self.damping[heavy])
        edge, extra = self.spread[heavy], self.spread.shape[1]
        solved_border = core_solve(border)
        schur = np.block([[corner, edge], [edge.T, -np.eye(extra)]]) - border.T @ solved_border
        scale = np.append(self.diagonal[heavy] + self.damping[heavy], np.ones(extra)) ** -0.5
        schur *= np.outer(scale, scale)

        d = np.zeros(len(rhs))
        # Elimination loses digits when a row's curvature is all in a long column: refine once.
        for refining in (False, True)[: 1 + bool(extra)]:
            left = rhs - self.times(d) if refining else rhs
            inner = core_solve(left[light, None])[:, 0]
            small = scale * (np.append(left[heavy], np.zeros(extra)) - inner @ border)
            try:
                outer = scale * np.linalg.solve(schur, small)
            except np.linalg.LinAlgError:
                outer = np.zeros(len(small))
            d[light] += inner - solved_border @ outer
            d[heavy] += outer[: len(heavy)]
        return d

    def _factor_core(self, kept: Array, damping: Array) -> Any:
        diagonal = (self.core_diagonal[kept] + damping)[:, None]
        if not self.separate and len(kept):
            core = sp.csc_array(self.core[kept][:, kept] + sp.diags_array(damping))
            options = {"SymmetricMode": True}
            try:
                return splu(core, "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options=options).solve
            except RuntimeError:
                pass
        return lambda rhs: rhs / diagonal


def form(model: Model) -> type[System]:
    """The kind of system that suits the model's rows."""
    if model.m <= _ALWAYS_DENSE:
        return DenseSystem
    if "form" not in model.rows.memo:
        split = split_of(model.rows)
        choice: type[System] = TallSystem if model.m > 2 * model.n else DenseSystem
        if len(split.light_rows) > max(len(split.heavy_rows), _ALWAYS_DENSE):
            fill = _fill(model)
            if fill < 0.02 or (model.m > MAX_DENSE and choice is DenseSystem and fill < 0.1):
                choice = SparseSystem
        model.rows.memo["form"] = choice
    return model.rows.memo["form"]


def _fill(model: Model) -> float:
    """The share of pairs of sparse rows that meet in a short column."""
    light = split_of(model.rows).light
    lengths = np.diff(light.indptr).astype(float)
    lengths[_long_columns(model)] = 0
    meetings, pairs = float(lengths @ (lengths - 1)), light.shape[0] ** 2
    if 0.02 * pairs < meetings < min(0.5 * pairs, 2e7):
        # Banded rows meet the same neighbours again and again.
        short = abs(light[:, np.flatnonzero(lengths)])
        meetings = (short @ short.T).nnz
    return meetings / pairs


def too_large(model: Model) -> str | None:
    """Why the model's Newton system would not fit in memory, if it would not."""
    kind = form(model)
    side, entries = model.m, 0
    if kind is TallSystem:
        side, entries = 2 * model.n, model.m * model.n
    elif kind is SparseSystem:
        side = len(split_of(model.rows).heavy_rows) + len(_long_columns(model))
        entries = side * max(model.n, model.m)
    if side <= MAX_DENSE and entries <= _MAX_PANEL:
        return None
    gigabytes = 8e-9 * max(side**2, entries)
    return (
        f"its {model.m:,} rows need a dense Newton system of {gigabytes:.1f} GB of memory, "
        f"beyond the limit of {MAX_DENSE:,} dense rows"
    )


def build(lin: Linearisation) -> System:
    model, kind = lin.model, form(lin.model)
    if kind is SparseSystem:
        return SparseSystem(lin)
    small = model.rows.whole and model.rows.whole.dense and model.m * model.n <= _SMALL
    if small or kind is TallSystem:
        factor = model.rows.blocks[0].matrix.copy() if small else model.rows.to_dense()
        if lin.gradients is not None:
            factor[model.nonlinear] += lin.gradients
        factor *= np.sqrt(lin.inverse_curvature)
        if extra := lin.outer_columns():
            factor = np.column_stack([factor, *extra])
        return TallSystem(factor) if kind is TallSystem else DenseSystem(factor @ factor.T)
    return DenseSystem(gram(lin))


def _long_columns(model: Model) -> Array:
    split = split_of(model.rows)
    return np.flatnonzero(np.diff(split.light.indptr) > max(40, 0.2 * len(split.light_rows)))


def _positive_solve(matrix: Array, damping: Array, rhs: Array) -> Array:
    """Solve by Cholesky, adding damping until rounding no longer breaks it. Alters `matrix`."""
    diagonal = matrix.reshape(-1)[:: len(rhs) + 1]
    diagonal += damping
    for extra in (1e-13, 1e-11, 1e-8, 1e-4, 1.0):
        if len(rhs) < 64:
            _, solution, failed = lapack.dposv(matrix, rhs)
            if not failed:
                return solution
        else:
            # NumPy's factorisation, since SciPy's would wake a second pool of BLAS threads.
            try:
                return lapack.dpotrs(np.linalg.cholesky(matrix).T, rhs)[0]
            except np.linalg.LinAlgError:
                pass
        diagonal *= 1.0 + extra
    return np.zeros(len(rhs))
