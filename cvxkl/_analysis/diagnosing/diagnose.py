"""Why a problem is infeasible, in the user's own constraints, and what would mend it."""

import time
from contextlib import suppress
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np

from cvxkl._analysis.arguments import require_problem
from cvxkl._analysis.diagnosing.conflict import Conflict
from cvxkl._analysis.diagnosing.relaxation import Relaxation, loosen, loosen_jointly
from cvxkl._analysis.diagnosing.remedies import held_logarithm, negative_prior, remedy, subject
from cvxkl._analysis.diagnosing.trials import Trials
from cvxkl._analysis.diagnosing.twin import Twin
from cvxkl._analysis.outlining.labels import Labels
from cvxkl._analysis.outlining.outline import Outline
from cvxkl._canon.cache import recognise
from cvxkl._display.extras import require
from cvxkl._display.table import Table, Tabular
from cvxkl._errors import NotRecognizedError, OutOfTimeError
from cvxkl._expressions.evaluation import new_problem
from cvxkl._expressions.spelling import shorten
from cvxkl._expressions.statements import SIGNS
from cvxkl._model.arrays import Array
from cvxkl._solve.options import parse

# Each relaxation costs a few solves, so those of a long conflict wait to be asked for.
_SHOWN = 12


def diagnose(
    problem: cp.Problem, labels: Any = None, time_limit: float | None = None
) -> "Diagnosis":
    """Find constraints that cannot hold together, and the smallest relaxation of each.

    Parameters
    ----------
    problem
        It need not have been solved, and is left as it is.
    labels
        Names for the weights and the constraints, as in `report`.
    time_limit
        Seconds after which to return what is known by then.

    Returns
    -------
    Diagnosis
        Prints the conflict and its remedies.

    Examples
    --------
    >>> import cvxpy as cp, cvxkl
    >>> w = cp.Variable(4, name="w")
    >>> caps = w <= 0.2
    >>> problem = cp.Problem(cp.Minimize(cvxkl.kl(w, 0.25)), [cp.sum(w) == 1, caps])
    >>> diagnosis = cvxkl.diagnose(problem, labels={caps: "caps"})
    >>> diagnosis.feasible, len(diagnosis.conflict)
    (False, 2)
    >>> diagnosis.needed(caps)
    array([0.25, 0.25, 0.25, 0.25])
    """
    began = time.perf_counter()
    require_problem(problem, "diagnose")
    parse(time_limit=time_limit)
    require_solvable(problem)
    return Diagnosis(problem, labels, np.inf if time_limit is None else began + time_limit)


def require_solvable(problem: cp.Problem) -> None:
    """Raise as `solve` does for a non-DCP problem, a Parameter without a value, and bad data."""
    with suppress(NotRecognizedError):
        recognise(new_problem(problem.objective, problem.constraints))


class Diagnosis(Tabular):
    """A conflict and its remedies, at the values that the Parameters had when it was found.

    Attributes
    ----------
    feasible : bool or None
        Whether some point in the objective's domain satisfies every constraint. None if the time
        ran out before that was known.
    conflict : list of cvxpy.Constraint
        Constraints of the problem that cannot hold together, though they can without any one.
        Variable attributes and the objective's domain are taken as given.
    """

    feasible: bool | None
    conflict: list[cp.Constraint]

    def __init__(self, problem: Any, labels: Any, deadline: float) -> None:
        self._outline = outline = Outline(problem)
        self._labels = Labels(outline, labels)
        # The rows that take part, by the number of their statement.
        self._members: dict[int, Array] = {}
        # By the number of the statement, and whether budget rows may move.
        self._relaxations: dict[tuple[int, bool], Relaxation | None] = {}
        self._alone: list[Relaxation] = []
        self._joint: list[Relaxation] = []
        self._conflict: Conflict | None = None
        self._finished = False
        if infinite := negative_prior(outline, self._labels):
            self.feasible, (self._infinite, self.conflict) = False, infinite
            return
        self.feasible, self._infinite, self.conflict = None, "", []
        self._twin = twin = Twin(outline, outline.entropies_in([problem.objective.expr]))
        self._trials = Trials(twin)
        with suppress(OutOfTimeError), self._trials.running("diagnose", deadline):
            self._find_conflict()
            self._find_remedies()
        if self.feasible and (infinite := held_logarithm(problem)):
            self.feasible, (self._infinite, self.conflict) = False, infinite

    def _find_conflict(self) -> None:
        trial = self._trials.settle(self._twin.sides)
        self.feasible = trial.feasible
        if trial.support is None:
            return
        self._conflict = conflict = Conflict(self._trials, self._twin.sides, trial.support)
        self._trials.purpose = "narrowing the conflict"
        try:
            conflict.pruned()
        finally:
            self._members = {i: conflict.rows(i) for i in conflict.members}
            owners = [self._twin.statements[i] for i in self._members]
            self.conflict = [s.owner for s in owners if s.is_constraint]

    def _find_remedies(self) -> None:
        """A portfolio that is not fully invested is the last resort."""
        if self._conflict is None or self._finished:
            return
        self._alone = []
        for member in self._tunable:
            if found := self._relaxation(member, budget=False):
                self._alone.append(found)
        stated = [i for i in self._members if self._twin.statements[i].is_constraint]
        if not any(self._no_budget[self._twin.rows(i)][self._members[i]].any() for i in stated):
            budgets = [i for i in self._shown if i in stated]
            self._alone += filter(None, (self._relaxation(i, budget=True) for i in budgets))
        if not any(found.statement in stated for found in self._alone):
            self._trials.purpose = "relaxing several constraints"
            joint = loosen_jointly(self._trials, self._conflict, self._no_budget)
            (self._alone if len(joint) == 1 else self._joint).extend(joint)
        self._finished = True

    def rows(self, constraint: cp.Constraint) -> Array:
        """The flat, row-major indices of a constraint's rows that take part.

        Those are the rows in the conflict; or for another constraint, those that a remedy moves.
        """
        number = self._number(constraint)
        moved = {found.statement: found.rows for found in self._joint}
        return (moved | self._members).get(number, np.arange(0)).copy()

    def needed(self, constraint: cp.Constraint) -> float | Array | None:
        """The value of this constraint's constant side with which the whole problem solves.

        It is None if no value is enough while the other constraints stay as they are.
        """
        number = self._number(constraint)
        found, shape = self._enough_alone(number), self._twin.statements[number].shape
        if found is None or np.isinf(found.amount):
            return None
        return found.limit.reshape(shape).copy() if shape else float(found.limit[0])

    def relaxed(self, constraint: cp.Constraint | None = None) -> cp.Problem:
        """A new, feasible Problem on the same Variables, with that constraint relaxed.

        By default it relaxes the last one that is enough alone, or several if none is. The budget
        then moves only if nothing else is enough.
        """
        problem, chosen = self._outline.problem, None
        if self.feasible:
            return new_problem(problem.objective, problem.constraints)
        if constraint is not None:
            chosen = self._enough_alone(self._number(constraint))
        elif self._conflict:
            with self._trials.running("diagnose"):
                self._find_remedies()
                stated = [
                    r for r in self._alone if self._twin.statements[r.statement].is_constraint
                ]
                if chosen := [None, *stated, *self._joint][-1]:
                    chosen.confirm()
        if chosen is None:
            raise ValueError(f"No such relaxation was found to be feasible.\n{self}")
        return self._twin.restated(chosen.sides)

    def _number(self, constraint: Any) -> int:
        if self._infinite or self.feasible is None:
            raise ValueError(str(self))
        if isinstance(constraint, cp.Constraint) and not self.feasible:
            for number, s in enumerate(self._twin.statements):
                # A pickle keeps the `id`, but not the object.
                if s.is_constraint and s.owner.id == constraint.id:
                    return number
        raise ValueError("That is not one of the constraints of an infeasible problem here.")

    def _enough_alone(self, number: int) -> Relaxation | None:
        # Without a constraint that is outside the conflict, the conflict is still there.
        if number not in self._members:
            return None
        with self._trials.running("diagnose"):
            found = self._relaxation(number, budget=False)
            spared = not self._no_budget[self._twin.rows(number)].all()
            found = found or (self._relaxation(number, budget=True) if spared else None)
            if found and self._twin.statements[number].is_constraint:
                found.confirm()
        return found

    def _relaxation(self, member: int, budget: bool) -> Relaxation | None:
        if (member, budget) not in self._relaxations:
            self._trials.purpose = f"relaxing {self._line(member)[1]}"
            self._relaxations[member, budget] = loosen(
                self._trials,
                self._twin.sides,
                member,
                self._members[member],
                self._no_budget | budget,
            )
        return self._relaxations[member, budget]

    @cached_property
    def _no_budget(self) -> Array:
        """A mask of the rows that are not budgets."""
        mask = np.ones(len(self._twin.owners), bool)
        for number, statement in enumerate(self._twin.statements):
            if statement in self._outline.budgets.rows:
                mask[self._twin.rows(number)] = ~self._outline.budgets.rows[statement]
        return mask

    @cached_property
    def _shown(self) -> list[int]:
        """Of a long conflict, the members other than bounds on one weight say the most."""
        statements, members = self._twin.statements, list(self._members)
        alike = [i for i in members if statements[i].is_bound and statements[i].size == 1]
        if len(members) > _SHOWN:
            members = sorted(set(members) - set(alike[3:]))
        return members[:_SHOWN]

    @property
    def _tunable(self) -> list[int]:
        # A sign says what a Variable is; it is not a limit to tune.
        return [i for i in self._shown if self._twin.statements[i].origin not in SIGNS]

    def _line(self, member: int) -> list[Any]:
        s, rows = self._twin.statements[member], self._members[member]
        listed = f"all {s.size:,}" if len(rows) == s.size > 6 else self._labels.rows(s, rows, 6)
        name = shorten(subject(s, self._labels), 44)
        return [s.origin if s.is_constraint else None, name, shorten(listed, 60)]

    def _tables(self) -> list[Table]:
        if self._infinite:
            return [Table(f"Infeasible. {self._infinite}")]
        if self.feasible:
            return [Table("The problem is feasible: no constraints conflict.")]
        if self._conflict is None:
            return [Table("The time ran out before it was known whether the problem is feasible.")]
        return [self._conflict_table(self._conflict), *self._remedy_tables()]

    def _conflict_table(self, conflict: Conflict) -> Table:
        lines = list(map(self._line, self._shown))
        hidden = len(self._members) - len(lines)
        notes = [f"... and {hidden:,} more, all in `.conflict`."] if hidden else []
        title = "Infeasible. These cannot hold together, though they can without any one:"
        if not conflict.minimal:
            title = "Infeasible. These cannot hold together:"
            notes.append("Not every trial was settled, so a constraint here may be spare.")
        elif not conflict.rows_minimal:
            notes.append("There were too many rows to try each one, so some of them may be spare.")
        if self._outline.entropies:
            notes.append("Taken as given: a weight under an entropy cannot be negative.")
        if len(self._members) < 2:
            title = "Infeasible. This cannot hold:" if lines else "The objective is nowhere finite."
        return Table(title, ("#", "constraint", "rows"), lines, notes)

    def _remedy_tables(self) -> list[Table]:
        def sentences(found: list[Relaxation]) -> list[list[str]]:
            return [[remedy(self._twin.statements[r.statement], r, self._labels)] for r in found]

        tables = []
        if self._alone:
            mended = {found.statement for found in self._alone}
            tried = [
                i for i in self._tunable if (i, False) in self._relaxations and i not in mended
            ]
            free = {i: self._no_budget[self._twin.rows(i)] for i in tried}
            stuck = [
                self._line(i)[1] + ("" if rows.all() else ", with its budget kept")
                for i, rows in free.items()
                if rows.any()
            ]
            notes = [f"Not enough alone, however loose: {'; '.join(stuck)}."] if stuck else []
            title = "Any one of these mends the problem:"
            tables.append(Table(title, ("",), sentences(self._alone), notes))
        if self._joint:
            title = "There are several conflicts. These changes together mend the problem:"
            tables.append(Table(title, ("",), sentences(self._joint)))
        if not self._finished:
            note = "The time ran out. `.needed()` and `.relaxed()` go on from here, with no limit."
            tables.append(Table(note))
        return tables or [Table("No relaxation that mends the problem was found.")]

    def to_pandas(self) -> Any:
        """A DataFrame of the conflicting rows. `needed` is filled in for those printed."""
        pandas, lines = require("pandas"), []
        for member, rows in self._members.items():
            s = self._twin.statements[member]
            asked = self._finished and member in self._tunable
            found = self._enough_alone(member) if asked else self._relaxations.get((member, False))
            needed = found.limit if found and np.isfinite(found.amount) else np.full(s.size, np.nan)
            head = [s.origin if s.is_constraint else None, subject(s, self._labels)]
            lines += [[*head, self._labels.row(s, i), s.sense, s.limit[i], needed[i]] for i in rows]
        columns = ["position", "constraint", "row", "sense", "limit", "needed"]
        return pandas.DataFrame(lines, columns=columns)
