"""KL-bounded steps, against closed forms, Clarabel and SciPy."""

import pickle
from itertools import islice, pairwise

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import brentq
from scipy.special import rel_entr, softmax

import cvxkl
import payout_table
from payout_table import PAYOUTS, START
from support import assert_kkt, snapshot, solve_tightly

N = 12
RNG = np.random.default_rng(0)
P, B = RNG.dirichlet(np.full(N, 5.0), size=2)
X, MU = RNG.normal(size=(2, N)), RNG.uniform(0.01, 0.1, N)
LOADINGS = 0.1 * RNG.normal(size=(N, 3))
SIGMA = LOADINGS @ LOADINGS.T + np.diag(RNG.uniform(0.01, 0.1, N))
GROWTH = np.exp(0.3 * RNG.normal(size=(40, N)))


def walk(problem, start, radius, **options):
    """Run to the end, and audit every step with CVXPY's own expressions."""
    (w,) = problem.objective.variables()
    sense = 1 if isinstance(problem.objective, cp.Maximize) else -1
    w.value = start
    last, value = start, problem.objective.value
    run, steps = cvxkl.trust_region(problem, start, radius, **options), []
    for step in run:
        assert_array_equal(w.value, step.x)
        assert step.value == pytest.approx(problem.objective.value, rel=1e-12, abs=1e-300)
        assert sense * (step.value - value) == pytest.approx(
            step.actual_gain, rel=1e-6, abs=1e-13 * abs(value)
        )
        assert step.actual_gain > 0 and step.predicted_gain > 0
        kl = rel_entr(step.x, last).sum()
        assert kl <= radius and step.kl <= radius
        assert kl == pytest.approx(step.kl, abs=1e-11 * start.sum())
        for constraint in problem.constraints:
            if len(constraint.variables()) == 1 and constraint.variables()[0] is w:
                assert np.max(constraint.violation()) <= 1e-9 * start.sum()
        last, value = step.x, step.value
        steps.append(step)
    return run, steps


def assert_ends_at_clarabels_optimum(problem, start, radius):
    run, steps = walk(problem, start, radius)
    assert run.converged and "stationary" in run.message
    assert problem.value == steps[-1].value
    assert steps[-1].value == pytest.approx(solve_tightly(problem), rel=1e-7, abs=1e-10)
    return steps


def on_simplex(objective, size=N):
    w = cp.Variable(size)
    return cp.Problem(objective(w), [cp.sum(w) == 1])


def variance(p):
    return cp.Maximize(PAYOUTS**2 @ p - cp.square(PAYOUTS @ p))


def centred_gradient(p):
    gradient = PAYOUTS**2 - 2 * (PAYOUTS @ p) * PAYOUTS
    return gradient - p @ gradient


@pytest.mark.parametrize("radius", [1e-4, 2e-3, 0.1, 50.0])
def test_the_payout_table_ends_at_clarabels_optimum(radius):
    problem, p = payout_table.build()
    _, steps = walk(problem, START, radius)
    assert (problem.status, problem.solver_stats.solver_name) == ("optimal", "CVXKL_TRUST_REGION")
    assert problem.solver_stats.num_iters == len(steps)
    assert_kkt(problem)
    duals = snapshot(problem)[1]
    assert steps[-1].value == pytest.approx(solve_tightly(problem), rel=1e-8)
    assert_allclose(steps[-1].x, p.value, atol=1e-7)
    for ours, theirs in zip(duals, snapshot(problem)[1]):
        assert_allclose(ours, theirs, atol=1e-3)


def test_the_example_prints_its_audit_trail(capsys):
    payout_table.main([])
    output = capsys.readouterr().out
    assert "predicted_gain" in output and "reached a stationary point" in output


@pytest.mark.parametrize("radius", [1e-10, 1e-6, 1e-2])
def test_a_free_step_is_the_exponential_tilt_that_reaches_the_radius(radius):
    run, last = cvxkl.trust_region(on_simplex(variance, 8), START, radius), START
    for _, step in zip(range(4), run):
        gradient = centred_gradient(last)
        assert_allclose(step.x, softmax(np.log(last) + step.step_size * gradient), rtol=1e-9)
        assert step.kl == pytest.approx(radius, rel=2e-4 if radius < 1e-8 else 2e-6)
        assert step.predicted_gain == pytest.approx(gradient @ (step.x - last), rel=1e-9)
        assert step.rejections == 0
        last = step.x


def test_a_guarded_step_is_the_best_linear_move_in_the_ball():
    problem, p = payout_table.build()
    step = next(cvxkl.trust_region(problem, START, 0.01))
    ball = [*problem.constraints, cp.sum(cp.rel_entr(p, START)) <= 0.01]
    gain = solve_tightly(cp.Problem(cp.Maximize(centred_gradient(START) @ p), ball))
    assert PAYOUTS @ step.x == pytest.approx(payout_table.MEAN_RETURN[1], abs=1e-12)
    assert step.predicted_gain == pytest.approx(gain, rel=1e-6)
    assert_allclose(step.x, p.value, atol=1e-6)


def test_erratum_7_the_second_order_term_has_the_gradients_skew():
    step = next(cvxkl.trust_region(on_simplex(variance, 8), START, 1e-9))
    g, eta = centred_gradient(START), step.step_size
    measured = (step.actual_gain - eta * START @ g**2) / eta**2
    assert measured == pytest.approx(START @ g**3 / 2 - (START @ (g * PAYOUTS)) ** 2, rel=1e-2)
    # As printed, the term is -g'Hg / 2 with H = -2 r r', and knows nothing of the tilt's own bend.
    assert measured != pytest.approx((g @ PAYOUTS) ** 2, rel=0.5)
    bend = (step.actual_gain - step.predicted_gain) / eta**2
    assert bend == pytest.approx(-((START @ (g * PAYOUTS)) ** 2), rel=1e-2)


@pytest.mark.parametrize("share", [0.99, 1.01, 100.0])
def test_erratum_8_beyond_the_largest_kl_the_step_goes_to_the_best_entry(share):
    largest = -np.log(P[MU.argmax()])
    run, steps = walk(on_simplex(lambda w: cp.Maximize(MU @ w)), P, share * largest)
    assert steps[0].kl == pytest.approx(min(share, 1) * largest, rel=1e-6)
    assert np.isfinite(steps[0].step_size)
    if share < 1:

        def excess(eta):
            return rel_entr(softmax(np.log(P) + eta * MU), P).sum() - share * largest

        assert steps[0].step_size == pytest.approx(brentq(excess, 0, 1e6), rel=1e-5)
    assert run.converged and steps[-1].x[MU.argmax()] == pytest.approx(1, abs=1e-7)


def test_a_step_that_does_not_improve_shrinks_the_radius():
    target = 0.99 * P + 0.01 * B
    run, steps = walk(on_simplex(lambda w: cp.Minimize(cp.sum_squares(w - target))), P, 0.5)
    assert steps[0].rejections > 0 and steps[0].kl < 0.01
    assert run.converged
    assert_allclose(steps[-1].x, target, atol=1e-7)


OBJECTIVES = {
    "variance": lambda w: cp.Minimize(cp.quad_form(w, SIGMA)),
    "linear": lambda w: cp.Maximize(MU @ w),
    "growth": lambda w: cp.Maximize(cp.sum(cp.log(GROWTH @ w))),
    "kl": lambda w: cp.Minimize(cvxkl.kl(w, B) - 10 * MU @ w),
    "reverse kl": lambda w: cp.Minimize(cp.sum(cp.rel_entr(B, w)) + 1),
    "soft maximum": lambda w: cp.Minimize(cp.log_sum_exp(5 * X @ w) + cp.norm(w)),
}
GUARDRAILS = {
    "none": lambda w: [],
    "exposures": lambda w: [X @ w == X @ P],
    "bands and caps": lambda w: [cp.abs(X @ (w - P)) <= 0.05, w <= np.maximum(P, 0.15)],
    "turnover": lambda w: [cp.norm1(w - P) <= 0.3],
    "kl ball": lambda w: [cvxkl.kl(w, P) <= 0.05],
    "tracking error": lambda w: [cp.quad_form(w - P, SIGMA) <= 0.02**2],
    "concentration": lambda w: [cp.sum_largest(w, 3) <= np.sort(P)[-3:].sum() + 0.02],
}


@pytest.mark.parametrize("guardrails", GUARDRAILS)
@pytest.mark.parametrize("objective", OBJECTIVES)
def test_a_convex_problem_ends_at_clarabels_optimum(objective, guardrails):
    w = cp.Variable(N, nonneg=True)
    problem = cp.Problem(OBJECTIVES[objective](w), [cp.sum(w) == 1, *GUARDRAILS[guardrails](w)])
    assert_ends_at_clarabels_optimum(problem, P, 0.02)


@pytest.mark.parametrize("seed", range(5))
def test_weights_that_a_long_step_buries_come_back(seed):
    rng = np.random.default_rng(seed)
    target, start = rng.dirichlet(np.ones(20)), np.append(np.full(19, 1e-16), 1.0)
    run, steps = walk(
        on_simplex(lambda w: cp.Minimize(cp.sum_squares(w - target)), 20), start, 50.0
    )
    assert run.converged
    assert_allclose(steps[-1].x, target, atol=1e-5)


def test_the_sharpe_ratio_is_not_dcp_and_reaches_its_convex_reformulations_optimum():
    problem = on_simplex(lambda w: cp.Maximize(MU @ w / cp.sqrt(cp.quad_form(w, SIGMA))))
    assert not problem.is_dcp()
    run, steps = walk(problem, P, 0.05)
    # Stationary is all that is known of a problem that is not convex.
    assert run.converged and problem.status == "optimal_inaccurate"
    y = cp.Variable(N, nonneg=True)
    solve_tightly(cp.Problem(cp.Minimize(cp.quad_form(y, SIGMA)), [MU @ y == 1]))
    assert_allclose(steps[-1].x, y.value / y.value.sum(), atol=1e-5)


def test_maximising_a_convex_function_ends_on_the_nearest_vertex():
    run, steps = walk(on_simplex(lambda w: cp.Maximize(cp.sum_squares(w))), P, 0.1)
    assert run.converged and steps[-1].x[P.argmax()] == pytest.approx(1, abs=1e-7)


@pytest.mark.parametrize(("factor", "mass"), [(1e-12, 1.0), (1e12, 1.0), (1.0, 1e6), (1.0, 1e-4)])
def test_the_units_do_not_matter(factor, mass):
    w = cp.Variable(N)
    objective = cp.Minimize(factor * cp.sum_squares(w - mass * B))
    run, steps = walk(cp.Problem(objective, [cp.sum(w) == mass]), mass * P, 0.02 * mass)
    assert run.converged and steps[0].kl == pytest.approx(0.02 * mass)
    assert_allclose(steps[-1].x / mass, B, atol=1e-7)


def test_a_large_constant_ends_the_run_at_its_rounding():
    run, steps = walk(on_simplex(lambda w: cp.Minimize(cp.sum_squares(w - B) + 1e6)), P, 0.02)
    assert run.converged and "rounding" in run.message
    assert_allclose(steps[-1].x, B, atol=1e-4)


def test_a_matrix_keeps_its_margins():
    start, plan = np.outer(P[:3], B[:4]), cp.Variable((3, 4), nonneg=True)
    margins = [cp.sum(plan, axis=axis) == start.sum(axis=axis) for axis in (0, 1)]
    objective = cp.Minimize(cp.sum_squares(plan - 0.02 * X[0].reshape(3, 4)))
    problem = cp.Problem(objective, margins)
    assert assert_ends_at_clarabels_optimum(problem, start, 1e-3)[-1].x.shape == (3, 4)


def test_guardrails_may_use_other_variables():
    w, buy, sell = (cp.Variable(N, nonneg=True) for _ in range(3))
    guardrails = [cp.sum(w) == 1, w - P == buy - sell, cp.sum(buy + sell) <= 0.3]
    problem = cp.Problem(OBJECTIVES["variance"](w), guardrails)
    steps = assert_ends_at_clarabels_optimum(problem, P, 0.01)
    assert max(np.abs(step.x - P).sum() for step in steps) == pytest.approx(0.3, abs=1e-9)


def test_without_a_budget_the_mass_is_kept_and_nothing_is_called_optimal():
    w = cp.Variable(N)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(w - B - 0.1)))
    run, steps = walk(problem, P, 0.05)
    assert run.converged and problem.status == "optimal_inaccurate"
    assert "total mass" in run.message
    assert_allclose(steps[-1].x, B, atol=1e-6)


@pytest.mark.parametrize(("floor", "status"), [(0, "optimal"), (-1, "optimal_inaccurate")])
def test_an_end_is_optimal_only_if_the_problem_itself_forbids_negative_weights(floor, status):
    w = cp.Variable(3)
    objective = cp.Minimize(cp.sum_squares(w - [0.7, 0.5, -0.2]))
    problem = cp.Problem(objective, [cp.sum(w) == 1, w >= floor])
    run, steps = walk(problem, np.full(3, 1 / 3), 0.1)
    assert run.converged and problem.status == status
    assert_allclose(steps[-1].x, [0.6, 0.4, 0], atol=1e-6)


@pytest.mark.parametrize("pin", [lambda w: cp.norm1(w - P) <= 0, lambda w: w <= P])
def test_guardrails_that_leave_no_room_make_the_start_stationary(pin):
    w = cp.Variable(N)
    run = cvxkl.trust_region(cp.Problem(cp.Maximize(MU @ w), [cp.sum(w) == 1, pin(w)]), P, 0.1)
    assert all(step.kl < 1e-20 for step in run) and run.converged


def test_parameters_are_read_when_the_run_is_made():
    w, target, cap = cp.Variable(N), cp.Parameter(N, value=B), cp.Parameter(value=1.0)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(w - target)), [cp.sum(w) == 1, w <= cap])
    run = cvxkl.trust_region(problem, P, 0.05)
    target.value, cap.value = P, 0.0
    assert_allclose(list(run)[-1].x, B, atol=1e-7)


@pytest.mark.parametrize("objective", [lambda w: cp.sum_squares(w - P), lambda w: 3 * cp.sum(w)])
def test_a_stationary_start_takes_no_step(objective):
    problem = on_simplex(lambda w: cp.Minimize(objective(w)))
    run = cvxkl.trust_region(problem, P, 0.1)
    assert list(run) == [] and run.converged and problem.status == "optimal"
    assert_array_equal(problem.variables()[0].value, P)


def test_the_run_says_that_it_is_unfinished_and_then_that_it_ran_out_of_steps():
    problem, _ = payout_table.build()
    run = cvxkl.trust_region(problem, START, 1e-5, max_iters=3)
    assert iter(run) is run and next(run).kl == pytest.approx(1e-5)
    assert not run.converged and "not finished" in run.message and problem.status is None
    assert len(list(run)) == 2 and list(run) == []
    assert not run.converged and "max_iters" in run.message and problem.status == "user_limit"


def test_a_kink_is_a_stall_and_not_a_stationary_point():
    problem = on_simplex(lambda w: cp.Minimize(cp.max(w - B)))
    run, steps = walk(problem, P, 0.05)
    assert steps[-1].value > 1e-6
    assert not run.converged and "kink" in run.message and problem.status == "user_limit"


def test_editing_a_step_or_the_start_does_not_disturb_the_run():
    problem, p = payout_table.build()
    expected, start = (
        [step.value for step in cvxkl.trust_region(problem, START, 0.01)],
        START.copy(),
    )
    run, values = cvxkl.trust_region(problem, start, 0.01), []
    start[:] = 0
    for step in run:
        step.x[:] = p.value[:] = 0
        values.append(step.value)
    assert values == expected and all(a < b for a, b in pairwise(values))


def test_the_run_and_its_steps_print_as_tables():
    run = cvxkl.trust_region(payout_table.build()[0], START, 0.01)
    steps = list(run)
    for text in (repr(run), run._repr_html_(), repr(steps[0])):
        assert "step_size" in text and f"{steps[0].value:.10g}" in text
    pytest.importorskip("pandas")
    assert list(run.to_pandas()["kl"]) == [step.kl for step in steps]


def test_the_second_order_gain_is_equation_10_as_corrected():
    step = next(cvxkl.trust_region(on_simplex(variance, 8), START, 1e-9))
    g, eta = centred_gradient(START), step.step_size
    term = START @ g**3 / 2 - (START @ (g * PAYOUTS)) ** 2
    assert (step.second_order_gain - eta * START @ g**2) / eta**2 == pytest.approx(term, rel=1e-2)


def test_the_second_order_gain_of_a_quadratic_is_its_gain_within_guardrails_too():
    for step in cvxkl.trust_region(payout_table.build()[0], START, 0.002):
        assert step.second_order_gain == pytest.approx(step.actual_gain, rel=1e-7, abs=1e-12)


@pytest.mark.parametrize("radius", [1e-8, 1e-3, 0.5])
@pytest.mark.parametrize(
    ("name", "hessian"),
    [
        ("linear", np.zeros((N, N))),
        ("kl", np.diag(1 / P)),
        ("growth", GROWTH.T / (GROWTH @ P) ** 2 @ GROWTH),
    ],
)
def test_the_second_order_gain_uses_the_hessian_at_the_old_point(name, hessian, radius):
    step = next(cvxkl.trust_region(on_simplex(OBJECTIVES[name]), P, radius))
    move = step.x - P
    loss = step.predicted_gain - step.second_order_gain
    assert loss == pytest.approx(move @ hessian @ move / 2, rel=1e-6, abs=1e-11 * step.actual_gain)


def test_there_is_no_second_order_gain_on_a_kink():
    problem = on_simplex(lambda w: cp.Maximize(MU @ w - 1e-3 * cp.norm1(w - P)))
    run = cvxkl.trust_region(problem, P, 1e-3)
    assert next(run).second_order_gain is None
    assert "second_order_gain" in str(run)


@pytest.mark.parametrize("taken", [0, 2, None])
def test_a_pickled_run_hands_out_the_steps_that_remain(taken):
    expected = [step.value for step in cvxkl.trust_region(payout_table.build()[0], START, 0.01)]
    problem, p = payout_table.build()
    run = cvxkl.trust_region(problem, START, 0.01)
    steps = list(islice(run, taken))
    held = p.value
    copy, copied_steps = pickle.loads(pickle.dumps((run, steps)))
    assert isinstance(copy, cvxkl.TrustRegionRun) and str(copy) == str(run)
    copied_steps += copy
    assert all(isinstance(step, cvxkl.TrustRegionStep) for step in copied_steps)
    assert [step.value for step in copied_steps] == expected
    assert copy.converged and p.value is held
    assert [step.value for step in [*steps, *run]] == expected
    assert problem.status == "optimal" and str(copy) == str(run)
