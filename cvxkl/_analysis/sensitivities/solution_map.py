"""The derivative of a problem's solution with respect to its Parameters, on one active set."""

from typing import Any

import cvxpy as cp
import numpy as np

from cvxkl._analysis.sensitivities.active_set import RESOLUTION
from cvxkl._analysis.sensitivities.optimum import Motion, Optimum
from cvxkl._canon import derivatives
from cvxkl._canon.canonicalisation import Canonicalisation
from cvxkl._canon.derivatives import ByNode, ByParameter, TracedDual
from cvxkl._model.arrays import GOLDEN, Array, as_indices
from cvxkl._model.check import check
from cvxkl._model.slots import Slot


class SolutionMap:
    """Outputs are the model's coordinates, or the dual of `constraint` if one is given."""

    def __init__(
        self,
        canon: Canonicalisation,
        x: Array,
        y: Array,
        constraint: Any,
        resolution: float = RESOLUTION,
    ) -> None:
        self.canon, self.optimum = canon, Optimum(canon.model_at(x), x, y, resolution)
        self.dual = None
        if constraint is not None:
            verdict = check(canon.model, x, y, 1.0)
            self.dual = TracedDual(
                canon, constraint, y, verdict.activity, verdict.bound_multipliers
            )

    def dual_is_unique(self) -> bool:
        """Whether redundant rows leave the dual no freedom. Ask before anything else is solved."""
        if self.dual is not None:
            self.vjp(uneven(self.dual.shape), [])
        return self.optimum.conditions.exact

    def jvp(self, deltas: ByParameter) -> Array:
        tangents = derivatives.jvp(self.canon, deltas)
        slots = derivatives.by_slot(self.canon, tangents)
        moved = self.optimum.jvp(slots, duals=self.dual is not None)
        if self.dual is None:
            return moved.x
        return self.dual.jvp([moved.y, moved.activity, moved.bound_multipliers], tangents)

    def vjp(self, seed: Array, slots: list[Slot] | None = None) -> ByParameter:
        m, n = self.canon.model.rows.shape
        direct: ByNode = {}
        if self.dual is None:
            motion = Motion(seed, np.zeros(m), np.zeros(m), np.zeros(n))
        else:
            inputs, direct = self.dual.vjp(seed)
            motion = Motion(np.zeros(n), *inputs)
        slots = [slot for slot, _ in self.canon.slots] if slots is None else slots
        return derivatives.vjp(self.canon, self.optimum.vjp(motion, slots), direct)

    def jacobian(self, of: Any, wrt: cp.Parameter) -> Array:
        """By columns or by rows, whichever are fewer. Both are counted in column-major order."""
        shape = self.dual.shape if self.dual else (self.canon.model.n,)
        if self.dual is None:
            outputs = as_indices(self.canon.columns[of.id])[_column_major(of.shape)]
        else:
            outputs = _column_major(shape)
        matrix = np.zeros((len(outputs), wrt.size))
        if wrt.size <= len(outputs):
            for column, index in enumerate(_column_major(wrt.shape)):
                matrix[:, column] = np.ravel(self.jvp({wrt.id: _unit(wrt.shape, index)}))[outputs]
            return matrix
        # One column shows which slots move, and whether the rows let every entry move alone.
        probe = {wrt.id: uneven(wrt.shape)}
        self.jvp(probe)
        slots = list(derivatives.by_slot(self.canon, derivatives.jvp(self.canon, probe)))
        for row, index in enumerate(outputs):
            matrix[row] = np.ravel(self.vjp(_unit(shape, index), slots).get(wrt.id, 0.0), "F")
        return matrix


def uneven(shape: tuple[int, ...], start: int = 0, scale: float = 1.0) -> Array:
    """Between 1 and 2 times `scale`, in no pattern, so that no symmetry of a model cancels them."""
    steps = (start + np.arange(min(int(np.prod(shape)), 1009))) * GOLDEN
    return np.resize(scale * (1.0 + steps % 1.0), shape)


def _column_major(shape: tuple[int, ...]) -> Array:
    return np.arange(int(np.prod(shape))).reshape(shape).ravel("F")


def _unit(shape: tuple[int, ...], index: int) -> Array:
    unit = np.zeros(shape)
    unit.flat[index] = 1.0
    return unit
