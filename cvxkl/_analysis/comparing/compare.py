"""Several solvers on one problem, each judged by a check that is apart from all of them."""

import difflib
from typing import Any

import cvxpy as cp
import numpy as np

from cvxkl._analysis.arguments import require_problem
from cvxkl._analysis.comparing.answers import Answer, run_solver
from cvxkl._analysis.comparing.audit import audit
from cvxkl._analysis.comparing.judgement import Entry, judge
from cvxkl._analysis.outlining.outline import Outline
from cvxkl._canon.cache import recognise
from cvxkl._display.table import Table, Tabular
from cvxkl._errors import NotRecognizedError
from cvxkl._expressions.cone_solvers import (
    exponential_cone_solvers,
    is_known_solver,
    mixed_integer_solvers,
)
from cvxkl._expressions.evaluation import new_problem, sense_of
from cvxkl._integer.search import integer_route
from cvxkl._model.arrays import Array
from cvxkl._solve.options import installed_solvers, parse
from cvxkl._solvers.routing import ALGORITHMS

NO_INTEGER_SOLVER = "There is no installed mixed-integer solver that takes this problem."
_ERRORS = ("violation", "gap", "weights", "duals")
_COLUMNS = ("solver", "status", "objective", *_ERRORS, "iterations", "seconds", "verdict")


def compare(
    problem: cp.Problem, solvers: Any = None, *, time_limit: float | None = 30.0
) -> "Comparison":
    """Solve `problem` by several solvers and say who is right. The problem is left as it is.

    Parameters
    ----------
    problem : cvxpy.Problem
        It need not have been solved, nor be one that cvxkl recognises.
    solvers : list, optional
        Names of cvxkl's algorithms and of CVXPY's solvers, or CVXPY solver objects. By default,
        each algorithm that applies and each installed solver that has the exponential cone;
        with integer Variables, each installed mixed-integer solver that takes the problem.
    time_limit : float or None
        Seconds for each solver.

    Returns
    -------
    Comparison
        Whether the solvers agree, and which is best. It prints a row for each.

    Examples
    --------
    >>> import cvxpy as cp, cvxkl
    >>> die = cp.Variable(6)
    >>> loaded = [cp.sum(die) == 1, die @ [1, 2, 3, 4, 5, 6] == 4.5]
    >>> problem = cp.Problem(cp.Maximize(cp.sum(cp.entr(die))), loaded)
    >>> comparison = cvxkl.compare(problem, ["newton", "CLARABEL"])
    >>> comparison.agree, comparison.best, comparison.wrong
    (True, 'newton', {})
    """
    require_problem(problem, "compare")
    parse(time_limit=time_limit)
    chosen = None if solvers is None else _checked(solvers)
    algorithms, reason = applicable(problem)
    answers: list[Answer] = []
    others = [] if chosen else conic_solvers(problem)
    notes = [reason] if reason and not chosen else []
    if not (chosen or others) and problem.is_mixed_integer():
        notes.append(NO_INTEGER_SOLVER)
    for solver in chosen or [*algorithms, *others]:
        if solver in ("auto", *ALGORITHMS):
            answer = run_solver(problem, parse(solver, fallback=False, time_limit=time_limit))
        elif isinstance(solver, str) and solver not in installed_solvers():
            answer = Answer(solver, "not installed")
        else:
            answer = run_solver(problem, parse("conic", solver=solver, time_limit=time_limit))
        # "auto" may pick an algorithm that is also named, which is no second opinion.
        if not (answer.native and answer.solver in (other.solver for other in answers)):
            answers.append(answer)
    return Comparison(problem, answers, time_limit, notes)


def conic_solvers(problem: cp.Problem | None = None) -> list[str]:
    if problem is not None and problem.is_mixed_integer():
        return mixed_integer_solvers(problem, installed_solvers())
    return exponential_cone_solvers(installed_solvers())


def applicable(problem: cp.Problem) -> tuple[list[str], str]:
    """The algorithms that take the problem, and why if none does. Bad input raises."""
    try:
        model = recognise(new_problem(problem.objective, problem.constraints)).model
    except NotRecognizedError as reason:
        return [], f"{reason}."
    if problem.is_mixed_integer():
        names = ["auto"] if integer_route(model).algorithms else []
    else:
        names = [name for name, algorithm in ALGORITHMS.items() if not algorithm.objection(model)]
    return names, "" if names else "None of cvxkl's algorithms takes this problem."


def _checked(solvers: Any) -> list[Any]:
    listed = list(solvers) if np.iterable(solvers) and not isinstance(solvers, str) else [solvers]
    if not listed:
        raise ValueError("`solvers` is empty. Name some, or leave it out to run all that apply.")
    return list(dict.fromkeys(map(_one_solver, listed)))


def _one_solver(solver: Any) -> Any:
    if hasattr(solver, "solve_via_data"):
        return solver
    name = str(solver).lower().removeprefix("cvxkl_")
    if name in ("cvxkl", "auto", "conic"):
        return "CLARABEL" if name == "conic" else "auto"
    if name in ALGORITHMS or is_known_solver(name.upper()):
        return name if name in ALGORITHMS else name.upper()
    known = [*ALGORITHMS, *conic_solvers()]
    close = difflib.get_close_matches(name, [k.lower() for k in known], n=1)
    hint = f"Did you mean {close[0]!r}?" if close else f"Choose from {', '.join(known)}."
    raise ValueError(f"`solvers` holds {solver!r}, which is not a solver. {hint}")


class Comparison(Tabular):
    """A table with a row for each solver.

    Attributes
    ----------
    agree : bool
        True if at least two solvers gave an answer, all with the same status, and none is wrong.
    best : str or None
        The name of the most accurate solver that is not wrong, or None.
    wrong : dict
        For each solver whose answer the check refutes, the reason.
    """

    agree: bool
    best: str | None
    wrong: dict[str, str]

    def __init__(
        self, problem: Any, answers: list[Answer], time_limit: float | None, notes: list[str]
    ) -> None:
        outline, sense = Outline(problem), sense_of(problem)
        entries = [Entry(a, audit(outline, a, time_limit) if a.values else None) for a in answers]
        best = judge(entries, sense)
        claims = [str(entry.answer.claim) for entry in entries if entry.counts]
        self.best = best.answer.solver if best else None
        self.wrong = {
            entry.answer.solver: entry.fault for entry in entries if entry.fault and entry.counts
        }
        self._answered = len(claims)
        self.agree = len(claims) > 1 and len(set(claims)) == 1 and not self.wrong
        self._rows = [_row(entry, best, sense) for entry in entries]
        self._notes = notes + [f"{a.solver}: {a.remark}" for a in answers if a.remark]
        self._notes += [
            f"{e.answer.solver} is left out: {e.fault}."
            for e in entries
            if e.fault and not e.counts
        ]
        self._conclusion = self._conclude(claims, best)

    def _conclude(self, claims: list[str], best: Entry | None) -> str:
        if self.agree:
            return f"{len(claims)} solvers agree, each within its own stated accuracy."
        faults = [f"{name} is wrong: {fault}." for name, fault in self.wrong.items()]
        if len(claims) < 2:
            count = f"Only {self.best or 'one solver'} gave" if claims else "No solver gave"
            return " ".join([f"{count} an answer, so nothing was compared.", *faults])
        if best is None or not self.wrong:
            return " ".join(["The solvers disagree, and the check confirms none.", *faults])
        proven = best.answer.native or (best.audit and best.audit.gap is not None)
        verdict = "is right" if proven else "has the best answer"
        return " ".join([f"The solvers disagree: {self.best} {verdict}.", *faults])

    def _tables(self) -> list[Table]:
        formats = {"objective": ".9g", "seconds": ".4f"}
        formats |= dict.fromkeys(_ERRORS, ".0e")
        return [Table(self._conclusion, _COLUMNS, self._rows, self._notes, formats=formats)]


def _row(entry: Entry, best: Entry | None, sense: float) -> list[Any]:
    answer, found = entry.answer, entry.audit
    figures: list[float | None] = [None] * 5
    if found:
        gap = None if found.gap is None else abs(found.gap) / found.scale
        figures[:3] = sense * found.objective, found.violation, gap
        if best and best.audit:
            figures[3:] = _distance(found.x, best.audit.x), _distance(found.duals, best.audit.duals)
    verdict = "wrong" if entry.fault else "best" if entry is best else "ok"
    ending = [answer.iterations, answer.seconds, verdict if entry.counts else ""]
    return [answer.solver, answer.status, *figures, *ending]


def _distance(values: Array, reference: Array) -> float | None:
    """The largest difference, relative to the largest entry of the reference."""
    known = np.isfinite(values) & np.isfinite(reference)
    if not known.any():
        return None
    return float(np.abs(values - reference)[known].max() / (np.abs(reference[known]).max() or 1.0))
