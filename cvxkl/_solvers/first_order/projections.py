"""The KL projection onto the rows of one layer, as a search for each row's multiplier.

The weights come from the model's closed form, so each projection is onto the rows and the whole
box at once. The projection onto a turnover ball is the same search, for the price of trading.
"""

import numpy as np

from cvxkl._model.arrays import TINY, Array
from cvxkl._model.model import Model
from cvxkl._solvers.first_order.layers import Layer

_TRIALS = 60
# The first trial changes no log weight by more than this, and each later one by four times more.
_FIRST_REACH = 4.0
_MOST_WIDENINGS = 14
_ENOUGH = 1e-3


class Tilt:
    """Multipliers, with the score and the weights that they give."""

    def __init__(self, model: Model, y: Array, score: Array | None = None) -> None:
        self.model, self.y = model, y
        self.score = model.score(y) if score is None else score
        self.x = model.minimise_lagrangian(self.score, y)

    def inverse_curvature(self, stuck: float = 0.0) -> Array:
        """How fast each coordinate follows its score. On a bound or a kink, `stuck` times that."""
        inverse_curvature = np.empty(self.model.n)
        for part in self.model.parts:
            own = self.x[part.columns]
            free, rate = part.free(own, self.y), part.inverse_curvature(own, self.y, None)[0]
            inverse_curvature[part.columns] = (
                rate if free is True else np.where(free, rate, stuck * rate)
            )
        return inverse_curvature


class BregmanProjection:
    def __init__(self, model: Model, layer: Layer) -> None:
        assert model.entropic is not None
        self.model, self.layer, self.rows = model, layer, layer.rows
        self.low, self.high = model.low[self.rows], model.high[self.rows]
        self.signed = self.low != self.high
        self.limit = np.flatnonzero(model.nonlinear == self.rows[0])
        self.entropy_weight = float(np.min(model.entropic.entropy.cost))
        least, most = layer.extremes
        self.largest = np.maximum(-least, most)
        self.indicator = (least == most) & (not len(self.limit))
        lone = layer.codes is None and not (len(self.limit) or self.indicator[0])
        self.budget = model.budget if lone else None
        # The rows that the box keeps from their bounds, as a direction of dual growth.
        self.ray: Array | None = None

    def apply(self, tilt: Tilt, slack: Array) -> Tilt:
        """Move the layer's multipliers until its rows are within `slack`, or much closer."""
        origin, own, self.ray = tilt, tilt.y[self.rows], None
        layer, mean, offset = self._centred(tilt)
        below, above = np.full(len(own), -np.inf), np.full(len(own), np.inf)
        reach, widenings = np.zeros(len(own)), np.zeros(len(own))
        for trial in range(_TRIALS):
            activity, slopes = self._activity(layer, tilt)
            activity += offset
            nearest = np.minimum(np.maximum(activity, self.low), self.high)
            targets = np.where(own > 0, self.high, np.where(own < 0, self.low, nearest))
            errors = np.where(np.isnan(activity), origin.y[self.rows] - own, activity - targets)
            if not trial:
                slack = np.maximum(slack[self.rows], _ENOUGH * np.abs(errors))
            moving = np.abs(errors) > slack
            if not moving.any():
                break
            if widenings.max() >= _MOST_WIDENINGS:
                self.ray = np.zeros(self.model.m)
                self.ray[self.rows] = np.sign(errors) * (widenings >= _MOST_WIDENINGS)
                if self.budget:
                    self.ray[self.budget[0]] = -mean * self.ray[self.rows[0]]
                break
            below, above = np.where(errors > 0, own, below), np.where(errors < 0, own, above)
            if not trial:
                largest = np.abs(slopes).max() if layer.codes is None else self.largest
                reach += _FIRST_REACH * self.entropy_weight / np.where(largest > 0, largest, 1.0)
            curvature = layer.sums(slopes * slopes, tilt.inverse_curvature())
            step = self._step(activity, targets, curvature)
            short = ~(np.abs(step) <= reach) & moving
            new = own + np.where(short, np.sign(errors) * reach, step)
            bracketed = np.isfinite(above - below)
            bisect = bracketed & (~((below < new) & (new < above)) | (trial % 4 == 3))
            new = np.where(bisect, 0.5 * (below + above), new)
            reach[short] *= 4.0
            widenings += short & ~bracketed
            # A multiplier rests at zero before it presses on the other bound.
            new = np.where(moving, np.where(self.signed & (new * own < 0), 0.0, new), own)
            if (new == own).all():
                break
            own, tilt = new, self._moved(origin, layer, new, mean)
        return tilt

    def _centred(self, tilt: Tilt) -> tuple[Layer, float, float]:
        """The row less its mean times the budget, so that projecting on it keeps the total mass."""
        if self.budget is None:
            return self.layer, 0.0, 0.0
        (index, coefficient), columns = self.budget, self.model.parts[0].columns
        weights, values = tilt.inverse_curvature(stuck=1e-6)[columns], self.layer.values.copy()
        mean = float(weights @ values[columns]) / max(float(weights.sum()), TINY)
        values[columns] -= mean
        mean /= coefficient
        return Layer(self.rows, values), mean, mean * float(self.model.high[index])

    def _activity(self, layer: Layer, tilt: Tilt) -> tuple[Array, Array]:
        """The rows' activity, and its slopes in the coordinates."""
        activity = layer.sums(layer.values, tilt.x)
        if not len(self.limit):
            return activity, layer.values
        slopes = layer.values + self.model.nonlinear_gradients(tilt.x)[self.limit[0]]
        return activity + self.model.nonlinear_activity(tilt.x)[self.rows], slopes

    def _step(self, activity: Array, targets: Array, curvature: Array) -> Array:
        """Newton's step. On an indicator row it is taken in logs, which is the exact scaling."""
        ratios = activity / targets
        scalable = self.indicator & (ratios > 0) & (ratios < np.inf)
        return np.where(scalable, activity * np.log(ratios), activity - targets) / curvature

    def _moved(self, origin: Tilt, layer: Layer, own: Array, mean: float) -> Tilt:
        y, change = origin.y.copy(), own - origin.y[self.rows]
        y[self.rows] = own
        if self.budget:
            y[self.budget[0]] -= mean * change[0]
        return Tilt(self.model, y, origin.score - layer.spread(change))
