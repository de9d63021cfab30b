"""What to call a problem's constraints, their rows and its weights."""

from collections.abc import Mapping
from typing import Any

import cvxpy as cp
import numpy as np

from cvxkl._analysis.outline import Outline
from cvxkl._expressions.quoting import quote
from cvxkl._expressions.spelling import position, shorten, spelled, subscript
from cvxkl._expressions.statements import Statement
from cvxkl._model.arrays import Array


class Labels:
    """`given` holds the weights' names, or maps Variables and constraints to names."""

    def __init__(self, outline: Outline, given: Any) -> None:
        self._outline = outline
        self._titles: dict[int, str] = {}
        self._entries: dict[int, list[str]] = {}
        if isinstance(given, Mapping):
            sizes = {id(s.owner): s.size for s in outline.statements}
            sizes |= {id(variable): variable.size for variable in outline.layout.variables}
            for owner, names in given.items():
                if id(owner) not in sizes:
                    raise ValueError(
                        f"`labels` has the key `{quote(owner, 60)}`, which is not a Variable or a "
                        "constraint of this problem. Use the very objects that it was built from."
                    )
                self._learn(owner, names, sizes[id(owner)])
        elif given is not None:
            names = _names(given, len(outline.weight_columns), "the weights")
            for variable in outline.weights:
                self._entries[id(variable)], names = names[: variable.size], names[variable.size :]

    def _learn(self, owner: Any, names: Any, size: int) -> None:
        if (
            isinstance(names, tuple)
            and len(names) == 2
            and np.ndim(names[1])
            and isinstance(names[0], str)
        ):
            self._titles[id(owner)], names = names
        if isinstance(names, str) and not isinstance(owner, cp.Variable):
            self._titles[id(owner)] = names
        else:
            self._entries[id(owner)] = _names(names, size, f"`{shorten(spelled(owner), 60)}`")

    def given_title(self, statement: Statement) -> str | None:
        """The user's name for a statement, or the usual one if it has one."""
        if not statement.is_constraint:
            return None
        title = self._titles.get(id(statement.owner)) or getattr(statement.owner, "label", None)
        return title or ("turnover" if self._outline.is_turnover(statement.level) else None)

    def title(self, statement: Statement) -> str:
        if not statement.is_constraint:
            return f"{statement.owner.name()} ({statement.origin})"
        subject = statement.owner if statement.level is None else statement.level
        return self.given_title(statement) or f"#{statement.origin} {spelled(subject)}"

    def row(self, statement: Statement, row: int) -> str:
        if names := self._entries.get(id(statement.owner)):
            return names[row]
        if statement.lone is not None:
            variable, place = self._outline.layout.locate(int(statement.lone.columns[row]))
            if names := self._entries.get(id(variable)):
                return names[place]
        return position(row, statement.shape) if statement.size > 1 else ""

    def rows(self, statement: Statement, rows: Array, most: int) -> str:
        listed = [self.row(statement, int(row)) for row in rows[:most]]
        if len(statement.shape) > 1:
            listed = [f"({name})" if ", " in name else name for name in listed]
        return ", ".join(listed) + (f" and {len(rows) - most:,} more" if len(rows) > most else "")

    def weight(self, column: int) -> str:
        variable, place = self._outline.layout.locate(column)
        if names := self._entries.get(id(variable)):
            return names[place]
        return variable.name() + subscript(place, variable.shape)


def _names(given: Any, size: int, whose: str) -> list[str]:
    if isinstance(given, str | bytes | set | frozenset) or not np.iterable(given):
        raise TypeError(
            f"`labels` needs a list of names for {whose}, in order; got {type(given).__name__}."
        )
    nested = isinstance(given, list) and given and isinstance(given[0], list)
    if nested or isinstance(given, np.ndarray):
        given = np.array(given, object).ravel()
    names = [str(name) for name in given]
    if len(names) != size:
        raise ValueError(
            f"`labels` has {len(names):,} names for the {size:,} entries of {whose}. Give one for "
            "each, or a dict such as {w: tickers, exposures: factor_names, budget: 'turnover'}."
        )
    return names
