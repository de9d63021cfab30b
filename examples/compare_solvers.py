"""Solve two models by every solver that takes them, and see who is right.

The second model has incomes in dollars beside their squares, as raw survey data do.
"""

import argparse

import cvxpy as cp
import numpy as np

import cvxkl
from tilt_index import binding_budget, build, synthetic_universe


def index_tilt(n: int) -> cp.Problem:
    universe = synthetic_universe(n)
    return build(universe, binding_budget(universe)).problem


def raw_survey(n: int) -> cp.Problem:
    """Reweight a sample so that its moments of age and income match a population's."""
    rng = np.random.default_rng(0)
    age, income = rng.uniform(18, 80, n), rng.lognormal(10.5, 0.7, n)
    moments = np.array([age, age**2, income, income**2])
    population = rng.dirichlet(np.exp(age / 40))
    w = cp.Variable(n)
    constraints = [cp.sum(w) == 1, moments @ w == moments @ population]
    return cp.Problem(cp.Minimize(cvxkl.kl(w, 1 / n)), constraints)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--size", type=int, default=500, help="the number of weights")
    parser.add_argument("--time-limit", type=float, default=2.0, help="seconds for each solver")
    parser.add_argument("--solvers", nargs="+", help="by default, all that apply")
    arguments = parser.parse_args()
    if arguments.size < 100:
        parser.error("--size must be at least 100")
    for title, model in (("An index tilt", index_tilt), ("A survey in raw units", raw_survey)):
        try:
            comparison = cvxkl.compare(
                model(arguments.size), arguments.solvers, time_limit=arguments.time_limit
            )
        except ValueError as error:
            parser.error(str(error))
        print(f"{title}, {arguments.size:,} weights", comparison, "", sep="\n")


if __name__ == "__main__":
    main()
