"""Bad data and bad options are named; unusual data work; and nothing is left damaged."""

import copy
import gc
import pickle
import warnings
import weakref
from concurrent.futures import ThreadPoolExecutor

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import cvxkl
from cvxkl._canon import constants
from cvxkl._solvers import driver
from support import assert_matches_clarabel, solve_natively


def numbers(n=8, seed=0):
    rng = np.random.default_rng(seed)
    prior, held = rng.dirichlet(np.full(n, 9.0), 2)
    x = rng.normal(size=(2, n))
    return {
        "prior": prior,
        "held": held,
        "x": x,
        "target": x @ held,
        "cap": np.full(n, 0.95 * prior.max()).clip(1.01 * held),
        "fees": np.full(n, 0.01),
        "alpha": rng.normal(0, 0.1, n),
    }


def tilt(prior, held, x, target, cap, fees, alpha):
    w = cp.Variable(np.shape(prior), name="w")
    cost = cvxkl.kl(w, prior) + cp.abs(w - held) @ fees + w @ alpha
    return w, cp.Problem(cp.Minimize(cost), [cp.sum(w) == 1, x @ w == target, w <= cap])


PLACES = [
    ("prior", 3, "objective's term `Sum\\(rel_entr"),
    ("held", 5, "objective's term `abs"),
    ("fees", 2, "objective's term `abs"),
    ("alpha", 0, "objective's term `w @"),
    ("x", (1, 4), "Constraint 1"),
    ("target", 1, "Constraint 1"),
    ("cap", 6, "Constraint 2"),
]


@pytest.mark.parametrize("algorithm", ["auto", "newton", "dykstra", "conic"])
@pytest.mark.parametrize("bad", [np.nan, -np.inf, np.inf])
@pytest.mark.parametrize(("name", "index", "owner"), PLACES)
def test_nan_and_infinity_are_located(name, index, owner, bad, algorithm):
    data = numbers()
    data[name][index] = bad
    _, problem = tilt(**data)
    if name == "cap" and bad == np.inf:
        problem.solve(method="cvxkl", algorithm=algorithm)
        assert problem.constraints[2].dual_value[index] == pytest.approx(0)
        return
    with pytest.raises(ValueError, match=owner) as caught:
        problem.solve(method="cvxkl", algorithm=algorithm)
    assert f"{'NaN' if np.isnan(bad) else f'an infinity ({bad})'} at index {index}" in str(caught)
    assert problem.status is None


@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])
@pytest.mark.parametrize("equal", [False, True])
def test_a_bad_entry_of_a_large_matrix_is_located(equal, bad, sparse):
    n = 100_000
    x = 1.0 * (np.arange(n) % 12 == np.arange(12)[:, None])
    x[7, 54_321] = bad
    w = cp.Variable(n)
    levels = (sp.csr_array(x) if sparse else x) @ w
    row = levels == 1 / 12 if equal else levels <= 1
    with pytest.raises(ValueError, match=r"Constraint 0.*index \(7, 54321\)"):
        cp.Problem(cp.Minimize(cvxkl.kl(w, 1 / n)), [row]).solve(method="cvxkl")


def test_nan_is_located_in_a_problem_that_would_fall_back():
    w = cp.Variable(3)
    problem = cp.Problem(cp.Minimize(cp.log_sum_exp(w)), [w >= np.array([0, np.nan, 0])])
    with pytest.raises(ValueError, match=r"Constraint 0.*NaN at index 1"):
        problem.solve(method="cvxkl")


def test_a_parameter_that_turns_bad_is_named_and_can_be_mended():
    w, prior = cp.Variable(3), cp.Parameter(3, name="b", value=[0.2, 0.3, 0.5])
    problem = cp.Problem(cp.Maximize(cp.sum(cp.entr(w)) + cp.log(prior) @ w), [cp.sum(w) == 1])
    solve_natively(problem)
    prior.value = [0.2, -0.3, 0.5]
    with pytest.raises(ValueError, match=r"log\(b\).*NaN at index 1"):
        problem.solve(method="cvxkl")
    prior.value = None
    with pytest.raises(cp.error.ParameterError, match="'b'"):
        problem.solve(method="cvxkl")
    prior.value = [0.5, 0.3, 0.2]
    solve_natively(problem)
    np.testing.assert_allclose(w.value, prior.value)


@pytest.mark.parametrize("use", [lambda w: w, cp.abs, cp.square, cp.pos, lambda w: -cp.entr(w)])
def test_an_infinite_coefficient_is_not_read_as_a_bound_of_zero(use):
    w = cp.Variable(3)
    row = cp.multiply(np.array([1.0, np.inf, 2.0]), use(w)) <= 1
    with pytest.raises(ValueError, match=r"Constraint 0.*infinity \(inf\) at index 1"):
        cp.Problem(cp.Minimize(cvxkl.kl(w, 1.0)), [row]).solve(method="cvxkl")


def test_a_division_by_zero_is_located():
    w = cp.Variable(3)
    problem = cp.Problem(cp.Minimize(cvxkl.kl(w, 1.0)), [w / np.array([1.0, 2.0, 0.0]) <= 1])
    with pytest.raises(ValueError, match=r"Constraint 0.*zero divisor at index 2"):
        problem.solve(method="cvxkl")


@pytest.mark.parametrize("argument", [lambda w: w, lambda w: 1 - w, lambda w: w + w[::-1]])
def test_a_negative_prior_is_infeasible(argument):
    w = cp.Variable(3)
    problem = cp.Problem(cp.Minimize(cvxkl.kl(argument(w), [0.5, -0.1, 0.6])))
    solve_natively(problem, status="infeasible")


@pytest.mark.parametrize(
    ("option", "value"),
    [
        ("algorithm", "nweton"),
        ("algorithm", None),
        ("fallback", "no"),
        ("validate", None),
        ("warm_start", 2),
        ("verbose", "yes"),
        ("tol", 0),
        ("tol", np.nan),
        ("tol", "1e-6"),
        ("max_iters", -1),
        ("max_iters", 2.5),
        ("max_iters", True),
        ("time_limit", -1),
        ("time_limit", np.nan),
        ("solver", 3),
    ],
)
def test_a_bad_option_value_is_named(option, value):
    with pytest.raises(ValueError, match=f"`{option}`"):
        tilt(**numbers())[1].solve(method="cvxkl", **{option: value})


@pytest.mark.parametrize("algorithm", ["auto", "newton", "conic"])
def test_a_misspelt_option_is_named_on_every_route(algorithm):
    with pytest.raises(TypeError, match=r"`falback`.*`fallback`"):
        tilt(**numbers())[1].solve(method="cvxkl", algorithm=algorithm, falback=False)


def test_a_solver_that_is_not_installed_is_named_before_it_is_needed():
    with pytest.raises(cp.SolverError, match="newton is not installed"):
        tilt(**numbers())[1].solve(method="cvxkl", solver="newton")


@pytest.mark.parametrize(("w", "b"), [((4,), (4, 1)), ((4, 1), (4,)), ((3, 4), (4,)), ((), (4,))])
def test_kl_refuses_shapes_that_would_broadcast(w, b):
    with pytest.raises(ValueError, match="shapes"):
        cvxkl.kl(cp.Variable(w), np.ones(b))


def test_kl_takes_a_nested_list_as_numpy_does():
    w, prior = cp.Variable((2, 3)), [[1, 2, 3], [4, 5, 6]]
    solve_natively(cp.Problem(cp.Minimize(cvxkl.kl(w, prior)), [cp.sum(w) == 21]))
    np.testing.assert_allclose(w.value, prior)


def as_pandas(values, dtype=float):
    pandas = pytest.importorskip("pandas")
    table = pandas.Series if values.ndim == 1 else pandas.DataFrame
    return table(values, index=np.arange(len(values))[::-1]).astype(dtype)


@pytest.mark.parametrize(
    "convert",
    [
        lambda v: v.astype(np.int8),
        lambda v: v.astype(np.uint64),
        lambda v: v.astype(np.float32),
        lambda v: v.astype(bool),
        lambda v: v.tolist() if v.ndim == 1 else v,
        lambda v: sp.csr_matrix(v, dtype=int) if v.ndim == 2 else v,
        lambda v: np.asfortranarray(v[::-1])[::-1],
        as_pandas,
        lambda v: as_pandas(v, int),
        lambda v: as_pandas(v, bool),
    ],
)
@pytest.mark.parametrize("wrap", [lambda v: v, lambda v: cp.Parameter(np.shape(v), value=v)])
def test_any_kind_of_number_works(convert, wrap):
    x, prior = np.array([[1.0, 0], [1, 1], [0, 1], [0, 0], [1, 1]]), np.array([1.0, 1, 1, 1, 0])

    def solve(x, prior, target):
        w = cp.Variable(5)
        rows = [w @ x == target, w <= prior, cp.norm1(w - prior) <= 2]
        solve_natively(cp.Problem(cp.Minimize(cvxkl.kl(w, prior)), rows))
        return w.value

    given = [convert(values) for values in (x, prior, np.ones(2))]
    given = [wrap(v) if isinstance(v, np.ndarray) and v.dtype != bool else v for v in given]
    np.testing.assert_allclose(solve(*given), solve(x, prior, np.ones(2)), atol=1e-9)


def test_a_system_too_large_for_memory_is_declined_at_once():
    n = 9000
    first = sp.csc_array((np.full(n, 1e-3), (np.arange(n), np.zeros(n, int))), shape=(n, n))
    arrow = sp.diags_array(np.ones(n)) + first + first.T
    w = cp.Variable(n)
    problem = cp.Problem(cp.Minimize(cvxkl.kl(w, 1.0) + cp.quad_form(w, arrow, True)))
    with pytest.raises(cvxkl.NotRecognizedError, match="memory"):
        problem.solve(method="cvxkl", fallback=False)


def test_too_many_limits_for_memory_are_declined_at_once():
    w = cp.Variable(100_000)
    rows = [cp.sum_squares(w[start : start + 100]) <= 1e-4 for start in range(0, 100_000, 100)]
    with pytest.raises(cvxkl.NotRecognizedError, match=r"quad_over_lin.*memory"):
        cp.Problem(cp.Minimize(cvxkl.kl(w, 1.0)), rows).solve(method="cvxkl", fallback=False)


@pytest.mark.parametrize(
    ("place", "error"),
    [
        ((driver, "check"), KeyboardInterrupt),
        ((driver, "check"), TimeoutError),
        ((constants, "parameter_value"), KeyboardInterrupt),
    ],
)
def test_an_interruption_leaves_the_problem_usable(monkeypatch, place, error):
    data = numbers()
    parameters = {key: cp.Parameter(data[key].shape, value=data[key]) for key in ("prior", "cap")}
    w, problem = tilt(**data | parameters)
    value = solve_natively(problem)
    before = w.value.copy()
    parameters["prior"].value, parameters["cap"].value = data["held"], data["cap"] + 0.01

    def interrupt(*_):
        raise error

    with monkeypatch.context() as patch, pytest.raises(error):
        patch.setattr(*place, interrupt)
        problem.solve(method="cvxkl")
    assert problem.value == value
    np.testing.assert_array_equal(w.value, before)
    assert_matches_clarabel(problem, duals=None)


def test_the_users_arrays_are_never_written_to():
    data = numbers()
    for values in data.values():
        values.flags.writeable = False
    _, problem = tilt(**data)
    held = [leaf.value for leaf in problem.constants() if leaf.ndim]
    for values in held:
        values.flags.writeable = False
    for algorithm in ("newton", "dykstra"):
        solve_natively(problem, algorithm=algorithm)


def test_solves_in_threads_are_independent():
    def weights(seed):
        data = numbers(n=300, seed=seed)
        target = cp.Parameter(2)
        w, problem = tilt(**data | {"target": target})
        for target.value in (0.99 * data["target"], data["target"]):
            solve_natively(problem)
        return w.value

    with ThreadPoolExecutor(8) as pool:
        np.testing.assert_allclose(list(pool.map(weights, range(24))), [*map(weights, range(24))])


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda p: pickle.loads(pickle.dumps(p))])
def test_a_solved_problem_copies_and_the_copy_is_on_its_own(duplicate):
    data = numbers()
    w, problem = tilt(**data | {"target": cp.Parameter(2, value=data["target"])})
    value, before = solve_natively(problem), w.value.copy()
    twin = duplicate(problem)
    assert (twin.value, twin.status) == (value, "optimal")
    twin.parameters()[0].value = 0.98 * data["target"]
    assert solve_natively(twin) != pytest.approx(value)
    np.testing.assert_array_equal(w.value, before)
    assert solve_natively(problem) == pytest.approx(value)


def test_nothing_keeps_a_solved_problem_alive():
    w, problem = tilt(**numbers())
    solve_natively(problem)
    watched = [weakref.ref(problem), weakref.ref(w)]
    del w, problem
    gc.collect()
    gc.collect()
    assert [reference() for reference in watched] == [None, None]


@pytest.mark.parametrize("name", ["prior", "held", "x", "cap", "alpha"])
@pytest.mark.parametrize("as_parameter", [False, True])
def test_an_array_edited_in_place_is_read_as_the_tree_now_holds_it(name, as_parameter):
    data = numbers()
    given = {"target": cp.Parameter(2, value=data["target"])}
    if as_parameter:
        given[name] = cp.Parameter(data[name].shape, value=data[name])
    _, problem = tilt(**data | given)
    solve_natively(problem)
    data[name] *= 1.01
    fresh = cp.Problem(problem.objective, problem.constraints)
    assert solve_natively(problem) == pytest.approx(solve_natively(fresh), abs=1e-8)


def test_a_stale_start_does_not_change_the_answer():
    w, prior, mass = cp.Variable(3), cp.Parameter(3, nonneg=True), cp.Parameter()
    problem = cp.Problem(cp.Minimize(cvxkl.kl(w, prior)), [cp.sum(w) == mass])
    steps = [([1, 2, 1], 1.0), ([1e-200, 0, 1e-190], 1e9), ([0, 1e100, 1], 1e-6), ([1, 2, 1], 1.0)]
    for prior.value, mass.value in steps:
        solve_natively(problem)
        np.testing.assert_allclose(w.value, mass.value * (prior.value / prior.value.sum()), 1e-7)
        w.value[:] = np.nan


def test_no_numpy_warning_leaks():
    w = cp.Variable(4)
    cost = 1e-9 * cvxkl.kl(w, [0, 1e-300, 1, 1e5]) + np.array([1.0, -1, 0, 2]) @ w
    cost += cp.sum_squares(w[1] + w[2]) + 0 * cp.sum(cp.entr(w))
    with warnings.catch_warnings(), np.errstate(all="raise"):
        warnings.simplefilter("error", RuntimeWarning)
        for cap, status in ((np.inf, "optimal"), (0.1, "infeasible")):
            problem = cp.Problem(cp.Minimize(cost), [cp.sum(w) == 1, w <= cap])
            solve_natively(problem, status=status)
            assert cvxkl.explain(problem).algorithm != "conic"


def test_an_infinity_that_breaks_the_test_of_definiteness_is_located():
    w, matrix = cp.Variable(4), np.diag([1.0, -np.inf, 1.0, 1.0])
    problem = cp.Problem(cp.Minimize(cvxkl.kl(w, 1.0) + cp.quad_form(w, matrix)))
    with pytest.raises(ValueError, match=r"QuadForm.*index \(1, 1\)"):
        problem.solve(method="cvxkl")


def test_an_infinity_that_a_hinge_passes_over_goes_to_the_fallback():
    w, caps = cp.Variable(3), np.array([0.4, np.inf, np.inf])
    rules = [cp.sum(w) == 1, cp.sum(cp.pos(w - caps)) <= 0.02]
    problem = cp.Problem(cp.Minimize(cvxkl.kl(w, [0.5, 0.3, 0.2])), rules)
    with pytest.warns(cvxkl.FallbackWarning, match="is infinite"):
        problem.solve(method="cvxkl", warm_start=None)
    np.testing.assert_allclose(w.value, [0.42, 0.348, 0.232], atol=1e-4)
    with pytest.raises(ValueError, match=r"infinity \(inf\) at index 1"):
        cp.Problem(problem.objective, [cp.sum(cp.pos(w + caps)) <= 1]).solve(method="cvxkl")
