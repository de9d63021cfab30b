"""A time limit that runs out before there is a first point."""

import threading
import time
from concurrent.futures import ThreadPoolExecutor

import cvxpy as cp
import numpy as np
import pytest

import cvxkl
from cvxkl._canon.cache import recognise
from cvxkl._clock import LONG_CALL, interruptible
from cvxkl._solvers.driver import StoppingCriteria, run
from cvxkl._solvers.protocol import Algorithm, Iterate
from support import solve_natively

NO_POINT = "ran out before a first point"


def capped(sense=cp.Minimize):
    """Its cap takes `delay[0]` seconds to look up."""
    w, delay = cp.Variable(3), [0.0]
    cap = cp.CallbackParam(lambda: time.sleep(delay.pop() if delay else 0.0) or 0.5)
    divergence = cvxkl.kl(w, [0.6, 0.3, 0.1])
    objective = sense(divergence if sense is cp.Minimize else -divergence)
    return cp.Problem(objective, [w <= cap, cp.sum(w) == 1]), w, delay


def assert_empty(problem, value=np.inf):
    assert (problem.status, problem.value) == ("user_limit", value)
    assert all(variable.value is None for variable in problem.variables())
    assert all(constraint.dual_value is None for constraint in problem.constraints)
    assert problem.solver_stats.num_iters == 0


@pytest.mark.parametrize(("sense", "value"), [(cp.Minimize, np.inf), (cp.Maximize, -np.inf)])
@pytest.mark.parametrize("solved_before", [False, True])
def test_a_slow_reading_ends_with_no_values_and_leaves_the_problem_usable(
    sense, value, solved_before
):
    problem, w, delay = capped(sense)
    if solved_before:
        solve_natively(problem)
    delay[:] = [0.35]
    with pytest.warns(UserWarning, match=NO_POINT):
        assert problem.solve(method="cvxkl", time_limit=0.01) == value
    assert_empty(problem, value)
    with pytest.raises(ValueError, match="no solution"):
        cvxkl.report(problem)
    solve_natively(problem)
    assert w.value == pytest.approx([0.5, 0.375, 0.125])


def test_a_batch_keeps_the_limit_for_each_problem():
    (slow, _, delay), (quick, *_) = capped(), capped()
    delay[:] = [0.9]
    with ThreadPoolExecutor(1) as executor, pytest.warns(UserWarning, match=NO_POINT):
        values = cvxkl.solve_many([slow, quick], executor, time_limit=0.5)
    assert_empty(slow)
    assert values == [np.inf, quick.value] and quick.solver_stats.solver_name.startswith("CVXKL")


def test_no_conic_solver_starts_after_compiling_has_used_the_time(monkeypatch):
    compile_problem, problem = cp.Problem.get_problem_data, capped()[0]

    def slowly(*arguments, **keywords):
        time.sleep(0.35)
        return compile_problem(*arguments, **keywords)

    monkeypatch.setattr(cp.Problem, "get_problem_data", slowly)
    with pytest.warns(UserWarning, match=NO_POINT):
        problem.solve(method="cvxkl", algorithm="conic", time_limit=0.01)
    assert_empty(problem)


def test_a_covariance_that_cannot_be_factored_in_time_is_not_begun(monkeypatch):
    monkeypatch.setattr("cvxkl._canon.rules.quad_form.FLOP", 1e3)
    w = cp.Variable(3)
    objective = cvxkl.kl(w, 1 / 3) + cp.quad_form(w, np.eye(3) + 1)
    problem = cp.Problem(cp.Minimize(objective), [cp.sum(w) == 1])
    with pytest.warns(UserWarning, match=NO_POINT):
        problem.solve(method="cvxkl", time_limit=60)
    assert_empty(problem)


def test_a_long_call_leaves_the_calling_thread_free_for_ctrl_c():
    assert interruptible(0, threading.get_ident) == threading.get_ident()
    assert interruptible(LONG_CALL, threading.get_ident) != threading.get_ident()
    with pytest.raises(np.linalg.LinAlgError):
        interruptible(LONG_CALL, lambda: np.linalg.cholesky(-np.eye(2)))


def test_time_that_runs_out_after_a_hand_over_is_no_stall():
    model = recognise(capped()[0]).model

    def gives_up(*_):
        yield Iterate(np.array([0.5, 0.3, 0.2]), np.zeros(model.m), 1.0)

    def dawdles(*_):
        while True:
            time.sleep(0.01)
            yield Iterate(np.full(3, np.nan), np.zeros(model.m), 1.0)

    algorithms = [Algorithm("", steps, lambda _: None, 10**6) for steps in (gives_up, dawdles)]
    outcome = run(model, algorithms, StoppingCriteria(time_limit=0.1))
    assert outcome.status == "user_limit" and outcome.x[0] == 0.5
