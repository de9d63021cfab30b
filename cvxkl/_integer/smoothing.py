"""Newton's method on the dual of the hull, smoothed at a temperature.

Each name mixes its options by a softmin of their values. A coordinate without curvature gets a
proximal term instead, which fades with the temperature.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxkl._integer.hull import Hull, Region
from cvxkl._model.arrays import EPS, TINY, Array
from cvxkl._solvers.newton.subproblem import Subproblem, projected_newton
from cvxkl._solvers.proximal import proximal_terms

# An option with less than this share of its name adds nothing to the Hessian.
_NEGLIGIBLE = 1e-10
# The steps end once one would gain less than this share of the temperature.
_SETTLED = 1e-2
_FIRST_DAMPING, _LEAST_DAMPING = 1e-4, 1e-14
_MOST_TRIALS = 30
_MOST_DENSE_ROWS, _DENSE_SHARE = 300, 0.2


@dataclass
class SmoothedPoint:
    y: Array
    # Each interval's best weight, and each option's share of its name.
    x: Array
    shares: Array
    # The smoothed dual function; and the mixture's Lagrangian, with no smoothing in it.
    value: float
    lagrangian: float
    activity: Array
    # What each interval adds to each nonlinear row.
    loads: Array
    settled: bool = False


class SmoothedDual:
    """`reach` is how far each interval's weight may stray from `centre` for one temperature."""

    def __init__(
        self, hull: Hull, region: Region, temperature: float, centre: Array, reach: Array
    ) -> None:
        self.hull, self.temperature, self.centre = hull, temperature, centre
        self.model, self.cost = hull.within(region)
        self.stiffness = temperature / reach**2
        self.proximals = proximal_terms(self.model, self.stiffness, centre)
        for part, term in zip(self.model.parts, self.proximals):
            self.stiffness[part.columns] = term.weight if term else 0.0

    def at(self, y: Array) -> SmoothedPoint:
        hull, model = self.hull, self.model
        score = model.score(y)
        x = model.minimise_lagrangian(score, y, self.proximals)
        values, loads = -score * x, np.zeros((len(model.nonlinear), model.n))
        for part in model.parts:
            for term in part.terms:
                own = term.value(term.distance(x[part.columns]))
                values[part.columns] += term.weight(y) * own
                if len(term.rows):
                    model.add_gradients(loads, part, term, own)
        proximal = 0.5 * self.stiffness * (x - self.centre) ** 2
        values = self.cost + np.bincount(hull.option_of, values + proximal, len(self.cost))
        values += hull.on_options @ y
        least = np.minimum.reduceat(values, hull.starts)
        excess = np.minimum((values - least[hull.name_of]) / self.temperature, 600.0)
        odds = np.exp(-excess) * (excess < 600.0)
        totals = np.add.reduceat(odds, hull.starts)
        shares = odds / totals[hull.name_of]
        used = shares[hull.option_of]
        activity = model.rows.times(used * x) + shares @ hull.on_options
        activity[model.nonlinear] += loads @ used
        dual = float(least.sum() - y @ model.pressed(y)) + model.constant
        value = dual - self.temperature * float(np.log(totals).sum())
        lagrangian = dual + float(self.temperature * (shares @ excess) - used @ proximal)
        return SmoothedPoint(y, x, shares, value, lagrangian, activity, loads)

    def steps(self, y: Array, reference: Array, grain: float) -> Iterator[SmoothedPoint]:
        """Ascend from `y`, damped by a diagonal of the Hessian's order. It ends if it stalls.

        However high the temperature, no point is settled while more than `grain` is left to gain.
        """
        enough = min(_SETTLED * self.temperature, grain)
        point, damping = self.at(self.model.admissible(y)), _FIRST_DAMPING
        while np.isfinite(point.value):
            residual = self.model.residual(point.activity, point.y)
            step = self._direction(point, residual, damping * reference)
            slope = float(step @ residual)
            if not np.isfinite(slope):
                return
            # A step that the damping holds back says little about what is left to gain.
            held_back = damping * (reference @ step**2) > 0.5 * slope and damping > _LEAST_DAMPING
            point.settled = slope <= enough * (1e-6 if held_back else 1.0)
            yield point
            length, point = self._search(point, step, slope)
            if not length:
                return
            damping *= (0.01 if held_back else 0.1) if length == 1 else 1 / max(length, 1e-3)
            damping = max(damping, _LEAST_DAMPING)

    def _search(
        self, point: SmoothedPoint, step: Array, slope: float
    ) -> tuple[float, SmoothedPoint]:
        length, noise = 1.0, 10 * EPS * abs(point.value)
        for _ in range(_MOST_TRIALS):
            trial = self.at(point.y + length * step)
            gain = trial.value - point.value
            if gain >= 0.05 * length * slope - noise:
                return length, trial
            # Between names that flip the dual is nearly straight, so aim where its tangents cross.
            end = float(step @ self.model.residual(trial.activity, point.y + 0.5 * length * step))
            crossing = (gain / length - end) / (slope - end + TINY)
            length *= min(max(crossing, 0.02), 0.5) if np.isfinite(crossing) else 0.1
        return 0.0, point

    def _direction(self, point: SmoothedPoint, residual: Array, damping: Array) -> Array:
        """The step on the rows that have a multiplier or a residual."""
        model = self.model
        rows = np.flatnonzero((point.y != 0) | (residual != 0) | model.equality)
        hessian = self._hessian(point, rows)
        diagonal = damping[rows] + 1e-13 * hessian.diagonal()
        hessian = hessian + (sp.diags_array if sp.issparse(hessian) else np.diag)(diagonal)
        fields = model.low, model.high, model.equality, point.activity, point.y, np.zeros(model.m)
        step = projected_newton(Subproblem(*(field[rows] for field in fields)), hessian)
        return np.bincount(rows, step, model.m)

    def _hessian(self, point: SmoothedPoint, rows: Array) -> Any:
        """Minus the Hessian: weights move within their intervals, and names between options."""
        model, x, used = self.model, point.x, point.shares[self.hull.option_of]
        inverse, gradients = np.empty(model.n), model.nonlinear_gradients(x)
        factors = []
        for part, proximal in zip(model.parts, self.proximals):
            own, outer = part.inverse_curvature(x[part.columns], point.y, proximal)
            inverse[part.columns] = np.where(part.free(x[part.columns], point.y), own, 0.0)
            if outer is not None:
                along = self._columns(np.arange(model.n)[part.columns], 1.0, gradients)
                factors.append(self.hull.stored((outer @ along)[None]))
        moving = np.flatnonzero((used > _NEGLIGIBLE) & (inverse > 0))
        roots = np.sqrt(used[moving] * inverse[moving])[:, None]
        factors += [self._columns(moving, 1.0, gradients) * roots, self._spread(point)]
        factors = [self.hull.stored(factor)[:, rows] for factor in factors]
        hessian: Any = sum(factor.T @ factor for factor in factors)
        if self.hull.dense:
            return hessian
        sparse = len(rows) > _MOST_DENSE_ROWS and hessian.nnz < _DENSE_SHARE * len(rows) ** 2
        return sp.csr_array(hessian) if sparse else hessian.toarray()

    def _spread(self, point: SmoothedPoint) -> Any:
        """A factor of the covariance of the rows' activity, over the temperature."""
        hull, shares = self.hull, point.shares
        mixed = np.flatnonzero((shares > _NEGLIGIBLE) & (shares < 1 - 0.5 * _NEGLIGIBLE))
        added = hull.on_options[mixed]
        for members in hull.members[:, mixed]:
            present = members >= 0
            weights = (point.x[members] * present)[:, None]
            added = added + self._columns(members, weights, point.loads, present)
        first = np.diff(hull.name_of[mixed], prepend=-1) > 0
        starts, name = np.flatnonzero(first), np.cumsum(first) - 1
        own = shares[mixed] / np.bincount(name, shares[mixed])[name]
        if hull.dense:
            means = np.add.reduceat(added * own[:, None], starts) if len(mixed) else added
        else:
            layout = own, np.arange(len(own)), np.append(starts, len(own))
            means = sp.csr_array(layout, shape=(len(starts), len(own))) @ added
        return (added - means[name]) * np.sqrt(shares[mixed] / self.temperature)[:, None]

    def _columns(self, intervals: Array, scale: Any, nonlinear: Array, present: Any = 1.0) -> Any:
        """A line for each interval: `scale` times its linear column, plus its `nonlinear` one."""
        lines, rows = self.hull.on_intervals[intervals] * scale, self.model.nonlinear
        if not len(rows):
            return lines
        entries = (nonlinear[:, intervals] * present).T
        if self.hull.dense:
            lines[:, rows] += entries
            return lines
        places = np.tile(rows, len(intervals)), len(rows) * np.arange(len(intervals) + 1)
        return lines + sp.csr_array((entries.ravel(), *places), shape=lines.shape)
