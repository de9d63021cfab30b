"""Put seeded models, ordinary and near the edge, through cvxkl and Clarabel, and judge both.

python examples/stress.py            # 10,000 models
python examples/stress.py --quick    # 120 models
"""

import argparse
import sys
import warnings
from collections import Counter, defaultdict
from typing import Any

import cvxpy as cp

import cvxkl  # noqa: F401
from benchmarks.stress_case import Case, is_infeasible, is_optimal
from benchmarks.stress_families import generate

SOLVERS: dict[str, dict[str, Any]] = {
    "cvxkl": {"method": "cvxkl", "fallback": False},
    "Clarabel": {"solver": "CLARABEL"},
}
VERDICTS = ("right", "unsettled", "wrong", "crash")


def verdict(case: Case, options: dict[str, Any]) -> str:
    """`unsettled` is a SolverError, a limit, or a status marked as inaccurate."""
    problem = case.problem()
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            if "method" in options:
                warnings.simplefilter("error", RuntimeWarning)
            problem.solve(**options)
    except cp.SolverError:
        return "unsettled"
    except Exception:
        return "crash"
    if problem.status == "optimal":
        return "right" if is_optimal(case, problem.variables()[0].value) else "wrong"
    if problem.status == "infeasible":
        return "right" if is_infeasible(case) else "wrong"
    return "wrong" if problem.status == "unbounded" else "unsettled"


def print_counts(counts: dict[str, Counter[tuple[str, str]]]) -> None:
    print(f"\n{'':16}" + "".join(f"{solver:>40}" for solver in SOLVERS))
    print(f"{'family':16}" + "".join(f"{name:>10}" for name in VERDICTS) * len(SOLVERS))
    for family, count in [*counts.items(), ("all", sum(counts.values(), Counter()))]:
        cells = (f"{count[solver, name]:>10}" for solver in SOLVERS for name in VERDICTS)
        print(f"{family:16}" + "".join(cells))


def main(argv: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="run 120 models, not 10,000")
    parser.add_argument("--seed", type=int, default=0, help="the seed of the first model")
    arguments = parser.parse_args(argv)
    total = 120 if arguments.quick else 10_000
    counts: dict[str, Counter[tuple[str, str]]] = defaultdict(Counter)
    for done, seed in enumerate(range(arguments.seed, arguments.seed + total), 1):
        case = generate(seed)
        for solver, options in SOLVERS.items():
            found = verdict(case, options)
            counts[case.family][solver, found] += 1
            if solver == "cvxkl" and found != "right":
                print(f"seed {seed} ({case.family}): cvxkl is {found}", flush=True)
        if done % 1000 == 0:
            print(f"{done:,} of {total:,} models", flush=True)
    print_counts(counts)
    ours = sum(counts.values(), Counter())
    sound = not ours["cvxkl", "wrong"] and not ours["cvxkl", "crash"]
    return 0 if sound and ours["cvxkl", "right"] >= 0.999 * total else 1


if __name__ == "__main__":
    sys.exit(main())
