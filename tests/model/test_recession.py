"""`unbounded` rests on a checked ray, and a model that only looks unbounded is solved."""

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import cvxkl
from cvxkl._canon.cache import recognise
from cvxkl._model.model import Model
from cvxkl._model.parts import Part
from cvxkl._model.recession import Recession
from cvxkl._model.rows import Rows
from cvxkl._model.terms import Term
from support import solve_natively

PRIOR = np.array([0.1, 0.2, 0.3, 0.4])
# A cost and rules on `z`, with a number that leaves it unbounded, one that does not, and `z` then.
PAIRS = {
    "a reward beside an idle penalty": (
        lambda w, z, cap: (1e6 * cp.sum(cp.pos(w - 0.9)) - 1e-3 * cp.sum(z), [z <= [1, cap]]),
        np.inf,
        1e9,
        [1, 1e9],
    ),
    "a reward against a kink": (
        lambda w, z, fee: (fee * cp.norm1(z - 2) - z[0], []),
        0.999,
        1.001,
        [2, 2],
    ),
    "a reward against a norm": (
        lambda w, z, fee: (fee * cp.norm2(z - 2) - 3 * z[0] - 4 * z[1], []),
        4.99,
        5.01,
        [2, 2],
    ),
    "a wedge that opens or closes": (
        lambda w, z, slope: (-z[0], [z[0] <= z[1], z[1] <= slope * z[0] + 1]),
        1.001,
        0.999,
        [1000, 1000],
    ),
    "a square that misses a direction": (
        lambda w, z, ridge: (cp.square(z[0] - z[1]) + ridge * cp.square(z[0]) - z[0], []),
        0.0,
        1e-4,
        [5000, 5000],
    ),
}


def beside_weights(kind, number):
    w, z = cp.Variable(4), cp.Variable(2)
    cost, rules = PAIRS[kind][0](w, z, number)
    return cp.Problem(cp.Minimize(cvxkl.kl(w, PRIOR) + cost), [cp.sum(w) == 1, *rules]), w, z


@pytest.mark.parametrize("algorithm", ["auto", "newton", "interior"])
@pytest.mark.parametrize("kind", PAIRS)
def test_an_unbounded_model_and_its_bounded_twin(kind, algorithm):
    _, endless, bounded, expected = PAIRS[kind]
    problem, w, z = beside_weights(kind, endless)
    assert solve_natively(problem, "unbounded", algorithm=algorithm) == -np.inf
    assert w.value is None and z.value is None
    problem, w, z = beside_weights(kind, bounded)
    solve_natively(problem, algorithm=algorithm)
    assert_allclose(np.append(w.value, z.value), [*PRIOR, *expected], rtol=1e-6)


def test_a_ray_without_a_feasible_point_is_no_proof():
    problem, w, _ = beside_weights("a reward against a kink", 0.5)
    halves = [w[0] + w[1] >= 0.55, w[2] + w[3] >= 0.5]
    solve_natively(cp.Problem(problem.objective, problem.constraints + halves), "infeasible")


@pytest.mark.parametrize(
    ("of_weights", "of_z", "proves"),
    [
        (0, [1, 1.0005], True),
        (0, [1, 1.001 + 1e-9], False),
        (0, [1, 1 - 1e-9], False),
        (0, [-1, -1], False),
        (0, [0, 0], False),
        (1, [1, 1.0005], False),
    ],
)
def test_only_a_ray_that_stays_feasible_and_falls_is_accepted(of_weights, of_z, proves):
    problem, _, z = beside_weights("a wedge that opens or closes", 1.001)
    canon = recognise(problem)
    ray = np.full(canon.model.n, float(of_weights))
    ray[canon.columns[z.id]] = of_z
    with np.errstate(all="ignore"):
        assert any(far.proves(ray) for far in Recession.of(canon.model)) == proves


class Logistic(Term):
    left, right = 0.0, 1.0


@pytest.mark.parametrize(("reward", "unbounded"), [(0.9, False), (1.1, True)])
def test_a_smooth_term_that_ends_in_a_line_keeps_its_slope(reward, unbounded):
    free, none = (np.array([-np.inf]), np.array([np.inf])), np.zeros((0, 1))
    part = Part(slice(0, 1), *free, Logistic(0.0, 1.0, np.arange(0), none))
    rows = Rows.of(none, np.arange(0))
    model = Model(np.array([-reward]), 0.0, *free, [part], rows, np.zeros(0), np.zeros(0))
    assert next(Recession.of(model)).proves(np.ones(1)) == unbounded


def test_a_long_run_looks_for_a_ray_before_it_stalls():
    returns = np.random.default_rng(0).normal(0, 0.04, (200, 30))
    w, band = cp.Variable(30), cp.Variable()
    cost = cvxkl.kl(w, 1 / 30) + cp.sum(cp.neg(returns @ w)) / 10 - 0.01 * band
    rules = [cp.sum(w) == 1, returns @ w <= band, -returns @ w <= band]
    problem = cp.Problem(cp.Minimize(cost), rules)
    solve_natively(problem, "unbounded", algorithm="interior", max_iters=110)
