"""A small index model and a record of a problem's state, for the tests of the analyses."""

from types import SimpleNamespace

import cvxpy as cp
import numpy as np

import cvxkl
from cvxkl._canon.cache import memory


def index(n=60, seed=0, **attributes):
    rng = np.random.default_rng(seed)
    b = rng.lognormal(0, 0.8, n)
    b /= b.sum()
    held = b * rng.lognormal(0, 0.2, n)
    held /= held.sum()
    w = cp.Variable(n, name="w", **attributes)
    return SimpleNamespace(
        w=w,
        b=b,
        held=held,
        X=rng.normal(size=(n, 3)),
        sectors=np.eye(4)[np.arange(n) % 4].T,
        budget=cp.sum(w) == 1,
        problem=lambda *constraints, prior=b: cp.Problem(
            cp.Minimize(cvxkl.kl(w, prior)), list(constraints)
        ),
    )


def tilt(n=60, turnover=0.25):
    """Exposures, bands, caps and turnover. With the defaults, some of each bind."""
    m = index(n)
    m.exposures = m.X.T @ (m.w - m.b) == np.array([0.25, 0.1, 0.0])
    m.bands = cp.abs(m.sectors @ (m.w - m.b)) <= 0.015
    m.caps = m.w <= 1.5 * m.b
    m.trading = cp.norm1(m.w - m.held) <= turnover
    m.tilted = m.problem(m.budget, m.exposures, m.bands, m.caps, m.trading)
    return m


def plan(n=30, periods=3):
    """Several periods in one matrix, each with a budget, a score, caps and a turnover limit."""
    m = index(n)
    m.w = w = cp.Variable((periods, n), name="w")
    m.prior = np.tile(m.b, (periods, 1))
    m.score = (w - m.prior) @ m.X[:, 0] >= 0.15 * np.arange(1, periods + 1)
    m.caps = w <= 1.8 * m.prior
    m.trading = [
        cp.norm1(w[t] - (w[t - 1] if t else m.held)) <= (0.13 if t else 0.2) for t in range(periods)
    ]
    rules = [cp.sum(w, axis=1) == 1, m.score, m.caps, *m.trading]
    m.planned = cp.Problem(cp.Minimize(cvxkl.kl(w, m.prior)), rules)
    return m


def long_short(n=40, named=True):
    """130/30. The net position `w` is a Variable if it is `named`, and else an expression."""
    m = index(n)
    m.long, m.short = cp.Variable(n, name="long"), cp.Variable(n, name="short")
    rules = [m.w == m.long - m.short] if named else []
    m.w = m.w if named else m.long - m.short
    rules += [cp.sum(m.long) == 1.3, cp.sum(m.short) == 0.3, m.X[:, 0] @ (m.w - m.b) >= 0.5]
    rules += [m.long <= 2 * m.b, cp.norm1(m.w - m.held) <= 0.48]
    objective = cvxkl.kl(m.long, 1.3 * m.b) + cvxkl.kl(m.short, 0.3 * m.b)
    m.book = cp.Problem(cp.Minimize(objective), rules)
    return m


def state(problem):
    """Objects that an analysis must leave in place, and the bytes that they hold."""
    kept = memory(problem)
    objects = [problem.solver_stats, problem.solution, kept.canon, kept.solved]
    objects += [problem._cache.param_prog, *problem._solver_cache.values(), *problem.constraints]
    arrays = [leaf.value for leaf in problem.variables() + problem.parameters()]
    arrays += [dual.value for c in problem.constraints for dual in c.dual_variables]
    numbers = [None if array is None else np.asarray(array).tobytes() for array in arrays]
    return problem.status, problem.value, [id(one) for one in objects], numbers
