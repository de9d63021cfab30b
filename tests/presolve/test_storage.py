"""A reduced matrix keeps its entries, and its scenarios come back as dense blocks."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal

import cvxkl
from cvxkl._canon.cache import recognise
from cvxkl._model.rows import Block, Rows
from cvxkl._presolve.reduction import Chain
from cvxkl._presolve.storage import Moves, rewritten, stored
from cvxkl._solvers.second_order import ELIMINATIONS
from models.analysis import index
from support import assert_kkt, solve_natively

NAMES, DATES = 60, 220


@pytest.mark.parametrize("seed", range(3))
def test_tall_runs_become_blocks_and_no_entry_changes(seed):
    rng = np.random.default_rng(seed)
    matrix, order = np.eye(500, 600, 100), rng.permutation(500)
    matrix[order[:20], :40] = rng.normal(size=(20, 40))
    matrix[order[10:40], 45:95] = rng.normal(size=(30, 50))
    matrix[order[50:53], :90] = 1.0
    rows = stored(sp.csc_array(matrix), np.arange(0))
    assert [block.matrix.shape for block in rows.blocks if block.dense] == [(20, 40), (30, 50)]
    assert_array_equal(rows.to_dense(), matrix)


def test_a_run_does_not_wrap_into_the_next_row():
    matrix = np.zeros((400, 400))
    matrix[0:40:2, -40:], matrix[1:40:2, :40] = 1.0, 2.0
    assert_array_equal(stored(sp.csc_array(matrix), np.arange(0)).to_dense(), matrix)


@pytest.mark.parametrize("height", [40, 400])
@pytest.mark.parametrize("seed", range(5))
def test_rewritten_rows_are_the_product_with_the_moves(seed, height):
    rng, width = np.random.default_rng(seed), 90
    order, rest = rng.permutation(height), sp.random(height, width, 0.02, "csc", random_state=seed)
    blocks = [Block(np.arange(height), slice(0, width), sp.csc_array(rest))]
    for start, rows in zip([0, 20, 60], np.split(order[: height // 4 * 3], 3)):
        blocks.append(
            Block(np.sort(rows), slice(start, start + 30), rng.normal(size=(len(rows), 30)))
        )
    rows = Rows((height, width), np.arange(0), *blocks)
    replaced = np.sort(rng.choice(60, 25, replace=False))
    columns = np.delete(np.arange(width), replaced)
    targets, rates = rng.choice(columns, (25, 2)), rng.choice([0.0, -1.0, 0.3], (25, 2))
    moves = Moves(replaced, targets, rates, rng.random(height) < 0.9)
    kept, factors = np.sort(order[:-5]), rng.choice([1.0, -2.0], height, p=[0.9, 0.1])

    spread, before = np.zeros((25, width)), rows.to_dense()
    np.add.at(spread, (np.arange(25)[:, None], targets), rates)
    after = factors[:, None] * (before + moves.following[:, None] * before[:, replaced] @ spread)
    found = rewritten(rows, moves, kept, columns, np.arange(0), factors)
    assert_allclose(found.to_dense(), after[kept][:, columns], atol=1e-14)


def renamed(w, held):
    active = cp.Variable(NAMES)
    return active, [2 * active == 2 * (w - held)]


def bought_and_sold(w, held):
    buy, sell = cp.Variable(NAMES, nonneg=True), cp.Variable(NAMES, nonneg=True)
    impact = np.random.default_rng(1).uniform(size=(3, NAMES))
    return buy - sell, [w == held + buy - sell, cp.sum(buy + sell) <= 0.3, impact @ buy <= 0.06]


def defined(w, held):
    other, net = cp.Variable(NAMES), cp.Variable(NAMES)
    return net, [net == w - other, cvxkl.kl(other, held) <= 1e-3, cp.sum(other) == 1]


@pytest.mark.parametrize("helpers", [renamed, bought_and_sold, defined])
def test_scenarios_on_helpers_are_never_listed_entry_by_entry(helpers, monkeypatch):
    m, w = index(NAMES), cp.Variable(NAMES)
    active, rules = helpers(w, m.b)
    stress = np.random.default_rng(0).normal(size=(DATES, NAMES)) @ active <= 0.05
    cost = cp.Minimize(cvxkl.kl(w, m.b) - m.X[:, 0] @ w)
    problem = cp.Problem(cost, [*rules, cp.sum(w) == 1, stress])
    model, listed, triplets = recognise(problem).model, [], Block.triplets
    monkeypatch.setattr(Block, "triplets", lambda b: listed.append(b.matrix.size) or triplets(b))
    assert Chain(model, ELIMINATIONS).model.n <= model.n - NAMES
    assert max(listed) < NAMES * DATES
    solve_natively(problem)
    assert_kkt(problem)
    assert stress.dual_value.max() > 1e-3


def test_blocks_that_come_to_overlap_are_added_up():
    returns, everything = np.random.default_rng(0).normal(size=(400, 90)), np.arange(400)
    buys, sells = (Block(everything, slice(k, k + 90), returns) for k in (0, 90))
    rows, ones = Rows((400, 180), np.arange(0), buys, sells), np.ones(400)
    moves = Moves(np.arange(90), 90 + np.arange(90)[:, None], np.full((90, 1), -1.0), ones > 0)
    new = rewritten(rows, moves, everything, 90 + np.arange(90), np.arange(0), ones)
    assert not new.magnitudes(np.ones(90)).any()
