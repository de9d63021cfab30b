"""The questions that can be asked of a problem with either-or rules."""

import cvxpy as cp
import numpy as np
import pytest

import cvxkl
from models.either_or import seven_of_twelve
from support import solve_natively

B = np.array([0.5, 0.3, 0.12, 0.07, 0.01])


def floored(cap=0.45):
    """The last name is dropped, the fourth is raised to 10%, and the first is capped."""
    w, z = cp.Variable(5, name="w"), cp.Variable(5, boolean=True, name="z")
    rules = [cp.sum(w) == 1, w <= cap, w <= z, w >= 0.1 * z]
    return cp.Problem(cp.Minimize(cvxkl.kl(w, B)), rules), w


def test_the_report_prices_the_problem_with_the_integers_fixed():
    pytest.importorskip("pandas")
    problem, w = floored()
    solve_natively(problem)
    report = cvxkl.report(problem)
    assert "integers fixed" in str(report)
    assert list(report.weights()["state"][[0, 1, 3]]) == ["capped", "free", "floored"]
    with np.errstate(divide="ignore"):
        assert report.tilts().sum(axis=1).to_numpy() == pytest.approx(np.log(w.value / B))
    price = np.log(w.value[1] / B[1]) - np.log(0.45 / B[0])
    assert np.abs(report.to_pandas()["shadow price"] - price).min() < 1e-7


def test_derivatives_hold_the_integers_fixed():
    cap = cp.Parameter(value=0.45)
    problem, w = floored(cap)
    solve_natively(problem)
    with pytest.warns(UserWarning, match="integers fixed") as caught:
        slopes = cvxkl.jacobian(problem, w, cap).ravel()
    assert len(caught) == 1
    assert slopes == pytest.approx([1, -0.3 / 0.42, -0.12 / 0.42, 0, 0], abs=1e-7)
    with pytest.raises(cvxkl.NotRecognizedError, match="integer"):
        cvxkl.path(problem, cap, 0.4, 0.5)


def test_a_conflict_names_the_either_or_rule_and_relax_bends_it():
    w, z = cp.Variable(5), cp.Variable(5, boolean=True)
    rules = [cp.sum(w) == 1, w <= 0.24 * z, w >= 0.22 * z, w[0] <= 0.9]
    problem = cp.Problem(cp.Minimize(cvxkl.kl(w, np.arange(1, 6) / 15)), rules)
    diagnosis = cvxkl.diagnose(problem)
    assert [rule.id for rule in diagnosis.conflict] == [rule.id for rule in rules[:3]]
    solve_natively(diagnosis.relaxed())
    solve_natively(cvxkl.relax(problem, [rules[2]]))
    assert np.max(rules[2].violation()) == pytest.approx(0.02, rel=2e-3)


def test_explain_says_which_rules_became_intervals():
    explanation = cvxkl.explain(seven_of_twelve())
    assert explanation.algorithm == "branch_and_bound"
    assert str(explanation).count("each name's intervals") == 2


def test_compare_says_if_no_other_solver_takes_the_problem():
    comparison = cvxkl.compare(seven_of_twelve())
    assert not comparison.wrong
    assert comparison.agree or "no installed mixed-integer solver" in str(comparison)
    x = cp.Variable(2, integer=True)
    linear = cp.Problem(cp.Maximize(x @ [2, 3]), [x >= 0, x @ [2, 3.5] <= 8])
    assert cvxkl.compare(linear).best is not None
