"""The conic route: the choice of solver, the rescue after a failure, and the limits."""

import time

import cvxpy as cp
import numpy as np
import pytest
from cvxpy.reductions.solvers.conic_solvers.clarabel_conif import CLARABEL
from cvxpy.reductions.solvers.conic_solvers.scs_conif import SCS
from cvxpy.reductions.solvers.defines import SOLVER_MAP_CONIC, SOLVER_MAP_QP

import cvxkl
from cvxkl._solve import solver_limits
from support import solve_natively

pytestmark = pytest.mark.filterwarnings(
    "ignore:.*Falling back to", "ignore:Solution may be inaccurate"
)
INSTALLED = cp.installed_solvers()
WANTED = np.array([1.0, 2.0, 5.0])


def packing(rows=4, columns=10, **attributes):
    rng = np.random.default_rng(0)
    x = cp.Variable(columns, **attributes)
    usage, worth = rng.random((rows, columns)), 1 + 0.1 * rng.random(columns)
    return cp.Problem(cp.Maximize(worth @ x), [usage @ x <= 10, x >= 0])


def reverse_kl():
    """Its value is `8 log 8 - 7`. With variables in both arguments, it is not recognised."""
    x, wanted = cp.Variable(3), cp.Variable(3)
    return cp.Problem(cp.Minimize(cp.sum(cp.kl_div(wanted, x))), [cp.sum(x) == 1, wanted == WANTED])


def ratio():
    """Quasiconvex, with the value 0.4."""
    x, y = cp.Variable(), cp.Variable(pos=True)
    return cp.Problem(cp.Minimize(x / y), [x >= 1, y >= 1, y <= 2.5])


@pytest.fixture
def clarabel(monkeypatch):
    """Records the settings of each run. `clarabel.before(settings)` may raise or edit them."""
    solve = CLARABEL.solve_via_data

    def spy(self, data, warm_start, verbose, settings, cache=None):
        spy.runs.append(dict(settings))
        spy.before(settings)
        return solve(self, data, warm_start, verbose, settings, cache)

    spy.runs, spy.before = [], lambda settings: None
    monkeypatch.setattr(CLARABEL, "solve_via_data", spy)
    return spy


def fail(settings):
    raise cp.SolverError("Clarabel gave up")


def test_integers_go_to_the_solver_that_cvxpy_picks():
    problem, plain = packing(integer=True), packing(integer=True)
    plain.solve()
    with pytest.warns(cvxkl.FallbackWarning, match=plain.solver_stats.solver_name):
        assert problem.solve(method="cvxkl") == pytest.approx(plain.value)


def test_a_setting_of_the_solver_that_cvxpy_picks_reaches_it():
    x = cp.Variable(2)
    problem = cp.Problem(cp.Minimize(cp.square(cp.sum(x) - 4) / 2), [x <= 1])
    assert problem.solve(method="cvxkl", eps_abs=1e-9, eps_rel=1e-9) == pytest.approx(2)
    assert problem.solver_stats.solver_name == "OSQP"
    with pytest.raises(TypeError, match="`sigma` is not an option"):
        reverse_kl().solve(method="cvxkl", sigma=1e-6)


def test_values_of_an_earlier_solve_do_not_break_the_compilation():
    losses = np.random.default_rng(1).normal(size=(70, 5))

    def least_cvar(w):
        constraints = [cp.sum(w) == 1, cp.geo_mean(w[:2]) >= 0.01, w >= 0]
        return cp.Problem(cp.Minimize(cp.cvar(losses @ w, 0.95)), constraints)

    w = cp.Variable(5)
    solve_natively(cp.Problem(cp.Minimize(cvxkl.kl(w, 0.2)), [cp.sum(w) == 1]))
    expected = least_cvar(cp.Variable(5)).solve(solver="CLARABEL")
    assert least_cvar(w).solve(method="cvxkl") == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("solver", [None, "CLARABEL"])
def test_a_failure_is_followed_by_shorter_steps(clarabel, solver):
    clarabel.before = lambda settings: "max_step_fraction" in settings or fail(settings)
    problem = reverse_kl()
    with pytest.warns(cvxkl.FallbackWarning, match="failed; then CLARABEL with max_step_fraction"):
        value = problem.solve(method="cvxkl", solver=solver)
    assert value == pytest.approx(8 * np.log(8) - 7, rel=1e-6)
    clarabel.before = lambda settings: None
    problem.solve(solver="CLARABEL")
    assert problem.solver_stats.num_iters == fresh_iterations()


def fresh_iterations():
    problem = reverse_kl()
    problem.solve(solver="CLARABEL")
    return problem.solver_stats.num_iters


@pytest.mark.parametrize("trouble", [fail, lambda settings: settings.update(max_iter=2)])
def test_another_solver_steps_in_unless_clarabel_was_asked_for(clarabel, trouble):
    clarabel.before, problem = trouble, reverse_kl()
    with pytest.warns(cvxkl.FallbackWarning, match="The answer is that of (?!CLARABEL)"):
        value = problem.solve(method="cvxkl", time_limit=60)
    assert problem.status == "optimal" and value == pytest.approx(8 * np.log(8) - 7, rel=1e-3)
    left = [settings["time_limit"] for settings in clarabel.runs]
    assert 60 > left[0] > left[1] > left[2]

    clarabel.before, problem = fail, reverse_kl()
    for asked in ({"solver": "CLARABEL"}, {"tol_feas": 1e-9}):
        with pytest.raises(cp.SolverError), pytest.warns(cvxkl.FallbackWarning, match="failed"):
            problem.solve(method="cvxkl", **asked)
    assert problem.status is None and problem.variables()[0].value is None


def test_an_inaccurate_answer_is_kept_if_no_other_solver_does_better(clarabel, monkeypatch):
    limits = []

    def give_up(self, data, warm_start, verbose, settings, cache=None):
        limits.append(settings.get("time_limit_secs"))
        fail(settings)

    monkeypatch.setitem(CLARABEL.STATUS_MAP, "Solved", "optimal_inaccurate")
    monkeypatch.setattr(SCS, "solve_via_data", give_up)
    monkeypatch.setattr("cvxkl._solve.conic.installed_solvers", lambda: ("CLARABEL", "SCS"))
    problem = reverse_kl()
    with pytest.warns(cvxkl.FallbackWarning, match="SCS failed. The answer is that of CLARABEL.$"):
        assert problem.solve(method="cvxkl") == pytest.approx(8 * np.log(8) - 7, rel=1e-6)
    assert problem.status == "optimal_inaccurate" and limits[0] is not None


def test_an_inaccurate_answer_outweighs_another_solvers_infeasible(clarabel, monkeypatch):
    monkeypatch.setitem(CLARABEL.STATUS_MAP, "Solved", "optimal_inaccurate")
    monkeypatch.setitem(SCS.STATUS_MAP, 1, "infeasible")
    monkeypatch.setattr("cvxkl._solve.conic.installed_solvers", lambda: ("CLARABEL", "SCS"))
    problem = reverse_kl()
    with pytest.warns(cvxkl.FallbackWarning, match="SCS ended infeasible.* that of CLARABEL"):
        assert problem.solve(method="cvxkl") == pytest.approx(8 * np.log(8) - 7, rel=1e-6)


def test_a_quadratic_that_clarabel_fails_on_goes_to_cvxpys_choice(clarabel):
    clarabel.before, x = fail, cp.Variable(2)
    problem = cp.Problem(cp.Minimize(cp.square(cp.sum(x) - 4) / 2), [x <= 1])
    with pytest.warns(cvxkl.FallbackWarning, match="CLARABEL failed; then OSQP"):
        assert problem.solve(method="cvxkl") == pytest.approx(2, rel=1e-4)


@pytest.mark.parametrize("limit", [{"max_iters": 2}, {"max_iter": 2}, {"time_limit": 0}])
def test_the_users_own_limit_is_not_a_failure(clarabel, limit):
    clarabel.before = lambda settings: settings.update(max_iter=2)
    problem = reverse_kl()
    problem.solve(method="cvxkl", **limit)
    assert problem.status == "user_limit" and len(clarabel.runs) == 1


def test_compare_reports_the_failure_of_the_solver_that_it_names(clarabel):
    clarabel.before = fail
    assert "Clarabel gave up" in str(cvxkl.compare(reverse_kl(), ["CLARABEL"]))
    assert len(clarabel.runs) == 1


def test_every_solver_of_this_cvxpy_has_its_limits_listed():
    assert {*SOLVER_MAP_CONIC, *SOLVER_MAP_QP} <= set(solver_limits._SOLVERS)


@pytest.mark.parametrize(
    "solver", sorted({"CLARABEL", "ECOS", "HIGHS", "OSQP", "SCS"} & {*INSTALLED})
)
def test_max_iters_stops_each_solver(solver):
    problem = packing(40, 60)
    try:
        problem.solve(method="cvxkl", solver=solver, max_iters=2)
    except cp.SolverError:
        assert solver == "OSQP"  # whose newer code for that limit an older CVXPY does not know
    else:
        assert problem.status != "optimal" and problem.solver_stats.num_iters <= 2


@pytest.mark.parametrize("solver", sorted({"HIGHS", "OSQP", "SCIP", "SCIPY", "SCS"} & {*INSTALLED}))
@pytest.mark.parametrize("seconds", [60, np.inf])
@pytest.mark.filterwarnings("error:.*(no setting|[Uu]nrecognized)")
def test_each_solver_accepts_a_time_limit(solver, seconds):
    value = packing().solve(method="cvxkl", solver=solver, time_limit=seconds)
    assert value == pytest.approx(packing().solve(solver="CLARABEL"), rel=1e-3)


def test_limits_join_a_solvers_dictionary_without_changing_the_users():
    given = {"method": "highs-ds"}
    with pytest.raises(cp.SolverError):  # as SciPy's iteration limit always ends in CVXPY
        packing(40, 60).solve(method="cvxkl", solver="SCIPY", scipy_options=given, max_iters=1)
    assert given == {"method": "highs-ds"}


def test_a_subclass_of_a_solver_gets_that_solvers_settings():
    class Mine(SCS):
        def name(self):
            return "MINE"

        def solve_via_data(self, data, warm_start, verbose, settings, cache=None):
            self.settings = dict(settings)
            return super().solve_via_data(data, warm_start, verbose, settings, cache)

    mine = Mine()
    packing().solve(method="cvxkl", solver=mine, time_limit=60, max_iters=5000)
    assert 0 < mine.settings.pop("time_limit_secs") < 60 and mine.settings == {"max_iters": 5000}


@pytest.mark.parametrize("algorithm", ["auto", "conic"])
def test_the_solver_gets_only_the_time_that_compiling_leaves(clarabel, monkeypatch, algorithm):
    compile_problem = cp.Problem.get_problem_data

    def slowly(*arguments, **keywords):
        time.sleep(0.05)
        return compile_problem(*arguments, **keywords)

    monkeypatch.setattr(cp.Problem, "get_problem_data", slowly)
    packing().solve(method="cvxkl", algorithm=algorithm, time_limit=60)
    assert clarabel.runs[0]["time_limit"] <= 59.95


def test_cvxkls_own_algorithms_get_only_the_time_that_reading_leaves():
    w, cap = cp.Variable(3), cp.CallbackParam(lambda: time.sleep(0.03) or 0.4)
    constraints = [cp.sum(w) == 1, WANTED @ w == 2.6, w <= cap]
    problem = cp.Problem(cp.Minimize(cvxkl.kl(w, [0.6, 0.3, 0.1])), constraints)
    solve_natively(problem, status="user_limit", time_limit=0.02)


@pytest.mark.filterwarnings("ignore:Solver failed")
def test_bisection_takes_its_own_options_and_has_no_time_limit():
    with pytest.warns(UserWarning, match="bisection .* no setting for `time_limit`"):
        value = ratio().solve(method="cvxkl", qcp=True, low=0, high=1, time_limit=60)
    assert value == pytest.approx(0.4, abs=1e-4)
    with pytest.raises(cp.SolverError, match="Max iters"):
        ratio().solve(method="cvxkl", qcp=True, low=0, high=1, max_iters=2)


def test_a_path_of_solvers_passes_through_either_way_of_calling():
    path = [("SCS", {"eps": 1e-7}), "CLARABEL"]
    for solve in (cvxkl.solve, lambda problem, **rest: problem.solve(method="cvxkl", **rest)):
        problem = packing()
        solve(problem, solver_path=path, time_limit=60)
        assert (problem.status, problem.solver_stats.solver_name) == ("optimal", "SCS")


def test_cvxpys_keywords_for_compiling_pass_through():
    x, scale = cp.Variable(), cp.Parameter(value=2.0)
    problem = cp.Problem(cp.Minimize(cp.exp(x)), [x >= scale * scale])
    with pytest.raises(cp.error.DPPError):
        problem.solve(method="cvxkl", algorithm="conic", enforce_dpp=True)
    value = problem.solve(method="cvxkl", ignore_dpp=True, canon_backend="SCIPY")
    assert value == pytest.approx(np.exp(4), rel=1e-6)


@pytest.mark.parametrize("sense", [1, -1])
def test_a_weight_just_below_zero_leaves_the_value_finite(monkeypatch, sense):
    w = cp.Variable(3)
    divergence = cvxkl.kl(w, [0.25, 0.25, 0.5])
    objective = cp.Minimize(divergence) if sense > 0 else cp.Maximize(-divergence)
    problem = cp.Problem(objective, [cp.sum(w) == 1, w[2] == 0])
    invert = CLARABEL.invert

    def below_zero(self, raw, inverse):
        solution = invert(self, raw, inverse)
        for key, x in solution.primal_vars.items():
            solution.primal_vars[key] = np.where(np.abs(x) < 1e-6, -1e-10, x)
        return solution

    monkeypatch.setattr(CLARABEL, "invert", below_zero)
    value = problem.solve(method="cvxkl", algorithm="conic")
    assert problem.status == "optimal" and problem.objective.value == sense * np.inf
    assert value == problem.value == pytest.approx(sense * np.log(2), abs=1e-5)
