"""Conflicts and relaxations, against closed forms and Clarabel."""

import io
import pickle
import re
from types import SimpleNamespace

import cvxpy as cp
import numpy as np
import pytest
from cvxpy.transforms.partial_optimize import partial_optimize

import cvxkl
from benchmarks.stress_families import infeasible
from cvxkl._analysis.diagnosing import trials
from cvxkl._display import status_line
from models.analysis import index, state, tilt
from support import solve_natively

pytestmark = pytest.mark.filterwarnings("error")


def holds(constraints, w):
    problem = cp.Problem(cp.Minimize(0), [*constraints, w >= 0])
    problem.solve(solver="CLARABEL")
    assert problem.status in ("optimal", "infeasible")
    return problem.status == "optimal"


def least(expression, constraints, w):
    return cp.Problem(cp.Minimize(expression), [*constraints, w >= 0]).solve(solver="CLARABEL")


def assert_conflict(diagnosis, *expected):
    assert not diagnosis.feasible
    assert list(map(id, diagnosis.conflict)) == list(map(id, expected))


def assert_minimal(conflict, w):
    assert not holds(conflict, w)
    for spared in conflict:
        assert holds([c for c in conflict if c is not spared], w)


def printed(diagnosis, pattern):
    return [float(n) for n in re.findall(pattern + r" (-?[\d.]+(?:e[-+]\d+)?)", str(diagnosis))]


def test_a_feasible_problem_says_so():
    m = tilt()
    diagnosis = cvxkl.diagnose(m.tilted)
    assert diagnosis.feasible
    assert diagnosis.conflict == []
    assert "is feasible" in str(diagnosis)
    solve_natively(diagnosis.relaxed())
    with pytest.raises(ValueError, match="not one of the constraints"):
        diagnosis.needed(m.caps)


def test_turnover_is_given_in_the_users_units():
    m = tilt(turnover=0.1)
    diagnosis = cvxkl.diagnose(m.tilted)
    assert_minimal(diagnosis.conflict, m.w)
    edge = least(cp.norm1(m.w - m.held), m.tilted.constraints[:-1], m.w)
    [shown] = printed(diagnosis, "turnover: raise the ceiling from 0.1 to")
    assert shown == diagnosis.needed(m.trading)
    assert edge <= shown <= edge + 1e-3 * (edge - 0.1)
    solve_natively(tilt(turnover=shown).tilted)


def test_the_row_inside_a_vector_constraint():
    m = index()
    targets = m.X.T @ m.w == np.array([0.0, 9.0, 0.1])
    labels = {targets: ("exposure", ["size", "value", "quality"])}
    diagnosis = cvxkl.diagnose(m.problem(m.budget, m.w <= 1, targets), labels)
    assert_conflict(diagnosis, m.budget, targets)
    assert list(diagnosis.rows(targets)) == [1]
    edge = -least(-m.X[:, 1] @ m.w, [m.budget, m.X[:, ::2].T @ m.w == [0, 0.1]], m.w)
    [shown] = printed(diagnosis, "exposure: lower the target of row value from 9 to")
    assert edge - 2e-3 <= shown <= edge
    assert list(diagnosis.needed(targets)) == [0, shown, 0.1]
    solve_natively(m.problem(m.budget, m.X.T @ m.w == np.array([0, shown, 0.1])))


def test_rows_are_minimal_too():
    m = index(30)
    caps, goal = m.w <= 2 * m.b, m.X[:, 0] @ m.w >= 0.9
    diagnosis = cvxkl.diagnose(m.problem(m.budget, caps, goal))
    rows = [m.w[i] <= 2 * m.b[i] for i in diagnosis.rows(caps)]
    assert 0 < len(rows) < 30
    assert_minimal([c for c in diagnosis.conflict if c is not caps] + rows, m.w)


@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e12])
def test_units_do_not_matter(unit):
    m = index()
    goal = (unit * m.X[:, 0]) @ m.w >= 5 * unit
    diagnosis = cvxkl.diagnose(m.problem(m.budget, 1e9 * m.X[:, 1] @ m.w <= 1e11, goal))
    assert_conflict(diagnosis, m.budget, goal)
    assert diagnosis.needed(goal) / unit == pytest.approx(m.X[:, 0].max(), abs=2e-3)


@pytest.mark.parametrize(("n", "cap"), [(50, 0.019), (50, 0.0199999), (5_000, 1e-4)])
def test_caps_that_sum_to_less_than_the_budget(n, cap):
    m = index(n)
    caps = m.w <= cap
    diagnosis = cvxkl.diagnose(m.problem(m.w >= 0, m.budget, caps))
    assert_conflict(diagnosis, m.budget, caps)
    assert len(diagnosis.rows(caps)) == n
    assert diagnosis.needed(caps) == pytest.approx(np.full(n, 1 / n), rel=1e-8)
    assert diagnosis.needed(m.budget) == pytest.approx(n * cap, rel=1e-8)


def test_a_vector_of_caps_rises_by_one_amount():
    m = index()
    diagnosis = cvxkl.diagnose(m.problem(m.budget, m.w <= 0.9 * m.b))
    [shown] = printed(diagnosis, "raise each ceiling by")
    assert shown == pytest.approx(0.1 / 60, rel=1e-3)
    solve_natively(m.problem(m.budget, m.w <= 0.9 * m.b + shown))


def test_a_thousand_scalar_constraints():
    m = index(1000)
    caps = [m.w[i] <= 0.9 * m.b[i] for i in range(1000)]
    spare = [m.w[i] <= 2 for i in range(100)] + [m.w[i] >= 0.1 * m.b[i] for i in range(100)]
    diagnosis = cvxkl.diagnose(m.problem(*spare, m.budget, *caps))
    assert_conflict(diagnosis, m.budget, *caps)
    assert len(str(diagnosis).splitlines()) < 20
    assert diagnosis.needed(caps[777]) == pytest.approx(0.9 * m.b[777] + 0.1, abs=2e-4)


def test_scalar_caps_of_which_only_some_are_needed():
    m = index(30)
    caps = [m.w[i] <= 0.02 for i in range(30)]
    diagnosis = cvxkl.diagnose(m.problem(*caps, cp.sum(m.w[:20]) >= 0.5, m.budget))
    assert_minimal(diagnosis.conflict, m.w)
    floors = [m.w[i] >= 0.1 for i in range(30)]
    assert len(cvxkl.diagnose(m.problem(m.budget, *floors)).conflict) == 1 + 11


def test_margins_whose_totals_disagree():
    table = cp.Variable((3, 3))
    down, across = cp.sum(table, axis=0), cp.sum(table, axis=1) == np.array([1e3, 2e3, 3e3])
    objective = cp.Minimize(cp.sum(cp.kl_div(table, np.arange(1.0, 10).reshape(3, 3))))
    diagnosis = cvxkl.diagnose(cp.Problem(objective, [down == np.array([2e3, 2e3, 2001]), across]))
    shown = np.array(printed(diagnosis, r"from \d+ to")[:3])
    assert shown == pytest.approx([2e3 - 1 / 3, 2e3 - 1 / 3, 2001 - 1 / 3], abs=1e-3)
    solve_natively(cp.Problem(objective, [down == shown, across]))


@pytest.mark.parametrize(
    "measure",
    [
        lambda m: cp.sum_squares(m.w - m.b),
        lambda m: cp.norm(m.X.T @ (m.w - m.b)),
        lambda m: cp.quad_form(m.w - m.b, m.X @ m.X.T + np.eye(60)),
        lambda m: cp.sum(cp.pos(m.w - m.held)),
        lambda m: cp.norm_inf(m.w - m.b),
        lambda m: cp.sum_largest(m.w, 5),
        lambda m: cvxkl.kl(m.w, m.held),
    ],
)
def test_nonlinear_limits(measure):
    m = index()
    goal = m.X[:, 0] @ m.w >= 0.8
    edge = least(measure(m), [m.budget, goal], m.w)
    limit = measure(m) <= 0.7 * edge
    diagnosis = cvxkl.diagnose(m.problem(m.budget, goal, limit))
    assert any(c is limit for c in diagnosis.conflict)
    assert diagnosis.needed(limit) == pytest.approx(edge, rel=1e-3)
    solve_natively(diagnosis.relaxed(limit))


def test_a_kl_ball_under_a_linear_objective():
    m = index()
    ball, floor = cvxkl.kl(m.w, m.b) <= 0.01, m.w[0] >= 0.5
    diagnosis = cvxkl.diagnose(cp.Problem(cp.Maximize(m.X[:, 0] @ m.w), [m.budget, ball, floor]))
    edge = 0.5 * np.log(0.5 / m.b[0]) + 0.5 * np.log(0.5 / (1 - m.b[0]))
    assert edge <= diagnosis.needed(ball) <= 1.001 * edge
    solve_natively(diagnosis.relaxed(ball))


def test_variable_attributes_are_named_but_not_listed():
    m = index(bounds=[0, 0.01])
    diagnosis = cvxkl.diagnose(m.problem(m.budget))
    assert_conflict(diagnosis, m.budget)
    assert diagnosis.needed(m.budget) == pytest.approx(0.6)
    [cap] = printed(diagnosis, r"upper bound of w \(bounds=...\): raise the ceiling from 0.01 to")
    assert cap == pytest.approx(1 / 60, rel=1e-3)
    mended = index(bounds=[0, cap])
    solve_natively(mended.problem(mended.budget))


def test_a_sign_that_convexity_depends_on():
    m, cash = index(), cp.Variable(nonneg=True, name="cash")
    total, goal = cp.sum(m.w) + cash == 1, cp.sum(m.w) >= 1.25
    diagnosis = cvxkl.diagnose(m.problem(total, goal))
    assert "nonneg=True of cash" in str(diagnosis)
    signed = cp.square(cash + cp.norm1(m.w - m.b)) <= 9
    diagnosis = cvxkl.diagnose(m.problem(total, goal, signed))
    assert_conflict(diagnosis, total, goal)
    assert diagnosis.needed(goal) == pytest.approx(1, abs=1e-3)


def test_zeros_in_the_prior():
    m = index()
    prior, floor = m.b * (np.arange(60) > 4), cp.sum(m.w[2:4]) >= 0.1
    diagnosis = cvxkl.diagnose(
        m.problem(m.budget, floor, prior=prior), [f"N{i}" for i in range(60)]
    )
    assert_conflict(diagnosis, floor)
    assert "make the prior positive at N2, N3" in str(diagnosis)
    assert diagnosis.needed(floor) == 0


def test_no_radius_mends_a_ball_round_a_zero():
    m = index()
    ball, floor = cvxkl.kl(m.w, m.b * (np.arange(60) > 0)) <= 0.5, m.w[0] >= 0.1
    diagnosis = cvxkl.diagnose(m.problem(m.budget, ball, floor))
    assert_conflict(diagnosis, ball, floor)
    assert diagnosis.needed(ball) is None


def test_a_negative_prior_is_named():
    m = index()
    prior = np.where(np.arange(60) == 17, -0.25, m.b)
    diagnosis = cvxkl.diagnose(m.problem(m.budget, prior=prior))
    assert_conflict(diagnosis)
    assert "is -0.25 at index 17" in str(diagnosis)
    with pytest.raises(ValueError, match="index 17"):
        diagnosis.relaxed()
    ball = cvxkl.kl(m.w, prior) <= 1
    assert_conflict(cvxkl.diagnose(m.problem(m.budget, ball)), ball)


def test_separate_conflicts_are_mended_together():
    m = index()
    pairs = [m.w[0] >= 0.2, m.w[0] <= 0.1, m.X[:, 0] @ m.w >= 0.5, m.X[:, 0] @ m.w <= 0.25]
    diagnosis = cvxkl.diagnose(m.problem(m.budget, *pairs))
    assert_minimal(diagnosis.conflict, m.w)
    assert [diagnosis.needed(c) for c in diagnosis.conflict] == [None, None]
    assert sorted(printed(diagnosis, r"raise the ceiling from \S+ to")) == [0.2, 0.5]
    solve_natively(diagnosis.relaxed())
    with pytest.raises(ValueError, match="several conflicts"):
        diagnosis.relaxed(diagnosis.conflict[0])


def test_a_floor_is_lowered():
    m = index()
    floor = m.X[:, 0] @ m.w >= 5
    [shown] = printed(
        cvxkl.diagnose(m.problem(m.budget, floor), {floor: "score"}),
        "score: lower the floor from 5 to",
    )
    assert shown == pytest.approx(m.X[:, 0].max(), abs=2e-3)


@pytest.mark.parametrize(
    "budget",
    [
        lambda m: [m.budget],
        lambda m: [np.full(60, 100.0) @ (m.w - m.b) == 0],
        lambda m: [cp.sum(m.w) <= 1, cp.sum(m.w) >= 1],
        lambda m: [np.vstack([m.X[:, 0], np.ones(60)]) @ m.w == np.array([0.0, 1.0])],
    ],
)
def test_the_budget_gives_way_last(budget):
    m = index()
    solve_natively(cvxkl.diagnose(m.problem(m.w <= 1 / 90, *budget(m))).relaxed())
    assert m.w.value.sum() == pytest.approx(1, abs=1e-8)


def test_two_other_rules_give_way_before_the_budget():
    m = index()
    problem = m.problem(m.w <= 1 / 90, m.w <= 0.8 * m.b, m.budget)
    solve_natively(cvxkl.diagnose(problem).relaxed())
    assert m.w.value.sum() == pytest.approx(1, abs=1e-8)


def test_each_period_stays_fully_invested():
    w = cp.Variable((2, 10))
    problem = cp.Problem(cp.Minimize(cvxkl.kl(w, 0.1)), [w <= 0.08, cp.sum(w, axis=1) == 1])
    solve_natively(cvxkl.diagnose(problem).relaxed())
    assert w.value.sum(axis=1) == pytest.approx([1, 1], abs=1e-8)


def test_the_budget_gives_way_if_nothing_else_can():
    m = index(bounds=[0, 0.01])
    solve_natively(cvxkl.diagnose(m.problem(m.budget)).relaxed())
    assert m.w.value.sum() == pytest.approx(0.6, rel=1e-3)


def test_every_constraint_of_a_joint_remedy_has_an_answer():
    m = index()
    rules = [m.w[0] >= 0.2, m.w[0] <= 0.1, m.w[1] >= 0.3, m.w[1] <= 0.1]
    diagnosis = cvxkl.diagnose(m.problem(m.budget, *rules))
    assert [diagnosis.needed(rule) for rule in rules] == [None] * 4
    assert [list(diagnosis.rows(rule)) for rule in rules[1::2]] == [[0], [0]]


def test_labels_and_positions_outlive_a_relaxation():
    m = tilt(turnover=0.1)
    labels = {m.trading: "TRADING", m.caps: "CAPS"}
    diagnosis = cvxkl.diagnose(m.tilted, labels)
    relaxed = diagnosis.relaxed(m.trading)
    assert relaxed.constraints[:-1] == m.tilted.constraints[:-1]
    solve_natively(relaxed)
    [gave] = printed(cvxkl.report(relaxed, labels), r"gave\s+TRADING +")
    assert gave == pytest.approx(diagnosis.needed(m.trading) - 0.1)


def test_with_no_time_nothing_is_known():
    diagnosis = cvxkl.diagnose(tilt(turnover=0.1).tilted, time_limit=0)
    assert (diagnosis.feasible, diagnosis.conflict) == (None, [])
    with pytest.raises(ValueError, match="time ran out"):
        diagnosis.relaxed()
    with pytest.raises(ValueError, match="time_limit"):
        cvxkl.diagnose(tilt().tilted, time_limit=-1)


@pytest.mark.parametrize("solves", [1, 3])
def test_a_search_that_is_cut_short_leaves_a_conflict_and_can_go_on(solves, monkeypatch):
    m, clock = (
        tilt(turnover=0.1),
        SimpleNamespace(perf_counter=lambda: np.inf if len(done) >= solves else 0.0),
    )
    done, solve = [], trials.solve_quietly
    with monkeypatch.context() as patch:
        patch.setattr(trials, "time", clock)
        patch.setattr(trials, "solve_quietly", lambda *given: done.append(solve(*given)))
        diagnosis = cvxkl.diagnose(m.tilted, time_limit=100)
        assert "time ran out" in str(diagnosis)
        assert "may be spare" in str(diagnosis)
    assert len(done) == solves
    assert diagnosis.feasible is False
    assert not holds(diagnosis.conflict, m.w)
    solve_natively(diagnosis.relaxed())


@pytest.mark.parametrize("terminal", [True, False])
def test_a_long_run_shows_progress_on_a_terminal_only(terminal, monkeypatch):
    stream = type("Stream", (io.StringIO,), {"isatty": lambda self: terminal})()
    monkeypatch.setattr("sys.stderr", stream)
    monkeypatch.setattr(status_line, "_QUIET_SECONDS", 0.0)
    m = index(10)
    cvxkl.diagnose(m.problem(m.budget, m.w <= 0.05))
    assert ("cvxkl.diagnose: solve 2" in stream.getvalue()) == terminal
    assert stream.getvalue().endswith(" \r") == terminal


def test_a_diagnosis_pickles_after_a_conic_solve():
    m = index(10)
    caps = m.w <= 0.05
    problem = m.problem(m.budget, caps)
    problem.solve(solver="CLARABEL")
    diagnosis = cvxkl.diagnose(problem, {caps: "caps", m.w: list("ABCDEFGHIJ")})
    copy = pickle.loads(pickle.dumps(diagnosis))
    assert isinstance(copy, cvxkl.Diagnosis)
    assert str(copy) == str(diagnosis)
    assert copy.needed(m.budget) == pytest.approx(0.5)
    solve_natively(copy.relaxed())


def test_a_relaxation_answers_to_constraints_outside_the_conflict():
    m = index()
    cap = m.w[0] <= 0.1
    diagnosis = cvxkl.diagnose(m.problem(m.budget, m.w[0] >= 0.3, m.w[0] >= 0.2, cap, cap))
    assert len(diagnosis.conflict) == 2
    assert diagnosis.needed(cap) == 0.3


def test_problems_that_are_not_recognised():
    m = index(10)
    soft = cp.log_sum_exp(m.w) <= 2
    diagnosis = cvxkl.diagnose(m.problem(m.budget, m.w <= 1, soft))
    assert_conflict(diagnosis, soft)
    assert diagnosis.needed(soft) == pytest.approx(np.log(10) + 0.1, abs=1e-2)

    negative = m.w[3] <= -1  # only the logarithm's domain forbids this
    assert_conflict(
        cvxkl.diagnose(cp.Problem(cp.Maximize(cp.sum(cp.log(m.w))), [m.budget, negative])), negative
    )

    matrix = cp.Variable((2, 2), symmetric=True)
    cone, corner = matrix >> 0, matrix[0, 0] <= -1
    diagnosis = cvxkl.diagnose(cp.Problem(cp.Minimize(cp.trace(matrix)), [cone, corner]))
    assert_conflict(diagnosis, cone, corner)
    assert diagnosis.needed(corner) == pytest.approx(0, abs=2e-3)
    assert [c is corner for c in diagnosis.relaxed(cone).constraints] == [False, True]


@pytest.mark.parametrize("seed", range(8))
def test_generated_models_just_beyond_the_edge(seed):
    problem = infeasible(np.random.default_rng(seed)).problem()
    diagnosis = cvxkl.diagnose(problem)
    solve_natively(cp.Problem(problem.objective, diagnosis.conflict), "infeasible")
    for spared in diagnosis.conflict:
        rest = [c for c in diagnosis.conflict if c is not spared]
        solve_natively(cp.Problem(problem.objective, rest))
        if diagnosis.needed(spared) is not None:
            solve_natively(diagnosis.relaxed(spared))


@pytest.mark.parametrize("first", [None, {"method": "cvxkl"}, {"solver": "CLARABEL"}])
def test_the_problem_is_left_as_it_was(first):
    m, cap = index(), cp.Parameter(value=0.5)
    caps = m.w <= cap
    problem = m.problem(m.budget, caps)
    if first:
        problem.solve(**first)
    cap.value = 0.01
    before = state(problem)
    needed = cvxkl.diagnose(problem).needed(caps)
    assert state(problem) == before
    cap.value = needed[0]
    solve_natively(problem)


def test_bad_input_raises_as_in_solve():
    m = index()
    with pytest.raises(cp.error.DCPError):
        cvxkl.diagnose(m.problem(cp.norm1(m.w) >= 1))
    with pytest.raises(cp.error.ParameterError):
        cvxkl.diagnose(m.problem(m.w <= cp.Parameter()))
    with pytest.raises(ValueError, match="NaN"):
        cvxkl.diagnose(m.problem(m.w <= np.where(m.b > 0.02, np.nan, 1)))
    with pytest.raises(ValueError, match="all of them real"):
        cvxkl.diagnose(cp.Problem(cp.Minimize(cp.abs(cp.Variable(complex=True)))))
    with pytest.raises(TypeError, match="takes a cvxpy"):
        cvxkl.diagnose([m.budget])


def test_tables():
    pytest.importorskip("pandas")
    m = index()
    floors = m.w[:2] >= np.array([0.7, 0.6])
    diagnosis = cvxkl.diagnose(m.problem(m.budget, floors), {floors: ("<b>", ["AT&T", "x"])})
    assert "<b>" not in diagnosis._repr_html_()
    assert "AT&amp;T" in diagnosis._repr_html_()
    table = diagnosis.to_pandas()
    assert list(table.row) == ["", "AT&T", "x"]
    assert list(table.needed) == pytest.approx([1.3, 0.55, 0.45])


@pytest.mark.parametrize(
    ("cap", "text"), [(0.0249999, "0.0249999"), (0.7 - 0.68, "0.02"), (1e-3 / 7, "0.0001428571")]
)
def test_a_constraint_is_quoted_with_its_number_rounded_and_not_cut(cap, text):
    w = cp.Variable(30, name="w")
    problem = cp.Problem(cp.Minimize(cvxkl.kl(w, 1.0)), [cp.sum(w) == 1, w <= cap])
    assert f"w <= {text} " in str(cvxkl.diagnose(problem))
    assert f"w <= {text} " in str(cvxkl.explain(problem))


@pytest.mark.skipif(not hasattr(cp, "cvar"), reason="this CVXPY has no cvar")
def test_a_fractional_tail_is_diagnosed_by_a_conic_solver_too():
    w = cp.Variable(10)
    tail, barrier = cp.cvar(w, 0.75) <= 0.05, cp.log_sum_exp(w) <= 100
    problem = cp.Problem(cp.Minimize(cvxkl.kl(w, 0.1)), [cp.sum(w) == 1, tail, barrier])
    assert cvxkl.diagnose(problem).needed(tail) == pytest.approx(0.1, rel=1e-3)


@pytest.mark.parametrize(
    "transform",
    [
        lambda w, z: partial_optimize(cp.Problem(cp.Minimize(z), [z >= w[0]]), [z]),
        lambda w, z: cp.transforms.indicator([w <= 2]),
        lambda w, z: cp.perspective(cp.sum_squares(w), z),
        lambda w, z: cp.suppfunc(x := cp.Variable(), [cp.abs(x) <= 1])(w[0]),
    ],
)
def test_a_transform_that_cannot_be_copied_is_refused_with_a_remedy(transform):
    w, z = cp.Variable(4), cp.Variable(nonneg=True)
    problem = cp.Problem(cp.Minimize(cvxkl.kl(w, 0.25) + transform(w, z)), [w <= -1])
    with pytest.raises(cvxkl.NotRecognizedError, match="auxiliary Variables"):
        cvxkl.diagnose(problem)


def test_explain_does_not_call_a_maximum_a_constant():
    w = cp.Variable(4)
    problem = cp.Problem(cp.Minimize(cvxkl.kl(w, 0.25) + cp.max(w)))
    assert "linear term, through 1 auxiliary variable" in str(cvxkl.explain(problem))


@pytest.mark.parametrize("prior", [np.arange(1, 9) / 36, np.append(np.arange(1, 9) / 36, 0.0)])
def test_a_budget_on_multipliers_of_the_benchmark_is_kept(prior):
    w = cp.multiply(prior, cp.Variable(len(prior)))
    cap = w <= 0.1
    found = cvxkl.diagnose(cp.Problem(cp.Minimize(cvxkl.kl(w, prior)), [cap, cp.sum(w) == 1]))
    assert found.needed(cap) == pytest.approx(0.125, rel=1e-3)
    solve_natively(found.relaxed())
    assert w.value.sum() == pytest.approx(1.0)
