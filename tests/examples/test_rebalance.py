import cvxpy as cp
import numpy as np
import pytest
from scipy.optimize import linprog

import cvxkl
import rebalance
from support import solve_and_polish


@pytest.fixture(scope="module")
def months():
    return list(rebalance.market(100, 5))


@pytest.fixture(scope="module")
def rebalancer(months):
    return rebalance.Rebalancer(len(months[0].benchmark))


@pytest.mark.parametrize(("penalty", "budget"), [(rebalance.PENALTY, 3.0), (0.0, 0.12)])
def test_names_enter_and_leave_and_the_targets_hold(months, rebalancer, penalty, budget):
    trades = rebalance.backtest(rebalancer, months, penalty, [budget] * 5)
    for trade in trades:
        listed = trade.month.benchmark > 0
        assert (trade.before[~listed] > 0).sum() == (trade.before[listed] == 0).sum() == 1
        assert not trade.after[~listed].any()
        assert (trade.after[listed] > 0).all()
        active = (trade.after - trade.month.benchmark) @ trade.month.scores
        np.testing.assert_allclose(active, rebalance.TILT, atol=1e-8)
    untraded = sum(np.sum((t.after == t.before) & (t.before > 0)) for t in trades)
    assert (untraded == 0) == bool(penalty)

    # Clarabel leaks weight into zeros of a prior, so it gets the listed names alone.
    w, b, held = cp.Variable(listed.sum()), trade.month.benchmark[listed], trade.before[listed]
    cost = cvxkl.kl(w, b) + penalty * cvxkl.kl(w, np.where(held > 0, held, b))
    rows = [cp.sum(w) == 1, (w - b) @ trade.month.scores[listed] == rebalance.TILT]
    rows.append(cp.norm1(w - held) + trade.before[~listed].sum() <= rebalancer.budget.value)
    solve_and_polish(cp.Problem(cp.Minimize(cost), rows))
    np.testing.assert_allclose(trade.after[listed], w.value, atol=1e-6)


def test_the_kl_penalty_is_a_projection_of_the_effective_prior(months, rebalancer):
    for trade in rebalance.backtest(rebalancer, months, rebalance.PENALTY, [3.0] * 2):
        np.testing.assert_allclose(rebalance.by_effective_prior(trade), trade.after, atol=1e-9)


def test_the_frontier_ends_at_the_least_turnover(months, rebalancer):
    (trade,) = rebalance.backtest(rebalancer, months, 0.0, [1e-3])
    held, month = trade.before, trade.month
    rows = np.vstack([np.ones(len(held)), month.scores.T])
    needed = rows @ (month.benchmark - held) + np.append(0, rebalance.TILT)
    listed = month.benchmark > 0
    bounds = [(0, None if kept else 0) for kept in listed] + list(zip(held * ~listed, held))
    least = linprog(
        np.ones(2 * len(held)), None, None, np.hstack([rows, -rows]), needed, bounds
    ).fun
    assert least <= trade.turnover <= 1.05 * least
    assert rebalance.frontier(rebalancer, trade).edge == pytest.approx(least, rel=1e-5)


def test_it_prints_the_comparison_and_saves_the_plot(capsys, tmp_path):
    pytest.importorskip("matplotlib")
    rebalance.main(["--names", "60", "--months", "3", "--plot", str(tmp_path / "frontier.png")])
    printed = capsys.readouterr().out
    assert all(words in printed for words in ("KL penalty", "L1 budget", "CVXKL_"))
    assert (tmp_path / "frontier.png").stat().st_size > 10_000
