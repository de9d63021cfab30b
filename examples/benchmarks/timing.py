"""Time one contender, and note how accurate its answer was."""

import gc
import sys
import time
import tracemalloc
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from benchmarks.results import Entry
from cvxkl import NotRecognizedError

Build = Callable[[], cp.Problem]

_TURNS = 5
# A contender takes no more turns once its runs add up to this many seconds.
_LONGEST = 4.0

# Each is tried, and the fastest that finishes stands for the solver.
CONIC_SETTINGS: dict[str, list[dict[str, Any]]] = {
    "CLARABEL": [{}, {"direct_solve_method": "qdldl", "max_step_fraction": 0.9}],
    "SCS": [{"time_limit_secs": 60}],
    "ECOS": [{"max_iters": 500}],
}


@dataclass
class Stopwatch:
    """Repeats a run until `budget` seconds are spent, and gives the median."""

    budget: float

    def time(
        self, name: str, run: Callable[[Any], Any], setup: Callable[[], Any] = lambda: None
    ) -> tuple[float, Any]:
        print(f"    timing {name}", file=sys.stderr, flush=True)
        times: list[float] = []
        began = time.perf_counter()
        gc.collect()
        while not times or time.perf_counter() - began < self.budget:
            given = result = None  # frees the last run's arrays before the next are built
            given = setup()
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                start = time.perf_counter()
                result = run(given)
                times.append(time.perf_counter() - start)
        return float(np.median(times)), result

    def in_turns(self, *contenders: Callable[[], Entry]) -> list[Entry]:
        """The median turn of each. Taking turns evens out a machine whose speed drifts."""
        turns: list[list[Entry]] = [[] for _ in contenders]
        for _ in range(_TURNS if self.budget else 1):
            for own, contender in zip(turns, contenders):
                if not own or own[0].seconds * len(own) < _LONGEST:
                    own.append(contender())
        return [sorted(own, key=lambda entry: entry.seconds)[len(own) // 2] for own in turns]

    def solve(
        self,
        name: str,
        build: Build,
        residual: Callable[[np.ndarray], float] | None = None,
        **options: Any,
    ) -> Entry:
        """Time the whole `solve` call on each Problem that `build` returns."""
        try:
            seconds, problem = self.time(name, lambda p: (p.solve(**options), p)[1], build)
        except Exception as error:
            return Entry(name, note=failure(error))
        if problem.status not in ("optimal", "optimal_inaccurate"):
            return Entry(name, note=problem.status)
        stats = problem.solver_stats
        error = residual(problem.variables()[0].value) if residual else violation(problem)
        steps = f"{stats.num_iters} {stats.solver_name.removeprefix('CVXKL_').lower()} steps"
        note = steps + ", inaccurate" * (problem.status != "optimal")
        return Entry(name, seconds, error, note, problem.value)

    def ours(self, build: Build, name: str = "cvxkl", **options: Any) -> Entry:
        return self.solve(name, build, method="cvxkl", fallback=False, **options)

    def conic(self, build: Build, solver: str = "CLARABEL", name: str = "") -> Entry:
        name = name or solver.replace("CLARABEL", "Clarabel")
        if solver not in cp.installed_solvers():
            return Entry(name, note="not installed")
        tried = (self.solve(name, build, solver=solver, **how) for how in CONIC_SETTINGS[solver])
        return min(tried, key=lambda entry: entry.seconds)

    def default_clarabel(self, build: Build) -> Entry:
        """If it fails, it is charged only the time that it took to fail."""

        def run(problem: cp.Problem) -> cp.Problem:
            with suppress(cp.SolverError):
                problem.solve(solver="CLARABEL")
            return problem

        seconds, problem = self.time("Clarabel", run, build)
        if problem.status != "optimal":
            return Entry("Clarabel", seconds, note=problem.status or "fails")
        steps = f"{problem.solver_stats.num_iters} clarabel steps"
        return Entry("Clarabel", seconds, violation(problem), steps, problem.solution.opt_val)


def failure(error: Exception) -> str:
    if isinstance(error, NotRecognizedError):
        return "not solved natively"
    return "fails" if isinstance(error, cp.SolverError) else f"crashes: {error!r:.80}"


def violation(problem: cp.Problem) -> float:
    """The worst violation of a constraint, in the user's units, as CVXPY evaluates it."""
    return max((float(np.max(row.violation())) for row in problem.constraints), default=0.0)


def peak_bytes(problem: cp.Problem) -> int:
    """The most memory that the solve holds at once, beyond the Problem that it was given."""
    tracemalloc.start()
    problem.solve(method="cvxkl", fallback=False)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak
