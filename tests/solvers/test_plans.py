"""Plans over several periods, as portfolio builders write them: with trades, cash and fees."""

import cvxpy as cp
import numpy as np
import pytest

import cvxkl
from cvxkl._canon.cache import recognise
from cvxkl._solvers.scaling import Scales
from support import assert_kkt, solve_natively

N, FEE = 40, 0.001


class Plan:
    """Holdings and trades are both Variables, in units of which the fund has `wealth`."""

    def __init__(self, periods, seed, wealth=1.0):
        rng, self.wealth = np.random.default_rng(seed), wealth
        self.prior = rng.dirichlet(np.ones(N) * 1.5)
        held = self.prior * rng.lognormal(0, 0.4, N)
        self.w, self.trades = cp.Variable((periods, N), nonneg=True), cp.Variable((periods, N))
        self.rules = [
            self.w[0] == wealth * held / held.sum() + self.trades[0],
            self.w[1:] == self.w[:-1] + self.trades[1:],
        ]
        returns = rng.normal(0.004, 0.01, N) + rng.normal(0, 0.002, (periods, N))
        self.gain = cp.sum(cp.multiply(returns, self.w)) / wealth

    def divergence(self, period):
        return cp.sum(cp.kl_div(self.w[period] / self.wealth, self.prior))

    def traded_by_hand(self):
        size = cp.Variable(self.trades.shape)
        self.rules += [size >= self.trades, size >= -self.trades]
        return size

    def pay_from_cash(self, management):
        cash = cp.Variable(self.w.shape[0] + 1, nonneg=True)
        spent = cp.sum(management * self.w + self.trades + FEE * cp.abs(self.trades), axis=1)
        self.rules += [cash[0] == 0.02 * self.wealth, cash[1:] <= cash[:-1] - spent]

    def problem(self, cost, *rules):
        return cp.Problem(cp.Minimize(cost - self.gain), [*self.rules, *rules])


@pytest.mark.parametrize("cost", [1e-4, 1e-6])
def test_a_small_square_on_trades_that_are_named_twice(cost):
    """Substituting the trades away would leave the rounding of large prices on that square."""
    plan, named = Plan(4, 0), cp.Variable((4, N))
    objective = cost * cp.sum_squares(named) + sum(plan.divergence(t) for t in range(4))
    problem = plan.problem(objective, named == plan.trades, cp.sum(plan.trades, axis=1) == 0)
    solve_natively(problem)
    assert_kkt(problem)


@pytest.mark.parametrize("seed", range(2))
def test_a_fee_in_dollars_does_not_move_the_centre_of_a_limit(seed):
    def solved(wealth):
        plan = Plan(3, seed, wealth)
        plan.pay_from_cash(management=1e-4)
        return solve_natively(plan.problem(0, plan.divergence(-1) <= 0.1))

    assert solved(1e6) == pytest.approx(solved(1.0), rel=1e-7)


def test_sizes_do_not_fade_over_two_years_of_months_with_a_divergence_only_at_the_end():
    plan = Plan(24, 0)
    plan.pay_from_cash(management=1e-4)
    with np.errstate(all="ignore"):
        sizes = Scales(recognise(plan.problem(plan.divergence(-1))).model).x
    assert 0.1 * plan.prior.min() < sizes.min() and sizes.max() < 10


@pytest.mark.parametrize("seed", range(2))
def test_market_impact_on_trades_that_their_hand_written_sizes_hold_at_zero(seed):
    """The fees are part of an equality, so the sizes cannot be folded into a kink."""
    plan = Plan(4, seed)
    traded = plan.traded_by_hand()
    cost = FEE * cp.sum(traded) + sum(plan.divergence(t) for t in range(4))
    cost += 0.01 * cp.sum(cp.power(cp.abs(plan.trades), 1.5) @ plan.prior**-0.5)
    problem = plan.problem(cost, cp.sum(plan.trades + 5 * FEE * traded, axis=1) == 0)
    solve_natively(problem)
    assert_kkt(problem)


@pytest.mark.parametrize("tied", [0, -1])
def test_a_long_chain_that_decays_keeps_its_size(tied):
    rng = np.random.default_rng(0)
    w, state, control = cp.Variable(N), cp.Variable(100), cp.Variable(99)
    rules = [cp.sum(w) == 1, state[tied] == rng.normal(1, 0.3, N) @ w]
    rules += [state[1:] == 0.5 * state[:-1] + control]
    cost = cp.sum_squares(state - rng.normal(1, 0.3, 100)) + cp.norm1(control)
    problem = cp.Problem(cp.Minimize(cost + cp.sum(cp.kl_div(w, 1 / N))), rules)
    solve_natively(problem)
    assert_kkt(problem)


def test_a_small_constant_does_not_size_trades_in_dollars():
    """Each weight follows from its trades, whose coefficients are tiny beside its own."""
    rng, trades = np.random.default_rng(0), cp.Variable((2, N))
    prior, held = rng.dirichlet(np.full(N, 5), 2)
    weights = [(1 - 1e-6) * held + cp.cumsum(trades, 0)[t] / 1e6 for t in range(2)]
    size = cp.Variable((2, N))
    rules = [size >= trades, size >= -trades, cp.sum(trades[0]) == 1]
    cost = sum(cp.sum(cp.kl_div(w, prior)) for w in weights) + 1e-8 * cp.sum(size)
    with np.errstate(all="ignore"):
        sizes = Scales(recognise(cp.Problem(cp.Minimize(cost), rules)).model).x
    assert sizes[: 4 * N].min() > 100


@pytest.mark.parametrize("seed", range(3))
def test_backward_on_trades_in_dollars_is_its_finite_difference(seed):
    rng, trades, size = np.random.default_rng(seed), cp.Variable((4, N)), cp.Variable((4, N))
    (prior, start), score = rng.dirichlet(np.full(N, 3), 2), rng.normal(size=N)
    held, target = cp.Parameter(N, value=start), cp.Parameter(value=score @ start + 0.3)
    weights = [held + cp.cumsum(trades, 0)[t] / 1e6 for t in range(4)]
    rules = [size >= trades, size >= -trades, score @ weights[-1] >= target]
    rules += [cp.sum(w) == 1 for w in weights]
    cost = sum(cp.sum(cp.rel_entr(w, prior)) for w in weights) + 2e-6 * cp.sum(size)
    problem, along = cp.Problem(cp.Minimize(cost), rules), rng.normal(size=(4, N)) / 1e6
    solve_natively(problem)
    trades.gradient, size.gradient = along, np.zeros((4, N))
    cvxkl.backward(problem)
    gradient, ends = float(target.gradient), []
    for value in target.value + np.array([-1e-5, 1e-5]):
        target.value = value
        solve_natively(problem, tol=1e-11)
        ends.append(np.vdot(along, trades.value))
    assert gradient == pytest.approx((ends[1] - ends[0]) / 2e-5, rel=1e-3, abs=1e-4)
