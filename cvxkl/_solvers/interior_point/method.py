"""Mehrotra's predictor-corrector method, from an infeasible start (Nocedal and Wright, 14 and 19).

It needs only each term's value, slope and curvature. Each pair's product is held at `mu` times a
weight of its own, so that parts in different units converge together.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from cvxkl._model.arrays import Array
from cvxkl._model.model import Model
from cvxkl._model.parts import NormPart
from cvxkl._solvers.interior_point.cones import Cones
from cvxkl._solvers.interior_point.pairs import Pairs
from cvxkl._solvers.interior_point.step import KKTSystem, Residuals, Variables
from cvxkl._solvers.linear_system.structure import structure_of
from cvxkl._solvers.newton.method import crossover
from cvxkl._solvers.protocol import Iterate
from cvxkl._solvers.scaling import Scales


@dataclass
class Settings:
    first_mu: float = 1.0
    to_boundary: float = 0.99
    primal_regularisation: float = 1e-8
    dual_regularisation: float = 1e-13
    first_crossover: float = 1e-4
    next_crossover: float = 1e-2
    least_mu: float = 1e-22
    short_step: float = 0.1
    most_steps: int = 150
    uniform: float = 1.0
    neighbourhood: float = 1e-2
    jam: int = 6
    jam_sum: float = 0.15
    row_exponent: float = 0.5
    recentre: float = 0.0
    least_sigma: float = 1e-3


SETTINGS = Settings()


def interior_steps(model: Model, tol: float) -> Iterator[Iterate]:
    model = replace(model, rows=structure_of(model.rows).compacted(model.rows))
    path = CentralPath(model, Scales(model))
    due, rays, lengths = SETTINGS.first_crossover, (), []
    restarts = 0
    for _ in range(SETTINGS.most_steps):
        yield path.iterate(rays)
        path.factor()
        predictor = path.predictor()
        if path.error <= due:
            yield from crossover(model, *path.predicted(predictor), path.scales, tol)
            due = SETTINGS.next_crossover * min(due, path.error)
        step, length = path.corrector(predictor)
        if not np.isfinite(length + step.y.sum()) or path.mu < SETTINGS.least_mu:
            return
        lengths.append(length)
        rays = (path.at.y, step.y) if path.diverges(step, length) else ()
        path.move(path.at.plus(length, step))
        window = SETTINGS.jam * 2**restarts
        if len(lengths) >= window and sum(lengths[-window:]) < SETTINGS.jam_sum and path.mu > 1e-2:
            restarts += 1
            if restarts > 4:
                return
            path, lengths = (
                CentralPath(model, Scales(model, 10 * (np.abs(path.at.y) + np.abs(predictor.y)))),
                [],
            )
        if len(lengths) > 10 and sum(lengths[-10:]) < 0.1:
            return


class CentralPath:
    def __init__(self, model: Model, scales: Scales) -> None:
        self.model, self.scales, self.pairs = model, scales, Pairs(model, scales.movable)
        norms = [part for part in model.parts if isinstance(part, NormPart)]
        self.cones = Cones(model, norms) if norms else None
        self._restart(self._first())

    def _first(self) -> Variables:
        model, scales, pairs, cones = self.model, self.scales, self.pairs, self.cones
        x, y, none = scales.start, np.zeros(model.m), np.zeros(0)
        worth, row_worth = scales.typical_worth
        x = self._near_bounds(x, worth)
        at = Variables(x, y, np.zeros(pairs.size), np.zeros(pairs.size), none, none)
        s, z = at.s, at.z
        s[pairs.of_bounds] = pairs.signs * (x[pairs.bound_columns] - pairs.bounds)
        z[pairs.of_bounds] = worth[pairs.bound_columns] / s[pairs.of_bounds]
        u, size = x[pairs.kink_columns] - pairs.centres, scales.x[pairs.kink_columns]
        for own, distance, cost in zip((pairs.above, pairs.below), (u, -u), pairs.costs):
            # A steep side starts closed, as a constraint would.
            z[own] = worth[pairs.kink_columns] / (size + np.maximum(distance, 0.0)) + cost
            s[own] = worth[pairs.kink_columns] / z[own]
        if cones:
            total, length = (
                cones.sums(worth[cones.columns]),
                np.sqrt(cones.sums(scales.x[cones.columns] ** 2)),
            )
            weight = total / length + cones.costs
            at.cone_s = np.append(total / weight, x[cones.columns])
            at.cone_z = np.append(weight, np.zeros(len(cones.columns)))
        distance, size = Residuals(model, pairs, cones, at).of_rows, scales.activity[pairs.rows]
        s[pairs.of_rows] = np.maximum(np.abs(distance), size)
        row_worth = row_worth * scales.counts**SETTINGS.row_exponent
        z[pairs.of_rows] = row_worth[pairs.rows] / s[pairs.of_rows]
        return at

    def _near_bounds(self, x: Array, worth: Array) -> Array:
        """A slack that is heavily penalised starts close to its bound, as a constraint would."""
        model, x = self.model, x.copy()
        for part in model.parts[1:] if model.entropic else model.parts:
            own = part.columns
            if part.floored or part.capped:
                curved = np.sqrt(part.curvature(x[own], np.zeros(model.m)) / worth[own])
                for side, bound in ((1.0, part.lower), (-1.0, part.upper)):
                    steepness = np.maximum(side * model.cost[own], 0.0) / worth[own] + curved * (
                        np.abs(x[own]) > np.abs(bound)
                    )
                    room = side * (x[own] - bound)
                    closer = bound + side * np.maximum(
                        1 / (1 / room + steepness), 1e-9 * np.abs(bound)
                    )
                    x[own] = np.where(
                        (room < np.inf) & (side * closer < side * x[own]), closer, x[own]
                    )
        return x

    def _restart(self, at: Variables) -> None:
        """Take `at` to lie on the central path, which sets the weights."""
        self.weights = at.s * at.z
        self.cone_weights = self.cones.dot(at.cone_s, at.cone_z) if self.cones else np.zeros(0)
        self.move(at)

    def move(self, at: Variables) -> None:
        model, pairs, self.mu = self.model, self.pairs, self._mu(at)
        # A pair that falls far behind the path would block every later step.
        np.maximum(at.z, SETTINGS.neighbourhood * self.mu * self.weights / at.s, out=at.z)
        at.y = np.where(
            model.equality,
            at.y,
            np.bincount(pairs.rows, pairs.sides * at.z[pairs.of_rows], model.m),
        )
        self.at = at
        self.residuals = residuals = Residuals(model, pairs, self.cones, at)
        misses = np.maximum(residuals.activity - model.high, model.low - residuals.activity)
        self.infeasibility = float((misses / self.scales.activity).max(initial=0.0))
        self.error = max(self.mu, self.infeasibility)

    def _mu(self, at: Variables) -> float:
        total = float(at.s @ (at.z / self.weights))
        if self.cones:
            total += float((self.cones.dot(at.cone_s, at.cone_z) / self.cone_weights).sum())
        return total / max(self.pairs.size + len(self.cone_weights), 1)

    def iterate(self, rays: tuple[Array, ...]) -> Iterate:
        return Iterate(self.at.x, self.at.y, self.error, rays=rays)

    def factor(self) -> None:
        scales = self.scales
        share = max(SETTINGS.primal_regularisation, 1e-4 * min(self.mu, 1.0))
        primal = share * scales.slope / np.maximum(scales.x, np.abs(self.at.x))
        dual = (
            SETTINGS.dual_regularisation * scales.activity / np.maximum(scales.y, np.abs(self.at.y))
        )
        self.kkt = KKTSystem(
            self.model, self.pairs, self.cones, self.at, self.residuals, primal, dual
        )

    def predictor(self) -> Variables:
        return self.kkt.solve(np.zeros(self.pairs.size), np.zeros(len(self.at.cone_s)))

    def corrector(self, predictor: Variables) -> tuple[Variables, float]:
        reach = self._longest(predictor, 1.0)
        centring = max((1 - reach) ** 2, SETTINGS.least_sigma)
        step = self._towards(centring * self.mu, predictor, reach**SETTINGS_POWER)
        length = self._longest(step, SETTINGS.to_boundary)
        if self._mu(self.at.plus(length, step)) > 2 * self.mu:
            length = 0.0
        if length < SETTINGS.short_step:
            plain = self._towards(max(centring, 0.5) * self.mu, predictor, 0.0)
            if (longer := self._longest(plain, SETTINGS.to_boundary)) > length:
                return plain, longer
        return step, length

    def _towards(self, mu: float, predictor: Variables, share: float) -> Variables:
        """The step to the path at `mu`, with this share of the predictor's second-order term."""
        wanted = (mu * self.weights - share * predictor.s * predictor.z) / self.at.s
        cone_wanted = self.cone_weights
        if self.kkt.scaling:
            cone_wanted = self.kkt.scaling.wanted(
                mu * self.cone_weights, share * predictor.cone_s, predictor.cone_z
            )
        return self.kkt.solve(wanted, cone_wanted)

    def _longest(self, step: Variables, share: float) -> float:
        at = self.at
        fall = -min((step.s / at.s).min(initial=0.0), (step.z / at.z).min(initial=0.0))
        if self.cones:
            fall = max(
                fall,
                self.cones.fall(at.cone_s, step.cone_s),
                self.cones.fall(at.cone_z, step.cone_z),
            )
        return 1.0 / max(fall / share, 1.0)

    def diverges(self, step: Variables, length: float) -> bool:
        """Whether the multipliers grow while the rows stay unmet, as on an infeasible model."""
        size = self.scales.activity
        growth = np.abs(self.at.y + length * step.y) @ size / (np.abs(self.at.y) @ size)
        return length < 0.7 and growth > 1.5 and self.infeasibility > 0

    def predicted(self, predictor: Variables) -> tuple[Array, Array]:
        """Where the predictor leads, with no multiplier on a row whose slack falls more slowly."""
        model, pairs, at, own = self.model, self.pairs, self.at, self.pairs.of_rows
        binds = predictor.s[own] / at.s[own] < predictor.z[own] / at.z[own]
        pressed = pairs.sides * binds * np.maximum(at.z[own] + predictor.z[own], 0.0)
        y = np.where(model.equality, at.y + predictor.y, np.bincount(pairs.rows, pressed, model.m))
        return np.clip(at.x + predictor.x, model.lower, model.upper), y


SETTINGS_POWER = 0
