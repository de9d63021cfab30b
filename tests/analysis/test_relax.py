"""Relaxation by priority, against closed forms and one conic program for each entry."""

import pickle

import cvxpy as cp
import numpy as np
import pytest

import cvxkl
from models.analysis import index, state, tilt
from support import solve_natively

pytestmark = pytest.mark.filterwarnings("error")


def least(expression, constraints, w):
    return cp.Problem(cp.Minimize(expression), [*constraints, w >= 0]).solve(solver="CLARABEL")


def given(relaxed, problem):
    """How far the relaxed problem's solution is beyond each of the original's constraints."""
    solve_natively(relaxed)
    return [float(np.max(constraint.violation())) for constraint in problem.constraints]


def assert_least(found, wanted):
    assert wanted - 1e-7 <= found <= 1.001 * wanted + 1e-6


def test_the_first_entry_gives_all_that_is_needed():
    m = tilt(turnover=0.1)
    before = state(m.tilted)
    relaxed = cvxkl.relax(m.tilted, [m.trading, m.exposures])
    assert state(m.tilted) == before
    assert relaxed.objective is m.tilted.objective
    assert relaxed.constraints[:-1] == m.tilted.constraints[:-1]
    wanted = least(cp.norm1(m.w - m.held), m.tilted.constraints[:-1], m.w) - 0.1
    assert_least(given(relaxed, m.tilted)[-1], wanted)


def test_a_tuple_gives_together_once_the_first_entry_is_spent():
    m, t = tilt(turnover=0.1), cp.Variable()
    relaxed = cvxkl.relax(m.tilted, [m.trading, (m.exposures, m.bands)], {m.trading: 0.03})
    rules = [cp.abs(m.exposures.expr) <= t, m.bands.expr <= t, m.trading.expr <= 0.03]
    wanted = least(t, [m.budget, m.caps, *rules], m.w)
    budget, exposures, bands, caps, trading = given(relaxed, m.tilted)
    assert_least(exposures, wanted)
    assert bands <= exposures + 1e-8
    assert max(budget, caps) < 1e-8
    assert trading == pytest.approx(0.03, abs=1e-8)


def test_rows_give_in_proportion_to_an_array():
    m = index()
    caps, floor = m.w <= 0.8 * m.b, m.w[0] >= 0
    problem = m.problem(m.budget, caps, floor)
    solve_natively(cvxkl.relax(problem, [caps], {caps: m.b}))
    assert m.w.value == pytest.approx(m.b, rel=1e-3)
    with pytest.raises(cp.SolverError, match="stays infeasible"):
        cvxkl.relax(problem, [caps], {caps: 0.19 * m.b})


@pytest.mark.parametrize(
    "limit",
    [
        lambda risk, most: cp.norm(risk) <= most,
        lambda risk, most: cp.SOC(cp.Constant(most), risk),
        lambda risk, most: cp.NonNeg(most - cp.norm(risk)),
    ],
)
def test_a_tracking_error_gives_way(limit):
    m = index()
    risk, goal = cp.hstack([0.1 * m.X.T @ (m.w - m.b), m.w - m.b]), m.X[:, 0] @ m.w >= 0.5
    tracking = limit(risk, 0.01)
    wanted = least(cp.norm(risk), [m.budget, goal], m.w) - 0.01
    solve_natively(cvxkl.relax(m.problem(m.budget, goal, tracking), [tracking, goal]))
    assert_least(np.linalg.norm(risk.value) - 0.01, wanted)
    assert goal.violation() < 1e-8


def test_either_or_rules_hold_while_another_gives_way():
    """Each name is 0 or 22% to 24%. Five names need a floor of 20%; four, a cap of 25%."""
    w, z = cp.Variable(5, nonneg=True), cp.Variable(5, boolean=True)
    cap, floor = w <= 0.24, w >= 0.22 * z
    problem = cp.Problem(cp.Minimize(w[0]), [cp.sum(w) == 1, w <= z, cap, floor])
    for rule, wanted in [(cap, 0.01), (floor, 0.02)]:
        relaxed = cvxkl.relax(problem, [rule])
        relaxed.solve(solver="SCIPY")
        assert_least(np.max(rule.violation()), wanted)


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_units_do_not_matter(unit):
    m = index()
    goal = (unit * m.X[:, 0]) @ m.w >= 5 * unit
    problem = m.problem(m.budget, m.w <= 0.5, goal)
    wanted = 5 - np.sort(m.X[:, 0])[-2:].mean()
    assert wanted <= given(cvxkl.relax(problem, [goal]), problem)[-1] / unit <= 1.7 * wanted
    assert goal.violation() <= 1.001 * wanted * unit + 1e-6


def test_parameters_stay_in_the_relaxed_problem():
    m, cap = index(), cp.Parameter(value=0.01)
    caps = m.w <= cap
    relaxed = cvxkl.relax(m.problem(m.budget, caps), [caps])
    assert relaxed.parameters() == [cap]
    cap.value = 0.02
    solve_natively(relaxed)
    assert m.w.value.max() == pytest.approx(0.01 + 1 / 60, rel=1e-3)


def test_a_feasible_problem_gives_nothing():
    m = tilt()
    relaxed = cvxkl.relax(m.tilted, [m.trading, m.caps])
    assert relaxed is not m.tilted
    assert relaxed.constraints == m.tilted.constraints


def test_the_report_keeps_the_labels_and_shows_what_each_rule_gave():
    pytest.importorskip("pandas")
    m = tilt(turnover=0.1)
    labels = {m.trading: "trading", m.exposures: ("exposure", ["a", "b", "c"])}
    relaxed = cvxkl.relax(m.tilted, [m.trading, m.exposures], {m.trading: 0.03})
    relaxed = pickle.loads(pickle.dumps(relaxed))
    solve_natively(relaxed)
    report = cvxkl.report(relaxed, labels)
    gave = report.to_pandas().groupby("constraint").gave.max()
    assert gave["trading"] == pytest.approx(0.03)
    assert set(gave[gave > 0].index) == {"trading", "exposure"}
    assert "Relaxed" in str(report)
    assert "unexplained" not in report.tilts()


def test_bad_input_names_the_entry():
    m = tilt(turnover=0.1)
    for order, limits, error, message in [
        (m.caps, None, TypeError, "must be a list"),
        ([m.caps], [0.1], TypeError, "must be a dict"),
        ([m.caps, m.w >= 0], None, ValueError, r"order\[1\] is not a constraint of this problem"),
        ([m.caps, (m.bands, m.caps)], None, ValueError, "listed twice"),
        ([(m.bands, m.caps)], {m.caps: 0.1}, ValueError, "whole tuple"),
        ([m.caps], {m.caps: -0.1}, ValueError, "none negative"),
        ([m.caps], {m.caps: np.ones(3)}, ValueError, r"its limit the shape \(3,\)"),
        ([], None, cp.SolverError, "stays infeasible"),
        ([m.trading], {m.trading: 0.001}, cp.SolverError, "stays infeasible"),
    ]:
        with pytest.raises(error, match=message):
            cvxkl.relax(m.tilted, order, limits)
