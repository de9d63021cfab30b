"""Proximal terms that lend curvature to coordinates with too little, and then fade.

Two kinds need them: coordinates with no curvature in the objective (slacks, the inside of a
ball), and entropies so weak beside the costs that the model is nearly a linear program.
"""

import math

import numpy as np

from cvxkl._model.arrays import TINY, Array, Number, as_slice, least, mean, most
from cvxkl._model.model import Model, ProximalTerms
from cvxkl._model.parts import EntropicPart, NormPart, Part, ProximalTerm

# Newton starts comfortably when the log weights lie within this range of their mean.
_COMFORTABLE = 30.0
_COOLING = 5.0
# A coordinate that only inequalities hold does best with this much more give.
_SLACKER = 20.0
_FIRST_GIVE, _GIVE_GROWTH, _MOST_GIVE = 1e1, 1e2, 1e10


def temper(model: Model, part: EntropicPart) -> ProximalTerm | None:
    """An anchor at uniform weights, heavy enough to flatten the prior, if one is needed."""
    entropy_weight, cost = part.entropy.cost, part.living(model.cost[part.columns])
    level = 0.0
    if model.budget:
        index, value = model.budget
        typical = model.high[index] / value / part.size - mean(part.entropy.centre)
        level = math.log(typical) if typical > 0 else 0.0
    coldest, cheapest, average = least(entropy_weight), least(cost), mean(cost)
    spread = average - cheapest
    if not model.budget:
        spread = max(spread, abs(cheapest) / 3)
    if coldest > 0 and spread <= _COMFORTABLE * coldest:
        return None
    return ProximalTerm(spread / 3 or most(entropy_weight) or abs(average) or 1.0, level)


def natural_inverse_curvature(model: Model, inverse_curvature: Array) -> Array:
    """For each flat coordinate, a compliance to match that of the curved ones in its rows."""
    curved = inverse_curvature > 0
    typical = float(inverse_curvature[curved].mean()) if curved.any() else 1.0
    reference = typical * model.rows.magnitudes(1.0 * curved, power=2)
    inverse = np.where(reference > 0, 1.0 / reference, 0.0)
    columns = np.flatnonzero(~curved)
    rows = model.rows.restricted(as_slice(columns))
    leverage = rows.magnitudes(inverse * model.equality, transposed=True, power=2)
    if (signed := inverse * ~model.equality).any():
        # Few inequalities bind at once, so a threshold that all names share counts their mean.
        counts = rows.magnitudes(1.0 * (signed > 0), transposed=True, power=0)
        leverage += rows.magnitudes(signed, transposed=True, power=2) / np.maximum(
            _SLACKER * counts, 1.0
        )
    give = np.full(model.n, typical)
    give[columns] = np.where(leverage > 0, 1.0 / leverage, typical)
    return give


def flat(part: Part) -> Array:
    """The coordinates of a part that the objective leaves without curvature."""
    cost = sum((term.cost for term in part.squares), 0.0)
    return np.broadcast_to(np.equal(cost, 0), part.size)


class Anchoring:
    def __init__(self, model: Model, tempered: ProximalTerm | None) -> None:
        self.model = model
        self.proximals: ProximalTerms = [None] * len(model.parts)
        self.proximals[0] = tempered
        self.first_heat = float(np.max(tempered.weight)) if tempered else 0.0
        self.stage, self._give = 0, _FIRST_GIVE
        self._drifts: list[float] = []
        self._natural: dict[int, Number] = {}

    @property
    def active(self) -> bool:
        return any(self.proximals)

    @property
    def exhausted(self) -> bool:
        """Whether further stages are pointless, as when the model is unbounded."""
        stuck = len(self._drifts) > 8 and self._drifts[-1] > 0.9 * self._drifts[-5]
        return self.stage > 60 or (stuck and self.proximals[0] is None)

    def hold_flat_parts(self, x: Array, inverse_curvature: Array) -> None:
        """Anchor the flat coordinates at `x`; `compliance` is that of the entropic ones."""
        natural = None
        for index, part in enumerate(self.model.parts):
            if part is self.model.entropic or not (loose := flat(part)).any():
                continue
            natural = (
                natural_inverse_curvature(self.model, inverse_curvature)
                if natural is None
                else natural
            )
            weight = loose / natural[part.columns]
            one_for_all = isinstance(part, NormPart)
            self._natural[index] = float(np.exp(np.log(weight).mean())) if one_for_all else weight
            self.proximals[index] = ProximalTerm(self._natural[index] / self._give, x[part.columns])

    def pull(self, x: Array) -> tuple[Array, float]:
        """The anchors' force on `x`, and its size relative to the model's own forces."""
        force, energy, scale = np.zeros(self.model.n), 0.0, TINY
        for index, (part, proximal) in enumerate(zip(self.model.parts, self.proximals)):
            own = x[part.columns]
            if isinstance(part, EntropicPart):
                u, entropy_weight = part.entropy.distance(own), part.entropy.cost + self.first_heat
                scale += float(np.sum(u * entropy_weight))
                if proximal:
                    force[part.columns] = pull = proximal.weight * (
                        part.entropy.log(u) - proximal.point
                    )
                    energy += float(np.sum(pull * pull * u / entropy_weight))
            elif proximal:
                force[part.columns] = pull = proximal.weight * (own - proximal.point)
                energy += float(np.sum(pull * pull / np.maximum(self._natural[index], TINY)))
        return force, float(np.sqrt(energy / scale))

    def advance(self, x: Array, y: Array) -> None:
        """Move the anchors to `x` and weaken them."""
        self.stage += 1
        self._drifts.append(self.pull(x)[1])
        self._give = min(self._give * _GIVE_GROWTH, _MOST_GIVE)
        for index, (part, proximal) in enumerate(zip(self.model.parts, self.proximals)):
            if proximal and isinstance(part, EntropicPart):
                self.proximals[index] = self._cool(part, proximal, x[part.columns], y)
            elif proximal:
                self.proximals[index] = ProximalTerm(
                    self._natural[index] / self._give, x[part.columns]
                )

    def _cool(
        self, part: EntropicPart, proximal: ProximalTerm, x: Array, y: Array
    ) -> ProximalTerm | None:
        weight = float(np.max(proximal.weight)) / _COOLING
        own_heat = float(np.min(part.entropy.cost))
        if weight <= own_heat:
            return None
        if weight <= np.min(part.entropy.weight(y)):
            weight /= 100.0
        logs = part.entropy.log(part.entropy.distance(x))
        # Remembering how small a weight once became would keep it from ever coming back.
        return ProximalTerm(
            max(weight, 1e-13 * self.first_heat), np.maximum(logs, logs.max() - 50.0)
        )
