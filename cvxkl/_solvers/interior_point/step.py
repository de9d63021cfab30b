"""Newton's step on the perturbed KKT conditions.

Bounds, kinks and norms are eliminated coordinate by coordinate, so the system that is left has one
unknown for each row, as that of the dual Newton method has.
"""

from dataclasses import dataclass

import numpy as np

from cvxkl._model.arrays import Array
from cvxkl._model.model import Model
from cvxkl._model.parts import NormPart
from cvxkl._solvers.interior_point.cones import Cones, ConeScaling
from cvxkl._solvers.interior_point.pairs import Pairs
from cvxkl._solvers.linear_system import systems
from cvxkl._solvers.linear_system.linearisation import Linearisation

# The share of the residual that an iterative solution may leave.
_ACCURACY = 1e-10


@dataclass
class Variables:
    """An iterate, or a step. `s` and `z` are the pairs' slacks and multipliers."""

    x: Array
    y: Array
    s: Array
    z: Array
    cone_s: Array
    cone_z: Array

    def plus(self, step: "Variables", primal: float, dual: float) -> "Variables":
        lengths = primal, dual, primal, dual, primal, dual
        pairs = zip(vars(self).values(), vars(step).values(), lengths)
        return Variables(*[now + t * change if len(now) else now for now, change, t in pairs])


class Residuals:
    """The model's functions at an iterate, and how far each slack is from its definition."""

    def __init__(self, model: Model, pairs: Pairs, cones: Cones | None, at: Variables) -> None:
        x, y, s = at.x, at.y, at.s
        self.activity = model.rows.times(x) + pairs.fixed_activity
        # Of the Lagrangian's smooth part.
        self.gradient = model.cost + model.rows.transposed_times(y)
        self.row_gradients = np.zeros((len(model.nonlinear), model.n))
        for part in model.parts:
            for term in () if isinstance(part, NormPart) else part.smooth:
                u, weight = term.distance(x[part.columns]), term.weight(y)
                slope = term.slope(u)
                self.gradient[part.columns] += weight * slope
                if len(term.rows):
                    self.activity[term.rows] += term.totals(term.value(u))
                    model.add_gradients(self.row_gradients, part, term, slope)
        above, below = s[pairs.above], s[pairs.below]
        self.kink_slopes = pairs.costs
        if pairs.kinks_in_rows:
            self.kink_slopes = pairs.costs + y[model.nonlinear] @ pairs.row_weights
            self.activity[model.nonlinear] += (
                pairs.row_weights[0] @ above + pairs.row_weights[1] @ below
            )
        if cones:
            self.activity[model.nonlinear] += cones.row_weights @ at.cone_s[cones.radii]
            self.norm_weights = cones.costs + y[model.nonlinear] @ cones.row_weights
        self.of_bounds = pairs.signs * (x[pairs.bound_columns] - pairs.bounds) - s[pairs.of_bounds]
        self.of_kinks = x[pairs.kink_columns] - pairs.centres - above + below
        self.of_rows = (
            pairs.sides * (pairs.row_bounds - self.activity[pairs.rows]) - s[pairs.of_rows]
        )
        self.of_equalities = np.where(model.equality, model.high - self.activity, 0.0)


class KKTSystem:
    """The factored system at one iterate. It serves the predictor and the corrector."""

    def __init__(
        self,
        model: Model,
        pairs: Pairs,
        cones: Cones | None,
        at: Variables,
        residuals: Residuals,
        curvature: Array,
        primal_regularisation: Array,
        dual_regularisation: Array,
    ) -> None:
        self.model, self.pairs, self.at, self.residuals = model, pairs, at, residuals
        self.ratio = ratio = at.z / at.s
        above, below = ratio[pairs.above], ratio[pairs.below]
        # Eliminating a kink's two slacks leaves one pivot, and says how they share a move.
        self.inverse_pivot = 1.0 / (above + below)
        self.to_above, self.to_below = below * self.inverse_pivot, above * self.inverse_pivot
        self.kink_curvature = above * self.to_above
        curvature = curvature + primal_regularisation
        curvature += pairs.on_columns(ratio[pairs.of_bounds], self.kink_curvature)
        lin = Linearisation(model.rows, pairs.movable / curvature)
        if count := len(model.nonlinear):
            lin.gradients, lin.coupling = residuals.row_gradients, np.zeros((count, count))
            if pairs.kinks_in_rows:
                self._add_kinks(lin.gradients, lin.coupling)
        self.scaling = ConeScaling(cones, at.cone_s, at.cone_z) if cones else None
        if self.scaling:
            self._add_cones(lin, self.scaling, primal_regularisation)
        # A free row has no pair, and so an infinite entry, which leaves it out.
        self.row_diagonal = np.where(model.equality, 0.0, 1 / pairs.on_rows(ratio[pairs.of_rows]))
        self.system = systems.build(lin, _ACCURACY)
        self.system.factor(self.row_diagonal + dual_regularisation)
        self.row_diagonal[self.row_diagonal == np.inf] = 0.0

    def _add_kinks(self, gradients: Array, coupling: Array) -> None:
        pairs = self.pairs
        for row, columns, kinks, above, below in pairs.row_kinks:
            slopes = above * self.to_above[kinks] - below * self.to_below[kinks]
            gradients[row] += np.bincount(columns, slopes, self.model.n)
        coupling += (pairs.both_weights * self.inverse_pivot) @ pairs.both_weights.T

    def _add_cones(self, lin: Linearisation, scaling: ConeScaling, regularisation: Array) -> None:
        cones, eta2 = scaling.cones, scaling.eta2
        least = np.exp(cones.sums(np.log(regularisation[cones.columns])) / cones.lengths)
        squared = np.maximum(cones.sums(scaling.w1**2), 1e-300)
        across, along = 1 / (1 / eta2 + least), 1 / (1 / (eta2 * (1 + 2 * squared)) + least)
        lin.inverse_curvature[cones.columns] = cones.spread(across)
        vectors = np.zeros((cones.count, self.model.n))
        owners = cones.spread(np.arange(cones.count))
        vectors[owners, cones.columns] = scaling.w1 * cones.spread(
            np.sqrt((along - across) / squared)
        )
        lin.rank_one = list(vectors)
        if lin.gradients is not None and cones.row_weights.any():
            lin.gradients[:, cones.columns] += cones.row_weights[:, owners] * scaling.slope
            lin.coupling = (
                lin.coupling + (cones.row_weights * scaling.inverse_pivot) @ cones.row_weights.T
            )

    def solve(self, wanted: Array, cone_wanted: Array) -> Variables:
        """The step after which each multiplier is `wanted - (z / s) * ds`, to first order."""
        model, pairs, at, res, ratio = self.model, self.pairs, self.at, self.residuals, self.ratio
        spare_above = wanted[pairs.above] - res.kink_slopes[0]
        spare_below = wanted[pairs.below] - res.kink_slopes[1]
        rx = pairs.on_columns(
            pairs.signs * (wanted[pairs.of_bounds] - ratio[pairs.of_bounds] * res.of_bounds),
            self.to_above * spare_above
            - self.to_below * spare_below
            - self.kink_curvature * res.of_kinks,
        )
        rx = rx - res.gradient
        pressed = pairs.sides * (wanted[pairs.of_rows] - ratio[pairs.of_rows] * res.of_rows)
        unpriced = (at.y - pairs.on_rows(pressed)) * self.row_diagonal
        ry = res.of_equalities + unpriced
        both = (spare_above + spare_below) * self.inverse_pivot
        if pairs.kinks_in_rows:
            ry[model.nonlinear] -= pairs.row_weights[0] @ (both + self.to_above * res.of_kinks)
            ry[model.nonlinear] -= pairs.row_weights[1] @ (both - self.to_below * res.of_kinks)
        if scaling := self.scaling:
            cones = scaling.cones
            spare = cone_wanted[cones.radii] - res.norm_weights
            rx[cones.columns] += cone_wanted[cones.entries] + scaling.slope * cones.spread(spare)
            ry[model.nonlinear] -= cones.row_weights @ (spare * scaling.inverse_pivot)

        dx, dy = self.system.solve(rx, ry)

        if pairs.kinks_in_rows:
            both -= (dy[model.nonlinear] @ pairs.both_weights) * self.inverse_pivot
        across = dx[pairs.kink_columns] + res.of_kinks
        ds = np.concatenate(
            [
                pairs.signs * dx[pairs.bound_columns] + res.of_bounds,
                both + self.to_above * across,
                both - self.to_below * across,
                res.of_rows - pairs.sides * (dy * self.row_diagonal + unpriced)[pairs.rows],
            ]
        )
        step = Variables(dx, dy, ds, wanted - at.z - ratio * ds, cone_wanted, cone_wanted)
        if scaling:
            change, du = dy[model.nonlinear] @ cones.row_weights, dx[cones.columns]
            spare = spare - change
            step.cone_s = np.append(
                spare * scaling.inverse_pivot + cones.sums(scaling.slope * du), du
            )
            entries = (
                cone_wanted[cones.entries]
                + scaling.slope * cones.spread(spare)
                - scaling.hessian_times(du)
            )
            step.cone_z = np.append(res.norm_weights + change, entries) - at.cone_z
        return step
