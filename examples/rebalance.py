"""Rebalance a tilted index month by month, on one parametrised problem.

    python examples/rebalance.py [--names N] [--months T] [--plot PATH]

The market is synthetic and seeded. Holdings drift with returns, factor scores decay, and each
month some names leave the index and others enter. Two ways to restrain trading are compared at
the same turnover: a KL penalty on the distance from the holdings, and an L1 budget.
"""

import argparse
import importlib.util
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import cvxpy as cp
import numpy as np

import cvxkl

TILT = np.array([0.25, 0.15, 0.0])  # the active exposures, in standard deviations
PENALTY = 4.0
NO_BUDGET = 3.0  # turnover counts buys and sales, so it cannot pass 2


@dataclass
class Month:
    """Arrays cover every name that is ever listed; the benchmark is zero outside the index."""

    benchmark: np.ndarray
    scores: np.ndarray
    growth: np.ndarray  # since last month


def market(names: int, months: int, seed: int = 0) -> Iterator[Month]:
    rng, churn = np.random.default_rng(seed), max(names // 100, 1)
    size = names + churn * months
    capital, listed = rng.lognormal(0, 1.0, size), np.arange(size) < names
    scores = rng.normal(size=(size, len(TILT)))
    for month in range(months + 1):
        growth = rng.lognormal(0, 0.08, size)
        capital = capital * growth
        scores = 0.95 * scores + np.sqrt(1 - 0.95**2) * rng.normal(size=scores.shape)
        if month:
            listed[rng.choice(np.flatnonzero(listed), churn, replace=False)] = False
            listed[names + churn * (month - 1) : names + churn * month] = True
        yield Month(capital * listed / (capital @ listed), scores, growth)


class Rebalancer:
    """The one problem. A month only sets its Parameters, and each solve starts from the last."""

    def __init__(self, size: int) -> None:
        self.w = w = cp.Variable(size, name="w")
        self.benchmark, self.held, self.anchor = (cp.Parameter(size, nonneg=True) for _ in range(3))
        self.scores = cp.Parameter((size, len(TILT)))
        self.penalty = cp.Parameter(nonneg=True)
        self.budget = cp.Parameter(nonneg=True, name="turnover budget")
        # A name that has left has a zero in the benchmark, so its weight is exactly zero.
        cost = cvxkl.kl(w, self.benchmark) + self.penalty * cvxkl.kl(w, self.anchor)
        constraints = [
            cp.sum(w) == 1,
            self.scores.T @ (w - self.benchmark) == TILT,
            cp.norm1(w - self.held) <= self.budget,
        ]
        self.problem = cp.Problem(cp.Minimize(cost), constraints)

    def solve(self, month: Month, held: np.ndarray, penalty: float, budget: float) -> np.ndarray:
        """The new weights. A budget too small for the targets is widened until they are met."""
        self.benchmark.value, self.scores.value = month.benchmark, month.scores
        self.held.value, self.penalty.value, self.budget.value = held, penalty, budget
        # A KL to the holdings would bar every name not yet held: anchor those at the benchmark.
        self.anchor.value = np.where(held > 0, held, month.benchmark)
        while np.isinf(self.problem.solve(method="cvxkl", fallback=False)):
            if self.budget.value >= 2:
                raise SystemExit("No portfolio of so few names has these exposures.")
            self.budget.value = 1.05 * self.budget.value
        return self.w.value


@dataclass
class Trade:
    month: Month
    before: np.ndarray
    after: np.ndarray

    @property
    def turnover(self) -> float:
        return float(np.abs(self.after - self.before).sum())

    def figures(self) -> dict[str, float]:
        benchmark = self.month.benchmark
        listed, entering = benchmark > 0, (benchmark > 0) & (self.before == 0)
        return {
            "turnover": self.turnover,
            "KL to the benchmark": cvxkl.kl(self.after[listed], benchmark[listed]).value,
            "names traded": np.count_nonzero(self.after != self.before),
            "entrants against the benchmark": self.after[entering].sum()
            / benchmark[entering].sum(),
            "weight outside the index": self.after[~listed].sum(),
        }


def backtest(
    rebalancer: Rebalancer, months: list[Month], penalty: float, budgets: list[float]
) -> list[Trade]:
    weights, trades = rebalancer.solve(months[0], months[0].benchmark, 0.0, NO_BUDGET), []
    for month, budget in zip(months[1:], budgets):
        drifted = weights * month.growth / (weights @ month.growth)
        weights = rebalancer.solve(month, drifted, penalty, budget)
        trades.append(Trade(month, drifted, weights))
    return trades


def by_effective_prior(trade: Trade) -> np.ndarray:
    """The penalised weights again, as a plain KL projection of the two priors' geometric mean."""
    benchmark = trade.month.benchmark
    anchor = np.where(trade.before > 0, trade.before, benchmark)
    prior = (benchmark * anchor**PENALTY) ** (1 / (1 + PENALTY))
    w = cp.Variable(len(prior))
    constraints = [cp.sum(w) == 1, trade.month.scores.T @ (w - benchmark) == TILT]
    cp.Problem(cp.Minimize(cvxkl.kl(w, prior)), constraints).solve(method="cvxkl")
    return w.value


def frontier(rebalancer: Rebalancer, trade: Trade) -> Any:
    """What a month's rebalance costs in KL, from more budget than it needs down to none."""
    free = rebalancer.solve(trade.month, trade.before, 0.0, NO_BUDGET)
    ample = 1.1 * np.abs(free - trade.before).sum()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*edge of feasibility")  # finding it is the point
        return cvxkl.path(rebalancer.problem, rebalancer.budget, ample, 0.0, num=60)


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--names", type=int, default=500, help="names in the index")
    parser.add_argument("--months", type=int, default=36)
    parser.add_argument("--plot", type=Path, metavar="PATH", help="save the last month's frontier")
    options = parser.parse_args(arguments)
    if options.names < 20 or options.months < 1:
        parser.error("--names must be at least 20, and --months at least 1.")
    if options.plot and importlib.util.find_spec("matplotlib") is None:
        parser.error("--plot needs matplotlib. Install it with: pip install matplotlib")
    if options.plot and not options.plot.parent.is_dir():
        parser.error(f"--plot: the folder {options.plot.parent} does not exist. Create it first.")

    months = list(market(options.names, options.months))
    rebalancer, ample = Rebalancer(len(months[0].benchmark)), [NO_BUDGET] * options.months
    penalised = backtest(rebalancer, months, PENALTY, ample)
    policies = {
        "no restraint": backtest(rebalancer, months, 0.0, ample),
        "KL penalty": penalised,
        "L1 budget": backtest(rebalancer, months, 0.0, [trade.turnover for trade in penalised]),
    }
    solver = rebalancer.problem.solver_stats.solver_name
    print(f"{options.names} names, {options.months} months, solved by {solver}. Monthly means:\n")
    print(" " * 30 + "".join(f"{name:>14}" for name in policies))
    figures = [[trade.figures() for trade in trades] for trades in policies.values()]
    for name in figures[0][0]:
        means = (np.mean([month[name] for month in policy]) for policy in figures)
        print(f"{name:30}" + "".join(f"{mean:14.4g}" for mean in means))

    distance = np.abs(by_effective_prior(penalised[-1]) - penalised[-1].after).max()
    print(f"\nThe effective prior gives the KL penalty's last weights to {distance:.0e}.")
    last = policies["L1 budget"][-1]
    line = frontier(rebalancer, last)
    print(f"The last month traded {last.turnover:.4f}; its targets need at least {line.edge:.4f}.")
    if options.plot:
        line.plot().savefig(options.plot, dpi=100)


if __name__ == "__main__":
    main()
