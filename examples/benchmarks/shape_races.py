"""Time a model at default settings against default Clarabel, or against its hand-written dual."""

import multiprocessing
import sys
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor
from functools import partial

from benchmarks.results import Entry, Figure, Race, speedup
from benchmarks.shapes import Shape, records_by_states
from benchmarks.timing import Build, Stopwatch, failure

PATIENCE = 120.0  # seconds for one native solve, so that a stall does not hold up the whole run


def _value_error(ours: Entry, value: float, most: float) -> Figure:
    return Figure("relative error in the value", abs(ours.value / value - 1), most=most)


def at_defaults(watch: Stopwatch, title: str, build: Build, least: float) -> Race:
    ours, theirs = watch.in_turns(
        partial(watch.ours, build, time_limit=PATIENCE), partial(watch.default_clarabel, build)
    )
    difference = Figure("relative difference in value", abs(ours.value / theirs.value - 1))
    return Race(title, [ours, theirs], [speedup(ours, theirs, least=least), difference])


def against_peer(watch: Stopwatch, make: Callable[[], Shape]) -> Race:
    shape = make()

    def peer() -> Entry:
        if shape.dual is None:
            return watch.default_clarabel(shape.build_for_clarabel or shape.build)
        seconds, (value, residual) = watch.time("L-BFGS dual", lambda _: shape.dual.solve())
        return Entry("L-BFGS dual", seconds, residual, value=value)

    ours, theirs = watch.in_turns(partial(watch.ours, shape.build, time_limit=PATIENCE), peer)
    least = 1 if shape.dual else 2 / 3 if shape.many_rows else 5
    value = theirs.value if shape.value is None else shape.value
    figures = [speedup(ours, theirs, least=least), _value_error(ours, value, shape.accuracy)]
    return Race(make.__name__.replace("_", " ").capitalize(), [ours, theirs], figures)


def time_limit(watch: Stopwatch, records: int, states: int) -> Race:
    """`time_limit` is to be kept to within half a second plus 20%, whatever the status."""

    def outcome(problem) -> str:
        try:
            problem.solve(method="cvxkl", time_limit=1)
        except Exception as error:
            return failure(error)
        return problem.status

    seconds, note = watch.time("cvxkl", outcome, records_by_states(records, states).build)
    title = f"time_limit=1 on {records:,} records by {states} states"
    return Race(title, [Entry("cvxkl", seconds, note=note)], [Figure("seconds", seconds, most=1.7)])


def growth(watch: Stopwatch, records: int, states: int) -> Race:
    """Ten times the records. A process of its own counts memory that Python cannot trace."""
    title = f"{records:,} and {10 * records:,} records by {states} states"
    with ProcessPoolExecutor(1, multiprocessing.get_context("forkserver")) as pool:
        try:
            small, large, peak = pool.submit(_both_sizes, watch, records, states).result()
        except BrokenExecutor:
            return Race(title, [Entry("cvxkl", note="the process died, perhaps for memory")])
    figures = [
        Figure("times the time of a tenth the size", speedup(small, large).value, most=13),
        Figure("GB at the peak, for the whole process", peak / 1e9, most=4),
    ]
    return Race(title, [small, large], figures)


def _both_sizes(watch: Stopwatch, records: int, states: int) -> tuple[Entry, Entry, float]:
    import resource  # Windows has none, and can still run the other races

    def contender(n: int) -> Callable[[], Entry]:
        build = records_by_states(n, states).build
        return partial(watch.ours, build, f"cvxkl, {n:,} records", time_limit=PATIENCE)

    small, large = watch.in_turns(contender(records), contender(10 * records))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return small, large, peak * (1 if sys.platform == "darwin" else 1024)
