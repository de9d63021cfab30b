"""Notes on CVXPY objects of our own making: where a prior or a relaxed constraint came from.

They are attributes of those objects, so they survive a pickle and a move to another Problem.
"""

from dataclasses import dataclass
from typing import Any

from cvxkl._model.arrays import Array


def note_axes(constant: Any, data: Any) -> None:
    """Keep the index and columns of pandas data. Its default numbering names nothing."""
    constant.cvxkl_axes = [
        None if type(axis).__name__ == "RangeIndex" else axis.to_numpy(object)
        for axis in getattr(data, "axes", ())
    ]


def axes_of(node: Any) -> list[Array | None]:
    return getattr(node, "cvxkl_axes", [])


@dataclass
class Lineage:
    # The constraint before each relaxation, the user's own first.
    originals: list[Any]
    # How far each row has given way in all, in row-major order.
    given: Array


def note_relaxation(new: Any, old: Any, given: Array) -> None:
    before = lineage_of(old)
    new.cvxkl_lineage = (
        Lineage([*before.originals, old], before.given + given) if before else Lineage([old], given)
    )
    if label := getattr(old, "label", None):
        new.label = label


def lineage_of(constraint: Any) -> Lineage | None:
    return getattr(constraint, "cvxkl_lineage", None)
