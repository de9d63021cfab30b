"""Race cvxkl against default Clarabel on the models of `mixed.py`, and judge its answers."""

import gc
import math
import sys
import time
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from benchmarks import mixed
from benchmarks.judge import Verdict, attempt, broken_constraint
from benchmarks.results import Entry, Figure, Race

OURS = {"method": "cvxkl", "fallback": False, "time_limit": 8}
THEIRS = {"solver": "CLARABEL", "time_limit": 20}  # where that runs out, the ratio is a lower bound
SIZES = {"under 100 names": 100, "100 to 499 names": 500, "from 500 names": math.inf}


@dataclass
class Outcome:
    seed: int
    ours: float
    theirs: float
    ratio: float  # Clarabel's time over ours; NaN unless both answered
    verdict: Verdict
    compared: bool  # whether Clarabel's answer was feasible enough to judge ours by

    @property
    def size(self) -> str:
        return next(label for label, end in SIZES.items() if mixed.names(self.seed) < end)


def _timed(seed: int, options: dict[str, Any]) -> tuple[cp.Problem, float, Verdict]:
    problem = mixed.build(seed)
    gc.collect()
    start = time.perf_counter()
    verdict = attempt(problem, options, lambda: "")
    return problem, time.perf_counter() - start, verdict


def _feasible_value(problem: cp.Problem) -> float:
    """The objective at Clarabel's answer if that is feasible to 1e-9, and otherwise infinity."""
    for w in problem.variables():  # its rounding leaves the entropy's domain
        w.save_value(np.where(np.abs(w.value) < 1e-9, 0.0, w.value))
    broken = broken_constraint(problem, {w.id: 1e-7 for w in problem.variables()}, share=1e-2)
    return math.inf if broken else problem.objective.value


def fault(problem: cp.Problem, best: float) -> str:
    if problem.status != "optimal":  # every model has a strictly feasible point
        return f"the status is {problem.status}"
    if not problem.objective.value <= best + 1e-6 * abs(best) + 1e-7:
        return f"the value is {problem.objective.value:.9g}, and Clarabel's is {best:.9g}"
    return broken_constraint(problem, {w.id: 1e-12 for w in problem.variables()})


def race(seed: int) -> Outcome:
    print(f"    timing seed {seed}", file=sys.stderr, flush=True)
    (ours, our_time, verdict), (theirs, their_time, _) = _timed(seed, OURS), _timed(seed, THEIRS)
    if our_time + their_time < 0.2:  # short runs are the noisiest, so each gets a second
        our_time = min(our_time, _timed(seed, OURS)[1])
        their_time = min(their_time, _timed(seed, THEIRS)[1])
    answered = theirs.status in cp.settings.SOLUTION_PRESENT
    with np.errstate(all="ignore"):
        best = _feasible_value(theirs) if answered else math.inf
        if verdict.name == "right" and (reason := fault(ours, best)):
            verdict = Verdict("wrong", reason)
    settled = ours.status == "optimal"
    ratio = their_time / our_time if answered and settled else math.nan
    return Outcome(seed, our_time, their_time, ratio, verdict, settled and math.isfinite(best))


def run(seeds: Sequence[int]) -> list[Outcome]:
    for options in (OURS, THEIRS):  # a first call also pays for imports
        _timed(min(seeds, key=mixed.names), options)
    return [race(seed) for seed in seeds]


def ratios(outcomes: list[Outcome]) -> np.ndarray:
    return np.array([one.ratio for one in outcomes if not math.isnan(one.ratio)] or [math.nan])


def summary(outcomes: list[Outcome]) -> Race:
    groups: dict[str, list[Outcome]] = defaultdict(list, {label: [] for label in SIZES})
    for outcome in outcomes:
        groups[outcome.size].append(outcome)
        groups[mixed.draw(outcome.seed).structure].append(outcome)
    every, large = ratios(outcomes), ratios(groups["from 500 names"])
    verdicts = [outcome.verdict.name for outcome in outcomes]
    figures = [
        Figure("times as fast as Clarabel, at the median", np.median(every), least=5),
        Figure("at the median from 500 names", np.median(large), least=15),
        Figure("at worst", every.min(), least=0.5),
        Figure("percent slower than Clarabel", 100 * np.mean(every < 1), most=3),
        Figure(
            "not solved natively", verdicts.count("unsettled") + verdicts.count("crash"), most=0
        ),
        Figure("wrong", verdicts.count("wrong"), most=0),
        Figure("had their value compared", sum(outcome.compared for outcome in outcomes)),
        Figure("have no ratio", sum(math.isnan(outcome.ratio) for outcome in outcomes)),
    ]
    notes = [f"{'':18}{'models':>8}{'median':>8}{'worst':>8}"]
    for label, group in groups.items():
        own = ratios(group)
        notes += [f"{label:18}{len(group):8}{np.median(own):8.2f}{own.min():8.2f}"] * bool(group)
    slowest = sorted((one for one in outcomes if one.ratio > 0), key=lambda one: one.ratio)
    notes += [f"seed {o.seed}: {o.ratio:.2f} on {mixed.describe(o.seed)}" for o in slowest[:5]]
    notes += [f"seed {o.seed}: {': '.join(o.verdict):.150}" for o in outcomes if o.verdict.reason]
    totals = [
        Entry("cvxkl, in all", sum(outcome.ours for outcome in outcomes)),
        Entry("Clarabel, in all", sum(outcome.theirs for outcome in outcomes)),
    ]
    title = f"{len(outcomes)} mixed models, seeds {outcomes[0].seed} to {outcomes[-1].seed}"
    return Race(title, totals, figures, notes)
