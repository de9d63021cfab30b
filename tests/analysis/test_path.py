import sys
from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
from scipy.optimize import linprog
from scipy.special import rel_entr

import cvxkl
from cvxkl._analysis.paths.continuation import Continuation
from models.parametrised import MODELS, Index, parameter, positive
from support import snapshot, solve_and_polish, solve_natively

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def tilt(d, *constraints, cost=0):
    """A problem whose targets are a Parameter, and a line from the benchmark's to `d.t`."""
    target = cp.Parameter(d.k, "target")
    rows = [cp.sum(d.w) == 1, d.X.T @ d.w == target, *constraints]
    return cp.Problem(cp.Minimize(cvxkl.kl(d.w, d.b) + cost), rows), target, d.b @ d.X, d.t


def turnover(d):
    budget = cp.Parameter(name="budget", nonneg=True)
    return d.problem(cp.norm1(d.w - d.held) <= budget), budget


@pytest.mark.parametrize("name", MODELS)
def test_each_point_is_the_cold_solve_for_every_parameter_of_every_model(name):
    problem = MODELS[name]()
    w = problem.variables()[0]
    for p in problem.parameters():
        origin = p.value
        result = cvxkl.path(problem, p, origin, 1.02 * origin, 6)
        assert result[w].shape == (6, *w.shape)
        for index in (2, 5):
            p.value = result[p][index]
            value = solve_natively(problem, warm_start=False)
            assert result.values[index] == pytest.approx(value, abs=1e-8)
            np.testing.assert_allclose(result[w][index], w.value, atol=1e-7)
        p.value = origin


def test_points_past_kinks_match_clarabel_in_weights_and_duals():
    d = Index(n=40)
    limits = d.w <= 0.95 * d.tilted.max(), cp.norm1(d.w - d.held) <= 0.9 * d.turnover
    problem, target, start, stop = tilt(d, *limits)
    result = cvxkl.path(problem, target, start, stop, 12)
    np.testing.assert_allclose(result[target], np.linspace(start, stop, 12), atol=1e-15)
    assert result.edge is None
    assert (result[limits[1]][0], result[limits[1]][-1] > 0) == (0, True)
    for index in range(len(result)):
        target.value = result[target][index]
        assert result.values[index] == pytest.approx(solve_and_polish(problem), abs=1e-8)
        np.testing.assert_allclose(result[d.w][index], d.w.value, atol=1e-6)
        for constraint in problem.constraints:
            np.testing.assert_allclose(result[constraint][index], constraint.dual_value, atol=1e-4)


@pytest.mark.parametrize("rule", ["euler", "rk2"])
def test_the_ode_alone_drifts_and_breaks_at_a_kink_but_the_corrected_path_does_not(rule):
    d, num = Index(n=60), 8
    start, stop = d.b @ d.X, 3 * d.t - 2 * d.b @ d.X

    def weights(theta):
        w = d.b * np.exp(d.X @ theta)
        return w / w.sum()

    def slope(theta):
        covariance = np.cov(d.X.T, aweights=weights(theta), bias=True)
        return np.linalg.solve(covariance, (stop - start) / (num - 1))

    theta = np.zeros(d.k)
    for _ in range(num - 1):
        theta += slope(theta + 0.5 * slope(theta) if rule == "rk2" else theta)
    integrated = weights(theta)
    assert 1e-5 < np.abs(integrated @ d.X - stop).max() < 0.1

    cap = 0.5 * (integrated.max() + d.b.max())
    assert integrated.max() > cap > d.b.max()
    for limits in ([], [d.w <= cap]):
        problem, target, _, _ = tilt(d, *limits)
        result = cvxkl.path(problem, target, start, stop, num)
        np.testing.assert_allclose(result[d.w] @ d.X, result[target], atol=2e-9)
    assert result[d.w].max() == cap


def test_the_predictor_is_of_first_and_then_of_second_order(monkeypatch):
    predict, guesses = Continuation.predict, []

    def spy(*arguments):
        guesses.append((arguments[-1].y, predict(*arguments)))
        return guesses[-1][1]

    monkeypatch.setattr(Continuation, "predict", spy)
    errors = []
    for num in (21, 41):
        guesses.clear()
        cvxkl.path(*tilt(Index(n=60)), num, tol=1e-13)
        errors.append([np.abs(guesses[i][1].y - guesses[i + 1][0]).max() for i in (0, 1)])
    np.testing.assert_allclose(np.divide(*errors), [4, 8], rtol=0.15)


def test_a_fine_path_takes_far_fewer_newton_steps_than_cold_solves():
    problem, target, start, stop = tilt(Index(n=2000, k=5))
    steps = cvxkl.path(problem, target, start, stop, 100).to_pandas()["Newton steps"]
    assert steps.mean() < 1.2


@pytest.mark.parametrize("tol", [1e-5, 1e-12])
def test_every_point_meets_the_tolerance(tol):
    d = Index(n=200)
    problem, target, start, stop = tilt(d, cp.norm1(d.w - d.held) <= 0.9 * d.turnover)
    result = cvxkl.path(problem, target, start, stop, 30, tol=tol)
    assert np.abs(result[d.w] @ d.X - result[target]).max() <= 2 * tol


def test_kinks_are_marked_where_the_closed_form_has_them():
    b, w, cap = np.array([0.45, 0.3, 0.15, 0.1]), cp.Variable(4, "w"), cp.Parameter(name="cap")
    problem = cp.Problem(cp.Minimize(cvxkl.kl(w, b)), [cp.sum(w) == 1, w <= cap])
    result = cvxkl.path(problem, cap, 0.5, 0.255, 40)
    # Name k is capped once its share of what the larger ones leave reaches the cap.
    exact = [b[k] / (b[k:].sum() + k * b[k]) for k in range(3)]
    assert list(result.kinks) == [np.argmax(result[cap] < value) for value in exact]
    assert str(result).count("w <= cap binds on 1") == 3
    assert "lets go" in str(cvxkl.path(problem, cap, 0.255, 0.5, 10))


def test_turnover_kinks_are_marked_and_a_smooth_path_has_none():
    d = Index()
    problem, budget = turnover(d)
    result = cvxkl.path(problem, budget, 1.2 * d.turnover, 0.8 * d.turnover, 40)
    binds, sides = result[problem.constraints[1]] > 0, np.sign(result[d.w] - d.held)
    moved = (sides[1:] != sides[:-1]).any(axis=1) & binds[:-1]
    assert moved.any()
    assert list(result.kinks) == list(1 + np.flatnonzero(moved | np.diff(binds)))
    assert "turnover binds" in str(result)
    assert not len(cvxkl.path(*tilt(d, d.w >= 0, d.w <= 1, cp.norm1(d.w - d.held) <= 3)).kinks)


@pytest.mark.parametrize("n", [24, 400])
def test_the_edge_of_a_turnover_budget_is_that_of_a_linear_program(n):
    d = Index(n=n)
    problem, budget = turnover(d)
    rows = np.vstack([np.ones(n), d.X.T])
    bounds = [(0, None)] * n + [(0, held) for held in d.held]
    needed = np.append(1, d.t) - rows @ d.held
    least = linprog(np.ones(2 * n), A_eq=np.hstack([rows, -rows]), b_eq=needed, bounds=bounds).fun
    with pytest.warns(UserWarning, match="of its 20 points. The edge of feasibility is at budget"):
        result = cvxkl.path(problem, budget, d.turnover, 0.0, 20)
    assert result.edge == pytest.approx(least, rel=1e-5)
    assert len(result) == len(result[d.w]) == np.sum(np.linspace(d.turnover, 0, 20) > least)
    assert f"{result.edge:.7g}" in str(result)
    budget.value = result.edge
    solve_natively(problem)


def test_the_edge_of_a_line_of_targets():
    d = Index(n=100)
    problem, target, start, _ = tilt(d)
    step = np.array([6.0, 3.0, -2.0])
    rows = np.column_stack([np.vstack([np.ones(d.n), d.X.T]), -np.append(0, step)])
    reach = -linprog(-np.eye(d.n + 1)[-1], A_eq=rows, b_eq=np.append(1, start)).fun
    with pytest.warns(UserWarning, match="edge of feasibility"):
        result = cvxkl.path(problem, target, start, start + step, 15)
    np.testing.assert_allclose(result.edge, start + reach * step, atol=1e-5)


def test_a_point_right_on_the_edge_is_kept():
    w, cap = cp.Variable(4), cp.Parameter()
    problem = cp.Problem(cp.Minimize(cvxkl.kl(w, [0.4, 0.3, 0.2, 0.1])), [cp.sum(w) == 1, w <= cap])
    with pytest.warns(UserWarning, match="edge"):
        result = cvxkl.path(problem, cap, 0.5, 0.0, 5)
    assert result.edge == 0.25
    np.testing.assert_allclose(result[w][-1], 0.25, atol=1e-9)


def test_a_line_on_which_the_structure_changes():
    d = Index()
    scale = cp.Parameter(name="scale")
    problem = d.problem(scale * d.w <= 0.07, cost=cp.norm1(scale * (d.w - d.held)) / 20)
    result = cvxkl.path(problem, scale, -1.0, 1.0, 9)
    for value, weights in zip(result[scale], result[d.w]):
        scale.value = value
        solve_natively(problem)
        np.testing.assert_allclose(weights, d.w.value, atol=1e-8)


@pytest.mark.parametrize("blend", [0.0, 0.5])
def test_kl_is_to_the_benchmark_even_if_that_moves_or_is_not_the_objective(blend):
    d = Index()
    prior = positive(d.b)
    stated = (1 - blend) * prior + blend * d.held if blend else prior
    cost = cvxkl.kl(d.w, stated) + 0.1 * cp.norm1(d.w - d.held)
    problem = cp.Problem(cp.Maximize(-cost), [cp.sum(d.w) == 1])
    result = cvxkl.path(problem, prior, d.b, d.tilted, 5)
    expected = rel_entr(result[d.w], (1 - blend) * result[prior] + blend * d.held).sum(axis=1)
    np.testing.assert_allclose(result.kl, expected, atol=1e-9)
    assert (result.values < -expected).all()


@pytest.mark.parametrize("stop", [0.9, 0.0])
def test_the_parameter_and_the_problem_are_left_as_they_were(stop, recwarn):
    d = Index()
    problem, budget = turnover(d)
    cvxkl.path(problem, budget, 1.0, stop * d.turnover, 5)
    assert budget.value is problem.status is d.w.value is problem.constraints[0].dual_value is None

    budget.value = 0.85 * d.turnover
    value = solve_natively(problem)
    before = snapshot(problem), problem.solver_stats, cvxkl.jacobian(problem, d.w, budget)
    cvxkl.path(problem, budget, 1.0, stop * d.turnover, 5)
    assert (budget.value, problem.value, problem.status) == (0.85 * d.turnover, value, "optimal")
    np.testing.assert_equal(snapshot(problem), before[0])
    assert problem.solver_stats is before[1]
    np.testing.assert_array_equal(cvxkl.jacobian(problem, d.w, budget), before[2])


def test_an_interrupt_gives_the_parameter_back(monkeypatch):
    def interrupt(*arguments):
        raise KeyboardInterrupt

    problem, target, start, stop = tilt(Index())
    target.value = own = np.zeros(3)
    monkeypatch.setattr(Continuation, "predict", interrupt)
    with pytest.raises(KeyboardInterrupt):
        cvxkl.path(problem, target, start, stop)
    assert target.value is own


def test_an_unbounded_point_is_not_called_an_edge():
    d = Index()
    reward, extra = parameter(-1.0, "reward"), cp.Variable(nonneg=True)
    problem = d.problem(cost=-reward * extra)
    with pytest.warns(UserWarning, match="unbounded at reward"):
        result = cvxkl.path(problem, reward, -1.0, 1.0, 4)
    assert (len(result), result.edge) == (2, None)


def test_bad_arguments_are_named():
    d = Index()
    problem, budget = turnover(d)
    for arguments, error, message in [
        ((budget, 0.0, 1.0), ValueError, "infeasible at `start`"),
        ((budget, 1.0, -1.0), ValueError, "`stop`.*nonnegative"),
        ((budget, [1.0, 2.0], 1.0), ValueError, "`start`.*shape"),
        ((budget, np.nan, 1.0), ValueError, "`start`.*finite"),
        ((budget, 1.0, 0.5, 0), ValueError, "`num`"),
        ((budget, 1.0, 0.5, 2.5), ValueError, "`num`"),
        ((d.w, 1.0, 0.5), TypeError, "must be a cvxpy.Parameter"),
        ((cp.Parameter(), 1.0, 0.5), ValueError, "not in this problem"),
    ]:
        with pytest.raises(error, match=message):
            cvxkl.path(problem, *arguments)
        assert budget.value is None
    with pytest.raises(ValueError, match="`tol`"):
        cvxkl.path(problem, budget, 1.0, 0.5, tol=-1)
    with pytest.raises(cvxkl.NotRecognizedError, match=r"log_sum_exp.*in a loop"):
        cvxkl.path(d.problem(cost=budget * cp.log_sum_exp(d.w)), budget, 1.0, 0.5)
    with pytest.raises(KeyError, match="Variable or a constraint"):
        cvxkl.path(problem, budget, 1.0, 0.5, 1)[cp.Variable(2)]


def test_progress_shows_only_when_asked(capsys):
    line = tilt(Index())
    cvxkl.path(*line)
    assert capsys.readouterr().out == ""
    cvxkl.path(*line, verbose=True)
    printed = capsys.readouterr().out.splitlines()
    assert 10 <= len(printed) < 50
    assert "50/50" in printed[-1]


def test_the_table_converts_to_pandas_and_keeps_names_as_text():
    d = Index()
    limit = cp.Parameter(name="<b>AT&T")
    result = cvxkl.path(d.problem(d.w <= limit), limit, 0.2, 0.07, 100)
    frame = result.to_pandas()
    np.testing.assert_array_equal(frame["<b>AT&T"], result[limit])
    np.testing.assert_array_equal(frame["objective"], result.values)
    assert list(frame.index[frame["kink"].notna()]) == list(result.kinks)
    assert "&lt;b&gt;AT&amp;T" in result._repr_html_()
    assert "<b>" not in result._repr_html_()
    assert len(str(result).splitlines()) < 70


def test_the_plot_shows_the_frontier_its_kinks_its_edge_and_the_largest_moves():
    pyplot = pytest.importorskip("matplotlib.pyplot")
    d = Index()
    problem, budget = turnover(d)
    with pytest.warns(UserWarning, match="edge"):
        result = cvxkl.path(problem, budget, 0.4, 0.0, 30)
    names = [f"_$\\{i}$" for i in range(d.n)]
    figure = result.plot(labels=names)
    figure.canvas.draw()
    frontier, kinks, edge = figure.axes[0].lines
    np.testing.assert_array_equal(frontier.get_data(), [result[budget], result.kl])
    np.testing.assert_array_equal(kinks.get_xdata(), result[budget][result.kinks])
    assert edge.get_xdata()[0] == result.edge
    most = np.ptp(result[d.w], axis=0).argmax()
    np.testing.assert_array_equal(figure.axes[1].lines[0].get_ydata(), result[d.w][:, most])
    assert figure.axes[1].get_legend().get_texts()[0].get_text() == names[most]
    pyplot.close(figure)


def test_without_matplotlib_the_error_names_the_extra(monkeypatch):
    result = cvxkl.path(*tilt(Index()), 2)
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match=r"cvxkl\[plot\]"):
        result.plot()


def test_a_2_norm_that_reaches_zero_is_a_kink_and_is_named_as_such():
    w, penalty, features = cp.Variable(3), cp.Parameter(nonneg=True), np.eye(3)[:2]
    miss = cp.norm2(features @ w - [0.5, 0.3])
    problem = cp.Problem(cp.Minimize(cvxkl.kl(w, 1 / 3) + penalty * miss), [cp.sum(w) == 1])
    result = cvxkl.path(problem, penalty, 0.25, 2.0, num=8)
    # The penalty is exact once it passes the length of the hard targets' multipliers.
    exact = result[penalty] > np.linalg.norm(np.log(np.array([0.5, 0.3]) / 0.2))
    assert list(result.kinks) == [exact.argmax()]
    assert "a 2-norm reaches" in str(result) and "L1" not in str(result)


def test_solves_that_stall_are_not_taken_for_the_edge(monkeypatch):
    w, floor = cp.Variable(2), cp.Parameter()
    problem = cp.Problem(cp.Minimize(cvxkl.kl(w, [0.5, 0.5])), [cp.sum(w) == 1, w[0] >= floor])
    module = sys.modules[cvxkl.path.__module__]
    run = module.run

    def stalling(*arguments):
        outcome = run(*arguments)
        return replace(outcome, status="solver_error") if 0.8 < floor.value < 1 else outcome

    monkeypatch.setattr(module, "run", stalling)
    with pytest.warns(UserWarning, match=r"stall beyond .* = 0\.(8|7999).* infeasible at .* = 1"):
        assert cvxkl.path(problem, floor, 0.5, 1.9, 3).edge is None
