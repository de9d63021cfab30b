"""What `auto` picks, what it says about it, and how it goes on when an algorithm stalls."""

from dataclasses import replace
from itertools import islice

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import cvxkl
from cvxkl._canon.cache import recognise
from cvxkl._model.rows import Rows
from cvxkl._solvers import routing
from cvxkl._solvers.linear_system import systems
from models import targets
from support import assert_matches_clarabel, solve_natively, solve_tightly


def sparse_rows(chained):
    rng, n, m = np.random.default_rng(0), 3000, 1600
    columns = np.arange(m)[:, None] + np.arange(8) if chained else rng.integers(n, size=(m, 8))
    matrix = sp.csr_array(
        (rng.normal(size=8 * m), (np.repeat(np.arange(m), 8), columns.ravel())), (m, n)
    )
    w, prior = cp.Variable(n), rng.lognormal(0, 0.3, n)
    return cp.Problem(cp.Minimize(cp.sum(cp.kl_div(w, prior))), [matrix @ w == matrix @ np.ones(n)])


def bounded_raking(levels):
    problem = targets.raking(5000, levels)
    return cp.Problem(problem.objective, [*problem.constraints, problem.variables()[0] <= 4])


def tail_limit(names, scenarios=300):
    rng, w = np.random.default_rng(0), cp.Variable(names)
    losses = rng.normal(size=(scenarios, names))
    limit = cp.cvar(losses @ w, 0.95) <= cp.cvar(losses.mean(axis=1), 0.95).value
    return cp.Problem(cp.Minimize(cvxkl.kl(w, rng.uniform(0.5, 1, names))), [cp.sum(w) == 1, limit])


CHOICES = {
    "exposures": (lambda: targets.build(["exposures"]), "newton", "5 rows for 60"),
    "many exposures": (lambda: targets.build(["exposures"], n=500, k=50), "newton", "51 rows"),
    "turnover": (lambda: targets.build(["turnover, bands and caps"]), "newton", "few steps"),
    "buys and sells": (lambda: targets.build(["buys and sells"], n=300), "newton", "few steps"),
    "ball": (lambda: targets.build(["ball"]), "newton", "few steps"),
    "CVaR on many names": (lambda: tail_limit(300), "newton", "few steps"),
    "CVaR on few names": (lambda: tail_limit(30), "interior", "slacks"),
    "small raking": (lambda: targets.raking(500, (2, 5)), "newton", "few steps"),
    "raking": (lambda: targets.raking(5000, (20, 30, 4)), "ipf", "group sums"),
    "long raking": (lambda: targets.raking(150_000, (2, 5)), "ipf", "group sums"),
    "bounded raking": (lambda: bounded_raking((20, 30)), "newton", "few steps"),
    "finely bounded raking": (lambda: bounded_raking((200, 300)), "ipf", "group sums"),
    "transport": (lambda: targets.transport(64, 1e-3), "ipf", "group sums"),
    "scattered rows": (lambda: sparse_rows(chained=False), "proxgrad", "fill in"),
    "chained rows": (lambda: sparse_rows(chained=True), "newton", "few steps"),
}


@pytest.mark.parametrize("name", CHOICES)
def test_auto_runs_what_explain_announces(name):
    make, algorithm, reason = CHOICES[name]
    problem = make()
    explanation = cvxkl.explain(problem)
    assert explanation.algorithm == algorithm
    assert reason in explanation.reason
    solve_natively(problem)
    assert problem.solver_stats.solver_name == f"CVXKL_{algorithm.upper()}"


@pytest.mark.parametrize("name", ["exposures", "raking", "transport", "scattered rows"])
def test_routing_takes_no_product_with_the_rows(name, monkeypatch):
    model = recognise(CHOICES[name][0]()).model
    for product in ("times", "transposed_times", "magnitudes"):
        monkeypatch.setattr(Rows, product, None)
    assert routing.route(model).algorithms[0].name == CHOICES[name][1]


def stall(monkeypatch, *names):
    """Make algorithms stop after their first two iterates."""
    for name in names:
        real = getattr(routing, name)
        brief = replace(real, iterate=lambda *given, real=real: islice(real.iterate(*given), 2))
        monkeypatch.setattr(routing, name, brief)


@pytest.mark.parametrize("kind", ["exposures", "turnover", "ball"])
def test_a_stalled_newton_hands_over_to_the_interior_method(kind, monkeypatch):
    stall(monkeypatch, "PLAIN_NEWTON")
    problem = targets.build([kind])
    assert_matches_clarabel(problem)
    assert problem.solver_stats.solver_name == "CVXKL_INTERIOR"


def test_a_stalled_ipf_hands_over_to_newton(monkeypatch):
    stall(monkeypatch, "IPF")
    problem = targets.raking(400, (20, 25))
    assert cvxkl.explain(problem).algorithm == "ipf"
    assert_matches_clarabel(problem, duals=None)
    assert problem.solver_stats.solver_name == "CVXKL_NEWTON"


def test_a_slow_ipf_hands_over_by_itself():
    # Each group overlaps only the next, so a change takes a sweep to pass each link.
    n = 1500
    codes, w = np.arange(n), cp.Variable(n)
    matrix = sp.vstack([targets.dummies(codes // 2), targets.dummies((codes + 1) // 2)])
    inside = 1 + 0.5 * (codes % 2)
    problem = cp.Problem(cp.Minimize(cp.sum(cp.kl_div(w, 1))), [matrix @ w == matrix @ inside])
    assert cvxkl.explain(problem).algorithm == "ipf"
    solve_natively(problem)
    assert problem.solver_stats.solver_name == "CVXKL_NEWTON"
    np.testing.assert_allclose(w.value, inside, rtol=1e-5)


def crossed_tables(shift):
    """Bounded raking to every two-way table, of which one has some cells `shift`ed."""
    rng, w = np.random.default_rng(0), cp.Variable(3000)
    codes, inside = rng.integers(0, 9, (4, 3000)), rng.lognormal(0, 0.2, 3000)
    tables = [targets.dummies(9 * codes[i] + codes[j]) for i in range(4) for j in range(i)]
    rules = [table @ w == table @ inside + shift * (table is tables[1]) for table in tables]
    return cp.Problem(cp.Minimize(cp.sum(cp.kl_div(w, 1))), [*rules, w >= 0.3, w <= 4])


def test_ipf_sees_at_once_that_bounded_tables_have_different_totals():
    solve_natively(problem := crossed_tables(0.01), "infeasible")
    assert (problem.solver_stats.solver_name, problem.solver_stats.num_iters) == ("CVXKL_IPF", 0)


def test_costly_sweeps_hand_over_soon():
    problem = crossed_tables(np.eye(81)[0] - np.eye(81)[-1])
    assert cvxkl.explain(problem).algorithm == "ipf"
    solve_natively(problem, "infeasible")
    assert problem.solver_stats.solver_name == "CVXKL_NEWTON"


def test_balances_of_flows_are_not_taken_for_group_sums():
    flow = cp.Variable(12_000)
    ring = sp.eye(6000) - sp.eye(6000, k=1)
    problem = cp.Problem(cp.Maximize(cp.sum(cp.entr(flow))), [sp.hstack([ring, -ring]) @ flow == 0])
    assert cvxkl.explain(problem).algorithm == "newton"


def test_when_all_stall_the_conic_solver_answers(monkeypatch):
    stall(monkeypatch, "PLAIN_NEWTON", "INTERIOR")
    problem = targets.build(["exposures"])
    expected = solve_tightly(problem)
    with pytest.warns(cvxkl.FallbackWarning, match="did not converge"):
        assert cvxkl.solve(problem) == pytest.approx(expected, abs=1e-6)
    assert problem.solver_stats.solver_name == "CLARABEL"
    with pytest.raises(cp.SolverError, match="stalled"):
        cvxkl.solve(problem, fallback=False)


def test_a_system_too_large_for_memory_goes_to_proximal_gradient(monkeypatch):
    monkeypatch.setattr(systems, "MOST_BYTES", 100)
    problem = targets.build(["bands"])
    assert "memory" in cvxkl.explain(problem).reason
    assert_matches_clarabel(problem)
    assert problem.solver_stats.solver_name == "CVXKL_PROXGRAD"
    with pytest.raises(cvxkl.NotRecognizedError, match="memory"):
        cvxkl.solve(problem, algorithm="newton")
