"""The report's figures, against the same quantities computed by hand."""

import copy
import pickle
import re
import sys

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.special import rel_entr

import cvxkl
from models.analysis import index, long_short, plan, state, tilt
from support import solve_natively


@pytest.fixture
def solved():
    m = tilt()
    solve_natively(m.tilted)
    return m


@pytest.fixture
def pyplot():
    pytest.importorskip("matplotlib").use("Agg")
    module = pytest.importorskip("matplotlib.pyplot")
    yield module
    module.close("all")


def frame(problem, labels=None):
    pytest.importorskip("pandas")
    return cvxkl.report(problem, labels).to_pandas()


def reported(problem, labels=None):
    solve_natively(problem)
    return cvxkl.report(problem, labels)


def test_figures(solved):
    w, report = solved.w.value, cvxkl.report(solved.tilted)
    assert report.kl == pytest.approx(rel_entr(w, solved.b).sum(), rel=1e-6)
    assert report.effective_names == pytest.approx(1 / (w @ w))
    assert report.active_share == pytest.approx(np.abs(w - solved.b).sum() / 2)
    assert report.turnover == pytest.approx(0.25)
    assert report.capped == np.sum(w == 1.5 * solved.b) > 0
    assert report.untraded == np.sum(w == solved.held) > 0


def test_rows_hold_level_limit_slack_and_price(solved):
    table = frame(solved.tilted, {solved.bands: "band", solved.caps: "cap"})
    assert len(table) == 1 + 3 + 4 + 60 + 1
    assert list(table.binding) == sorted(table.binding, reverse=True)
    bands = table[table.constraint == "band"].sort_values("row")
    levels = np.abs(solved.sectors @ (solved.w.value - solved.b))
    assert_allclose(bands.level, levels)
    assert_allclose(bands.slack, 0.015 - levels, atol=1e-8)
    assert_allclose(bands["shadow price"], solved.bands.dual_value)
    assert list(bands.binding) == list(solved.bands.dual_value > 0)
    assert set(bands.binding) == {True, False}


def test_price_is_the_gain_from_loosening(solved):
    price = frame(solved.tilted).set_index("constraint").loc["turnover", "shadow price"]
    looser = tilt(turnover=0.25 + 1e-5).tilted
    assert (solved.tilted.value - solve_natively(looser)) / 1e-5 == pytest.approx(price, rel=2e-2)


def test_a_conic_solution_gives_the_same_report(solved):
    ours, table = cvxkl.report(solved.tilted), frame(solved.tilted)
    solved.tilted.solve(solver="CLARABEL")
    theirs = cvxkl.report(solved.tilted)
    assert "CLARABEL" in str(theirs)
    assert (theirs.capped, theirs.untraded) == (ours.capped, ours.untraded)
    assert list(frame(solved.tilted).binding) == list(table.binding)


def test_every_orientation_of_a_constraint():
    m = index()
    exposure = m.X[:, 0] @ m.w
    forms = [exposure >= 0.5, cp.Constant(0.4) <= exposure, cp.NonNeg(exposure - 0.3)]
    problem = m.problem(m.budget, *forms, m.w[0] <= m.w[1] + 1, cp.SOC(cp.Constant(2.0), m.w))
    solve_natively(problem)
    table = frame(problem)
    assert list(table.sense) == ["==", ">=", ">=", ">=", "<=", "<="]
    w = m.w.value
    assert_allclose(table.slack, [0, 0, 0.1, 0.2, w[1] + 1 - w[0], 2 - np.linalg.norm(w)])


@pytest.mark.parametrize("solver", [{"method": "cvxkl"}, {"solver": "CLARABEL"}])
def test_prices_of_a_matrix_constraint_keep_their_places(solver):
    table, seed = cp.Variable((2, 3), name="T"), np.arange(1.0, 7).reshape(2, 3)
    caps = table <= np.array([[9, 9, 2.0], [9, 9, 9]])
    problem = cp.Problem(cp.Minimize(cp.sum(cp.kl_div(table, seed))), [caps])
    problem.solve(**solver)
    rows = frame(problem)
    assert list(rows[rows.binding].row) == ["0, 2"]
    assert rows["shadow price"][0] == pytest.approx(np.log(3 / 2), rel=1e-3)
    assert "T[0, 2]" in str(cvxkl.report(problem))


@pytest.mark.parametrize(
    "objective",
    [
        lambda w, b: cp.Minimize(3 * cp.sum(cp.kl_div(w, b))),
        lambda w, b: cp.Maximize(cp.sum(cp.entr(w)) + w @ np.log(b)),
        lambda w, b: cp.Minimize(sum(cp.rel_entr(w[i], b[i]) for i in range(len(b)))),
        lambda w, b: cp.Minimize(cvxkl.kl(w, cp.Parameter(len(b), value=100 * b))),
    ],
)
def test_the_benchmark_is_found_in_any_spelling(objective):
    m = index()
    report = reported(cp.Problem(objective(m.w, m.b), [m.budget, m.X[:, 0] @ m.w == 0.5]))
    assert report.kl == pytest.approx(rel_entr(m.w.value, m.b).sum(), rel=1e-6)
    assert report.turnover is None
    assert report.untraded is None


FACTORS = {
    "weighted": lambda d, g: d @ cp.kl_div(g, 1),
    "scaled": lambda d, g: cvxkl.kl(cp.multiply(d, g), d),
    "reverse": lambda d, g: cp.sum(cp.kl_div(d, cp.multiply(d, g))),
    "chi-square": lambda d, g: d @ cp.square(g - 1),
}


@pytest.mark.parametrize("budgeted", [True, False])
@pytest.mark.parametrize("name", FACTORS)
def test_factors_on_design_weights_are_reported_as_weights(name, budgeted):
    d, g, half = index().b, cp.Variable(60), np.arange(60) < 30
    margins = [(d * half) @ g == 0.55, (d * ~half) @ g == 0.45]
    rules = [d @ g == 1, margins[0]] if budgeted else margins
    report = reported(cp.Problem(cp.Minimize(FACTORS[name](d, g)), rules))
    assert report.kl == pytest.approx(rel_entr(d * g.value, d).sum(), rel=1e-6)
    assert report.effective_names == pytest.approx(1 / np.sum((d * g.value) ** 2))


def test_holdings_plus_trades_in_dollars_are_reported_as_shares():
    m, dollars = index(), cp.Variable(60)
    w = m.held + dollars / 1e7
    rules = [cp.sum(dollars) == 0, cp.norm1(dollars) <= 1e6]
    assert reported(cp.Problem(cp.Minimize(cvxkl.kl(w, m.b)), rules)).turnover == pytest.approx(0.1)


def test_a_mix_of_funds_is_not_taken_for_the_weights():
    funds, mix = np.random.default_rng(0).dirichlet(np.ones(60), 9).T, cp.Variable(9)
    problem = cp.Problem(cp.Minimize(cvxkl.kl(funds @ mix, index().b)), [cp.sum(mix) == 1])
    with pytest.warns(UserWarning, match="does not follow one Variable"):
        reported(problem)


NOT_TRADES = {
    "soft cap": lambda w, b: cp.sum(cp.pos(w - 0.03)),
    "soft floor": lambda w, b: cp.sum(cp.neg(w - 0.005)),
    "soft band": lambda w, b: cp.sum(cp.pos(w - b - 0.003) + cp.pos(b - w - 0.003)),
    "gross exposure": lambda w, b: cp.norm1(w),
}


@pytest.mark.parametrize("name", NOT_TRADES)
def test_holdings_are_told_from_soft_limits(name):
    m = index()
    objective = cp.Minimize(cvxkl.kl(m.w, 7 * m.b) + 0.1 * NOT_TRADES[name](m.w, m.b))
    assert reported(cp.Problem(objective, [m.budget])).turnover is None
    for trades in cp.abs, cp.pos:
        rules = [m.budget, cp.norm1(m.w - m.b) <= 1, cp.sum(trades(m.w - m.held)) <= 0.05]
        report = reported(cp.Problem(objective, rules))
        assert report.turnover == pytest.approx(np.abs(m.w.value - m.held).sum())


def test_holdings_are_told_from_the_benchmark():
    m = index()
    buy, sell = cp.Variable(60, nonneg=True), cp.Variable(60, nonneg=True)
    share, goal = cp.norm1(m.w - m.b) / 2 <= 0.5, m.X[:, 0] @ (m.w - m.b) == 0.2
    for trading in (
        [cp.sum(cp.abs(m.held - m.w)) <= 0.25],
        [cp.sum(cp.pos(m.w - m.held)) <= 0.125],
        [m.w - m.held == buy - sell, cp.sum(buy + sell) <= 0.25],
    ):
        report = reported(m.problem(m.budget, goal, share, *trading))
        assert report.turnover == pytest.approx(np.abs(m.w.value - m.held).sum())
    assert reported(m.problem(m.budget, goal, cp.abs(m.w - m.b) <= 0.01)).turnover is None


@pytest.mark.parametrize(
    "caps",
    [
        lambda w: [w <= 0.03],
        lambda w: [-2 * w >= -0.06],
        lambda w: [cp.max(w) <= 0.03],
        lambda w: [w[i] <= 0.03 for i in range(60)],
        None,
    ],
)
def test_caps_are_counted_in_any_spelling(caps):
    m = index() if caps else index(bounds=[0, 0.03])
    report = reported(m.problem(m.budget, m.w >= 0.005, *(caps(m.w) if caps else [])))
    assert report.capped == np.sum(m.w.value > 0.03 - 1e-12) > 0


@pytest.mark.parametrize(
    "band",
    [
        lambda active, mask: cp.abs(active)[mask] <= 0.004,
        lambda active, mask: cp.abs(active[mask]) <= 0.004,
        lambda active, mask: cp.multiply(mask, cp.abs(active)) <= 0.004,
        lambda active, mask: 100 * cp.abs(active)[mask] - 0.4 <= 0,
        lambda active, mask: cp.norm_inf(active[mask]) <= 0.004,
        lambda active, mask: cp.max(cp.abs(active)[mask]) <= 0.004,
    ],
)
def test_a_masked_band_caps_and_floors_its_names(band):
    pytest.importorskip("pandas")
    m, mask = index(), np.arange(60) % 3 > 0
    limit, names = band(m.w - m.b, mask), np.array([f"N{i}" for i in range(60)])
    problem = m.problem(m.budget, m.X[:, 0] @ (m.w - m.b) >= 0.3, limit)
    report = reported(problem, {m.w: names, limit: "band"})
    over, under = (mask & (sign * (m.w.value - m.b) > 0.004 - 1e-9) for sign in (1, -1))
    assert report.capped == over.sum() > 0
    assert report.turnover is None
    assert list(report.weights().state) == list(
        np.select([over, under], ["capped", "floored"], "free")
    )
    if limit.size > 1:
        rows = report.to_pandas().query("constraint == 'band' and binding").row
        assert set(rows) == set(names[over | under])


def test_a_band_shows_its_sign(solved):
    labels = {solved.bands: "band"}
    bands = frame(solved.tilted, labels).query("constraint == 'band'").sort_values("row")
    active = solved.sectors @ (solved.w.value - solved.b)
    assert_allclose(bands["signed level"], active, atol=1e-9)
    assert re.search(
        rf"band +\d +{active.min():.4g} +\+/- +0.015", str(cvxkl.report(solved.tilted, labels))
    )


def test_names_outside_the_benchmark_are_not_counted():
    m, member = index(), np.arange(60) % 3 > 0
    b, held = (x * member / (x @ member) for x in (m.b, m.held))
    rules = [m.X[:, 0] @ (m.w - b) >= 0.2, m.w <= 1.4 * b, cp.norm1(m.w - held) <= 0.22]
    report = reported(m.problem(m.budget, *rules, prior=b))
    assert report.capped == np.sum(member & (m.w.value > 1.4 * b - 1e-12)) > 0
    assert report.untraded == np.sum(member & (np.abs(m.w.value - held) < 1e-12))
    assert f"{report.capped} of 60" in str(report)
    assert "40 names, and 20 outside the benchmark" in str(report)


def test_names_left_out_of_kl_and_held_at_zero_are_not_capped():
    m, member = index(), np.arange(60) % 3 > 0
    b = m.b * member / (m.b @ member)
    rules = [m.budget, m.w[~member] == 0, m.X[:, 0] @ (m.w - b) >= 0.2, m.w <= 1.4 * b]
    report = reported(cp.Problem(cp.Minimize(cvxkl.kl(m.w[member], b[member])), rules))
    assert report.capped == np.sum(member & (m.w.value > 1.4 * b - 1e-12)) > 0


def test_a_name_that_an_integer_switches_off_is_not_capped():
    pytest.importorskip("pandas")
    w, z = cp.Variable(6), cp.Variable(6, boolean=True)
    problem = cp.Problem(
        cp.Maximize(np.arange(6) @ w), [cp.sum(w) == 1, w <= 0.3 * z, w >= 0.2 * z]
    )
    problem.solve(solver="SCIPY")
    assert list(cvxkl.report(problem).weights().state) == ["floored"] * 4 + ["capped"] * 2


def test_each_period_has_its_own_figures():
    m = plan()
    report = reported(m.planned, [f"N{i}" for i in range(30)])
    w = m.w.value
    trades = np.diff(w, axis=0, prepend=m.held[None])
    assert_allclose(report.turnover, np.abs(trades).sum(axis=1))
    assert_allclose(report.untraded, (np.abs(trades) < 1e-11).sum(axis=1))
    assert_allclose(report.capped, (w > 1.8 * m.b - 1e-11).sum(axis=1))
    assert_allclose(report.effective_names, 1 / (w**2).sum(axis=1))
    assert_allclose(report.kl, rel_entr(w, m.b).sum(axis=1), rtol=1e-6)
    pytest.importorskip("pandas")
    assert report.weights().loc[(2, "N7"), "trade"] == pytest.approx(trades[2, 7])


def test_periods_as_separate_variables():
    m = index()
    later = cp.Variable(60, name="later")
    rules = [m.budget, cp.sum(later) == 1, m.X[:, 0] @ (later - m.b) >= 0.3]
    rules += [cp.norm1(m.w - m.held) <= 0.1, cp.norm1(later - m.w) <= 0.2]
    report = reported(cp.Problem(cp.Minimize(cvxkl.kl(m.w, m.b) + cvxkl.kl(later, m.b)), rules))
    trades = np.diff([m.held, m.w.value, later.value], axis=0)
    assert_allclose(report.turnover, np.abs(trades).sum(axis=1))


@pytest.mark.parametrize("named", [True, False])
def test_a_long_short_book_is_described_net(named):
    m, names = long_short(named=named), [f"N{i}" for i in range(40)]
    report = reported(m.book, {m.w: names} if named else names)
    w = m.w.value
    assert report.active_share == pytest.approx(np.abs(w - m.b).sum() / 2)
    assert report.effective_names == pytest.approx(np.abs(w).sum() ** 2 / (w @ w))
    assert report.turnover == pytest.approx(np.abs(w - m.held).sum())
    assert report.capped == np.sum(m.long.value > 2 * m.b - 1e-11)
    assert str(report).count("40 of 40") == named
    assert re.search(r"total weight +1.3 +0.3 +1\n", str(report))
    assert str(report).split("Largest")[1].splitlines()[2].split()[0] == names[np.argmax(w - m.b)]
    pytest.importorskip("pandas")
    assert_allclose(report.weights().loc["short"].loc[names, "weight"], m.short.value)


def test_a_missing_budget_is_pointed_out():
    m = index()
    text = str(reported(m.problem(m.w <= 1)))
    assert re.search(r"total weight +0.3679", text)
    assert "No budget" in text
    for rule in (m.budget, m.sectors @ m.w == m.sectors @ m.b):
        assert "No budget" not in str(reported(m.problem(rule)))


def test_the_table_of_weights(solved):
    pytest.importorskip("pandas")
    table, w = cvxkl.report(solved.tilted).weights(), solved.w.value
    assert list(table) == ["benchmark", "weight", "active", "trade", "state"]
    assert_allclose(table.iloc[:, :4].T, [solved.b, w, w - solved.b, w - solved.held], atol=1e-15)
    states = [w > 1.5 * solved.b - 1e-12, np.abs(w - solved.held) < 1e-12]
    assert list(table.state) == list(np.select(states, ["capped", "untraded"], "free"))


def test_names_come_from_pandas_data_given_to_kl():
    pandas = pytest.importorskip("pandas")
    m, names = index(), [f"N{i}" for i in range(60)]
    series = pandas.Series(m.b, names)
    problem = m.problem(m.budget, prior=series)
    assert list(reported(problem).weights().index) == names
    assert list(cvxkl.report(problem, names).weights().index) == names
    with pytest.raises(ValueError, match="position 0 is 'N59' in one and 'N0' in the other"):
        cvxkl.report(problem, names[::-1])
    with pytest.warns(UserWarning, match="disagree"):
        assert cvxkl.report(problem, range(60)).weights().index[5] == 5
    twice = cp.Problem(cp.Minimize(cvxkl.kl(m.w, series) + cvxkl.kl(m.w, series[::-1])), [m.budget])
    with pytest.warns(UserWarning, match="two Series"):
        reported(twice)

    w, frame = cp.Variable((2, 60)), pandas.DataFrame([m.b, m.b], [2030, 2031], names)
    for objective, first in [
        (cvxkl.kl(w, frame), 2030),
        (sum(cvxkl.kl(row, series) for row in w), 0),
    ]:
        table = reported(cp.Problem(cp.Minimize(objective), [cp.sum(w, axis=1) == 1])).weights()
        assert table.index[3] == (first, "N3")


def test_a_labelled_report_pickles_after_a_conic_solve(solved):
    solved.tilted.solve(solver="CLARABEL")
    report = cvxkl.report(
        solved.tilted, {solved.w: [f"N{i}" for i in range(60)], solved.caps: "cap"}
    )
    copy = pickle.loads(pickle.dumps(report))
    assert isinstance(copy, cvxkl.Report)
    assert str(copy) == str(report)
    pytest.importorskip("pandas")
    assert copy.tilts().equals(report.tilts())


def test_largest_moves_are_named(solved):
    names = [f"N{i}_" for i in range(60)]
    text = str(cvxkl.report(solved.tilted, labels=names)).split("Largest")[1].splitlines()
    order = np.argsort(solved.w.value - solved.b)
    assert [line.split()[0] for line in text[2:]] == [names[i] for i in order[:-6:-1]]
    assert [line.split()[3] for line in text[2:]] == [names[i] for i in order[:5]]


def test_it_fits_a_screen_at_any_size():
    m = index(20_000)
    groups = sp.csr_array((np.ones(20_000), (np.arange(20_000) % 300, np.arange(20_000))))
    caps = [m.w[i] <= 0.9 * m.b[i] for i in range(200)]
    margins, trading = groups @ m.w == groups @ m.held, cp.norm1(m.w - m.held) <= 1
    problem = m.problem(*caps, m.budget, margins, m.w >= 0, trading)
    labels = {m.w: ["long name " * 9] * 20_000, margins: "long title " * 9}
    lines = str(reported(problem, labels)).splitlines()
    assert len(lines) <= 44
    assert max(map(len, lines)) <= 105
    assert "sum(w)" in lines[2]
    assert "300 of 300" in lines[3]
    assert any("more constraints" in line for line in lines)


def test_a_problem_that_is_not_recognised():
    m = index()
    problem = cp.Problem(cp.Minimize(cvxkl.kl(m.w, m.b) + cp.log_sum_exp(m.X.T @ m.w)), [m.budget])
    with pytest.warns(cvxkl.FallbackWarning):
        problem.solve(method="cvxkl")
    assert cvxkl.report(problem).kl == pytest.approx(rel_entr(m.w.value, m.b).sum(), rel=1e-4)


def test_no_benchmark_no_constraints_and_one_name(pyplot):
    x, one = cp.Variable(3), cp.Variable()
    plain = cp.Problem(cp.Minimize(cp.sum_squares(x - np.array([1, 2, -2]))))
    plain.solve(solver="CLARABEL")
    assert cvxkl.report(plain).kl is None
    single = reported(cp.Problem(cp.Minimize(cp.kl_div(one, 2.0)), [one <= 1]))
    assert (single.capped, single.effective_names) == (1, 1)
    for report in (cvxkl.report(plain), single):
        assert "Weights" in str(report)
        report.plot().canvas.draw()


def test_it_is_of_this_problem_and_changes_nothing(solved):
    before = state(solved.tilted)
    text = str(cvxkl.report(solved.tilted))
    assert state(solved.tilted) == before
    solve_natively(solved.problem(solved.budget))  # overwrites the shared Variable and a dual
    assert str(cvxkl.report(solved.tilted)) == text
    assert str(pickle.loads(pickle.dumps(cvxkl.report(solved.tilted)))) == text


def test_errors_name_the_cause():
    m, cap = index(), cp.Parameter(value=0.5)
    problem = m.problem(m.budget, m.w <= cap)
    with pytest.raises(ValueError, match="Solve it first"):
        cvxkl.report(problem)
    with pytest.raises(TypeError, match="takes a cvxpy"):
        cvxkl.report(solve_natively(problem))
    with pytest.raises(ValueError, match="2 names for the 60 entries"):
        cvxkl.report(problem, labels=["a", "b"])
    with pytest.raises(ValueError, match="not a Variable or a constraint of this problem"):
        cvxkl.report(problem, labels={m.w >= 0: "floor"})
    with pytest.raises(TypeError, match="list of names"):
        cvxkl.report(problem, labels="ABC")
    cap.value = 0.001
    with pytest.raises(ValueError, match="has changed"):
        cvxkl.report(problem)
    solve_natively(problem, "infeasible")
    with pytest.raises(ValueError, match="diagnose"):
        cvxkl.report(problem)


def test_labels_from_pandas(solved):
    pandas = pytest.importorskip("pandas")
    names = [f"N{i}" for i in range(60)]
    expected = str(cvxkl.report(solved.tilted, names))
    for labels in (pandas.Index(names), pandas.Series(names, names[::-1]), np.array(names)):
        assert str(cvxkl.report(solved.tilted, labels)) == expected


def test_labels_stay_text_in_a_notebook(solved):
    labels = {solved.w: ["AT&T"] * 60, solved.exposures: ("<b>", ["$a$", "<i>", "x"])}
    report = cvxkl.report(solved.tilted, labels)
    html = report._repr_html_()
    assert all(text in html for text in ("AT&amp;T", "&lt;b&gt;", "&lt;i&gt;", "<table>"))
    assert "<b>" not in html
    assert "AT&T" in str(report)


def test_plot_shows_weights_drivers_and_what_binds(solved, pyplot):
    idle = solved.X[:, 1] @ solved.w <= 9
    # As TeX, these labels would not even parse.
    labels = {solved.w: ["$^^$"] * 60, solved.exposures: "$__$", idle: "idle"}
    figure = reported(solved.problem(*solved.tilted.constraints, idle), labels).plot()
    figure.canvas.draw()
    left, middle, right = figure.axes
    drawn = np.vstack([line.get_xydata() for line in left.lines[1:]])
    assert_allclose(drawn[np.argsort(drawn[:, 0]), 1], solved.w.value[np.argsort(solved.b)])
    stacked = np.sum([bars.datavalues for bars in middle.containers], axis=0)
    order = np.argsort(solved.b - solved.w.value)
    wanted = np.log(solved.w.value / solved.b)[[*order[:6], *order[-6:]]]
    assert_allclose(stacked, wanted, atol=1e-3)
    drivers = [text.get_text() for text in middle.get_legend().get_texts()]
    assert "$__$" in drivers
    assert "idle" not in drivers
    names = [label.get_text() for label in right.get_yticklabels()]
    binding = np.count_nonzero(solved.bands.dual_value)
    assert len(names) == 3 + binding + 1
    assert names[0] == "$__$: 0"
    assert sum("in [-0.015, 0.015]" in text.get_text() for text in right.texts) == binding


def test_plot_joins_the_two_sides_of_a_band(pyplot):
    m = index()
    exposure = m.X.T @ m.w
    figure = reported(m.problem(m.budget, exposure >= 0.5, exposure <= 0.7)).plot()
    assert sum("in [0.5, 0.7]" in text.get_text() for text in figure.axes[-1].texts) == 3


@pytest.mark.parametrize(
    ("module", "method", "extra"),
    [
        *(("pandas", name, "pandas") for name in ("to_pandas", "weights", "tilts")),
        ("matplotlib.pyplot", "plot", "plot"),
    ],
)
def test_a_missing_extra_is_named(solved, monkeypatch, module, method, extra):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match=rf"cvxkl\[{extra}\]"):
        getattr(cvxkl.report(solved.tilted), method)()


@pytest.mark.parametrize("seed", range(10))
def test_the_kl_at_the_benchmark_is_not_negative(seed):
    w, benchmark = cp.Variable(40), np.random.default_rng(seed).dirichlet(np.ones(40))
    problem = cp.Problem(cp.Minimize(cvxkl.kl(w, benchmark)))
    solve_natively(problem)
    assert 0 <= cvxkl.report(problem).kl < 1e-14


@pytest.mark.parametrize("function", [cvxkl.explain, cvxkl.report, cvxkl.diagnose, cvxkl.compare])
def test_the_value_of_a_solve_is_not_taken_for_the_problem(function):
    with pytest.raises(TypeError, match="Pass the problem itself"):
        function(0.5)


def test_a_deep_copy_has_to_be_solved_itself():
    w = cp.Variable(3)
    problem = cp.Problem(cp.Minimize(cvxkl.kl(w, [0.5, 0.3, 0.2])), [cp.sum(w) == 1])
    solve_natively(problem)
    with pytest.raises(ValueError, match="copy of the problem has not been solved"):
        cvxkl.report(copy.deepcopy(problem))
