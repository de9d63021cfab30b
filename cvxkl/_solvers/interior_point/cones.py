"""Euclidean norms as second-order cones, under Nesterov and Todd's scaling, all at once."""

from dataclasses import dataclass

import numpy as np

from cvxkl._model.arrays import Array, as_indices
from cvxkl._model.model import Model
from cvxkl._model.parts import NormPart


class Cones:
    """A vector in the cones holds each one's radius, and then the entries of all of them."""

    def __init__(self, model: Model, parts: list[NormPart]) -> None:
        self.count = len(parts)
        self.columns = np.concatenate([as_indices(part.columns) for part in parts])
        self.lengths = np.array([part.size for part in parts])
        self._starts = self.lengths.cumsum() - self.lengths
        self.costs = np.array([np.max(part.terms[0].cost) for part in parts])
        self.row_weights = np.zeros((len(model.nonlinear), self.count))
        for index, term in enumerate(part.terms[0] for part in parts):
            self.row_weights[model.nonlinear.searchsorted(term.rows), index] = term.row_weights[
                :, 0
            ]
        self.radii, self.entries = slice(0, self.count), slice(self.count, None)

    def sums(self, entries: Array) -> Array:
        return np.add.reduceat(entries, self._starts)

    def spread(self, each: Array) -> Array:
        """One number for each cone, at each of its entries."""
        return each.repeat(self.lengths)

    def scaled(self, each: Array, vector: Array) -> Array:
        return vector * np.concatenate([each, self.spread(each)])

    def dot(self, a: Array, b: Array, sign: float = 1.0) -> Array:
        """The inner product in each cone; with `sign=-1`, the hyperbolic one."""
        product = a * b
        return product[self.radii] + sign * self.sums(product[self.entries])

    def reflected(self, vector: Array) -> Array:
        return np.concatenate([vector[self.radii], -vector[self.entries]])

    def fall(self, point: Array, step: Array) -> float:
        """One over the longest multiple of `step` that stays within the cones."""
        c, b, a = self.dot(point, point, -1), self.dot(point, step, -1), self.dot(step, step, -1)
        return float(((np.sqrt(np.maximum(b * b - a * c, 0.0)) - b) / c).max())


@dataclass
class ConeScaling:
    """The map `W` with `W z = inv(W) s`, where `W**2 = eta**2 * (2 w w' - diag(1, -I))`."""

    cones: Cones
    s: Array
    z: Array

    def __post_init__(self) -> None:
        cones, s, z = self.cones, self.s, self.z
        self._determinant = cones.dot(s, s, -1)
        roots = np.sqrt(self._determinant), np.sqrt(cones.dot(z, z, -1))
        self.eta2 = roots[0] / roots[1]
        s, z = cones.scaled(1 / roots[0], s), cones.scaled(1 / roots[1], z)
        w = cones.scaled((2 + 2 * cones.dot(s, z)) ** -0.5, s + cones.reflected(z))
        self.w0, self.w1 = w[cones.radii], w[cones.entries]
        # The eliminated radius moves by `slope @ du` plus `inverse_pivot` times its own residual.
        corner = 2 * self.w0**2 - 1
        self.slope = cones.spread(2 * self.w0 / corner) * self.w1
        self.inverse_pivot = self.eta2 / corner

    def hessian_times(self, du: Array) -> Array:
        """By the Hessian in the entries, once the radius has been eliminated."""
        cones = self.cones
        along = cones.sums(self.slope * du) / self.w0
        return (du - cones.spread(along) * self.w1) / cones.spread(self.eta2)

    def _times(self, vector: Array, power: int) -> Array:
        """`W @ vector`, or with `power=-1` its inverse's."""
        cones, w1 = self.cones, power * self.w1
        radius, entries = vector[cones.radii], vector[cones.entries]
        along = cones.sums(w1 * entries)
        entries = entries + cones.spread(radius + along / (1 + self.w0)) * w1
        return cones.scaled(
            self.eta2 ** (0.5 * power), np.append(self.w0 * radius + along, entries)
        )

    def wanted(self, products: Array, ds: Array, dz: Array) -> Array:
        """The multiplier that would give these products at `s`, less Mehrotra's correction."""
        cones = self.cones
        wanted = cones.scaled(products / self._determinant, cones.reflected(self.s))
        a, b, mean = self._times(ds, -1), self._times(dz, 1), self._times(self.z, 1)
        r, e = cones.radii, cones.entries
        product = np.append(cones.dot(a, b), cones.spread(a[r]) * b[e] + cones.spread(b[r]) * a[e])
        radius = cones.dot(mean, product, -1) / cones.dot(mean, mean, -1)
        entries = (product[e] - cones.spread(radius) * mean[e]) / cones.spread(mean[r])
        return wanted - self._times(np.append(radius, entries), -1)
