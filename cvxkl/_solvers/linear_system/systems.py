"""Which form the system `J D J' + R` takes for a model's rows, and what that costs."""

import numpy as np

from cvxkl._model.fused import FusedPart
from cvxkl._model.model import Model
from cvxkl._model.rows import Rows
from cvxkl._solvers.linear_system.bordered import BorderedSystem, PrimalSystem, ProjectedSystem
from cvxkl._solvers.linear_system.conjugate_gradients import Preconditioner
from cvxkl._solvers.linear_system.costs import direct_seconds
from cvxkl._solvers.linear_system.dense import DenseSystem
from cvxkl._solvers.linear_system.iterative import IterativeSystem
from cvxkl._solvers.linear_system.linearisation import Linearisation, System
from cvxkl._solvers.linear_system.reduced import Reduced, reduced_of
from cvxkl._solvers.linear_system.structure import structure_of

MOST_BYTES = 2e9
# The share of the residual that an iterative solution leaves when no less will do.
_EXACT = 1e-12


def iterative(rows: Rows, exact: bool = False) -> Reduced | None:
    """The rows as conjugate gradients need them, if that is the way to solve their system.

    For an `exact` solution it is so only where a factorisation would not fit in memory.
    """
    reduced = reduced_of(rows)
    return None if reduced and exact and reduced.direct_bytes <= MOST_BYTES else reduced


def build(
    lin: Linearisation, accuracy: float = _EXACT, earlier: Preconditioner | None = None
) -> System:
    """A solution may leave this share of the residual."""
    reduced = iterative(lin.rows, exact=accuracy <= _EXACT)
    if reduced and not any(reduced.core_rows.diagonal(np.abs(one)).any() for one in lin.rank_one):
        return IterativeSystem(reduced, lin, accuracy, earlier)
    structure = structure_of(lin.rows)
    if structure.primal:
        return PrimalSystem(structure, lin, structure.primal)
    if structure.projection:
        return ProjectedSystem(structure, lin, structure.projection)
    return (BorderedSystem if len(structure.core) else DenseSystem.of)(structure, lin)


def is_dense(model: Model) -> bool:
    return not (
        isinstance(model.entropic, FusedPart)
        or iterative(model.rows)
        or len(structure_of(model.rows).core)
    )


def step_seconds(model: Model) -> float:
    """About how long it takes to form and factor the system once."""
    if isinstance(model.entropic, FusedPart):
        return direct_seconds(0, model.m, model.m, model.n)
    return (iterative(model.rows) or structure_of(model.rows).partition).seconds


def too_large(model: Model) -> str | None:
    """Why the system would not fit in memory, if it would not."""
    if 24 * model.m**2 <= MOST_BYTES or iterative(model.rows):
        return None
    if (needed := structure_of(model.rows).partition.bytes) <= MOST_BYTES:
        return None
    return (
        f"its {model.m:,} rows need a Newton system of {needed / 1e9:.1f} GB of memory, "
        f"beyond the limit of {MOST_BYTES / 1e9:g} GB"
    )
