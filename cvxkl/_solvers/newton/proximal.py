"""The proximal term that lets the dual be smooth where the objective has too little curvature."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from cvxkl._model.arrays import TINY, Array, Number
from cvxkl._model.model import Model, ProximalTerms
from cvxkl._model.parts import NormPart, ProximalTerm
from cvxkl._solvers.scaling import Scales

# A curvature is too little if this share of the slopes that act on a coordinate outweighs it.
_WEAK = 1e-4


@dataclass
class Proximal:
    """`weight @ (x - centre)**2 / 2`. Each step moves the centre to where it expects `x`."""

    model: Model
    weight: Array
    centre: Array
    # The size of the slopes on each coordinate, beside which the term's own has to vanish.
    slope: Array

    @classmethod
    def around(cls, model: Model, x: Array, y: Array, scales: Scales) -> Self | None:
        """For the coordinates that need one near this point, if any do."""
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
        return cls(model, weight, x, slope + scales.slope) if weight.any() else None

    def terms(self, share: float = 1.0) -> ProximalTerms:
        terms: ProximalTerms = []
        for part in self.model.parts:
            weight: Number = share * self.weight[part.columns]
            if isinstance(part, NormPart):
                weight = float(np.max(weight))
            terms.append(
                ProximalTerm(weight, self.centre[part.columns])
                if np.count_nonzero(weight)
                else None
            )
        return terms

    def gradient(self, x: Array) -> Array:
        """At the minimiser `x`, this is the imbalance that the model's own terms are left with."""
        return self.weight * (x - self.centre)

    def error(self, x: Array) -> float:
        return float((np.abs(self.gradient(x)) / np.maximum(self.slope, TINY)).max())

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
