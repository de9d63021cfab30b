"""Which matrix a step uses. On very many weights, cheap stand-ins do for most steps.

Only the direction of a step rests on them. Gradients and the check are always exact.
"""

import numpy as np

from cvxkl._model.arrays import GOLDEN, Array
from cvxkl._model.fused import FusedPart
from cvxkl._model.model import Model, ProximalTerms
from cvxkl._solvers.linear_system import systems
from cvxkl._solvers.linear_system.conjugate_gradients import Preconditioner
from cvxkl._solvers.linear_system.fused_gram import fused_gram
from cvxkl._solvers.linear_system.linearisation import Linearisation
from cvxkl._solvers.linear_system.structure import structure_of
from cvxkl._solvers.newton.dual_point import DualPoint
from cvxkl._solvers.newton.working_set import WorkingSet, few_may_bind

# Single precision pays from this many weights, in all and for each row; a sample from more.
_SINGLE_FROM, _WEIGHTS_PER_ROW, _SAMPLE_FROM = 8_000, 100, 30_000
_CANDIDATES, _DRAWS = 100_000, 8_000
# Above this error a step is inexact anyway, so a sampled matrix will do.
_FAR = 0.04
# Below this error the weights move too little to need a new preconditioner.
_SETTLING = 0.15
# An iterative solution is as accurate as the iterate is, within these bounds.
_FINEST, _COARSEST = 1e-5, 0.05


class Hessian:
    def __init__(self, model: Model, may_estimate: bool) -> None:
        part = model.parts[0]
        enough = part.size >= max(_SINGLE_FROM, _WEIGHTS_PER_ROW * model.m, 0.9 * model.n)
        leading = model.entropic and isinstance(part.columns, slice) and part.columns.start == 0
        self.estimated = bool(
            may_estimate
            and enough
            and leading
            and not few_may_bind(model)
            and systems.is_dense(model)
        )
        self._sampled = self.estimated and model.n >= _SAMPLE_FROM
        self.working = WorkingSet(model)
        # The last matrix, if it is still good for the next step.
        self.kept: systems.DenseSystem | None = None
        self._preconditioner: Preconditioner | None = None

    def at(self, point: DualPoint, proximals: ProximalTerms | None, error: float) -> systems.System:
        model = point.model
        if self.kept:
            return self.kept
        if self._sampled and error > _FAR:
            if sampled := _sampled(model, point.x, point.y, proximals):
                return sampled
            self._sampled = False
        lin = Linearisation.at(model, point.x, point.y, proximals)
        lin.rows = self.working.rows
        if isinstance(model.entropic, FusedPart):
            return systems.DenseSystem(lin, fused_gram(lin, model.entropic))
        if self.estimated:
            system = systems.DenseSystem.of(structure_of(model.rows), lin, np.float32)
            if np.isfinite(system.matrix).all():
                return system
        built = systems.build(lin, min(max(error, _FINEST), _COARSEST), self._preconditioner)
        if isinstance(built, systems.IterativeSystem) and error < _SETTLING:
            self._preconditioner = built.preconditioner
        return built

    def distrust(self, error: float) -> None:
        """A step has lagged. Use every weight from now on, and near the end full precision."""
        self.kept, self._preconditioner, self._sampled = None, None, False
        self.estimated &= error > _FAR

    def update(
        self, system: systems.System, old: DualPoint, new: DualPoint, errors: list[float]
    ) -> None:
        """Keep the matrix after a whole step near the optimum, where it barely moves."""
        before, after = errors[-2:]
        close = before < 1e-3 and after < 0.3 * before
        close |= self.estimated and before < _FAR and after < 0.03 * before
        self.kept = None
        if (
            close
            and isinstance(system, systems.DenseSystem)
            and not new.proximal
            and self.working.chosen is None
        ):
            system.matrix = bfgs(system.matrix, new.y - old.y, old.activity - new.activity)
            self.kept = system


def bfgs(matrix: Array, step: Array, change: Array) -> Array:
    """The BFGS update that maps `step` to `change`, unless they are far from what it expected."""
    predicted = matrix @ step
    expected, seen = step @ predicted, step @ change
    if not 0.1 * expected < seen < 10 * expected:
        return matrix
    return matrix + change[:, None] * (change / seen) - predicted[:, None] * (predicted / expected)


def _sampled(
    model: Model, x: Array, y: Array, proximals: ProximalTerms | None
) -> systems.DenseSystem | None:
    """Draw weights evenly along their cumulative sum, and keep all other coordinates.

    Only a plain matrix can stand in for the whole, so it is None if the sample's rows are short.
    """
    assert model.entropic is not None
    size = model.entropic.size
    step = max(size // _CANDIDATES, 1)
    candidates = np.arange(size // step)
    if step > 1:
        # One from each run.
        candidates = candidates * step + (candidates * (GOLDEN * step)).astype(int) % step
    weights = model.entropic.entropy.distance(x[:size])[candidates]
    draws = max(min(_DRAWS, size // 40), min(80 * model.m, size // 6))
    running = np.cumsum(weights)
    stride = running[-1] / draws
    drawn = np.minimum(running.searchsorted((np.arange(draws) + 0.5) * stride), len(weights) - 1)
    drawn = drawn[np.append(True, drawn[1:] != drawn[:-1])]
    columns = np.append(candidates[drawn], np.arange(size, model.n))
    lin = Linearisation.at(model.restricted(columns), x[columns], y, proximals)
    stands_for = np.append(step * np.fmax(stride / weights[drawn], 1.0), np.ones(model.n - size))
    lin.inverse_curvature = lin.inverse_curvature * stands_for
    if not isinstance(system := systems.build(lin), systems.DenseSystem):
        return None
    system.lin = Linearisation.at(model, x, y, proximals) if proximals else lin
    return system
