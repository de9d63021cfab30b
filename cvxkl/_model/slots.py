"""Names for the arrays of a model, so that a derivative can say which one moves."""

from dataclasses import dataclass
from typing import Any, Literal

Field = Literal[
    "cost", "lower", "upper", "low", "high", "centre", "weight", "row_weights", "block", "entries"
]


@dataclass(eq=False)
class Slot:
    field: Field
    # For the `centre`, objective `weight` or `loads` of a term.
    part: int = 0
    term: int = 0
    # For a dense `block` of the rows, or a list of their `entries`.
    rows: Any = None
    columns: Any = None
