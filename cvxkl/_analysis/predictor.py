"""Where the multipliers will be at the next point of a path."""

import numpy as np

from cvxkl._analysis.optimum import Optimum
from cvxkl._frontend import derivatives
from cvxkl._frontend.derivatives import ByParameter
from cvxkl._frontend.reading import Reading
from cvxkl._model.arrays import Array
from cvxkl._solvers.driver import Outcome
from cvxkl._solvers.protocol import Start

# The ODE's matrix is formed anew once the corrector needs more steps than this.
_CHEAP_STEPS = 3
_MOST_POINTS = 6


class Predictor:
    """Integrates the sensitivity ODE, `dy/ds = tangent(y)`, over equal steps.

    A tangent costs a Hessian, which is more than a correction does. So one is taken at the start,
    after a row starts or stops binding, and after a hard correction. In between, the same curve
    is continued from the differences of its corrected points, which cost nothing.
    """

    def __init__(self, step: ByParameter) -> None:
        self._step = step
        # The latest multipliers, all with the same rows binding.
        self._recent: list[Array] = []
        self._system: object = None

    def forget(self) -> None:
        self._recent = []

    def predict(self, reading: Reading, outcome: Outcome) -> Start:
        """From the optimum `outcome` of the reading's present model."""
        y, signed = outcome.y, ~reading.model.equality
        if self._recent and (np.sign(self._recent[-1]) != np.sign(y))[signed].any():
            self.forget()
        self._recent = [*self._recent[1 - _MOST_POINTS :], y]
        if len(self._recent) > 2 and outcome.iterations <= _CHEAP_STEPS:
            ahead = self._continue()
        elif len(self._recent) > 1:
            ahead = self._recent[-2] + 2.0 * self._tangent(reading, outcome)  # midpoint rule
        else:
            ahead = y + self._tangent(reading, outcome)  # Euler's rule
        # A multiplier that would change sign has met a kink, where its row lets go.
        ahead = np.where(signed & (ahead * y <= 0), 0.0, ahead)
        return Start(outcome.x, ahead if np.isfinite(ahead).all() else y, self._system)

    def _tangent(self, reading: Reading, outcome: Outcome) -> Array:
        optimum = Optimum(reading.model, outcome.x, outcome.y)
        self._system = optimum.conditions.newton_system
        return optimum.push(derivatives.by_slot(reading, derivatives.push(reading, self._step))).y

    def _continue(self) -> Array:
        """Add backward differences for as long as they shrink; kinks make the high ones noise."""
        differences = np.diff(self._recent, axis=0)
        ahead = self._recent[-1] + differences[-1]
        while len(differences) > 1:
            size = np.abs(differences[-1]).max(initial=0.0)
            differences = np.diff(differences, axis=0)
            if np.abs(differences[-1]).max(initial=0.0) > 0.5 * size:
                break
            ahead += differences[-1]
        return ahead
