"""Raking: adjust survey weights as little as possible so that they match population totals.

python examples/raking.py
"""

import cvxpy as cp
import numpy as np

import cvxkl  # noqa: F401  (registers the method)

RESPONDENTS, POPULATION = 5_000, 1_000_000
# For each question, the share of each answer in the sample and in the population.
SHARES = {
    "age": ([0.12, 0.23, 0.30, 0.35], [0.21, 0.26, 0.27, 0.26]),
    "region": ([0.45, 0.35, 0.20], [0.38, 0.37, 0.25]),
    "degree": ([0.50, 0.50], [0.63, 0.37]),
}
LOW, HIGH = 0.55, 2.2


def main() -> None:
    rng = np.random.default_rng(0)
    design = rng.lognormal(0, 0.3, RESPONDENTS)
    design *= POPULATION / design.sum()

    w = cp.Variable(RESPONDENTS)
    margins = []
    for sample, population in SHARES.values():
        answers = rng.choice(len(sample), RESPONDENTS, p=sample)
        for answer, share in enumerate(population):
            margins.append(cp.sum(w[answers == answer]) == share * POPULATION)

    raking = cp.sum(cp.kl_div(w, design))
    floor, cap = LOW * design, HIGH * design
    # One divergence measured from each bound keeps the weights strictly between them.
    logit = cp.sum(cp.kl_div(w - floor, design - floor) + cp.kl_div(cap - w, cap - design))
    methods = {
        "raking": cp.Problem(cp.Minimize(raking), margins),
        "bounded raking": cp.Problem(cp.Minimize(raking), [*margins, w >= floor, w <= cap]),
        "logit": cp.Problem(cp.Minimize(logit), margins),
    }

    print(
        f"{'':16}{'status':>8}{'solver':>15}{'adjustment':>15}{'effective n':>13}{'worst miss':>12}"
    )
    for name, problem in methods.items():
        problem.solve(method="cvxkl")
        ratios = w.value / design
        spread = f"{ratios.min():.2f} to {ratios.max():.2f}"
        effective = w.value.sum() ** 2 / (w.value @ w.value)
        miss = max(float(margin.violation()) for margin in margins)
        solver = problem.solver_stats.solver_name
        print(f"{name:16}{problem.status:>8}{solver:>15}{spread:>15}{effective:13,.0f}{miss:12.1e}")


if __name__ == "__main__":
    main()
