"""What cvxkl did not foresee: an error of its own, and a CVXPY with other private names."""

import importlib.metadata
import pickle
from concurrent.futures import ThreadPoolExecutor

import cvxpy as cp
import numpy as np
import pytest
from cvxpy.atoms.affine.affine_atom import AffAtom

import cvxkl
from cvxkl._canon import constants, write_back
from cvxkl._solve import pipeline
from cvxkl._solvers.driver import Outcome
from support import assert_matches_clarabel, solve_natively

CAPPED_VALUE = 0.5 * np.log(0.5 / 0.6) + 0.5 * np.log(0.5 / 0.4)


class Unevaluated(AffAtom):
    """A user's identity atom, which CVXPY can compile but nobody can evaluate."""

    def shape_from_args(self):
        return self.args[0].shape

    def numeric(self, values):
        raise NotImplementedError

    def graph_implementation(self, arg_objs, shape, data=None):
        return arg_objs[0], []

    def _supports_diffengine(self):
        return False  # Or CVXPY 1.10 would pick a backend that knows only its own atoms.

    def is_incr(self, idx):
        return True

    def is_decr(self, idx):
        return False


def capped(atom=lambda w: w, cap=0.5, sense=cp.Minimize):
    w = cp.Variable(3)
    divergence = cvxkl.kl(w, [0.6, 0.3, 0.1])
    objective = sense(divergence if sense is cp.Minimize else -divergence)
    return cp.Problem(objective, [cp.sum(w) == 1, atom(w) <= cap])


def asks_for_a_report():
    return pytest.warns(cvxkl.FallbackWarning, match="NotImplementedError.*report this bug")


def in_a_batch(problem):
    with ThreadPoolExecutor(1) as executor:
        return cvxkl.solve_many([problem], executor)[0]


@pytest.mark.parametrize("solve", [cvxkl.solve, in_a_batch])
def test_an_error_in_reading_falls_back_with_one_warning(solve):
    with asks_for_a_report() as caught:
        assert solve(capped(Unevaluated)) == pytest.approx(CAPPED_VALUE, abs=1e-6)
    assert len(caught) == 1


def test_an_error_in_taking_up_new_values_falls_back_too(monkeypatch):
    def broken(_):
        raise NotImplementedError

    cap = cp.Parameter(value=0.4)
    problem = capped(cap=cap)
    solve_natively(problem)
    cap.value = 0.5
    monkeypatch.setattr(constants, "parameter_value", broken)
    with asks_for_a_report():
        assert cvxkl.solve(problem) == pytest.approx(CAPPED_VALUE, abs=1e-6)


@pytest.mark.parametrize("step", ["route", "run"])
def test_an_error_in_a_solver_falls_back_too(monkeypatch, step):
    monkeypatch.setattr(pipeline, step, lambda *_: [][0])
    with pytest.warns(cvxkl.FallbackWarning, match="IndexError.*report this bug") as caught:
        assert cvxkl.solve(capped()) == pytest.approx(CAPPED_VALUE, abs=1e-6)
    assert [warning.filename for warning in caught] == [__file__]


def test_a_shape_may_hold_numpy_integers():
    shares, sleeves = np.array([0.25, 0.75]), cp.Variable((3, np.int64(2)))
    divergence = cvxkl.kl(sleeves, np.ones((3, 2)))
    solve_natively(cp.Problem(cp.Minimize(divergence), [cp.sum(sleeves, axis=0) == shares]))
    np.testing.assert_allclose(sleeves.value, np.tile(shares / 3, (3, 1)))


def test_an_error_in_the_users_callback_is_raised():
    with pytest.raises(ZeroDivisionError):
        cvxkl.solve(capped(cap=cp.CallbackParam(lambda: 1 / 0)))


def test_without_the_fallback_the_error_keeps_its_cause():
    with asks_for_a_report(), pytest.raises(cvxkl.NotRecognizedError) as caught:
        cvxkl.solve(capped(Unevaluated), fallback=False)
    assert isinstance(caught.value.__cause__, NotImplementedError)


def test_bad_data_is_still_the_users_error():
    with pytest.raises(ValueError, match="NaN"):
        cvxkl.solve(capped(Unevaluated, np.nan))
    with pytest.raises(cp.error.ParameterError):
        cvxkl.solve(capped(Unevaluated, cp.Parameter()))


def test_the_analyses_survive_an_error_in_reading():
    problem = capped(Unevaluated)
    with asks_for_a_report():
        assert cvxkl.explain(problem).algorithm == "conic"
    with asks_for_a_report():
        assert cvxkl.compare(problem, ["CLARABEL", "SCS"]).agree
    with asks_for_a_report():
        assert not cvxkl.diagnose(capped(Unevaluated, 0.3)).feasible
    problem.solve(solver="CLARABEL")
    with asks_for_a_report():
        assert cvxkl.report(problem).kl == pytest.approx(CAPPED_VALUE, abs=1e-6)


@pytest.mark.parametrize("private_names", [True, False])
@pytest.mark.parametrize(("sense", "value"), [(cp.Minimize, -np.inf), (cp.Maximize, np.inf)])
@pytest.mark.filterwarnings("error")
def test_an_unbounded_outcome_is_written_back_as_cvxpy_would(
    monkeypatch, sense, value, private_names
):
    problem = capped(sense=sense)
    solve_natively(problem)
    outcome = Outcome("newton", "unbounded", 3, np.zeros(3), np.zeros(1))
    monkeypatch.setattr(Outcome, "settled", True)
    monkeypatch.setattr(pipeline, "run", lambda *_: outcome)
    if not private_names:
        monkeypatch.setattr(write_back, "SolverStats", None)
    assert solve_natively(problem, status="unbounded") == problem.value == value
    assert problem.variables()[0].value is None
    assert [constraint.dual_value for constraint in problem.constraints] == [None, None]


def test_cvxpys_public_method_is_enough_to_write_back(monkeypatch):
    monkeypatch.setattr(write_back, "SolverStats", None)
    monkeypatch.setattr(write_back, "Solution", write_back._Solution)
    assert_matches_clarabel(capped())
    assert solve_natively(capped(cap=0.3), status="infeasible") == np.inf


def test_results_pickle():
    cap = cp.Parameter(value=0.5)
    problem = capped(cap=cap)
    solve_natively(problem, validate=True)
    line = cvxkl.path(problem, cap, 0.5, 0.4, 3)
    results = [cvxkl.explain(problem), cvxkl.compare(problem, ["newton", "CLARABEL"]), line]
    assert list(map(type, results)) == [cvxkl.Explanation, cvxkl.Comparison, cvxkl.Path]
    for result in (*results, problem.solver_stats):
        assert str(pickle.loads(pickle.dumps(result))) == str(result)
    assert pickle.loads(pickle.dumps(line))[cap] == pytest.approx([0.5, 0.45, 0.4])
    cvxkl.solve(problem, algorithm="conic")
    assert pickle.loads(pickle.dumps(problem)).value == problem.value


def test_the_version_is_that_of_the_distribution():
    try:
        assert cvxkl.__version__ == importlib.metadata.version("cvxkl")
    except importlib.metadata.PackageNotFoundError:
        pytest.skip("cvxkl is not installed")
