"""Mehrotra's predictor-corrector method, from an infeasible start (Nocedal and Wright, 14 and 19).

It needs only each term's value, slope and curvature. Each pair's product is held at `mu` times a
weight of its own, so that parts in different units converge together.
"""

from collections.abc import Iterator
from itertools import islice

import numpy as np

from cvxkl._model.arrays import Array, least, most
from cvxkl._model.model import Model
from cvxkl._model.parts import NormPart
from cvxkl._solvers.interior_point.cones import Cones
from cvxkl._solvers.interior_point.pairs import Pairs
from cvxkl._solvers.interior_point.settings import SETTINGS
from cvxkl._solvers.interior_point.start import first_iterate
from cvxkl._solvers.interior_point.step import KKTSystem, Residuals, Variables
from cvxkl._solvers.newton.crossover import crossover
from cvxkl._solvers.protocol import Iterate
from cvxkl._solvers.scaling import Scales


def interior_steps(model: Model, tol: float) -> Iterator[Iterate]:
    prices = x = None
    for attempt in range(SETTINGS.restarts + 1):
        path = CentralPath(model, Scales(model, prices, x))
        yield from islice(_follow(path, tol, SETTINGS.window * 2**attempt), SETTINGS.most_steps)
        if path.mu > SETTINGS.neighbourhood:
            prices = 10 * np.abs(path.at.y)
        elif x is None:
            # Near the end, it has met parts far from the sizes that it took them for.
            prices, x = np.abs(path.at.y), path.at.x
        else:
            return
        if not np.isfinite(prices).all():
            return


def _follow(path: "CentralPath", tol: float, window: int) -> Iterator[Iterate]:
    due, lengths = SETTINGS.first_crossover, []
    yield path.iterate(path.unmet_constants())
    while True:
        path.factor()
        predictor = path.predictor()
        # Rounding puts a floor under the infeasibility, so it must not hold back a second try.
        if path.mu <= due and path.infeasibility <= SETTINGS.first_crossover:
            yield from crossover(path.model, *path.predicted(predictor), path.scales, tol)
            due = SETTINGS.next_crossover * path.mu
            path.scales = path.scales.corrected(path.at.y)
        step, primal, dual = path.corrector(predictor)
        if not np.isfinite(primal + dual + step.y.sum()):
            return
        lengths.append(min(primal, dual))
        diverges = path.diverges(step, primal, dual)
        path.release(step)
        path.move(path.at.plus(step, primal, dual))
        ends = _stuck(lengths, window) or (path.mu < SETTINGS.least_mu and not path.travels(step))
        yield path.iterate((path.at.y, step.y) if diverges or ends else ())
        if ends:
            return


def _stuck(lengths: list[float], window: int) -> bool:
    return len(lengths) >= window and sum(lengths[-window:]) < SETTINGS.least_advance


class CentralPath:
    """The iterate, and the weights by which the first one lies on the path at `mu = 1`."""

    def __init__(self, model: Model, scales: Scales) -> None:
        self.model, self.scales, self.pairs = model, scales, Pairs(model, scales.movable)
        norms = [part for part in model.parts if isinstance(part, NormPart)]
        self.cones = Cones(model, norms) if norms else None
        at = first_iterate(model, self.pairs, self.cones, scales)
        self.weights = at.s * at.z
        self.cone_weights = self.cones.dot(at.cone_s, at.cone_z) if self.cones else np.zeros(0)
        # The share of its regularisation that each coordinate has kept.
        self._kept = np.ones(model.n)
        self.move(at)

    def move(self, at: Variables) -> None:
        model, pairs = self.model, self.pairs
        shares = at.s * at.z
        shares /= self.weights
        self.mu = self._mean(shares, at.cone_s, at.cone_z)
        if least(shares) < (floor := SETTINGS.neighbourhood * self.mu):
            at.z *= np.maximum(floor / shares, 1.0)
        at.y = np.where(model.equality, at.y, pairs.on_rows(pairs.sides * at.z[pairs.of_rows]))
        self.at, self.residuals = at, Residuals(model, pairs, self.cones, at)
        misses = model.violation(self.residuals.activity)
        self.infeasibility = max(most(misses / self.scales.activity), 0.0)
        self.error = max(self.mu, self.infeasibility)

    def _mean(self, shares: Array, cone_s: Array, cone_z: Array) -> float:
        total = float(shares.sum())
        if self.cones:
            total += float((self.cones.dot(cone_s, cone_z) / self.cone_weights).sum())
        count = len(shares) + len(self.cone_weights)
        # With equalities alone there is no path, and `mu` only counts the steps down.
        return total / count if count else 1e-2 * getattr(self, "mu", 1e2)

    def iterate(self, rays: tuple[Array, ...] = ()) -> Iterate:
        return Iterate(self.at.x, self.at.y, self.error, rays=rays)

    def unmet_constants(self) -> tuple[Array, ...]:
        """A ray on the rows that add up to nothing and do not hold. No step can mend those."""
        activity = self.residuals.activity
        ray = self.model.residual(activity, np.zeros(len(activity))) * (activity == 0)
        return (ray,) if ray.any() else ()

    def factor(self) -> None:
        scales, at = self.scales, self.at
        dual = SETTINGS.dual_regularisation * scales.activity / np.maximum(scales.y, np.abs(at.y))
        curvature, steps = np.empty(self.model.n), min(self.error, 1.0) * scales.x
        for part in self.model.parts:
            own = part.columns
            curvature[own] = part.step_curvature(at.x[own], at.y, steps[own])
        floor = np.where(curvature, SETTINGS.regularisation, SETTINGS.flat_regularisation)
        self._floor = floor * self._kept
        share = np.maximum(SETTINGS.first_regularisation * min(self.mu, 1.0), self._floor)
        primal = share * scales.slope / np.maximum(scales.x, np.abs(at.x))
        self.kkt = KKTSystem(
            self.model, self.pairs, self.cones, at, self.residuals, curvature, primal, dual
        )

    def predictor(self) -> Variables:
        """The affine-scaling step, which aims at products of zero."""
        return self.kkt.solve(np.zeros(self.pairs.size), np.zeros(len(self.at.cone_s)))

    def corrector(self, predictor: Variables) -> tuple[Variables, float, float]:
        """The step to take, with its primal and its dual length."""
        reach = self._lengths(predictor, 1.0)
        ratio = self._mu_after(predictor, *reach) / self.mu
        centring = max(min(abs(ratio), 1.0) ** 3, SETTINGS.least_centring)
        # After a short predictor, its second-order term can be wild.
        correction = min(min(reach) / SETTINGS.short_predictor, 1.0)
        step = self._towards(centring * self.mu, predictor, correction)
        lengths = self._lengths(step, SETTINGS.to_boundary)
        wild = self._mu_after(step, *lengths) > 2 * self.mu
        if wild or min(lengths) < SETTINGS.short_step:
            plain = self._towards(max(centring, 0.5) * self.mu, predictor, 0.0)
            others = self._lengths(plain, SETTINGS.to_boundary)
            if wild or min(others) > min(lengths):
                return plain, *others
        return step, *lengths

    def _mu_after(self, step: Variables, primal: float, dual: float) -> float:
        at = self.at
        shares = (at.s + primal * step.s) * (at.z + dual * step.z) / self.weights
        if not self.cones:
            return self._mean(shares, at.cone_s, at.cone_z)
        return self._mean(shares, at.cone_s + primal * step.cone_s, at.cone_z + dual * step.cone_z)

    def _towards(self, mu: float, predictor: Variables, correction: float) -> Variables:
        """The step to the path at `mu`, with this share of the predictor's second-order term."""
        wanted = mu * self.weights
        if correction:
            wanted -= correction * predictor.s * predictor.z
        cone_wanted = self.cone_weights
        if scaling := self.kkt.scaling:
            cone_wanted = scaling.wanted(
                mu * cone_wanted, correction * predictor.cone_s, predictor.cone_z
            )
        return self.kkt.solve(np.divide(wanted, self.at.s, out=wanted), cone_wanted)

    def _lengths(self, step: Variables, share: float) -> tuple[float, float]:
        """How far the slacks, and the multipliers, can follow a step and stay positive."""
        at, cones = self.at, self.cones
        primal, dual = -least(step.s / at.s), -least(step.z / at.z)
        if cones:
            primal = max(primal, cones.fall(at.cone_s, step.cone_s))
            dual = max(dual, cones.fall(at.cone_z, step.cone_z))
        return 1.0 / max(primal / share, 1.0), 1.0 / max(dual / share, 1.0)

    def _relative(self, step: Variables) -> Array:
        return np.abs(step.x) / np.maximum(np.abs(self.at.x), self.scales.x)

    def release(self, step: Variables) -> None:
        """Lend less curvature where it leaves a larger error than `mu`.

        A coordinate would crawl down a gentle slope: a small fee's, or one beside a heavy penalty.
        """
        error = self._floor * self._relative(step)
        if (held := (error > self.mu) & (self._floor > SETTINGS.least_regularisation)).any():
            # Prices may have outgrown their scales, and then a step is mostly their rounding.
            prices = self.model.rows.magnitudes(np.abs(self.at.y), transposed=True)
            held &= error * self.scales.slope > max(self.mu, SETTINGS.price_noise) * prices
            self._kept[held] *= 0.1

    def travels(self, step: Variables) -> bool:
        """Under a logarithm a step at most doubles a coordinate, however small `mu` has become."""
        return most(self._relative(step)) > 0.1

    def diverges(self, step: Variables, primal: float, dual: float) -> bool:
        """Whether the multipliers grow while the rows stay unmet, as on an infeasible model."""
        if primal >= 0.7 and self.infeasibility <= 10 * self.mu:
            return False
        size, y = self.scales.activity, self.at.y
        growth = (np.abs(y + dual * step.y) @ size) / max(np.abs(y) @ size, self.scales.y @ size)
        return bool(growth > 1.5)

    def predicted(self, predictor: Variables) -> tuple[Array, Array]:
        """Where the predictor leads, with no multiplier on a row whose slack falls more slowly."""
        model, pairs, at, own = self.model, self.pairs, self.at, self.pairs.of_rows
        binds = predictor.s[own] / at.s[own] < predictor.z[own] / at.z[own]
        pressed = pairs.sides * binds * np.maximum(at.z[own] + predictor.z[own], 0.0)
        y = np.where(model.equality, at.y + predictor.y, pairs.on_rows(pressed))
        return np.clip(at.x + predictor.x, model.lower, model.upper), y
