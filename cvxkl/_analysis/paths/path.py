"""Trace the solution as one Parameter moves along a line."""

import numbers
from typing import Any

import cvxpy as cp
import numpy as np

from cvxkl._analysis.arguments import require_parameter, require_problem
from cvxkl._analysis.paths.continuation import Continuation
from cvxkl._analysis.paths.path_result import Ending, Path, Point, Recorder
from cvxkl._canon.cache import confirm_finite, recognise
from cvxkl._canon.write_back import borrowed, set_value
from cvxkl._display.progress import Progress
from cvxkl._errors import NotRecognizedError, warn
from cvxkl._expressions.evaluation import dense, new_problem
from cvxkl._expressions.tape import StructureChangedError
from cvxkl._model.arrays import Array
from cvxkl._solve.options import parse
from cvxkl._solvers.driver import Outcome, StoppingCriteria, run
from cvxkl._solvers.protocol import Algorithm, Start
from cvxkl._solvers.routing import route
from cvxkl._solvers.second_order import NEWTON

# The edge of feasibility is located to this share of the line.
_EDGE_WIDTH = 1e-7
# An edge is given only if a proof of infeasibility lies within this share of the line.
_STALLED_WIDTH = 1e-4


def path(
    problem: cp.Problem,
    parameter: cp.Parameter,
    start: Any,
    stop: Any,
    num: int = 50,
    *,
    tol: float = 1e-9,
    verbose: bool = False,
) -> Path:
    """The solutions at `num` equally spaced values of a Parameter, from `start` to `stop`.

    Each point is predicted by the sensitivity ODE, corrected by Newton's method, and optimal to
    `tol`. If the line leaves the feasible set, the result keeps the points so far and locates the
    edge, with a warning. The Parameter and the problem are left as they were.

    Parameters
    ----------
    problem : cvxpy.Problem
        One that cvxkl's own algorithms take. It need not have been solved.
    parameter : cvxpy.Parameter
        What moves.
    start, stop : array_like
        Its first and last values. A scalar fills its shape.
    num : int
        The number of points.
    tol : float
        As in `solve`.
    verbose : bool
        Show progress.

    Returns
    -------
    Path
        Index it by a Variable, a constraint or the Parameter for their values at each point.

    Examples
    --------
    >>> import cvxpy as cp, cvxkl
    >>> w, cap = cp.Variable(3), cp.Parameter(value=0.5)
    >>> problem = cp.Problem(cp.Minimize(cvxkl.kl(w, [0.6, 0.3, 0.1])), [cp.sum(w) == 1, w <= cap])
    >>> print(cvxkl.path(problem, cap, 0.5, 0.4, num=2)[w].round(4))
    [[0.5   0.375 0.125]
     [0.4   0.4   0.2  ]]
    """
    require_problem(problem, "path")
    require_parameter(problem, parameter, "parameter")
    limits = parse(tol=tol, verbose=verbose).stopping
    if isinstance(num, bool) or not isinstance(num, numbers.Integral) or num < 1:
        raise ValueError(f"`num` must be a whole number of points, at least 1; got {num!r}.")
    with borrowed(parameter), np.errstate(all="ignore"):
        ends = _end(parameter, start, "start"), _end(parameter, stop, "stop")
        return _trace(_Line(problem, parameter, *ends, limits), int(num), verbose)


def _end(parameter: cp.Parameter, given: Any, name: str) -> Array:
    try:
        value = np.array(dense(given), dtype=float)
        value = value if value.ndim else np.full(parameter.shape, value)
        if not np.isfinite(value).all():
            raise ValueError("It must be finite.")
        parameter.value = value
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"`{name}` is not a value for the Parameter {parameter.name()} of shape "
            f"{parameter.shape}: {error}"
        ) from None
    return value


class _Line:
    """The problem at any share of the way from `start` to `stop`."""

    def __init__(
        self,
        problem: cp.Problem,
        parameter: cp.Parameter,
        start: Array,
        stop: Array,
        limits: StoppingCriteria,
    ) -> None:
        # What is remembered about the twin leaves the user's warm start and derivatives alone.
        self.problem = new_problem(problem.objective, problem.constraints)
        self.parameter, self.start, self.stop, self._limits = parameter, start, stop, limits
        parameter.value = start
        self._read()

    def _read(self) -> None:
        try:
            self.canon = recognise(self.problem)
            if len(self.canon.integers):
                raise NotRecognizedError("With integer Variables, the solution jumps")
            model = self.canon.model
            chosen = route(model, "auto" if NEWTON.objection(model) else "newton")
            if not chosen.algorithms:
                raise NotRecognizedError(f"cvxkl does not take this problem: {chosen.reason}")
        except NotRecognizedError as reason:
            raise NotRecognizedError(
                f"{reason}. A path needs cvxkl's own algorithms; for this problem, call "
                "problem.solve() in a loop over the Parameter's values."
            ) from None
        self._algorithms = chosen.algorithms

    def value(self, share: float) -> Array:
        return self.stop if share == 1 else self.start + share * (self.stop - self.start)

    def solve(self, share: float, start: Start | None, *first: Algorithm) -> Outcome:
        # Both ends have been validated, and what lies between them is as valid.
        set_value(self.parameter, self.value(share))
        try:
            self.canon.tape.replay()
        except StructureChangedError:
            self._read()
            start = None
        model = self.canon.model
        fits = start is not None and (len(start.y), len(start.x)) == model.rows.shape
        algorithms = [*first, *self._algorithms] if fits else self._algorithms
        outcome = run(model, algorithms, self._limits, start if fits else None)
        if not outcome.settled:
            confirm_finite(self.problem, model)
        return outcome


def _trace(line: _Line, num: int, verbose: bool) -> Path:
    shares, parameter = np.linspace(0.0, 1.0, num), line.parameter
    continuation = Continuation({parameter.id: (line.stop - line.start) / max(num - 1, 1)})
    recorder, progress = Recorder(line.problem, parameter), Progress("path", num, verbose)
    points: list[Point] = []
    start, ending = None, None
    for index, share in enumerate(shares):
        canon = line.canon
        outcome = line.solve(share, start, *continuation.correctors)
        if outcome.status != "optimal":
            if start is None:
                raise _no_first_point(parameter, outcome)
            progress.say(f"point {index} is {outcome.status}; looking for the edge")
            ending = _ending(line, shares[index - 1], share, outcome, start)
            warn(UserWarning(f"The path has {index} of its {num} points. {ending.note}"))
            break
        if line.canon is not canon:
            continuation.forget()
        points.append(recorder.record(line.canon, share, outcome))
        progress.advance(f"objective {points[-1].value:.6g}, {outcome.iterations} Newton steps")
        if index + 1 < num:
            start = continuation.predict(line.canon, outcome)
    return Path(recorder, points, ending)


def _no_first_point(parameter: cp.Parameter, outcome: Outcome) -> Exception:
    if outcome.status == "infeasible":
        return ValueError(
            f"The problem is infeasible at `start`. Start {parameter.name()} from a feasible "
            "value, and the path will find the edge; cvxkl.diagnose(problem) names the conflict."
        )
    if outcome.status == "unbounded":
        return ValueError(
            f"The problem is unbounded at `start`. Start {parameter.name()} elsewhere."
        )
    return cp.SolverError(
        f"The solve at `start` ended with status {outcome.status}. Loosen `tol`, or start "
        f"{parameter.name()} elsewhere."
    )


def _ending(line: _Line, good: float, bad: float, outcome: Outcome, start: Start) -> Ending:
    """Find the last feasible value of the Parameter by bisection."""
    if outcome.status == "unbounded":
        return Ending(f"The problem is unbounded at {_describe(line, bad)}.")
    # A solve may fail right on the edge, so only a proof from just beyond makes it one.
    beyond = min(2 * bad - good, 1.0)
    if outcome.status != "infeasible" and line.solve(beyond, None).status != "infeasible":
        return Ending(
            f"The solve at {_describe(line, bad)} ended with status {outcome.status}, and nothing "
            "proves it infeasible. Loosen `tol`, or stop short of that value."
        )
    proved = bad if outcome.status == "infeasible" else beyond
    while bad - good > _EDGE_WIDTH:
        middle = 0.5 * (good + bad)
        outcome = line.solve(middle, start)
        if outcome.status == "optimal":
            good, start = middle, Start(outcome.x, outcome.y)
        else:
            bad, proved = middle, middle if outcome.status == "infeasible" else proved
    # Solves that stalled may lie on either side of the edge, so the proof has to come closer.
    while proved - bad > 0.5 * _STALLED_WIDTH:
        middle = 0.5 * (bad + proved)
        infeasible = line.solve(middle, start).status == "infeasible"
        bad, proved = (bad, middle) if infeasible else (middle, proved)
    if proved - good > _STALLED_WIDTH:
        return Ending(
            f"Solves stall beyond {_describe(line, good)}, and the problem is proved infeasible at "
            f"{_describe(line, proved)}. The edge lies between. Loosen `tol` to come closer."
        )
    edge = line.value(good)
    note = (
        f"The edge of feasibility is at {_describe(line, good)}: the problem is proved infeasible "
        f"{proved - good:.0e} of the line further on."
    )
    return Ending(note, edge if edge.ndim else float(edge), good)


def _describe(line: _Line, share: float) -> str:
    value, name = line.value(share), line.parameter.name()
    if value.size == 1:
        return f"{name} = {value.item():.7g}"
    return f"{share:.7g} of the way from `start` to `stop`"
