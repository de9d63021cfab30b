"""From one point of a path to the next: a predictor, and a corrector for small steps."""

from collections.abc import Iterator

import numpy as np

from cvxkl._analysis.sensitivities.optimum import Optimum
from cvxkl._canon import derivatives
from cvxkl._canon.canonicalisation import Canonicalisation
from cvxkl._canon.derivatives import ByParameter
from cvxkl._model.arrays import Array
from cvxkl._model.model import Model
from cvxkl._solvers.driver import Outcome
from cvxkl._solvers.newton.hessian import bfgs
from cvxkl._solvers.protocol import Algorithm, Iterate, Start

# The ODE's matrix is formed anew once a correction takes more steps than this.
_CHEAP_STEPS = 4
_MOST_STEPS = 8
_MOST_POINTS = 7


class Continuation:
    """Integrates the sensitivity ODE, `dy/ds = tangent(y)`, over equal steps of the Parameter.

    A tangent costs a Hessian, which is more than a correction does. So one is taken at the start,
    after a row starts or stops binding, and after a hard correction. In between, the same curve
    is continued from the differences of its corrected points, which cost nothing.
    """

    def __init__(self, step: ByParameter) -> None:
        self._step = step
        # The latest multipliers, all with the same rows binding.
        self._recent: list[Array] = []
        self._inverse: Array | None = None
        # The corrector's last multipliers, and the step that it would have taken from them.
        self._unused: tuple[Array, Array] | None = None
        self._corrector = Algorithm("corrector", self._correct, lambda _: None, _MOST_STEPS)

    def forget(self) -> None:
        self._recent, self._inverse = [], None

    @property
    def correctors(self) -> list[Algorithm]:
        """What to try on a prediction before a full Newton solve."""
        return [] if self._inverse is None else [self._corrector]

    def predict(self, canon: Canonicalisation, outcome: Outcome) -> Start:
        """From the optimum `outcome` of the reading's present model."""
        y, signed = outcome.y, ~canon.model.equality
        if self._recent and (np.sign(self._recent[-1]) != np.sign(y))[signed].any():
            self.forget()
        if self._unused is not None and self._unused[0] is y:
            # High differences magnify errors, so take the Newton step that `tol` did not need.
            finer = y + self._unused[1]
            y = finer if (np.sign(finer) == np.sign(y))[signed].all() else y
        self._recent = [*self._recent[1 - _MOST_POINTS :], y]
        easy = outcome.iterations <= _CHEAP_STEPS and not outcome.handed_over
        if len(self._recent) > 2 and easy:
            ahead = self._extend()
        elif len(self._recent) > 1:
            ahead = self._recent[-2] + 2.0 * self._tangent(canon, outcome)  # the midpoint rule
        else:
            ahead = y + self._tangent(canon, outcome)  # Euler's rule
        # A multiplier that would change sign has met a kink, where its row lets go.
        ahead = np.where(signed & (ahead * y <= 0), 0.0, ahead)
        return Start(outcome.x, ahead if np.isfinite(ahead).all() else y)

    def _tangent(self, canon: Canonicalisation, outcome: Outcome) -> Array:
        optimum = Optimum(canon.model, outcome.x, outcome.y)
        self._inverse, self._sizes = optimum.conditions.newton_inverse(), optimum.active.sizes
        return optimum.jvp(derivatives.by_slot(canon, derivatives.jvp(canon, self._step))).y

    def _extend(self) -> Array:
        """Add backward differences for as long as they shrink; kinks make the high ones noise."""
        differences = np.array(self._recent)
        ahead, size = differences[-1].copy(), np.inf
        while len(differences) > 1:
            differences = differences[1:] - differences[:-1]
            size, before = float(np.abs(differences[-1]) @ self._sizes), size
            if size > 0.7 * before:
                break
            ahead += differences[-1]
        return ahead

    def _correct(self, model: Model, start: Start | None, tol: float) -> Iterator[Iterate]:
        """Full Newton steps on the last tangent's matrix, kept up to date by secant updates."""
        assert start is not None and self._inverse is not None
        y, score, before = start.y, model.score(start.y), np.inf
        step = last_errors = None
        while True:
            x = model.minimise_lagrangian(score, y)
            errors = model.residual(model.activity(x), y)
            residual = float((np.abs(errors) / self._sizes).max(initial=0.0))
            if step is not None:
                self._inverse = bfgs(self._inverse, last_errors - errors, step)
            step, last_errors = self._inverse @ errors, errors
            self._unused = y, step
            yield Iterate(x, y, residual, ready=residual <= tol)
            crossing = (np.sign(y + step) != np.sign(y)) & ~model.equality
            if not residual < 0.5 * before or crossing.any():
                return
            before = residual
            y, score = y + step, score - model.rows.transposed_times(step)
