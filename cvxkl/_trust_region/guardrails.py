"""A problem's constraints as two models: one to tilt within, and one to judge stationarity by."""

from dataclasses import dataclass, replace
from typing import Any

import cvxpy as cp
import numpy as np
from scipy.sparse.linalg import lsmr

from cvxkl._canon.cache import recognise
from cvxkl._canon.canonicalisation import Canonicalisation
from cvxkl._errors import NotRecognizedError
from cvxkl._expressions.evaluation import linear_domain, new_problem, sense_of
from cvxkl._model.arrays import Array
from cvxkl._model.check import Verdict
from cvxkl._model.linear_gap import check_gap
from cvxkl._model.model import Model
from cvxkl._solvers.driver import StoppingCriteria, run
from cvxkl._solvers.protocol import Start
from cvxkl._solvers.second_order import NEWTON
from cvxkl._trust_region.start import START_TOLERANCE, breach_error

# A residual moves the objective to first order, and so could pass for a gain: ask for all the
# digits. The guardrails count as held at the tolerance of `solve`.
_SOUGHT, _HELD = 1e-13, 1e-9
_MOST_NEWTON_STEPS = 80


@dataclass(frozen=True)
class ProximalStep:
    """The minimiser of `step_size * gradient @ x + KL(x, prior)` within the guardrails."""

    step_size: float
    weights: Array
    # In the model's terms. The prices are its multipliers over the step size.
    x: Array
    prices: Array


@dataclass(frozen=True)
class Judged:
    """A verdict on stationarity, and the prices that earned it. The better one is the lesser."""

    verdict: Verdict
    prices: Array

    @property
    def error(self) -> float:
        return self.verdict.error

    def __lt__(self, other: "Judged") -> bool:
        return self.error < other.error


@dataclass(frozen=True)
class _Models:
    """The same rows and bounds, under an entropy and under no objective."""

    entropic: Model
    linear: Model


def _models(variable: Any, constraints: list[Any]) -> tuple[_Models, Canonicalisation]:
    # Through a Parameter, both models come from one canonicalisation and so share their layout.
    entropy_weight = cp.Parameter(nonneg=True, value=1.0)
    stand_in = new_problem(cp.Minimize(-entropy_weight * cp.sum(cp.entr(variable))), constraints)
    entropic = recognise(stand_in).model
    if stand_in.is_mixed_integer():
        raise NotRecognizedError("trust_region takes small steps, which integer Variables cannot.")
    if objection := NEWTON.objection(entropic):
        raise NotRecognizedError(f"trust_region cannot keep these guardrails: {objection}.")
    entropy_weight.value = 0.0
    canon = recognise(stand_in)
    return _Models(entropic, canon.model), canon


def _stated_floors(problem: Any, variable: Any) -> Array:
    """The lower bounds that the problem itself sets, by constraints or its objective's domain."""
    linear = linear_domain(problem.objective.expr)
    total = cp.Minimize(cp.sum(variable))
    try:
        canon = recognise(new_problem(total, [*problem.constraints, *linear]))
    except (NotRecognizedError, ValueError):
        return np.full(variable.size, -np.inf)
    return canon.model.lower[canon.columns[variable.id]]


class Guardrails:
    def __init__(self, problem: Any, variable: Any, start: Array) -> None:
        self.start, self.shape, self.mass = start, variable.shape, float(start.sum())
        self.variable, self.sense = variable, sense_of(problem)
        self._tol = _SOUGHT
        self._read(variable, problem.constraints)
        self.fix_the_mass = self._unit is not None
        if not self.fix_the_mass:
            self._read(variable, [*problem.constraints, cp.sum(variable) == self.mass])
        origin = self.tilt(start, np.zeros(len(start)), 0.0)
        if origin is None or np.abs(origin.weights - start).sum() > START_TOLERANCE * self.mass:
            raise breach_error(problem, variable, start)
        if np.allclose(origin.weights, start, rtol=1e-12, atol=0):
            # A start often sits on kinks and bounds, which rounding would hide from the check.
            origin.x[self.columns] = start
        self.origin: ProximalStep = origin
        self.floored = _stated_floors(problem, variable) >= 0

    def _read(self, variable: Any, constraints: list[Any]) -> None:
        self._open, canon = _models(variable, constraints)
        self._closed = self._open
        if not self.start.all():
            ceiling = np.where(self.start > 0, np.inf, 0.0).reshape(self.shape)
            self._closed = _models(variable, [*constraints, variable <= ceiling])[0]
        # The write-back is to report the user's objective, not the stand-in's.
        canon.sense, canon.indirect = self.sense, False
        self.canon, self.columns = canon, canon.columns[variable.id]
        self._unit = self._summing_multipliers()

    def _summing_multipliers(self) -> Any:
        """The combination of equality rows that is the total mass, or None if there is none."""
        model, y = self._open.linear, np.zeros(self._open.linear.m)
        if model.budget and model.parts[0].size == len(self.start):
            y[model.budget[0]] = 1.0 / model.budget[1]
            return y
        ones, free = np.zeros(model.n), model.lower < model.upper
        ones[self.columns] = 1.0
        if model.equality.any() and free.any():
            rows = model.rows.to_sparse()[np.flatnonzero(model.equality)][:, np.flatnonzero(free)]
            y[model.equality] = lsmr(rows.T, ones[free], atol=1e-15, btol=1e-15, maxiter=1000)[0]
        errors = np.abs(model.rows.transposed_times(y) - ones)[free]
        return y if errors.max(initial=0.0) < 1e-12 else None

    def _with_cost(self, model: Model, cost: Array) -> Model:
        padded = np.zeros(model.n)
        padded[self.columns] = cost
        return replace(model, cost=padded)

    def tilt(
        self,
        prior: Array,
        centred: Array,
        step_size: float,
        near: ProximalStep | None = None,
        keep_zeros: bool = True,
    ) -> ProximalStep | None:
        """Solve by Newton's method on the dual. None unless the check finds the guardrails held."""
        cost = np.where(prior > 0, step_size * centred - np.log(prior) - 1.0, 0.0)
        model = self._with_cost((self._closed if keep_zeros else self._open).entropic, cost)
        warm = Start(near.x, near.prices * step_size) if near else None
        outcome = run(model, [NEWTON], StoppingCriteria(self._tol, _MOST_NEWTON_STEPS), warm)
        if outcome.verdict is None or not outcome.verdict.passes(_HELD):
            return None
        if outcome.status != "optimal":
            # These guardrails do not yield so many digits, and asking wastes every later solve.
            self._tol = min(2 * self._tol, _HELD / 10)
        prices = outcome.y / step_size if step_size else np.zeros(model.m)
        return ProximalStep(step_size, outcome.x[self.columns], outcome.x, prices)

    def judge(
        self, x: Array, centred: Array, prices: Array, scale: float, keep_zeros: bool = True
    ) -> Judged:
        """Check `x` on the linearised problem, whose gap is the gain that the gradient offers.

        Errors are relative to `scale`.
        """
        # The check measures against the objective's value, which a constant gradient sets.
        offset = scale / self.mass
        linear = (self._closed if keep_zeros else self._open).linear
        model, y = self._with_cost(linear, centred + offset), prices - offset * self._unit
        # Raising the price of mass until no weight wants to grow gives the Frank-Wolfe gap.
        part = model.parts[0]
        own = x[part.columns]
        excess = part.imbalance(own, model.score(y)[part.columns], y)
        rise = max(float(excess.max(where=own < part.upper, initial=0.0)), 0.0)
        return min(
            Judged(check_gap(model, x, y + by * self._unit), prices + by * self._unit)
            for by in (rise, 0.0)
        )

    def multipliers(self, prices: Array, mean: float) -> Array:
        """Those of the gradient itself, from those of the gradient less its `mean`."""
        return prices - mean * self._unit
