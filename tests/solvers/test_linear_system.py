"""Each way to solve the step's system, against the same equations as one dense matrix."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

from cvxkl._model.rows import Block, Rows
from cvxkl._solvers.linear_system.linearisation import Linearisation
from cvxkl._solvers.linear_system.structure import structure_of
from cvxkl._solvers.linear_system.systems import (
    BorderedSystem,
    DenseSystem,
    PrimalSystem,
    ProjectedSystem,
    build,
)


def trades(names, periods):
    """A row for each name and pair of periods, on its two weights and a slack of its own."""
    change = sp.kron(np.diff(np.eye(periods), axis=0), sp.eye(names))
    return sp.hstack([change, sp.eye(change.shape[0])])


def thresholds(names):
    """A row for each name, on its weight, a slack, and one column that all of them share."""
    return sp.hstack([sp.eye(names), sp.eye(names), np.ones((names, 1))])


def firm(names, accounts):
    """A row for each name, on its weight in every account."""
    return sp.hstack([sp.eye(names)] * accounts + [sp.eye(names)])


def drawdowns(names, dates):
    """A row for each date, on its drawdown and the one before. The weights come first."""
    chain = sp.eye(dates) - sp.eye(dates, k=-1)
    return sp.hstack([sp.csc_array((dates, names)), chain])


def losses(names, scenarios):
    """A row for each scenario on its loss, and two more on that loss and a slack each."""
    eye, none = sp.eye(scenarios), sp.csc_array((scenarios, names))
    return sp.bmat([[none, eye, eye, None], [None, eye, None, eye], [None, eye, None, None]])


def worse_of_two(names, scenarios):
    return sp.hstack([sp.csc_array((2 * scenarios, names)), sp.vstack([sp.eye(scenarios)] * 2)])


def with_root(names, short_rows):
    """A slack for each row of a covariance's root, which comes after the short rows."""
    short = sp.csc_array(short_rows)
    padded = sp.hstack([short, sp.csc_array((short.shape[0], names))])
    return sp.vstack([padded, sp.hstack([sp.csc_array((names, short.shape[1])), sp.eye(names)])])


def with_slacks(names, rows):
    return sp.hstack([sp.csc_array((rows, names)), sp.eye(rows)])


def pairs(names, rows):
    return sp.eye(rows, names) + sp.eye(rows, names, k=names // 2)


# The system, the sparse rows, and the height and width of each of some dense blocks side by side.
SHAPES = {
    "dense rows": (DenseSystem, sp.csc_array((0, 50)), [(8, 50)]),
    "a few sparse rows too": (DenseSystem, trades(5, 3), [(8, 15)]),
    "a diagonal core": (BorderedSystem, trades(300, 2), [(6, 600)]),
    "a banded core": (BorderedSystem, trades(80, 5), [(3, 80)] * 5),
    "a long column": (BorderedSystem, thresholds(300), [(6, 300)]),
    "many rows in each period": (ProjectedSystem, trades(200, 6), [(50, 200)] * 6),
    "more rows than names in each period": (PrimalSystem, trades(40, 4), [(150, 40)] * 4),
    "and more than a hundred names": (PrimalSystem, trades(110, 3), [(300, 110)] * 3),
    "and rows across all accounts": (PrimalSystem, firm(40, 4), [(150, 40)] * 4),
    "a chain of dense rows": (PrimalSystem, drawdowns(40, 600), [(600, 40)]),
    "dense rows that define losses": (PrimalSystem, losses(40, 400), [(400, 40)]),
    "two losses under each slack": (PrimalSystem, worse_of_two(40, 400), [(800, 40)]),
    "rows for each sector": (DenseSystem, sp.csc_array((0, 2400)), [(25, 300)] * 8),
    "sectors and other variables": (BorderedSystem, with_slacks(2400, 200), [(25, 300)] * 8),
    "sectors beside a core": (BorderedSystem, pairs(2400, 60), [(25, 300)] * 8),
    "a root": (DenseSystem, with_root(400, np.zeros((0, 400))), [(400, 400)]),
    "a root and a few groups": (DenseSystem, with_root(400, np.tile(np.eye(20), 20)), [(400, 400)]),
    "a root and a core": (ProjectedSystem, with_root(400, thresholds(400)), [(400, 400)]),
}


def rows_of(shape, rng, nonlinear):
    """The rows, which end in some `nonlinear` ones, and the same as a dense matrix."""
    _, sparse, sizes = SHAPES[shape]
    sparse = sp.csc_array(sparse, copy=True)
    sparse.eliminate_zeros()
    sparse.data *= rng.uniform(0.5, 2, sparse.nnz)
    (m, n), left = sparse.shape, 0
    blocks = [Block(np.arange(m), slice(0, n), sparse)] if m else []
    for height, width in sizes:
        dense = rng.normal(size=(height, width))
        if "root" in shape:
            dense = np.triu(dense)
        if "root" in shape or "chain" in shape or "losses" in shape:
            m -= height
        blocks.append(Block(m + np.arange(height), slice(left, left + width), dense))
        m, left = m + height, left + width
    matrix = np.zeros((m + nonlinear, n))
    for block in blocks:
        matrix[block.rows, block.columns] = block.matrix if block.dense else block.matrix.toarray()
    return Rows(matrix.shape, m + np.arange(nonlinear), *blocks), matrix


@pytest.mark.parametrize("nonlinear", [0, 2])
@pytest.mark.parametrize("shape", SHAPES)
def test_a_step_solves_the_dense_equations(shape, nonlinear):
    rng = np.random.default_rng(0)
    rows, jacobian = rows_of(shape, rng, nonlinear)
    m, n = rows.shape
    weights = rng.lognormal(0, 1, n) * (rng.random(n) > 0.1)
    weights[-1] = 1.0
    lin, coupling, vector = Linearisation(rows, weights), np.zeros((m, m)), np.zeros(n)
    if nonlinear:
        lin.gradients = jacobian[-nonlinear:] = rng.normal(size=(nonlinear, n))
        lin.coupling = coupling[-nonlinear:, -nonlinear:] = np.array([[20.0, 10], [10, 30]])
        lin.rank_one = [vector := rng.normal(0, 0.3, n)]
    matrix = (jacobian * weights) @ jacobian.T + np.outer(*[jacobian @ vector] * 2) + coupling

    system = build(lin)
    assert type(system) is SHAPES[shape][0]
    assert structure_of(rows).partition.panel.tiled or "sector" not in shape
    assert_allclose(system.diagonal, matrix.diagonal(), rtol=1e-12)
    # One system is factored again and again, and an infinite entry leaves its row out.
    for kept in (np.ones(m, bool), rng.random(m) > 0.2):
        added, rx, ry = rng.uniform(0.01, 1, m), rng.normal(size=n), rng.normal(size=m)
        rhs, expected = jacobian @ (weights * rx + vector * (vector @ rx)) - ry, np.zeros(m)
        expected[kept] = np.linalg.solve((matrix + np.diag(added))[kept][:, kept], rhs[kept])
        pull = rx - expected @ jacobian
        with np.errstate(all="ignore"):
            system.factor(np.where(kept, added, np.inf))
            dx, dy = system.solve(rx, ry)
        assert_allclose(dy, expected, rtol=0, atol=1e-8)
        assert_allclose(dx, weights * pull + vector * (vector @ pull), rtol=0, atol=1e-8)


@pytest.mark.parametrize(
    ("shape", "core", "bandwidth", "long_columns"),
    [
        ("a diagonal core", 300, 0, []),
        ("a banded core", 320, 1, []),
        ("a long column", 300, 0, [600]),
    ],
)
def test_the_short_rows_form_a_narrow_core(shape, core, bandwidth, long_columns):
    rows, _ = rows_of(shape, np.random.default_rng(0), 0)
    structure = structure_of(rows)
    assert sorted(structure.core) == list(range(core))
    assert structure.partition.bandwidth == bandwidth
    assert list(structure.long_columns) == long_columns
    assert structure_of(rows) is structure


@pytest.mark.parametrize("shape", ["a root", "a root and a few groups"])
def test_the_slacks_of_a_root_stay_out_of_the_dense_products(shape):
    rows, _ = rows_of(shape, np.random.default_rng(0), 1)
    assert structure_of(rows).partition.panel.width == 400


def test_a_stray_short_row_does_not_join_the_blocks_of_the_core():
    groups = np.zeros((3, 400))
    groups[0, :40], groups[1, 40:43], groups[2, 43:100] = 1, 1, 1
    sparse = sp.vstack([trades(100, 4), sp.hstack([sp.coo_array(groups), sp.coo_array((3, 300))])])
    sparse = sp.csc_array(sparse)
    sparse.eliminate_zeros()
    assert structure_of(Rows.of(sparse, np.arange(0))).partition.widest_block == 3


def test_a_repeated_row_does_not_make_the_system_singular():
    rng = np.random.default_rng(0)
    distinct, rx = rng.normal(size=(3, 20)), rng.normal(size=20)
    system = build(Linearisation(Rows.of(distinct[[0, 1, 2, 0]], np.arange(0)), np.ones(20)))
    system.factor(np.zeros(4))
    projection = rx - np.linalg.pinv(distinct) @ distinct @ rx
    assert_allclose(system.solve(rx, np.zeros(4))[0], projection, rtol=0, atol=1e-10)


def test_a_row_on_long_columns_alone_stays_out_of_the_core():
    funds = np.random.default_rng(0).uniform(1, 2, (500, 6))
    sparse = sp.block_array([[funds, sp.eye_array(500)], [np.ones((1, 6)), None]], format="csc")
    structure = structure_of(Rows.of(sparse, np.arange(0)))
    assert (list(structure.long_columns), list(structure.border)) == (list(range(6)), [500])
