import gc
import multiprocessing
import pickle
import warnings
import weakref
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor

import cvxpy as cp
import numpy as np
import pytest

import cvxkl
from models.parametrised import MODELS, Index
from support import snapshot, solve_and_polish, solve_natively


@pytest.fixture(scope="module", params=["none", "threads", "processes", "dask"])
def executor(request):
    if request.param == "none":
        yield None
    elif request.param == "threads":
        with ThreadPoolExecutor(3) as pool:
            yield pool
    elif request.param == "processes":
        with ProcessPoolExecutor(2, mp_context=multiprocessing.get_context("spawn")) as pool:
            yield pool
    else:
        distributed = pytest.importorskip("distributed")
        cluster = distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        )
        with cluster, distributed.Client(cluster) as client:
            yield client.get_executor()


class Recording(Executor):
    """Runs each call from its pickle, and keeps the pickles."""

    def __init__(self, failing=()):
        self.sent, self.failing = [], failing

    def submit(self, function, *arguments):
        future = Future()
        self.sent.append(pickle.dumps((function, arguments)))
        if len(self.sent) - 1 in self.failing:
            future.set_exception(MemoryError("the worker ran out"))
        else:
            function, arguments = pickle.loads(self.sent[-1])
            future.set_result(function(*arguments))
        return future


def tilts(count):
    return [MODELS["turnover_budget"](0, 24 + 6 * i) for i in range(count)]


def unrecognised():
    x = cp.Variable(3)
    return cp.Problem(cp.Minimize(cp.log_sum_exp(x - [0.5, 1, 1.5])), [cp.sum(x) == 3])


def assert_same_answer(problem, reference):
    for ours, theirs in zip(snapshot(problem), snapshot(reference)):
        for mine, other in zip(ours, theirs):
            np.testing.assert_allclose(mine, other, atol=1e-6)


def test_every_kind_of_model_comes_back_in_order_as_a_plain_solve_leaves_it(executor):
    problems = [build() for build in MODELS.values()]
    values = cvxkl.solve_many(problems, executor, fallback=False)
    for problem, value, build in zip(problems, values, MODELS.values()):
        reference = build()
        assert value == problem.value == pytest.approx(solve_natively(reference), abs=1e-8)
        assert problem.status == "optimal"
        assert problem.solver_stats.solver_name == reference.solver_stats.solver_name
        np.testing.assert_allclose(
            problem.variables()[0].value, reference.variables()[0].value, atol=1e-7
        )


def test_duals_match_clarabel_and_the_results_serve_later_calls(executor):
    problems, references = tilts(3), tilts(3)
    cvxkl.solve_many(problems, executor)
    for problem, reference in zip(problems, references):
        solve_and_polish(reference)
        for ours, theirs in zip(problem.constraints, reference.constraints):
            np.testing.assert_allclose(ours.dual_value, theirs.dual_value, atol=1e-4)
        cvxkl.backward(problem)
        problem.variables()[0].value[0] += 0.0  # writable
    cvxkl.solve_many(problems, executor)
    assert [problem.solver_stats.num_iters for problem in problems] == [0, 0, 0]


def test_failures_fallbacks_and_infeasibility_do_not_lose_the_others(executor):
    d = Index()
    not_dcp = cp.Problem(cp.Maximize(cvxkl.kl(d.w, d.b)))
    unset = Index().problem(cost=cp.Parameter(nonneg=True))
    e = Index()
    first, last = tilts(2)
    problems = [first, not_dcp, unrecognised(), e.problem(e.w <= 0.01), unset, last]
    with pytest.warns(UserWarning) as caught:
        results = cvxkl.solve_many(problems, executor)
    assert [type(warning.message) for warning in caught] == [cvxkl.FallbackWarning, UserWarning]
    assert "2 of 6 problems failed" in str(caught[1].message)
    assert "1: DCPError" in str(caught[1].message)
    assert isinstance(results[1], cp.error.DCPError)
    assert isinstance(results[4], cp.error.ParameterError)
    assert results[3] == np.inf
    statuses = ["optimal", None, "optimal", "infeasible", None, "optimal"]
    assert [problem.status for problem in problems] == statuses
    assert problems[2].solver_stats.solver_name == "CLARABEL"
    np.testing.assert_allclose(problems[2].variables()[0].value, [0.5, 1, 1.5], atol=1e-3)


def test_a_solve_that_does_not_converge_falls_back_in_the_caller(executor):
    (problem,), (reference,) = tilts(1), tilts(1)
    with pytest.warns(cvxkl.FallbackWarning, match="did not converge"):
        (value,) = cvxkl.solve_many([problem], executor, max_iters=1)
    assert problem.solver_stats.solver_name == "CLARABEL"
    assert value == pytest.approx(solve_natively(reference), abs=1e-6)


def test_problems_that_share_a_variable_keep_their_own_solutions(executor):
    d = Index()
    shared = [cp.sum(d.w) == 1]
    objective = cp.Minimize(cvxkl.kl(d.w, d.b))
    targets = [d.t + shift for shift in (0.0, 0.1, -0.1)]
    problems = [cp.Problem(objective, [*shared, d.X.T @ d.w == t]) for t in targets]
    values = cvxkl.solve_many(problems, executor)
    assert len(set(values)) == 3
    for problem, target, value in zip(problems, targets, values):
        assert problem.value == value
        np.testing.assert_allclose(problem.solution.primal_vars[d.w.id] @ d.X, target, atol=1e-8)
    np.testing.assert_allclose(d.w.value @ d.X, targets[-1], atol=1e-8)


def test_a_generator_may_move_a_parameter_between_yields(executor):
    d = Index()
    scale = cp.Parameter(value=1.0)
    cap = scale * d.w <= 0.09
    problem = d.problem(cap)

    def sweep():
        for scale.value in (0.0, 1.0, 1.2, 1.2):
            yield problem

    expected = [solve_natively(each) for each in sweep()]
    dual = cap.dual_value
    assert cvxkl.solve_many(sweep(), executor) == pytest.approx(expected, abs=1e-9)
    assert expected[0] < expected[2]
    np.testing.assert_allclose(cap.dual_value, dual, atol=1e-6)


def test_a_generator_may_change_what_a_callback_reads(executor):
    totals, state = np.array([0.5, 2.0, 3.0]), {}
    w, total = cp.Variable(4), cp.CallbackParam(lambda: state["total"])
    problem = cp.Problem(cp.Minimize(cvxkl.kl(w, 0.25)), [cp.sum(w) == total])

    def sweep():
        for state["total"] in totals:
            yield problem

    assert cvxkl.solve_many(sweep(), executor) == pytest.approx(totals * np.log(totals))


@pytest.mark.filterwarnings("ignore:.*problems failed")
def test_a_long_sweep_keeps_few_problems_alive(executor, monkeypatch):
    monkeypatch.setattr("os.cpu_count", lambda: 2)
    alive, counts = weakref.WeakSet(), []

    def sweep():
        for index in range(60):
            w = cp.Variable(3)
            total = np.nan if index % 2 else 1.0
            problem = cp.Problem(cp.Minimize(cvxkl.kl(w, 0.5)), [cp.sum(w) == total])
            alive.add(problem)
            yield problem
        gc.collect()
        counts.append(len(alive))

    results = cvxkl.solve_many(sweep(), executor)
    assert results[::2] == pytest.approx([np.log(2 / 3)] * 30)
    assert all(isinstance(error, ValueError) for error in results[1::2])
    assert counts[0] <= 14


@pytest.mark.parametrize("algorithm", ["ipf", "dykstra", "proxgrad", "conic"])
def test_options_reach_the_workers(executor, algorithm):
    problem, reference = MODELS["exposures"](), MODELS["exposures"]()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "You are solving a parameterized problem")
        (value,) = cvxkl.solve_many([problem], executor, algorithm=algorithm)
    name = "CLARABEL" if algorithm == "conic" else f"CVXKL_{algorithm.upper()}"
    assert problem.solver_stats.solver_name == name
    assert value == pytest.approx(solve_natively(reference), abs=1e-6)


def test_workers_get_arrays_once_and_no_cvxpy_object():
    d = Index(n=5000, k=10)
    problem, executor = d.problem(), Recording()
    for _ in range(2):
        cvxkl.solve_many([problem], executor)
    for sent in executor.sent:
        assert b"cvxpy" not in sent
        assert d.X.nbytes < len(sent) < 2 * d.X.nbytes


def test_a_worker_that_fails_costs_only_its_own_problem():
    problems, references = tilts(3), tilts(3)
    with pytest.warns(UserWarning, match="1: MemoryError: the worker ran out"):
        results = cvxkl.solve_many(problems, Recording(failing=[1]))
    assert isinstance(results[1], MemoryError)
    assert problems[1].status is None
    for index in (0, 2):
        solve_natively(references[index])
        assert_same_answer(problems[index], references[index])


def test_an_executor_that_is_shut_down_is_reported():
    pool = ThreadPoolExecutor(1)
    pool.shutdown()
    with pytest.warns(UserWarning, match="2 of 2 problems failed"):
        assert all(isinstance(r, RuntimeError) for r in cvxkl.solve_many(tilts(2), pool))


def test_without_the_fallback_an_unrecognised_problem_is_a_failure():
    with pytest.warns(UserWarning, match="log_sum_exp"):
        results = cvxkl.solve_many([unrecognised(), *tilts(1)], Recording(), fallback=False)
    assert isinstance(results[0], cvxkl.NotRecognizedError)
    assert np.isfinite(results[1])


def test_an_interrupt_cancels_what_is_waiting():
    futures = [Future(), Future()]
    futures[0].set_exception(KeyboardInterrupt())
    executor, waiting = Recording(), iter(futures)
    executor.submit = lambda *call: next(waiting)
    with pytest.raises(KeyboardInterrupt):
        cvxkl.solve_many(tilts(2), executor)
    assert futures[1].cancelled()


def test_progress_shows_only_when_asked(capsys):
    problems = [Index(seed).problem() for seed in range(20)]
    cvxkl.solve_many(problems)
    assert capsys.readouterr().out == ""
    cvxkl.solve_many(problems, verbose=True)
    lines = capsys.readouterr().out.splitlines()
    assert 10 <= len(lines) <= 20
    assert "20/20, optimal" in lines[-1]
    cvxkl.solve_many(iter(problems), verbose=True)
    assert "16/?, optimal" in capsys.readouterr().out


def test_bad_arguments_are_refused_before_anything_is_solved():
    problems = tilts(1)
    assert cvxkl.solve_many([]) == []
    with pytest.raises(TypeError, match="list of problems"):
        cvxkl.solve_many(problems[0])
    with pytest.raises(TypeError, match="Item 1"):
        cvxkl.solve_many([*problems, "problem"])
    with pytest.raises(TypeError, match="get_executor"):
        cvxkl.solve_many(problems, executor=4)
    with pytest.raises(TypeError, match="Did you mean `tol`"):
        cvxkl.solve_many(problems, toll=1e-6)
    assert problems[0].status is None
