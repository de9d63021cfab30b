"""One model, written in many ways, has one answer; and each way has its own duals."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import cvxkl
from cvxkl._canon.cache import recognise
from support import assert_kkt, assert_matches_clarabel, solve_natively

N = 12


class Spelt:
    """Exposures, a band, caps and turnover. `seed` picks the numbers, and `style` the words."""

    def __init__(self, seed, style):
        rng = np.random.default_rng(seed)
        self.b, self.held, inside = rng.dirichlet(np.full(N, 6.0), 3)
        self.x, self.mask = rng.normal(size=(N, 2)), np.arange(N) % 3 == 0
        self.target, self.share = self.x.T @ inside, inside[self.mask].sum()
        self.cap, self.budget = 1.02 * inside.max(), 0.9 * np.abs(inside - self.held).sum()
        self.rng, self.rows = np.random.default_rng([seed, style]), []
        self.w = self.pick(self.weights())()
        for spellings in (self.mass, self.exposures, self.band, self.caps, self.turnover):
            more = self.pick(spellings(self.w))()
            self.rows += more
        cost = self.pick(self.divergence(self.w))()
        self.problem = cp.Problem(self.pick([cp.Minimize(cost), cp.Maximize(-cost)]), self.rows)

    def pick(self, choices):
        return choices[self.rng.integers(len(choices))]

    def weights(self):
        return [
            lambda: cp.Variable(N),
            lambda: cp.Variable(N, nonneg=True),
            lambda: cp.Variable(N, bounds=[0, 1]),
            lambda: cp.Variable((N, 1), pos=True)[:, 0],
            lambda: cp.vec(cp.Variable((3, 4)), order="F"),
            lambda: cp.reshape(cp.Variable((2, 3, 2)), N, order="C"),
            lambda: cp.hstack([cp.Variable(5), cp.Variable(N - 5)]),
            lambda: cp.hstack([cp.Variable() for _ in range(N)]),
            lambda: cp.Variable(N)[::-1],
            lambda: cp.Variable(N) / 100,
            lambda: self.b + cp.Variable(N),
            lambda: cp.multiply(self.b, cp.Variable(N)),
            lambda: self.held - cp.Variable(N),
        ]

    def divergence(self, w):
        b = self.b
        return [
            lambda: cvxkl.kl(w, b),
            lambda: cp.sum(cp.kl_div(w, b)),
            lambda: sum(cp.rel_entr(w, b)),
            lambda: sum(cp.kl_div(w[i], b[i]) for i in range(N)),
            lambda: np.ones(N) @ cp.rel_entr(w, b),
            lambda: -cp.sum(cp.entr(w)) - w @ np.log(b),
            lambda: cp.sum(-cp.entr(w) - cp.multiply(np.log(b), w)),
            lambda: -b @ cp.entr(w / b),
            lambda: cp.mean(cp.rel_entr(w, cp.Parameter(N, value=b))) / np.log(2) + 1,
            lambda: cvxkl.kl(w, b**2) + cvxkl.kl(w, 0.5),
            lambda: cvxkl.kl(w[:4], b[:4]) + cvxkl.kl(w[4:], b[4:]),
            lambda: cp.sum(cp.rel_entr(3 * w, 3 * b)),
        ]

    def mass(self, w):
        return [
            lambda: [cp.sum(w) == 1],
            lambda: [sum(w) == 1, w >= 0],
            lambda: [cp.Constant(1) == np.ones(N) @ w],
            lambda: [cp.mean(w) == 1 / N],
            lambda: [cp.cumsum(w)[-1] == 1],
            lambda: [cp.sum(w - self.b) == 0, cp.min(w) >= 0],
            lambda: [cp.sum(w) <= 1, cp.sum(w) >= 1],
        ]

    def exposures(self, w):
        x, t, slack = self.x, self.target, cp.Variable(2)
        return [
            lambda: [x.T @ w == t],
            lambda: [t - w @ x == 0],
            lambda: [x.T @ (w - self.b) == t - x.T @ self.b],
            lambda: [sp.csr_array(x.T) @ w == t],
            lambda: [cp.sum(cp.multiply(x[:, k], w)) == t[k] for k in range(2)],
            lambda: [cp.vdot(x[:, k], w) == t[k] for k in range(2)],
            lambda: [cp.sum(cp.diag(w) @ x, axis=0) == t],
            lambda: [(x - t).T @ w / 1e3 == 0],
            lambda: [w @ x - t == slack, slack == 0],
            lambda: [cp.Parameter((2, N), value=x.T) @ w == cp.Parameter(2, value=t)],
        ]

    def band(self, w):
        mask, share = self.mask, self.share
        return [
            lambda: [cp.sum(w[mask]) <= share + 0.01, cp.sum(w[mask]) >= share - 0.01],
            lambda: [cp.abs(1.0 * mask @ w - share) <= 0.01],
            lambda: [cp.square(cp.sum(w[::3]) - share) <= 1e-4],
            lambda: [cp.norm(sum(w[i] for i in np.flatnonzero(mask)) - share) <= 0.01],
            lambda: [cp.maximum(mask @ w - share, share - mask @ w) <= 0.01],
        ]

    def caps(self, w):
        cap = self.cap
        return [
            lambda: [w <= cap],
            lambda: [cap - w >= 0, w <= np.inf],
            lambda: [w[i] <= cap for i in range(N)],
            lambda: [cp.max(w) <= cap],
            lambda: [cp.norm(w, "inf") <= cap],
            lambda: [np.eye(N) @ w / cap <= 1],
            lambda: [w[self.mask] <= cap, 5 * w[~self.mask] <= 5 * cap],
            lambda: [cp.min(-w) >= -cap],
        ]

    def turnover(self, w):
        trade, budget = w - self.held, self.budget
        buy, sell, size = cp.Variable(N, nonneg=True), cp.Variable(N), cp.Variable(N)
        return [
            lambda: [cp.norm1(trade) <= budget],
            lambda: [cp.sum(cp.abs(self.held - w)) / 2 <= budget / 2],
            lambda: [sum(cp.abs(w[i] - self.held[i]) for i in range(N)) <= budget],
            lambda: [cp.sum(cp.pos(trade)) <= budget / 2],
            lambda: [budget >= cp.sum(cp.pos(trade) + cp.neg(trade))],
            lambda: [cp.sum(cp.minimum(w, self.held)) >= 1 - budget / 2],
            lambda: [trade == buy - sell, sell >= 0, cp.sum(buy + sell) <= budget],
            lambda: [trade <= size, -trade <= size, cp.sum(size) <= budget],
            lambda: [cp.abs(trade) <= size, cp.sum(size) <= budget],
            lambda: [trade == size, cp.norm(size, 1) <= budget],
        ]


@pytest.mark.parametrize("seed", range(4))
def test_every_spelling_has_the_same_weights_and_its_own_duals(seed):
    first = Spelt(seed, 0)
    assert_matches_clarabel(first.problem, duals=None)
    for style in range(1, 16):
        other = Spelt(seed, style)
        solve_natively(other.problem)
        np.testing.assert_allclose(other.w.value, first.w.value, atol=1e-7, err_msg=str(style))
        assert_kkt(other.problem)


@pytest.mark.filterwarnings("ignore:.*too many subexpressions")
def test_thousands_of_scalar_terms_and_constraints():
    n = 3_000
    rng = np.random.default_rng(0)
    prior, scores = rng.dirichlet(np.full(n, 3.0)), rng.normal(size=n)
    looped, whole = cp.Variable(n), cp.Variable(n)
    entries = [looped[i] for i in range(n)]
    # Python's sum() builds this same flat node, in time quadratic in the number of terms.
    total = type(looped + 1)
    cost = total([cp.rel_entr(entry, b) for entry, b in zip(entries, prior)])
    rows = [total(entries) == 1, scores @ looped == 0.2, *(entry <= 2 / n for entry in entries)]
    solve_natively(cp.Problem(cp.Minimize(cost), rows))
    caps = whole <= 2 / n
    same = [cp.sum(whole) == 1, scores @ whole == 0.2, caps]
    solve_natively(cp.Problem(cp.Minimize(cvxkl.kl(whole, prior)), same))
    np.testing.assert_allclose(looped.value, whole.value, rtol=1e-7)
    np.testing.assert_allclose([row.dual_value for row in rows[2:]], caps.dual_value, atol=1e-7)


def test_a_three_way_table_is_raked_without_dense_rows():
    rng = np.random.default_rng(0)
    seed, truth = rng.uniform(0.5, 2, (2, 30, 20, 25))
    table = cp.Variable(seed.shape)
    axes = [2, (0, 1), 0]
    rows = [cp.sum(table, axis=axis) == truth.sum(axis=axis) for axis in axes]
    problem = cp.Problem(cp.Minimize(cvxkl.kl(table, seed)), rows)
    solve_natively(problem)
    assert not any(block.dense for block in recognise(problem).model.rows.blocks)
    scores = -1.0
    for axis, row in zip(axes, rows):
        np.testing.assert_allclose(table.value.sum(axis=axis), truth.sum(axis=axis), rtol=1e-8)
        scores = scores - np.expand_dims(row.dual_value, axis)
    np.testing.assert_allclose(table.value, seed * np.exp(scores), rtol=1e-7)


@pytest.mark.parametrize(
    "image",
    [
        lambda w: cp.cumsum(w[1:]),
        lambda w: cp.diff(w, 2),
        lambda w: cp.diag(w[:3] - 1, -1)[1:] + cp.diag(w[4:], 2)[:3],
        lambda w: cp.convolve(np.array([1.0, -2.0, 0.5]), w),
        lambda w: cp.kron(np.array([[1.0, 2.0], [0.0, -1.0]]), cp.reshape(w, (2, 3), order="F")),
        lambda w: cp.outer(np.array([1.0, -3.0]), w),
        lambda w: cp.diag(cp.diag(w[:3]) + cp.vstack([w[3:], w[:3], w[1:4]]), 1),
        lambda w: cp.bmat([[cp.reshape(w, (2, 3), order="F"), np.ones((2, 1))]]),
        lambda w: cp.power(w, 1) + 0 * cp.abs(w),
    ],
)
def test_any_affine_expression_is_read(image):
    w = cp.Variable(6)
    goal = image(cp.Constant(np.arange(1, 7) / 21)).value
    cost = cvxkl.kl(w, 0.2) + cp.sum_squares(image(w) - goal) + cp.norm1(image(w) - goal) / 20
    assert_matches_clarabel(cp.Problem(cp.Minimize(cost), [cp.sum(w) == 1]))


def test_an_atom_times_zero_leaves_an_affine_argument():
    w = cp.Variable(3)
    cost = cvxkl.kl(w, 1.0) + cp.sum(cp.abs(w - 0.1 + 0 * cp.abs(w)))
    solve_natively(cp.Problem(cp.Minimize(cost)))
    np.testing.assert_allclose(w.value, np.exp(-2.0))
