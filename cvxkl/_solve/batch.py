"""Solve many problems: recognise here, solve the arrays anywhere, write back here in order."""

import copy
import os
import time
import traceback
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence, Sized
from concurrent.futures import Executor, Future
from contextlib import contextmanager
from functools import partial
from typing import Any

import cvxpy as cp

from cvxkl._analysis.comparing import validation
from cvxkl._canon.write_back import borrowed, set_value, write_back_nothing
from cvxkl._clock import time_limited
from cvxkl._display.progress import Progress
from cvxkl._errors import NotRecognizedError, OutOfTimeError, warn
from cvxkl._solve.conic import require_known_options
from cvxkl._solve.fallback import after_declining
from cvxkl._solve.options import Options, parse
from cvxkl._solve.pipeline import conclude, job_for, plan, solve_with
from cvxkl._solvers.job import run_job

_MOST_NAMED = 3
# Results are taken in order, so a few problems wait for each worker while a slow one is awaited.
_IN_FLIGHT_PER_WORKER = 4


def solve_many(
    problems: Iterable[cp.Problem],
    executor: Executor | None = None,
    *,
    verbose: bool = False,
    **options: Any,
) -> list[Any]:
    """Solve each problem, write its results back, and return the optimal values in order.

    Only a few problems for each worker are in flight at a time, so the memory of a sweep does
    not grow with its length.

    Parameters
    ----------
    problems : iterable of cvxpy.Problem
        A generator may yield one problem many times, with new Parameter values in between.
    executor : concurrent.futures.Executor, optional
        A thread pool, a process pool or a Dask client's `get_executor()`. Its workers receive
        arrays, never CVXPY objects: recognition and conic fallbacks run in the caller. By
        default the problems are solved in turn.
    verbose : bool
        Show progress.
    **options
        Those of `solve`. They hold for each problem, `time_limit` included.

    Returns
    -------
    list
        The optimal values. A problem that raises is left as it was, and its place holds the
        exception; one warning at the end names those.

    Examples
    --------
    >>> import cvxpy as cp, cvxkl
    >>> from concurrent.futures import ThreadPoolExecutor
    >>> w, cap = cp.Variable(3), cp.Parameter()
    >>> objective = cp.Minimize(cvxkl.kl(w, [0.6, 0.3, 0.1]))
    >>> problem = cp.Problem(objective, [cp.sum(w) == 1, w <= cap])
    >>> def sweep():
    ...     for cap.value in (0.5, 0.4, 0.3):
    ...         yield problem
    >>> with ThreadPoolExecutor(2) as executor:
    ...     values = cvxkl.solve_many(sweep(), executor)
    >>> [f"{value:.4f}" for value in values]
    ['0.0204', '0.0915', 'inf']
    """
    settings = parse(**options)
    _require_arguments(problems, executor)
    total = len(problems) if isinstance(problems, Sized) else None
    progress, results = Progress("solve_many", total, verbose), []
    workers = None if settings.algorithm == "conic" else executor
    most = _IN_FLIGHT_PER_WORKER * _count_workers(workers) if workers else 0
    in_flight: deque[_Task] = deque()

    def finish_all_but(count: int) -> None:
        while len(in_flight) > count:
            result, status = in_flight[0].finish()
            in_flight.popleft()
            results.append(result)
            progress.advance(status)

    try:
        for index, problem in enumerate(problems):
            _require_problem(index, problem)
            moving = [] if isinstance(problems, Sequence) else problem.parameters()
            # What a callback reads cannot be put back later, so its problem cannot wait.
            if workers is None or any(map(_is_computed, moving)):
                in_flight.append(_Task(problem, settings, []))
                finish_all_but(0)
                continue
            shared = bool(moving) or any(task.problem is problem for task in in_flight)
            in_flight.append(_Task(problem, settings, moving))
            in_flight[-1].submit(workers, shared)
            finish_all_but(most)
        finish_all_but(0)
    finally:
        for task in in_flight:
            task.cancel()
    _warn_of_failures(results)
    return results


class _Task:
    """One problem, at the values that its `moving` Parameters have now."""

    def __init__(self, problem: cp.Problem, options: Options, moving: list[Any]) -> None:
        self.problem, self._options = problem, options
        self._values = [(parameter, copy.copy(parameter.value)) for parameter in moving]
        self._future: Future[Any] | None = None
        self._conclude: Callable[[], Any] = partial(solve_with, problem, options)

    @contextmanager
    def _as_yielded(self) -> Iterator[None]:
        with borrowed(*(parameter for parameter, _ in self._values)):
            for parameter, value in self._values:
                set_value(parameter, value)
            yield

    def submit(self, executor: Executor, shared: bool) -> None:
        """Start the native solve. `shared` says that other tasks may use the same model."""
        problem, options, moves = self.problem, self._options, bool(self._values)
        began = time.perf_counter()
        try:
            require_known_options(problem, options)
            with time_limited(options.stopping.time_limit):
                canon, route = plan(problem, options)
        except OutOfTimeError:
            spent = time.perf_counter() - began
            self._conclude = partial(write_back_nothing, problem, options.algorithm, spent)
            return
        except NotRecognizedError as error:
            reason, spent = error, time.perf_counter() - began
            self._conclude = lambda: after_declining(
                problem, options, time.perf_counter() - spent, reason
            )
            return
        except Exception:
            return  # The plain solve in `finish` meets this again, and raises.
        setup_time = time.perf_counter() - began
        route.presolved = None  # It costs more to send than to find again.
        job = job_for(problem, options, canon, route, setup_time)
        try:
            # Threads must not share one model's caches.
            future = executor.submit(run_job, copy.copy(job) if shared else job)
        except Exception as error:
            future = Future()
            future.set_exception(error)

        def write_back() -> Any:
            outcome = future.result()
            # Since then, the same problem may have been read at other values.
            current = plan(problem, options)[0] if moves else canon
            return conclude(problem, options, current, outcome, setup_time)

        self._future, self._conclude = future, write_back

    def finish(self) -> tuple[Any, str]:
        """The optimal value or the exception, and a word on which."""
        try:
            with self._as_yielded():
                value = self._conclude()
                if self._options.validate:
                    validation.validate(self.problem, self._options)
        except Exception as error:
            return _without_frames(error), type(error).__name__
        return value, str(self.problem.status)

    def cancel(self) -> None:
        if self._future is not None:
            self._future.cancel()


def _without_frames(error: Exception) -> Exception:
    """Keep the traceback as text, because its frames would keep each failed problem alive."""
    error.add_note("".join(["Raised at:\n", *traceback.format_tb(error.__traceback__)]).rstrip())
    link: BaseException | None = error
    while link is not None:
        link.__traceback__ = None
        link = link.__cause__ or link.__context__
    return error


def _is_computed(parameter: Any) -> bool:
    """Whether a Parameter works out its value when asked, as a CallbackParam does."""
    return type(parameter).value is not cp.Parameter.value


def _count_workers(executor: Any) -> int:
    """Executors have no public way to say. The standard pools and Dask's have private ones."""
    if threads := getattr(getattr(executor, "_client", None), "nthreads", None):
        return max(sum(threads().values()), os.cpu_count() or 1)
    return getattr(executor, "_max_workers", None) or os.cpu_count() or 1


def _require_arguments(problems: Any, executor: Any) -> None:
    if executor is not None and not isinstance(executor, Executor):
        raise TypeError(
            f"`executor` must be a concurrent.futures.Executor; got {type(executor).__name__}. "
            "For a Dask client, pass client.get_executor()."
        )
    if not isinstance(problems, Iterable):
        raise TypeError(f"`problems` must be a list of problems; got {type(problems).__name__}.")
    if isinstance(problems, Sequence):
        for index, problem in enumerate(problems):
            _require_problem(index, problem)


def _require_problem(index: int, problem: Any) -> None:
    if not isinstance(problem, cp.Problem):
        raise TypeError(
            f"Item {index} of `problems` is a {type(problem).__name__}, not a cvxpy.Problem."
        )


def _warn_of_failures(results: list[Any]) -> None:
    failed = [(i, error) for i, error in enumerate(results) if isinstance(error, Exception)]
    if failed:
        named = "".join(f"\n  {i}: {type(e).__name__}: {e}" for i, e in failed[:_MOST_NAMED])
        message = (
            f"{len(failed)} of {len(results)} problems failed, and were left as they were. "
            f"The returned list holds their exceptions.{named}"
        )
        warn(UserWarning(message))
