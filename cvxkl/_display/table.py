"""How results print: as text, in a notebook, and as a pandas DataFrame."""

import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from html import escape
from itertools import repeat
from typing import Any

import numpy as np

from cvxkl._display.extras import require


@dataclass(frozen=True)
class Table:
    """Cells are numbers, text or None. With no rows, only the title and the notes print."""

    title: str
    columns: Sequence[str] = ()
    rows: Sequence[Sequence[Any]] = ()
    notes: Sequence[str] = ()
    # Printing stops after this many rows; a DataFrame has them all.
    most_rows: int = 40
    digits: int = 4
    # Format specifications for the columns that need other than `digits` digits.
    formats: Mapping[str, str] = field(default_factory=dict)

    def text(self) -> str:
        cells = self._cells()
        lines = [list(self.columns), *cells] if cells and any(self.columns) else cells
        widths = [max(map(len, column)) for column in zip(*lines)]
        pads = [str.rjust if numeric else str.ljust for numeric in self._numeric()]
        body = [
            "  ".join(["", *(pad(cell, width) for pad, cell, width in zip(pads, line, widths))])
            for line in lines
        ]
        return "\n".join([self.title, *map(str.rstrip, body), *self._footer()])

    def html(self) -> str:
        sides = ["right" if numeric else "left" for numeric in self._numeric()]

        def row(tag: str, cells: Sequence[str]) -> str:
            inner = (
                f'<{tag} style="text-align: {side}">{escape(cell)}</{tag}>'
                for side, cell in zip(sides, cells)
            )
            return f"<tr>{''.join(inner)}</tr>"

        head = f"<thead>{row('th', self.columns)}</thead>" if any(self.columns) else ""
        body = "".join(row("td", cells) for cells in self._cells())
        table = f"<table>{head}<tbody>{body}</tbody></table>" if body else ""
        notes = "".join(f"<p>{escape(note)}</p>" for note in self._footer())
        return f"<p><strong>{escape(self.title)}</strong></p>{table}{notes}"

    def _cells(self) -> list[list[str]]:
        return [
            list(map(self._cell, row, self.columns or repeat("")))
            for row in self.rows[: self.most_rows]
        ]

    def _cell(self, value: Any, column: str) -> str:
        if value is None:
            return ""
        if isinstance(value, bool | np.bool_):
            return "yes" if value else "no"
        if isinstance(value, numbers.Integral):
            return f"{int(value):,}"
        if isinstance(value, numbers.Real):
            # A count in the millions reads better in full than with an exponent.
            whole = 10**self.digits <= abs(float(value)) < 1e10
            style = self.formats.get(column, ",.0f" if whole else f".{self.digits}g")
            return format(float(value), style) if value else "0"
        return " ".join(str(value).split())

    def _numeric(self) -> list[bool]:
        shown = self.rows[: self.most_rows]
        return [any(isinstance(cell, numbers.Real) for cell in column) for column in zip(*shown)]

    def _footer(self) -> list[str]:
        hidden = len(self.rows) - self.most_rows
        return ([f"  ... and {hidden:,} more rows"] if hidden > 0 else []) + list(self.notes)


class Tabular:
    """A result that prints as tables. The first table is the one that converts to pandas."""

    def _tables(self) -> list[Table]:
        raise NotImplementedError

    def __repr__(self) -> str:
        return "\n\n".join(table.text() for table in self._tables())

    def _repr_html_(self) -> str:
        # The classes keep a notebook from reading the text between two dollar signs as TeX.
        inner = "".join(table.html() for table in self._tables())
        return f'<div class="tex2jax_ignore mathjax_ignore">{inner}</div>'

    def to_pandas(self) -> Any:
        """The main table as a DataFrame, with every row."""
        table = self._tables()[0]
        return require("pandas").DataFrame(list(table.rows), columns=list(table.columns))
