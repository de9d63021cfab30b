"""What is remembered about a Problem between solves, kept outside the Problem itself."""

import threading
import weakref
from dataclasses import dataclass
from typing import Any

import numpy as np
from cvxpy.error import DCPError
from cvxpy.utilities.debug_tools import build_non_disciplined_error_msg

from cvxkl._errors import NotRecognizedError
from cvxkl._frontend.bad_data import is_finite, raise_for_bad_data
from cvxkl._frontend.constants import parameter_value
from cvxkl._frontend.reading import Reading
from cvxkl._model.arrays import Array
from cvxkl._model.model import Model

# Above this many entries, a NaN in the rows is left to show itself in the first product.
_SCAN_ROWS = 1e6


@dataclass
class Solved:
    """The last native optimum, for warm starts and sensitivities."""

    reading: Reading
    model: Model
    x: Array
    y: Array
    parameters: list[tuple[Any, Array]]
    # Tells this solve's results from those of a later solve by anyone else.
    stats: Any


@dataclass
class Memory:
    reading: Reading | None = None
    solved: Solved | None = None


_memories: "weakref.WeakKeyDictionary[Any, Memory]" = weakref.WeakKeyDictionary()
_lock = threading.Lock()


def memory(problem: Any) -> Memory:
    with _lock:
        found = _memories.get(problem)
        if found is None:
            found = _memories[problem] = Memory()
        return found


def validate(problem: Any) -> None:
    """Raise CVXPY's own errors for what CVXPY itself would refuse."""
    if not problem.is_dcp():
        details = build_non_disciplined_error_msg(problem, "DCP")
        raise DCPError(f"Problem does not follow DCP rules. Specifically:\n{details}")
    for parameter in problem.parameters():
        if parameter.value is None:
            parameter_value(parameter)


def recognise(problem: Any) -> Reading:
    """The problem's reading at its Parameters' present values, reused where it still holds."""
    kept = memory(problem)
    with np.errstate(all="ignore"):
        reading = kept.reading
        if reading is None or not reading.refresh(problem):
            kept.reading = None
            validate(problem)
            try:
                reading = Reading(problem)
            except NotRecognizedError:
                raise_for_bad_data(problem, certain=False)
                raise
            except RecursionError:
                raise NotRecognizedError("cvxkl does not recognise so deep an expression") from None
        model = reading.model
        if not is_finite(model, rows=model.m * model.n <= _SCAN_ROWS and not model.rows.memo):
            raise_for_bad_data(problem, certain=True)
    kept.reading = reading
    return reading


def confirm_finite(problem: Any, model: Model) -> None:
    """After a failed solve, look at the rows that were too large to scan beforehand."""
    with np.errstate(all="ignore"):
        if not is_finite(model, rows=True):
            raise_for_bad_data(problem, certain=True)
