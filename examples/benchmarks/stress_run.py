"""Judge the solvers on the seeds of some families, and count the verdicts."""

import itertools
from collections import Counter, defaultdict
from collections.abc import Iterator
from typing import Any

from benchmarks import metamorphic
from benchmarks.judge import Verdict, attempt
from benchmarks.stress_case import is_infeasible, is_optimal
from benchmarks.stress_families import FAMILIES, generate

SOLVERS: dict[str, dict[str, Any]] = {
    "cvxkl": metamorphic.NATIVE,
    "Clarabel": {"solver": "CLARABEL"},
}
VERDICTS = ("right", "unsettled", "wrong", "crash")
# These share one sequence of seeds. The metamorphic family has its own.
IN_TURN = [family.__name__ for family in FAMILIES]
NAMES = [*IN_TURN, "metamorphic"]


def verdict(seed: int, options: dict[str, Any] = metamorphic.NATIVE) -> Verdict:
    """The verdict on a seed of the families that share their seeds."""
    case = generate(seed)
    problem = case.problem()

    def fault() -> str:
        if problem.status == "optimal" and is_optimal(case, problem.variables()[0].value):
            return ""
        if problem.status == "infeasible" and is_infeasible(case):
            return ""
        return f"the status {problem.status} is false"

    return attempt(problem, options, fault)


def models(family: str | None, first: int, count: int) -> list[tuple[str, int]]:
    """The family and the seed of each of `count` models. With no family given, all take turns."""
    if family == "metamorphic":
        return [(family, seed) for seed in range(first, first + count)]
    turns = (turn for turn in _turns(first) if family in (None, turn[0]))
    return list(itertools.islice(turns, count))


def _turns(first: int) -> Iterator[tuple[str, int]]:
    """Each round of seeds ends with the metamorphic model whose seed is that round's number."""
    for seed in itertools.count(first):
        rounds, place = divmod(seed, len(IN_TURN))
        yield IN_TURN[place], seed
        if place == len(IN_TURN) - 1:
            yield "metamorphic", rounds


def run(chosen: list[tuple[str, int]], solvers: list[str]) -> bool:
    """Print the counts, and say whether cvxkl was never wrong and settled 99.9% of the models."""
    counts: dict[str, Counter[tuple[str, str]]] = defaultdict(Counter)
    for done, (family, seed) in enumerate(chosen, 1):
        judge = metamorphic.verdict if family == "metamorphic" else verdict
        for solver in solvers:
            name, reason = judge(seed, SOLVERS[solver])
            counts[family][solver, name] += 1
            if solver == "cvxkl" and name != "right":
                print(f"seed {seed} ({family}): {name}: {reason}", flush=True)
        if done % 1000 == 0:
            print(f"{done:,} of {len(chosen):,} models", flush=True)

    total = sum(counts.values(), Counter())
    print(f"\n{'':16}" + "".join(f"{solver:>40}" for solver in solvers))
    print(f"{'family':16}" + "".join(f"{name:>10}" for name in VERDICTS) * len(solvers))
    for family, count in [*counts.items(), ("all", total)]:
        cells = (f"{count[solver, name]:>10}" for solver in solvers for name in VERDICTS)
        print(f"{family:16}" + "".join(cells))
    sound = not total["cvxkl", "wrong"] and not total["cvxkl", "crash"]
    return sound and total["cvxkl", "right"] >= 0.999 * len(chosen)
