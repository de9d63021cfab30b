"""Entropy pooling: reweight market scenarios as little as possible so that they agree with views.

python examples/pool_views.py
"""

import cvxpy as cp
import numpy as np
from numpy.typing import NDArray

import cvxkl

ASSETS = ("equities", "bonds", "gold")
SCENARIOS = 50_000


def yearly_returns() -> NDArray[np.float64]:
    """Seeded, fat-tailed scenarios, with one column for each asset."""
    correlation = np.array([[1.0, -0.2, 0.1], [-0.2, 1.0, 0.3], [0.1, 0.3, 1.0]])
    shocks = np.random.default_rng(0).standard_t(6, (SCENARIOS, 3)) / np.sqrt(1.5)
    return [0.07, 0.03, 0.04] + [0.16, 0.06, 0.15] * (shocks @ np.linalg.cholesky(correlation).T)


def main() -> None:
    returns = yearly_returns()
    equities, bonds, gold = returns.T
    prior = np.full(SCENARIOS, 1 / SCENARIOS)

    p = cp.Variable(SCENARIOS)
    views = {
        "equities return 4%": p @ equities == 0.04,
        "their volatility is at least 20%": p @ (equities - 0.04) ** 2 >= 0.20**2,
        "gold beats bonds by 2% or more": p @ (gold - bonds) >= 0.02,
        "bonds lose 10% with odds under 5%": cp.sum(p[bonds < -0.10]) <= 0.05,
    }
    problem = cp.Problem(cp.Minimize(cvxkl.kl(p, prior)), [cp.sum(p) == 1, *views.values()])
    problem.solve(method="cvxkl")

    stats = problem.solver_stats
    print(f"{problem.status} by {stats.solver_name} in {stats.num_iters} iterations")
    print(f"KL to the prior {problem.value:.4f}", end=", ")
    print(f"which leaves {SCENARIOS * np.exp(-problem.value):,.0f} effective scenarios\n")
    print(f"{'':10}{'mean':>18}{'volatility':>20}")
    for name, column in zip(ASSETS, returns.T):
        mean = p.value @ column
        volatility = np.sqrt(p.value @ (column - mean) ** 2)
        print(
            f"{name:10}{column.mean():9.1%} -> {mean:5.1%}{column.std():11.1%} -> {volatility:5.1%}"
        )
    print("\nThe KL that each view costs at the margin, for each unit of its right-hand side:")
    for text, view in views.items():
        print(f"  {text:36}{abs(view.dual_value):8.3f}")


if __name__ == "__main__":
    main()
