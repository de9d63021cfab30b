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


def state(problem):
    """Objects that an analysis must leave in place, and the bytes that they hold."""
    kept = memory(problem)
    objects = [problem.solver_stats, problem.solution, kept.canon, kept.solved]
    objects += [problem._cache.param_prog, *problem._solver_cache.values(), *problem.constraints]
    arrays = [leaf.value for leaf in problem.variables() + problem.parameters()]
    arrays += [dual.value for c in problem.constraints for dual in c.dual_variables]
    numbers = [None if array is None else np.asarray(array).tobytes() for array in arrays]
    return problem.status, problem.value, [id(one) for one in objects], numbers
