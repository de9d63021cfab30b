"""Raise the variance of a payout table in small, audited steps.

    python examples/payout_table.py [--radius 0.002]

The table gives the probability of each payout on a unit bet. Its mean return and hit rate must
stay within bands, no payout may become much rarer, and one revision may move the table only by
`radius` in KL. The variance is concave in the probabilities, so the steps end at the optimum.
"""

import argparse

import cvxpy as cp
import numpy as np

import cvxkl

PAYOUTS = np.array([0, 0.5, 1, 2, 5, 10, 25, 100.0])
START = np.array([0.6805, 0.08, 0.1, 0.07, 0.045, 0.02, 0.004, 0.0005])
MEAN_RETURN = (0.84, 0.87)
HIT_RATE = (0.28, 0.34)
# Each payout keeps at least this share of its probability.
LEAST_SHARE = 0.25


def build() -> tuple[cp.Problem, cp.Variable]:
    p = cp.Variable(len(PAYOUTS), name="p")
    mean, hit_rate = PAYOUTS @ p, cp.sum(p[PAYOUTS > 0])
    guardrails = [
        cp.sum(p) == 1,
        p >= LEAST_SHARE * START,
        mean >= MEAN_RETURN[0],
        mean <= MEAN_RETURN[1],
        hit_rate >= HIT_RATE[0],
        hit_rate <= HIT_RATE[1],
    ]
    return cp.Problem(cp.Maximize(PAYOUTS**2 @ p - cp.square(mean)), guardrails), p


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--radius", type=float, default=0.002, help="the KL limit of one step")
    radius = parser.parse_args(arguments).radius
    if not 0 < radius < np.inf:
        parser.error("--radius must be a positive number, such as 0.002.")

    problem, p = build()
    steps = cvxkl.trust_region(problem, START, radius)
    tables = [START, *(step.x for step in steps)]
    print(steps)

    variance, end = problem.value, tables[-1]
    problem.solve(solver="CLARABEL")
    print(f"\n{'payout':>11} {'start':>10} {'end':>10} {'Clarabel':>10}")
    rows = [(f"{payout:g}", np.eye(len(PAYOUTS))[i]) for i, payout in enumerate(PAYOUTS)]
    for name, row in [*rows, ("mean return", PAYOUTS), ("hit rate", 1.0 * (PAYOUTS > 0))]:
        print(f"{name:>11} {row @ START:>10.6f} {row @ end:>10.6f} {row @ p.value:>10.6f}")
    print(f"\nVariance: {variance:.8g} after the steps, {problem.value:.8g} by Clarabel.")


if __name__ == "__main__":
    main()
