"""Solve many problems: recognise here, solve the arrays anywhere, write back here in order."""

import copy
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Executor, Future
from contextlib import contextmanager
from functools import partial
from typing import Any

import cvxpy as cp

from cvxkl._analysis.comparing import validation
from cvxkl._canon.write_back import borrowed, set_value
from cvxkl._display.progress import Progress
from cvxkl._errors import warn
from cvxkl._solve.options import Options, parse
from cvxkl._solve.pipeline import conclude, plan, solve_with, warm_start
from cvxkl._solvers.job import Job, run_job

_MOST_NAMED = 3


def solve_many(
    problems: Iterable[cp.Problem],
    executor: Executor | None = None,
    *,
    verbose: bool = False,
    **options: Any,
) -> list[Any]:
    """Solve each problem, write its results back, and return the optimal values in order.

    A problem that raises is left as it was, and its place in the list holds the exception; one
    warning at the end names those. The workers of `executor` receive arrays, never CVXPY objects.
    Recognition and conic fallbacks run in the caller. `options` are those of `solve`, and
    `verbose` shows progress.
    """
    settings = parse(**options)
    if executor is not None and not isinstance(executor, Executor):
        raise TypeError(
            f"`executor` must be a concurrent.futures.Executor; got {type(executor).__name__}. "
            "For a Dask client, pass client.get_executor()."
        )
    tasks = _tasks(problems, settings)
    progress, results, seen = Progress("solve_many", len(tasks), verbose), [], set()
    try:
        if executor is not None and settings.algorithm != "conic":
            for task in tasks:
                task.submit(executor, repeated=id(task.problem) in seen)
                seen.add(id(task.problem))
        for task in tasks:
            try:
                results.append(task.finish())
                progress.advance(str(task.problem.status))
            except Exception as error:
                results.append(error)
                progress.advance(type(error).__name__)
    finally:
        for task in tasks[len(results) :]:
            task.cancel()
    _warn_of_failures(results)
    return results


class _Task:
    """`values` are those that the Parameters had when a generator yielded the problem."""

    def __init__(self, problem: cp.Problem, options: Options, values: list[tuple[Any, Any]]):
        self.problem, self._options, self._values = problem, options, values
        self._future: Future[Any] | None = None
        self._conclude: Callable[[], Any] = partial(solve_with, problem, options)

    @contextmanager
    def _as_yielded(self) -> Iterator[None]:
        with borrowed(*(parameter for parameter, _ in self._values)):
            for parameter, value in self._values:
                set_value(parameter, value)
            yield

    def submit(self, executor: Executor, repeated: bool) -> None:
        problem, options, began = self.problem, self._options, time.perf_counter()
        try:
            with self._as_yielded():
                canon, route = plan(problem, options)
        except Exception:
            return  # The plain solve in `finish` meets this again, and falls back or raises.
        start = warm_start(problem, canon) if options.warm_start else None
        job = Job(canon.model, route.algorithms, options.stopping, start)
        setup_time = time.perf_counter() - began
        try:
            # Threads must not share one model's caches.
            future = executor.submit(run_job, copy.copy(job) if repeated else job)
        except Exception as error:
            future = Future()
            future.set_exception(error)

        def write_back() -> Any:
            outcome = future.result()
            # Since then, the same problem may have been read at other values.
            current = plan(problem, options)[0] if self._values else canon
            return conclude(problem, options, current, outcome, setup_time)

        self._future, self._conclude = future, write_back

    def finish(self) -> Any:
        with self._as_yielded():
            value = self._conclude()
            if self._options.validate:
                validation.validate(self.problem, self._options)
        return value

    def cancel(self) -> None:
        if self._future is not None:
            self._future.cancel()


def _tasks(problems: Iterable[cp.Problem], options: Options) -> list[_Task]:
    if not isinstance(problems, Iterable):
        raise TypeError(f"`problems` must be a list of problems; got {type(problems).__name__}.")
    tasks = []
    for index, problem in enumerate(problems):
        if not isinstance(problem, cp.Problem):
            raise TypeError(
                f"Item {index} of `problems` is a {type(problem).__name__}, not a cvxpy.Problem. "
                "Nothing has been solved."
            )
        moving = () if isinstance(problems, Sequence) else problem.parameters()
        tasks.append(_Task(problem, options, [(p, copy.copy(p.value)) for p in moving]))
    return tasks


def _warn_of_failures(results: list[Any]) -> None:
    failed = [(i, error) for i, error in enumerate(results) if isinstance(error, Exception)]
    if failed:
        named = "".join(f"\n  {i}: {type(e).__name__}: {e}" for i, e in failed[:_MOST_NAMED])
        message = (
            f"{len(failed)} of {len(results)} problems failed, and were left as they were. "
            f"The returned list holds their exceptions.{named}"
        )
        warn(UserWarning(message))
