"""The proximal term that lets the dual be smooth where the objective has too little curvature."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from cvxkl._model.arrays import TINY, Array, Number, most
from cvxkl._model.model import Model, ProximalTerms
from cvxkl._model.parts import NormPart, Part, ProximalTerm
from cvxkl._model.terms import Square
from cvxkl._solvers.scaling import Scales

# A curvature is too little if this share of the slopes that act on a coordinate outweighs it.
_WEAK = 1e-4


def proximal_terms(model: Model, weight: Array, centre: Array) -> ProximalTerms:
    """The term of each part. A norm takes one weight, the least of its coordinates'."""
    terms: ProximalTerms = []
    for part in model.parts:
        own: Number = weight[part.columns]
        if isinstance(part, NormPart):
            own = float(np.min(own))
        terms.append(ProximalTerm(own, centre[part.columns]) if np.count_nonzero(own) else None)
    return terms


@dataclass
class Proximal:
    """`weight @ (x - centre)**2 / 2`. Each step moves the centre to where it expects `x`."""

    model: Model
    weight: Array
    centre: Array
    # The size of the slopes on each coordinate, beside which the term's own has to vanish.
    slope: Array

    @classmethod
    def around(
        cls, model: Model, x: Array, y: Array, scales: Scales, among: Array | bool = True
    ) -> Self | None:
        """For those `among` the coordinates that need one near this point, if any do."""
        slope = np.abs(model.cost) + model.rows.magnitudes(np.abs(y), transposed=True)
        weight = (slope + scales.slope) / np.maximum(scales.x, np.abs(x))
        for part in model.parts:
            own = part.columns
            if isinstance(part, NormPart):
                weight[own] = np.exp(np.log(weight[own]).mean())
            else:
                curvature = part.step_curvature(scales.start[own], y, scales.x[own])
                weight[own] *= (curvature * scales.x[own] <= _WEAK * slope[own]) | ~part.curved(y)
                weight[own] *= part.lower < part.upper
        weight *= among
        return cls(model, weight, x, slope + scales.slope) if weight.any() else None

    def terms(self, share: float = 1.0) -> ProximalTerms:
        return proximal_terms(self.model, share * self.weight, self.centre)

    def added(self, share: float) -> Model:
        """The model with this share of the term in its objective, for methods that take none."""
        model, parts = self.model, list(self.model.parts)
        for index, (part, term) in enumerate(zip(model.parts, self.terms(share))):
            if term:
                own, kind = part.columns, _ProximalNorm if isinstance(part, NormPart) else Part
                square = Square.in_objective(term.point, 0.5 * term.weight, part.size)
                parts[index] = kind(own, model.lower[own], model.upper[own], *part.terms, square)
        return replace(model, parts=parts)

    def gradient(self, x: Array) -> Array:
        """At the minimiser `x`, this is the imbalance that the model's own terms are left with."""
        return self.weight * (x - self.centre)

    def error(self, x: Array) -> float:
        return most(np.abs(self.gradient(x)) / np.maximum(self.slope, TINY))

    def within(self, reach: Array, x: Array, scales: Scales) -> "Proximal":
        """A term with the same gradient at `x`, that lets coordinates move by about `reach`."""
        size = np.minimum(reach, np.maximum(scales.x, np.abs(x)))
        changed = (reach > 0) & (self.weight > 0)
        for part in self.model.parts:
            changed[part.columns] &= not isinstance(part, NormPart)
        weight = np.where(changed, self.slope / size, self.weight)
        centre = np.where(changed, x - self.gradient(x) / weight, self.centre)
        return Proximal(self.model, weight, centre, self.slope)

    def moved(self, step: Array) -> "Proximal":
        return Proximal(self.model, self.weight, self.centre + step, self.slope)


class _ProximalNorm(NormPart):
    """A norm whose last term is a square of one weight, which acts as its proximal term."""

    @property
    def _proximal_term(self) -> ProximalTerm:
        return ProximalTerm(2.0 * self.terms[-1].cost, self.terms[-1].centre)

    def minimise_lagrangian(
        self, score: Array, y: Array, proximal: ProximalTerm | None = None, objective: float = 1.0
    ) -> Array:
        return super().minimise_lagrangian(score, y, self._proximal_term, objective)

    def inverse_curvature(
        self, x: Array, y: Array, proximal: ProximalTerm | None
    ) -> tuple[Array, Array | None]:
        return super().inverse_curvature(x, y, self._proximal_term)
