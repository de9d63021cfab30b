"""Why a problem is infeasible, in the user's own constraints, and what would mend it."""

import contextlib
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np

from cvxkl._analysis.arguments import require_problem
from cvxkl._analysis.diagnosing.conflict import Conflict
from cvxkl._analysis.diagnosing.relaxation import Relaxation, relax, relax_jointly
from cvxkl._analysis.diagnosing.remedies import negative_prior, remedy, subject
from cvxkl._analysis.diagnosing.trials import Trials
from cvxkl._analysis.labels import Labels
from cvxkl._analysis.outline import Outline
from cvxkl._analysis.twin import Twin
from cvxkl._canon.cache import recognise
from cvxkl._display.extras import require
from cvxkl._display.table import Table, Tabular
from cvxkl._errors import NotRecognizedError
from cvxkl._expressions.evaluation import new_problem
from cvxkl._expressions.spelling import shorten
from cvxkl._expressions.statements import SIGNS
from cvxkl._model.arrays import Array

# Each relaxation costs about 20 solves, so those of a long conflict wait to be asked for.
_SHOWN = 12


def diagnose(problem: cp.Problem, labels: Any = None) -> "Diagnosis":
    """Find constraints that cannot hold together, and the smallest relaxation of each.

    The problem need not have been solved, and is left as it is. `labels` is as in `report`.
    """
    require_problem(problem, "diagnose")
    # Non-DCP problems, Parameters without a value and bad data raise as they do in `solve`.
    with contextlib.suppress(NotRecognizedError):
        recognise(new_problem(problem.objective, problem.constraints))
    return Diagnosis(problem, labels)


class Diagnosis(Tabular):
    """A conflict and its remedies, at the values that the Parameters had when it was found.

    Attributes
    ----------
    feasible
        Whether some point in the objective's domain satisfies every constraint.
    conflict
        Constraints of the problem that cannot hold together, though they can without any one.
        Variable attributes and the objective's domain are taken as given.
    """

    def __init__(self, problem: Any, labels: Any) -> None:
        self._outline = outline = Outline(problem)
        self._labels = Labels(outline, labels)
        self._members: dict[int, Array] = {}
        self._relaxations: dict[int, Relaxation | None] = {}
        self._negative = negative_prior(outline, self._labels)
        self.feasible = False
        self.conflict: list[cp.Constraint] = self._negative[1] if self._negative else []
        if self._negative:
            return
        self._twin = twin = Twin(outline)
        self._trials = trials = Trials(twin)
        trial = trials.attempt(twin.sides)
        if not (trial.feasible or trial.infeasible):
            trial = trials.attempt(twin.sides, twin.objective)
        self.feasible = trial.feasible
        if trial.feasible:
            return
        if trial.support is None:
            raise cp.SolverError(
                "No solver could tell whether this problem is feasible. It may lie on the very "
                "edge, or need a solver that is not installed: try it with a limit loosened."
            )
        self._conflict = conflict = Conflict(trials, twin.sides, trial.support)
        conflict.narrow_to_rows()
        self._members = {i: conflict.rows(i) for i in conflict.members}
        owners = [twin.statements[i] for i in self._members]
        self.conflict = [s.owner for s in owners if s.is_constraint]
        self._printed = self._compose()

    def rows(self, constraint: cp.Constraint) -> Array:
        """The flat, row-major indices of a conflicting constraint's rows that take part."""
        return self._members[self._member(constraint)].copy()

    def needed(self, constraint: cp.Constraint) -> float | Array | None:
        """The value of this constraint's constant side with which the whole problem solves.

        It is None if no value is enough while the other constraints stay as they are.
        """
        member = self._member(constraint)
        found, shape = self._relaxation(member), self._twin.statements[member].shape
        if found is None or np.isinf(found.amount):
            return None
        return found.limit.reshape(shape).copy() if shape else float(found.limit[0])

    def relaxed(self, constraint: cp.Constraint | None = None) -> cp.Problem:
        """A new, feasible Problem on the same Variables, with that constraint relaxed.

        By default it relaxes the last one that is enough alone, or several if none is.
        """
        problem = self._outline.problem
        if self.feasible:
            return new_problem(problem.objective, problem.constraints)
        if constraint is None:
            chosen = [] if self._negative else self._enough_alone[-1:] or self._joint
        else:
            chosen = list(filter(None, [self._relaxation(self._member(constraint))]))
        if not chosen:
            raise ValueError(f"No such relaxation makes the problem feasible.\n{self}")
        return self._twin.restated(chosen[-1].sides)

    def _member(self, constraint: Any) -> int:
        for member in self._members:
            if self._twin.statements[member].owner is constraint:
                return member
        raise ValueError(
            self._negative[0]
            if self._negative
            else "That is not one of the constraints in this diagnosis's `conflict`."
        )

    def _relaxation(self, member: int) -> Relaxation | None:
        if member not in self._relaxations:
            rows = self._members[member]
            self._relaxations[member] = relax(self._trials, self._twin.sides, member, rows)
        return self._relaxations[member]

    @cached_property
    def _shown(self) -> list[int]:
        """Of a long conflict, the members other than bounds on one weight say the most."""
        statements, members = self._twin.statements, list(self._members)
        alike = [i for i in members if statements[i].is_bound and statements[i].size == 1]
        if len(members) > _SHOWN:
            members = sorted(set(members) - set(alike[3:]))
        return members[:_SHOWN]

    @cached_property
    def _enough_alone(self) -> list[Relaxation]:
        stated = [i for i in self._shown if self._twin.statements[i].is_constraint]
        return list(filter(None, map(self._relaxation, stated)))

    @cached_property
    def _joint(self) -> list[Relaxation]:
        return [] if self._enough_alone else relax_jointly(self._trials, self._conflict)

    def _line(self, member: int) -> list[Any]:
        s, rows = self._twin.statements[member], self._members[member]
        listed = self._labels.rows(s, rows, 6)
        if len(rows) == s.size > 6:
            listed = f"all {s.size:,}"
        return [s.origin if s.is_constraint else None, subject(s, self._labels), listed]

    def _compose(self) -> list[Table]:
        lines = [self._line(member) for member in self._shown]
        lines = [[place, shorten(name, 44), shorten(rows, 60)] for place, name, rows in lines]
        hidden = len(self._members) - len(lines)
        notes = [f"... and {hidden:,} more, all in `.conflict`."] if hidden else []
        if not self._conflict.minimal:
            notes.append("Some trials settled nothing, so a constraint here may be spare.")
        elif not self._conflict.rows_minimal:
            notes.append("There were too many rows to try each one, so some of them may be spare.")
        if self._outline.entropies:
            notes.append("Taken as given: a weight under an entropy cannot be negative.")
        title = "Infeasible. These cannot hold together, though they can without any one:"
        if len(self._members) < 2:
            title = "Infeasible. This cannot hold:" if lines else "The objective is nowhere finite."
        return [Table(title, ("#", "constraint", "rows"), lines, notes), *self._remedies()]

    def _remedies(self) -> list[Table]:
        def sentences(found: Any) -> list[list[str]]:
            return [[remedy(self._twin.statements[r.statement], r, self._labels)] for r in found]

        # A sign says what a Variable is; it is not a limit to tune.
        movable = [i for i in self._shown if self._twin.statements[i].origin not in SIGNS]
        tables, alone = [], list(filter(None, map(self._relaxation, movable)))
        stuck = [shorten(self._line(i)[1], 44) for i in movable if not self._relaxation(i)]
        notes = [f"Not enough alone, however loose: {'; '.join(stuck)}."] if stuck else []
        if alone:
            tables.append(
                Table("Any one of these mends the problem:", ("",), sentences(alone), notes)
            )
        if self._joint:
            title = "There are several conflicts. These changes together mend the problem:"
            tables.append(Table(title, ("",), sentences(self._joint)))
        return tables or [Table("No relaxation of these constraints mends the problem.")]

    def _tables(self) -> list[Table]:
        if self._negative:
            return [Table(f"Infeasible. {self._negative[0]}")]
        return (
            [Table("The problem is feasible: no constraints conflict.")]
            if self.feasible
            else self._printed
        )

    def to_pandas(self) -> Any:
        """A DataFrame of the conflicting rows. `needed` is filled in where it has been found."""
        lines = []
        for member, rows in self._members.items():
            s, found = self._twin.statements[member], self._relaxations.get(member)
            finite = found is not None and np.isfinite(found.amount)
            needed = found.limit if found and finite else np.full(s.size, np.nan)
            head = self._line(member)[:2]
            lines += [[*head, self._labels.row(s, i), s.sense, s.limit[i], needed[i]] for i in rows]
        columns = ["position", "constraint", "row", "sense", "limit", "needed"]
        return require("pandas").DataFrame(lines, columns=columns)
