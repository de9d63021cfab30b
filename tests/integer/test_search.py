"""Branch and bound, against enumeration and known optima."""

from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import cvxpy as cp
import numpy as np
import pytest
from cvxpy.reductions.solvers.defines import SOLVER_MAP_QP
from cvxpy.reductions.solvers.qp_solvers.osqp_qpif import OSQP

import cvxkl
from cvxkl._canon.cache import recognise
from cvxkl._integer import search
from cvxkl._integer.hull import Hull
from cvxkl._integer.proof import Tree, lower_bound, proven_bound
from cvxkl._solve import pipeline
from models import either_or
from models.either_or import SEVEN_OF_TWELVE, seven_of_twelve
from support import solve_natively


def assert_holds(problem):
    for variable in problem.variables():
        if variable.attributes["boolean"] is True or variable.attributes["integer"] is True:
            assert (variable.value == np.round(variable.value)).all()
    assert max(np.max(rule.violation()) for rule in problem.constraints) <= 1e-8
    assert all(rule.dual_value is None for rule in problem.constraints)


@pytest.mark.parametrize("seed", range(21))
def test_small_models_agree_with_enumeration(seed):
    problem, best = either_or.with_integers(seed), either_or.by_enumeration(seed)
    value = solve_natively(problem, "infeasible" if best is None else "optimal")
    if best is not None:
        assert value == pytest.approx(best, rel=1e-4, abs=1e-6)
        sense = 1 if isinstance(problem.objective, cp.Minimize) else -1
        assert sense * (problem.solver_stats.extra_stats["bound"] - best) <= 1e-6 * (1 + abs(best))
        assert_holds(problem)


@pytest.mark.parametrize("spelling", either_or.HOLDINGS)
def test_every_spelling_of_a_holding_gives_the_same_intervals(spelling):
    problem = seven_of_twelve(spelling)
    assert solve_natively(problem) == pytest.approx(SEVEN_OF_TWELVE, rel=1e-4)
    assert_holds(problem)
    assert "The first weight is 0, or 0.13 to 0.25." in str(cvxkl.explain(problem))


def test_every_spelling_of_a_trade_closes_in_a_few_nodes():
    rng, n, values = np.random.default_rng(0), 200, []
    b, scores = rng.dirichlet(np.ones(n)), rng.normal(size=n)
    for spelling in either_or.TRADES:
        w, up, down = cp.Variable(n), cp.Variable(n, boolean=True), cp.Variable(n, boolean=True)
        rows, turnover = either_or.trades(w, b, up, down, 1e-3, 0.1, spelling)
        rows += [cp.sum(w) == 1, scores @ (w - b) >= 0.3, turnover <= 0.3]
        problem = cp.Problem(cp.Minimize(cvxkl.kl(w, b)), rows)
        values.append(solve_natively(problem, max_iters=30, mip_gap=1e-3))
        assert_holds(problem)
    assert values == pytest.approx([values[0]] * len(values), rel=1e-3)


def test_infeasibility_that_fractions_would_escape_is_proven():
    w, z = cp.Variable(60), cp.Variable(60, boolean=True)
    rules = [cp.sum(w) == 1, w <= 0.24 * z, w >= 0.22 * z]
    problem = cp.Problem(cp.Minimize(cvxkl.kl(w, 1 / 60)), rules)
    assert solve_natively(problem, "infeasible", max_iters=10) == np.inf
    assert w.value is None and z.value is None


def test_an_index_list_makes_only_those_entries_whole():
    x = cp.Variable((2, 2), integer=[(0, 1), (1, 1)])
    prior = np.array([[1.3, 2.2], [0.4, 4.9]])
    solve_natively(cp.Problem(cp.Minimize(cp.sum(cp.kl_div(x, prior))), [x <= 9]))
    assert x.value == pytest.approx(np.array([[1.3, 2.0], [0.4, 5.0]]))


@pytest.mark.parametrize("attribute", ["boolean", "integer"])
def test_an_index_list_means_what_it_does_to_cvxpy(attribute):
    """Read as coordinates or axis by axis, this list names different entries."""
    x = cp.Variable((3, 4), **{attribute: [(0, 2), (1, 0)]})
    cp.Problem(cp.Minimize(cp.sum(x)), [x >= 0.7]).solve(solver="SCIPY")
    expected = x.value
    assert np.count_nonzero(expected > 0.9) == 2
    solve_natively(cp.Problem(cp.Minimize(cp.sum(cp.kl_div(x, 0.7))), [x <= 9]))
    assert x.value == pytest.approx(expected)


def test_a_limit_leaves_the_best_solution_and_its_gap():
    problem = seven_of_twelve()
    with pytest.warns(UserWarning, match="within"):
        value = problem.solve(method="cvxkl", max_iters=1, mip_gap=0)
    stats = problem.solver_stats.extra_stats
    assert problem.status == "user_limit" and stats["nodes"] == 1
    assert stats["bound"] < SEVEN_OF_TWELVE <= value + 1e-9
    assert stats["gap"] == pytest.approx(1 - stats["bound"] / value)
    assert_holds(problem)
    with pytest.warns(UserWarning, match="no solution"):
        problem.solve(method="cvxkl", time_limit=0)
    assert problem.status == "user_limit" and problem.variables()[0].value is None


def test_re_solves_and_batches_give_the_answer_of_a_fresh_solve(capsys):
    most = cp.Parameter(value=5.0)
    problem = seven_of_twelve(most=most)
    fewer = solve_natively(problem, verbose=True)
    assert "incumbent" in capsys.readouterr().out
    most.value = 7.0
    fresh = solve_natively(seven_of_twelve())
    assert solve_natively(problem) == fresh < fewer
    with ThreadPoolExecutor(2) as pool:
        assert cvxkl.solve_many([problem, problem], pool) == [fresh, fresh]


@pytest.mark.parametrize("gap", [-1, np.nan, "1%", None])
def test_a_bad_gap_is_refused(gap):
    with pytest.raises(ValueError, match="mip_gap"):
        seven_of_twelve().solve(method="cvxkl", mip_gap=gap)


def test_no_multipliers_prove_more_than_the_optimum():
    canon, rng = recognise(seven_of_twelve()), np.random.default_rng(0)
    with np.errstate(all="ignore"):
        hull = Hull(canon.model, canon.integers)
        trials = rng.normal(size=(50, hull.intervals.m))
        assert -np.inf < max(lower_bound(hull, hull.root, y) for y in trials) <= SEVEN_OF_TWELVE
        assert proven_bound(hull, Tree(trials[0], ray=True)) <= SEVEN_OF_TWELVE


def test_a_search_that_prunes_wrongly_is_not_believed(monkeypatch):
    def close_the_root(self, node):
        self._round(self.hull.root, self.relaxer.relax(self.hull.root, node.near, np.inf, 1e-4))

    monkeypatch.setattr(search._Search, "_visit", close_the_root)
    with pytest.warns(UserWarning, match="inaccurate"):
        solve_natively(seven_of_twelve(), "optimal_inaccurate")


def test_a_model_with_logarithms_in_place_of_an_entropy():
    """The two largest are kept, and share the budget as `b` does, less the shift."""
    b, w, z = np.array([0.5, 0.3, 0.15, 0.05]), cp.Variable(4), cp.Variable(4, boolean=True)
    rules = [cp.sum(w) == 1, w >= 0, w <= z, cp.sum(z) <= 2]
    solve_natively(cp.Problem(cp.Maximize(b @ cp.log(w + 0.1)), rules))
    assert w.value == pytest.approx([0.65, 0.35, 0, 0], abs=1e-7)


def test_a_norm_of_weights_that_are_fixed_at_zero():
    """Only the two largest can be held, and by symmetry they share the budget."""
    b, w, z = np.array([0.4, 0.4, 0.15, 0.05]), cp.Variable(4), cp.Variable(4, boolean=True)
    objective = cp.Minimize(cvxkl.kl(w, b) + cp.norm(w - b))
    value = solve_natively(cp.Problem(objective, [cp.sum(w) == 1, w <= z, w >= 0.35 * z]))
    assert w.value == pytest.approx([0.5, 0.5, 0, 0], abs=1e-7)
    assert value == pytest.approx(np.log(1.25) + np.sqrt(0.045))


def test_rules_that_leave_no_name_an_option_are_infeasible():
    w, z = cp.Variable(3), cp.Variable(3, boolean=True)
    rules = [cp.sum(w) == 1, w <= z, w >= 0.2 * z, cp.sum(z) == 1.5]
    solve_natively(cp.Problem(cp.Minimize(cvxkl.kl(w, 1 / 3)), rules), "infeasible")


def test_a_logarithm_keeps_every_name_in():
    b, w, z = np.array([0.6, 0.3, 0.06, 0.04]), cp.Variable(4), cp.Variable(4, boolean=True)
    objective, rules = cp.Maximize(b @ cp.log(w)), [cp.sum(w) == 1, w <= z, w >= 0.2 * z]
    solve_natively(cp.Problem(objective, rules), max_iters=5)
    assert w.value == pytest.approx([0.4, 0.2, 0.2, 0.2], abs=1e-7)
    solve_natively(cp.Problem(objective, [*rules, cp.sum(z) <= 3]), "infeasible", max_iters=5)


def test_a_quadratic_that_no_installed_solver_takes(monkeypatch):
    monkeypatch.setattr(pipeline, "installed_solvers", lambda: ("CLARABEL", "SCIPY"))
    b, w, z = np.array([0.5, 0.3, 0.15, 0.05]), cp.Variable(4), cp.Variable(4, boolean=True)
    rules = [cp.sum(w) == 1, cp.abs(w) <= z, cp.sum(z) <= 2]
    problem = cp.Problem(cp.Minimize(cp.sum_squares(w - b)), rules)
    problem.solve(method="cvxkl")
    assert problem.solver_stats.solver_name == "CVXKL_BRANCH_AND_BOUND"
    assert w.value == pytest.approx([0.6, 0.4, 0, 0], abs=1e-7)


def test_a_named_solver_gets_the_integer_models_that_suit_it():
    class CalledError(Exception):
        pass

    class OwnSolver(OSQP):
        MIP_CAPABLE = True

        def name(self):
            return "OWN"

        def solve_via_data(self, *args, **kwargs):
            raise CalledError

    x, z = cp.Variable(), cp.Variable(integer=True)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x + z - 0.5)), [x == 0.25])
    # CVXPY 1.6 files a user's solver in its own table, for good.
    with (
        mock.patch.dict(SOLVER_MAP_QP),
        pytest.warns(cvxkl.FallbackWarning, match="OWN"),
        pytest.raises(CalledError),
    ):
        problem.solve(method="cvxkl", solver=OwnSolver())
    # A solver that cannot take integers leaves the model to cvxkl.
    problem.solve(method="cvxkl", solver="CLARABEL")
    assert (problem.status, z.value) == ("optimal", 0)
    assert problem.solver_stats.solver_name == "CVXKL_BRANCH_AND_BOUND"


def test_large_counts_are_rounded_at_the_root():
    """The convex optimum scales each group of the prior, and rounding costs next to nothing."""
    b, total, k = (
        np.random.default_rng(0).dirichlet(np.full(8, 3.0)),
        100_000,
        cp.Variable(8, integer=True),
    )
    rules = [cp.sum(k) == total, k[0] + k[1] <= total // 5]
    value = solve_natively(cp.Problem(cp.Minimize(cvxkl.kl(k, total * b)), rules), max_iters=5)
    share = b[:2].sum()
    relaxed = total * (0.2 * np.log(0.2 / share) + 0.8 * np.log(0.8 / (1 - share)))
    assert relaxed <= value <= relaxed * (1 + 1e-4)


def test_an_m_that_rounds_away_its_limit_is_not_called_optimal():
    w, z, big = cp.Variable(4), cp.Variable(4, boolean=True), cp.Parameter(value=1e6)
    rules = [cp.sum(w) == 1, w <= z, w >= 0.09 - big * (1 - z)]
    problem = cp.Problem(cp.Minimize(cvxkl.kl(w, [0.5, 0.3, 0.15, 0.05])), rules)
    solve_natively(problem)
    assert w.value[3] == pytest.approx(0.09)
    for big.value in (1e12, 1e15, 1e20):
        with pytest.warns(UserWarning, match="Lower M"):
            solve_natively(problem, "optimal_inaccurate")


def test_counts_under_a_logarithm_keep_off_zero():
    shares, k = np.array([0.5, 0.25, 0.24, 0.01]), cp.Variable(4, integer=True)
    problem = cp.Problem(cp.Minimize(-shares @ cp.log(k)), [cp.sum(k) == 13, k >= 0, k <= 8])
    solve_natively(problem, max_iters=20)
    assert list(k.value) == [6, 3, 3, 1]


def test_a_kl_term_of_no_weight_leaves_a_linear_program():
    w, z, gamma = cp.Variable(5), cp.Variable(5, boolean=True), cp.Parameter(nonneg=True, value=0.0)
    gain = np.arange(5) @ w - gamma * cvxkl.kl(w, np.full(5, 0.2))
    rules = [cp.sum(w) == 1, w <= 0.45 * z, w >= 0.2 * z]
    value = solve_natively(cp.Problem(cp.Maximize(gain), rules))
    assert value == pytest.approx(4 * 0.45 + 3 * 0.35 + 2 * 0.2)
