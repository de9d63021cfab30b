"""Cross-validation: no false alarm from honest solvers, and no planted error missed."""

import copy
import pickle
import warnings

import cvxpy as cp
import numpy as np
import pytest
from cvxpy.reductions.solvers.conic_solvers.clarabel_conif import CLARABEL
from cvxpy.reductions.solvers.defines import SOLVER_MAP_CONIC

import cvxkl
from cvxkl._canon.canonicalisation import Canonicalisation
from cvxkl._solve.options import installed_solvers
from models.analysis import index, state, tilt
from support import solve_natively

pytestmark = pytest.mark.filterwarnings("error")


class Planted(CLARABEL):
    """Clarabel, with its solution passed through `spoil`."""

    def __init__(self, spoil):
        super().__init__()
        self.spoil = spoil

    def name(self):
        return "PLANTED"

    def invert(self, solution, inverse_data):
        found = super().invert(solution, inverse_data)
        for values in (found.primal_vars or {}, found.dual_vars or {}):
            values.update({key: np.array(value) for key, value in values.items()})
        self.spoil(found)
        return found


@pytest.fixture(autouse=True)
def forget_planted():
    """Older CVXPY keeps each solver object that it is given, as if it were installed."""
    installed_solvers()
    yield
    SOLVER_MAP_CONIC.pop("PLANTED", None)


def moved(direction):
    """Shift the weights: the 60 variables of the cone program that sum to 1."""

    def spoil(solution):
        [x] = solution.primal_vars.values()
        [start] = [i for i in range(0, len(x), 60) if abs(x[i : i + 60].sum() - 1) < 1e-6][:1]
        x[start : start + 60] += direction(x[start : start + 60])

    return Planted(spoil)


def noise(size):
    """A relative change of about `size` in each weight, which keeps their sum."""
    signs = np.resize([1.0, -1.0], 60)
    return moved(lambda w: size * w * (signs - signs @ w))


def rows(comparison):
    pytest.importorskip("pandas")
    return comparison.to_pandas().set_index("solver")


def test_by_default_everything_that_applies_runs_and_agrees():
    m = tilt()
    comparison = cvxkl.compare(m.tilted)
    assert comparison.agree is True
    assert comparison.wrong == {}
    table = rows(comparison)
    assert {"newton", "dykstra", "CLARABEL", "SCS"} <= set(table.index)
    assert not {"mirror", "OSQP", "SCIPY"} & set(table.index)
    assert comparison.best.islower()
    assert table.objective["CLARABEL"] == pytest.approx(solve_natively(m.tilted), rel=1e-5)
    assert (table.loc["newton", ["violation", "gap", "weights", "duals"]] < 1e-6).all()
    assert (table[["iterations", "seconds"]] > 0).all(axis=None)


def test_distances_are_from_the_best_answer():
    m = index()
    problem = m.problem(m.budget)
    table = rows(cvxkl.compare(problem, [noise(1e-4), "newton"]))
    problem.solve(solver=noise(1e-4))
    theirs = m.w.value
    solve_natively(problem)
    assert list(table.verdict) == ["ok", "best"]
    expected = np.abs(theirs - m.w.value).max() / m.w.value.max()
    assert table.weights["PLANTED"] == pytest.approx(expected, rel=1e-3)


def test_the_gap_closes_for_every_orientation():
    m = index(nonneg=True)
    exposure, cap = m.X.T @ m.w, cp.Parameter(value=0.04)
    constraints = [cp.Constant(1) == cp.sum(m.w), cp.Zero(exposure[0] - 0.3), cap >= m.w]
    constraints += [cp.NonNeg(exposure[1] - 0.3), -2 * m.w[:9] <= -0.02, m.w[20] >= 2 * m.w[21]]
    constraints += [cp.SOC(cp.Constant(0.085), m.w - m.b), cp.sum(cp.entr(m.w)) >= 3.9]
    problem = cp.Problem(cp.Maximize(7 - cvxkl.kl(m.w, m.b)), constraints)
    comparison = cvxkl.compare(problem, ["newton", "CLARABEL"])
    assert comparison.agree
    assert (rows(comparison).gap < 1e-6).all()
    assert rows(comparison).objective["newton"] == pytest.approx(solve_natively(problem))


def test_an_infinite_value_from_a_conic_solver_is_no_alarm():
    m = index()
    listed = np.arange(60) % 3 > 0
    problem = m.problem(m.budget, prior=m.b * listed)
    leaky = moved(lambda w: np.where(listed, 0.0, 1e-12 - w))
    with np.errstate(all="ignore"):
        assert problem.solve(solver=leaky) == np.inf
    comparison = cvxkl.compare(problem, ["newton", leaky])
    assert comparison.agree
    assert np.isfinite(rows(comparison).objective).all()


def test_weights_off_by_a_thousandth_are_no_alarm():
    m = index()
    comparison = cvxkl.compare(m.problem(m.budget), ["newton", noise(1e-3)])
    assert rows(comparison).weights["PLANTED"] > 5e-4
    assert comparison.agree


def test_solutions_and_duals_that_are_not_unique_are_no_alarm():
    m, spare = index(), cp.Variable(2)
    constraints = [m.budget, cp.sum(m.w) == 1, m.sectors @ m.w == 0.25, cp.sum(spare) >= m.w[0]]
    assert cvxkl.compare(m.problem(*constraints, spare <= 5), ["newton", "CLARABEL"]).agree


def scale_duals(solution):
    for key in solution.dual_vars:
        solution.dual_vars[key] = 1.5 * solution.dual_vars[key]


def misreport(solution):
    solution.opt_val += 0.01


def deny(solution):
    solution.status, solution.opt_val, solution.primal_vars = "infeasible", np.inf, {}


@pytest.mark.parametrize(
    ("solver", "reason"),
    [
        (noise(0.05), "its weights give"),
        (moved(lambda w: 0.01 * w), "breaks a constraint by 0.0099"),
        (Planted(scale_duals), "duality gap"),
        (Planted(misreport), "it reports"),
        (Planted(deny), "has a feasible point"),
    ],
)
def test_a_planted_wrong_answer_is_caught(solver, reason):
    m = index()
    comparison = cvxkl.compare(m.problem(m.budget), [solver, "newton", "CLARABEL"])
    assert comparison.agree is False
    assert list(comparison.wrong) == ["PLANTED"]
    assert reason in comparison.wrong["PLANTED"]
    assert "newton is right" in str(comparison)


def test_our_own_wrong_answer_is_caught(monkeypatch):
    m, values = tilt(), Canonicalisation.values

    def swapped(reading, x, copy):
        return values(reading, x[[1, 0, *range(2, len(x))]], copy)

    monkeypatch.setattr(Canonicalisation, "values", swapped)
    comparison = cvxkl.compare(m.tilted, ["newton", "CLARABEL"])
    assert list(comparison.wrong) == ["newton"]
    assert "CLARABEL is right" in str(comparison)
    with pytest.warns(UserWarning, match="Validation failed.*newton is wrong"):
        m.tilted.solve(method="cvxkl", algorithm="newton", validate=True)


def test_a_failure_is_a_row_and_one_answer_is_no_agreement():
    def explode(solution):
        raise RuntimeError("out of <b>luck")

    solvers = ["newton", "mirror", Planted(explode), "OSQP", "XPRESS"]
    comparison = cvxkl.compare(tilt().tilted, solvers)
    assert comparison.agree is False
    assert "Only newton gave an answer" in str(comparison)
    assert "out of &lt;b&gt;luck" in comparison._repr_html_()
    statuses = ["optimal", "declined", "failed", "failed", "not installed"]
    assert list(rows(comparison).status) == statuses
    assert not cvxkl.compare(tilt().tilted, ["newton", "NEWTON", "auto"]).agree


def test_the_time_limit_stops_every_solver():
    comparison = cvxkl.compare(tilt(600).tilted, time_limit=0)
    assert not comparison.wrong
    assert not comparison.agree
    assert "optimal" not in set(rows(comparison).status)


def test_an_answer_that_calls_itself_inaccurate_is_left_out():
    def give_up(solution):
        solution.status = "optimal_inaccurate"
        misreport(solution)

    comparison = cvxkl.compare(tilt().tilted, ["newton", "CLARABEL", Planted(give_up)])
    assert comparison.agree
    assert "PLANTED is left out" in str(comparison)


def test_infeasible_problems():
    def claim_a_point(solution):
        solution.status, solution.opt_val = "unbounded", -np.inf

    problem = tilt(turnover=0.1).tilted
    assert cvxkl.compare(problem, ["newton", "CLARABEL"]).agree
    comparison = cvxkl.compare(problem, ["newton", Planted(claim_a_point)])
    assert "verified proof" in comparison.wrong["PLANTED"]


def test_a_problem_that_is_not_recognised():
    m = index()
    problem = cp.Problem(cp.Minimize(cp.sum(cp.kl_div(m.b, m.w)) + cp.exp(m.w[0]) / 9), [m.budget])
    comparison = cvxkl.compare(problem)
    assert comparison.agree
    assert "exponential" in str(comparison)
    assert list(cvxkl.compare(problem, ["CLARABEL", noise(0.05)]).wrong) == ["PLANTED"]


def test_a_feasible_answer_refutes_a_worse_one():
    x = cp.Variable(2)
    problem = cp.Problem(cp.Minimize(x[0]), [cp.exp(x[1]) <= x[0], x[1] >= 0, x <= 9])

    def settle_for_less(solution):
        [point] = solution.primal_vars.values()
        point[0] += 1
        solution.opt_val += 1

    comparison = cvxkl.compare(problem, [Planted(settle_for_less), "CLARABEL"])
    assert comparison.wrong == {"PLANTED": "CLARABEL is feasible, and better by 1"}


@pytest.mark.parametrize("first", [None, {"method": "cvxkl"}, {"solver": "SCS"}])
def test_the_problem_is_left_as_it_was(first):
    def interrupt(solution):
        raise KeyboardInterrupt

    problem = tilt().tilted
    if first:
        problem.solve(**first)
    before = state(problem)
    cvxkl.compare(problem, ["newton", "CLARABEL"])
    assert state(problem) == before
    with pytest.raises(KeyboardInterrupt):
        cvxkl.compare(problem, ["newton", Planted(interrupt)])
    assert state(problem) == before


def test_bad_input():
    m = index()
    problem = m.problem(m.budget)
    with pytest.raises(ValueError, match="Did you mean 'newton'"):
        cvxkl.compare(problem, ["newtn"])
    with pytest.raises(ValueError, match="empty"):
        cvxkl.compare(problem, [])
    with pytest.raises(ValueError, match="time_limit"):
        cvxkl.compare(problem, time_limit=-1)
    with pytest.raises(cp.error.DCPError):
        cvxkl.compare(m.problem(cp.norm1(m.w) >= 1))
    with pytest.raises(cp.error.ParameterError):
        cvxkl.compare(m.problem(m.w <= cp.Parameter()))


def test_validate_keeps_our_answer_and_the_comparison():
    m, plain = tilt(), tilt()
    assert solve_natively(m.tilted, validate=True, max_iters=20) == solve_natively(plain.tilted)
    assert np.array_equal(m.w.value, plain.w.value)
    assert np.array_equal(m.caps.dual_value, plain.caps.dual_value)
    for problem in (m.tilted, pickle.loads(pickle.dumps(m.tilted)), copy.deepcopy(m.tilted)):
        assert problem.solver_stats.extra_stats["validation"].agree
        assert "CLARABEL" in str(problem.solver_stats.extra_stats["validation"])
    solve_natively(m.tilted)
    assert "validation" not in m.tilted.solver_stats.extra_stats


def test_validate_uses_the_solver_and_its_options():
    m = index()
    problem = m.problem(m.budget, m.w <= 0.03)
    solve_natively(problem, validate=True, solver="SCS", eps=1e-3)
    assert "SCS" in str(problem.solver_stats.extra_stats["validation"])
    with pytest.warns(UserWarning, match="Validation failed.*PLANTED is wrong"):
        solve_natively(problem, validate=True, solver=noise(0.05))
    with pytest.warns(UserWarning, match="Validation was not possible"):
        solve_natively(problem, validate=True, max_iter=1)


def test_validate_on_infeasible_and_conic_routes():
    problem = tilt(turnover=0.1).tilted
    solve_natively(problem, "infeasible", validate=True)
    assert problem.solver_stats.extra_stats["validation"].agree

    problem = tilt().tilted
    problem.solve(method="cvxkl", algorithm="conic", validate=True)
    assert problem.solver_stats.extra_stats["validation"].best.islower()

    m = index()
    problem = cp.Problem(cp.Minimize(cp.sum(cp.kl_div(m.b, m.w)) + cp.exp(m.w[0]) / 9), [m.budget])
    with warnings.catch_warnings(action="ignore", category=cvxkl.FallbackWarning):
        problem.solve(method="cvxkl", validate=True)
    assert problem.solver_stats.solver_name == "CLARABEL"
    assert problem.solver_stats.extra_stats["validation"].agree


@pytest.mark.skipif(not hasattr(cp, "cvar"), reason="this CVXPY has no cvar")
def test_a_solved_problem_with_a_fractional_tail_can_be_validated_and_compared():
    w = cp.Variable(10)
    objective = cp.Minimize(cvxkl.kl(w, np.arange(1, 11) / 55))
    problem = cp.Problem(objective, [cp.sum(w) == 1, cp.cvar(w, 0.75) <= 0.15])
    problem.solve(method="cvxkl", fallback=False, validate=True)
    weights = w.value.copy()
    assert problem.solver_stats.extra_stats["validation"].agree
    comparison = cvxkl.compare(problem)
    assert comparison.agree and "failed" not in str(comparison)
    assert np.array_equal(w.value, weights)
