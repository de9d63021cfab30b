"""What to call a problem's constraints, their rows, its terms and its weights."""

from collections.abc import Mapping
from typing import Any

import cvxpy as cp
import numpy as np

from cvxkl._analysis.outlining.names import Names, names_of_priors
from cvxkl._analysis.outlining.outline import Outline
from cvxkl._analysis.outlining.provenance import lineage_of
from cvxkl._analysis.outlining.trading import turnover_limits
from cvxkl._expressions.evaluation import walk
from cvxkl._expressions.nodes import summands
from cvxkl._expressions.quoting import quote
from cvxkl._expressions.spelling import position, shorten, spelled, subscript
from cvxkl._expressions.statements import Statement
from cvxkl._model.arrays import Array


class Labels:
    """`given` holds the weights' names, or maps Variables, constraints and terms to names."""

    def __init__(self, outline: Outline, given: Any) -> None:
        self._outline = outline
        # Both by the `id` that CVXPY gives to a Variable or a constraint, which a pickle keeps.
        self._titles: dict[int, str] = {}
        self._names: dict[int, Names] = {}
        self._terms: list[tuple[Any, str]] = []
        self._turnover: list[Statement] | None = None
        if isinstance(given, Mapping):
            self._read_mapping(given)
        elif given is not None:
            self._read_list(given)
        self._share_names()
        for variable, names in names_of_priors(outline):
            given_names = self._names.get(variable.id)
            self._names[variable.id] = given_names.merged(names, variable) if given_names else names
        self._share_names()

    def _read_mapping(self, given: Mapping[Any, Any]) -> None:
        outline = self._outline
        owners = {variable.id: (variable, variable.shape) for variable in outline.layout.variables}
        for s in (s for s in outline.statements if s.is_constraint):
            lineage = lineage_of(s.owner)
            for constraint in (s.owner, *(lineage.originals if lineage else ())):
                owners[constraint.id] = s.owner, s.shape
        in_objective = {id(node) for node in walk([outline.problem.objective.expr])}
        for key, value in given.items():
            if isinstance(key, cp.Variable | cp.Constraint) and key.id in owners:
                self._read_entry(*owners[key.id], value)
            elif terms := [term for term in summands(key) if id(term) in in_objective]:
                self._terms += [(term, str(value)) for term in terms]
            else:
                raise ValueError(
                    f"`labels` has the key `{quote(key, 60)}`, which is not a Variable or a "
                    "constraint of this problem, nor a term of its objective. Use the very objects "
                    "that it was built from."
                )

    def _read_entry(self, owner: Any, shape: tuple[int, ...], value: Any) -> None:
        pair = isinstance(value, tuple) and len(value) == 2
        if pair and isinstance(value[0], str) and np.ndim(value[1]):
            self._titles[owner.id], value = value
        if isinstance(value, str) and not isinstance(owner, cp.Variable):
            self._titles[owner.id] = value
        else:
            whose = f"`{shorten(spelled(owner), 60)}`"
            self._names[owner.id] = Names.read(Names.listed(value, whose), shape, whose)

    def _read_list(self, given: Any) -> None:
        """One name for each weight; or, if the Variables are alike, one list for them all."""
        names, weights = Names.listed(given, "the weights"), self._outline.weights
        size = len(self._outline.weight_columns)
        if len(names) == size:
            parts = np.split(names, np.cumsum([variable.size for variable in weights]))
        else:
            parts = [names] * len(weights)
        alike = len(names) == size or len({variable.shape for variable in weights}) == 1
        for variable, part in zip(weights, parts):
            shape = variable.shape if alike else (size,)
            self._names[variable.id] = Names.read(part, shape, "the weights")

    def _share_names(self) -> None:
        """The names of `net` are those of `long` and `short` too, if `net == long - short`."""
        for alias, meaning in self._outline.aliases:
            tied = [alias, *(v for v in meaning.variables() if v.shape == alias.shape)]
            known = [self._names[variable.id] for variable in tied if variable.id in self._names]
            for variable in tied if known else ():
                self._names.setdefault(variable.id, known[0])

    def given_title(self, statement: Statement) -> str | None:
        """The user's name for a statement, or the usual one if it has one."""
        if not statement.is_constraint:
            return None
        if title := self._titles.get(statement.owner.id) or getattr(statement.owner, "label", None):
            return title
        if self._turnover is None:
            self._turnover = turnover_limits(self._outline)
        return "turnover" if [statement] == self._turnover else None

    def title(self, statement: Statement) -> str:
        if not statement.is_constraint:
            return f"{statement.owner.name()} ({statement.origin})"
        subject = statement.owner if statement.level is None else statement.level
        return self.given_title(statement) or f"#{statement.origin} {spelled(subject)}"

    def term(self, node: Any) -> str | None:
        """The user's name for a part of the objective."""
        titles = (title for term, title in self._terms if term is node)
        return next(titles, None) or getattr(node, "label", None)

    def row(self, statement: Statement, row: int) -> str:
        if names := self._names.get(getattr(statement.owner, "id", -1)):
            return names.text(row)
        columns = self._outline.subjects.about(statement)
        if columns is not None and columns[row] >= 0:
            variable, place = self._outline.layout.locate(int(columns[row]))
            if names := self._names.get(variable.id):
                return names.text(place)
        return position(row, statement.shape) if statement.size > 1 else ""

    def rows(self, statement: Statement, rows: Array, most: int) -> str:
        listed = [self.row(statement, int(row)) for row in rows[:most]]
        if len(statement.shape) > 1:
            listed = [f"({name})" if ", " in name else name for name in listed]
        return ", ".join(listed) + (f" and {len(rows) - most:,} more" if len(rows) > most else "")

    def weight(self, column: int, qualified: bool = True) -> str:
        """`qualified` adds the Variable's name, if another Variable has the same names."""
        variable, place = self._outline.layout.locate(column)
        if names := self._names.get(variable.id):
            shared = qualified and len(self._outline.books) > 1 and len(self._outline.weights) > 1
            return f"{variable.name()}, " * shared + names.text(place)
        return variable.name() + subscript(place, variable.shape)

    def index(self) -> list[Any]:
        """A key for each weight. It starts with the Variable's name if it would else recur."""
        weights = self._outline.weights
        keys = [(self._names.get(v.id) or Names.blank(v.shape or (1,))).keys() for v in weights]
        joined = [key for own in keys for key in own]
        if len(weights) > 1 and len(set(joined)) < len(joined):
            return [(v.name(), *key) for v, own in zip(weights, keys) for key in own]
        return [key[0] if len(key) == 1 else key for key in joined]
