"""What is remembered about a Problem between solves, kept outside the Problem itself."""

import math
import threading
import weakref
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.error import DCPError, DPPError

from cvxkl._canon.bad_data import is_finite, is_usable, raise_for_bad_data
from cvxkl._canon.canonicalisation import Canonicalisation
from cvxkl._canon.constants import parameter_value
from cvxkl._errors import NotRecognizedError, OutOfTimeError, unforeseen
from cvxkl._expressions.curvature import dcp_violations
from cvxkl._model.arrays import Array
from cvxkl._model.model import Model

# Above this many entries, a NaN in the rows is left to show itself in the first product.
_SCAN_ROWS = 1e6


@dataclass
class Solved:
    """The last native optimum, for warm starts and sensitivities."""

    canon: Canonicalisation
    model: Model
    # None if the Variables have the only copy.
    kept: Array | None
    y: Array
    parameters: list[tuple[Any, Array]]
    # Tells this solve's results from those of a later solve by anyone else.
    stats: Any

    @property
    def x(self) -> Array:
        if self.kept is None:
            with np.errstate(all="ignore"):
                self.kept = self.model.minimise_lagrangian(self.model.score(self.y), self.y)
        return self.kept


@dataclass
class Memory:
    canon: Canonicalisation | None = None
    solved: Solved | None = None


_memories: "weakref.WeakKeyDictionary[Any, Memory]" = weakref.WeakKeyDictionary()
_lock = threading.Lock()


def memory(problem: Any) -> Memory:
    with _lock:
        found = _memories.get(problem)
        if found is None:
            found = _memories[problem] = Memory()
        return found


def _require_dcp(problem: Any) -> None:
    """Raise CVXPY's own errors for what CVXPY itself would refuse."""
    try:
        convex = problem.is_dcp()
    except (ValueError, np.linalg.LinAlgError):
        # CVXPY's test of definiteness fails on an infinity, without saying where it is.
        raise_for_bad_data(problem, certain=False)
        raise
    if not convex:
        # A weight of NaN has no sign, which is not the fault to report.
        raise_for_bad_data(problem, certain=False)
        details = "\n".join(dcp_violations(problem))
        raise DCPError(f"Problem does not follow DCP rules. Specifically:\n{details}")


def require_dpp(problem: Any) -> None:
    if problem.is_dcp() and not problem.is_dpp():
        raise DPPError("The problem is not DPP, and `enforce_dpp` is set. cvxkl does not need DPP.")


def recognise(problem: Any, cheap_slacks: bool = True) -> Canonicalisation:
    """Canonicalise at the Parameters' present values, by a replay where that is enough.

    With `cheap_slacks`, running sums and repeated totals readily get coordinates of their own.
    That suits only the routes that include the interior-point method.
    """
    kept = memory(problem)
    canon, kept.canon = kept.canon, None
    with np.errstate(all="ignore"):
        if canon is not None and canon.cheap_slacks == cheap_slacks and canon.refresh(problem):
            usable = math.isfinite(canon.model.constant) and all(
                is_usable(slot.field, node.value) for slot, node in canon.slots
            )
        else:
            canon = _read(problem, cheap_slacks)
            usable = is_finite(canon.model, rows=math.prod(canon.model.rows.shape) <= _SCAN_ROWS)
        if not usable:
            raise_for_bad_data(problem, certain=True)
    kept.canon = canon
    return canon


def _read(problem: Any, cheap_slacks: bool) -> Canonicalisation:
    """The DCP rules are checked last, because reading a quadratic form settles its curvature."""
    try:
        canon = Canonicalisation(problem, cheap_slacks)
    except OutOfTimeError:
        raise
    except Exception as error:
        failure = error
    else:
        if not canon.is_dcp:
            _require_dcp(problem)
        return canon
    _require_dcp(problem)
    for parameter in problem.parameters():
        parameter_value(parameter)
    raise_for_bad_data(problem, certain=False)
    if isinstance(failure, RecursionError):
        raise NotRecognizedError("cvxkl does not recognise so deep an expression")
    if isinstance(failure, MemoryError):
        raise NotRecognizedError("cvxkl's form of this problem does not fit in memory")
    if isinstance(failure, NotRecognizedError | cp.error.ParameterError):
        raise failure
    raise unforeseen(failure) from failure


def confirm_finite(problem: Any, model: Model) -> None:
    """After a failed solve, look at the rows that were too large to scan beforehand."""
    with np.errstate(all="ignore"):
        if not is_finite(model, rows=True):
            raise_for_bad_data(problem, certain=True)
