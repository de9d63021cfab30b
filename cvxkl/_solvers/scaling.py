"""Typical magnitudes of each coordinate and each row, found from the data around it.

They change with the units of a row or a variable, and with the weight of a term, just as the
solution does. Nothing is taken from the model as a whole, so a heavy part leaves the others alone.
Means are geometric, so that one heavy or tiny coordinate cannot carry its neighbours away.
"""

from copy import copy
from functools import cached_property

import numpy as np

from cvxkl._model.arrays import ROUNDING, TINY, Array, Number
from cvxkl._model.model import Model
from cvxkl._model.parts import NormPart
from cvxkl._solvers.sizes import typical_sizes

# Worth spreads from the coordinates that have one along at most this many rows.
_HOPS = 6
# A linear coordinate in more rows than this, such as a fund, is shared by them as a weight is.
_SLACK_ROWS = 16
# An estimate may differ by this factor from what is measured.
_LEEWAY = 100.0


class Scales:
    """`x` and `y` may be a guess at the solution. Large multipliers raise the slopes."""

    def __init__(self, model: Model, y: Array | None = None, x: Array | None = None) -> None:
        self.model = model
        # Bounds that differ only by rounding leave no interior.
        self.movable = model.upper - model.lower > ROUNDING * np.minimum(
            np.abs(model.lower), np.abs(model.upper)
        )
        self.movable |= np.isinf(model.lower) | np.isinf(model.upper)
        # The size of each coordinate, and of what each row adds up.
        start, self.x, self.activity, loose = typical_sizes(model, x)
        room = np.minimum(
            np.maximum(self.x, 1e-6 * np.abs(start)), 0.5 * (model.upper - model.lower)
        )
        floor = model.lower + np.where(start > model.lower, 0.1, 1.0) * room
        # A point to start from, strictly within the bounds and the terms' domains.
        self.start = np.clip(start, floor, model.upper - 0.1 * room)
        self._support = _nonlinear_support(model)
        worth = _own_worth(model, self.start, self.x)
        if y is not None:
            worth = np.maximum(
                worth, model.rows.magnitudes(np.abs(y), transposed=True) * self.x * self.movable
            )
        self._spread_worth(worth)
        # The size of the slopes on each coordinate, and of each multiplier.
        self.slope = np.exp(self._logs) / np.where(worth > 0, self.x, loose)
        self.y = np.exp(self._row_logs) * self.counts / self.activity

    def corrected(self, y: Array) -> "Scales":
        """Near the solution, the multipliers show which slopes are far from their estimates.

        On too large a scale, a proximal term would hold a coordinate with a token cost in place.
        """
        model, new = self.model, copy(self)
        slope = np.abs(model.cost) + model.rows.magnitudes(np.abs(y), transposed=True)
        for part in model.parts:
            slope[part.columns] += sum(term.weight(y) for term in part.kinks)
        near = np.clip(self.slope, slope / _LEEWAY, slope * _LEEWAY)
        new.slope = np.where(~model.curved(y) & (slope > 0), near, self.slope)
        new.y = np.where(y != 0, np.minimum(self.y, _LEEWAY * np.abs(y)), self.y)
        return new

    def _over_rows(self, values: Array) -> Array:
        totals = self.model.rows.magnitudes(values, power=0)
        totals[self.model.nonlinear] += self._support @ values
        return totals

    def _over_columns(self, values: Array) -> Array:
        totals = self.model.rows.magnitudes(values, transposed=True, power=0)
        return totals + values[self.model.nonlinear] @ self._support

    def _spread_worth(self, worth: Array) -> None:
        """Give each row the mean worth of its coordinates, and pass it on to those with none."""
        model, known = self.model, worth > TINY
        # A penalty on a slack may be any amount too large, so the weights in its rows come first.
        weights, slacks = _roles(model)
        known &= weights if (known & weights).any() else ~slacks
        floors: Number = -np.inf
        divergence = (weights | slacks).any()
        if not divergence and (squared := known & model.curved(np.zeros(model.m))).any():
            # Beside squares, a linear cost may be a token. It is only a floor under the worth.
            known, floors = squared, np.log(worth)
        logs = np.where(known, np.log(worth), 0.0)
        for hop in range(_HOPS + 1):
            counts = self._over_rows(1.0 * known)
            means = self._over_rows(logs) / np.maximum(counts, 1.0)
            if hop == _HOPS or not (unknown := self.movable & ~known).any():
                break
            # A row shares its worth out among the rest. Of inequalities with slacks, few bind.
            shares = counts / np.maximum(self._over_rows(1.0 * unknown), 1.0)
            shared = shares / np.sqrt(self.depth)
            # Halved at each tie to the period before and its trade, a plan's worth would fade away.
            tie = model.equality & (shares >= 0.5)
            shares = np.maximum(
                shared * model.equality, np.where(tie, 1.0, np.minimum(shares, 1.0))
            )
            passed = np.where(counts > 0, means + np.log(shares), 0.0)
            found = self._over_columns(passed) / self._over_columns(1.0 * (counts > 0))
            # What several equalities pass on adds up, as the names in a fund do.
            found += np.log(np.maximum(self._over_columns(1.0 * (counts > 0) * model.equality), 1))
            # A slack that only a light penalty prices can pass on no more than that.
            own = np.log(worth + _penalties(model) * self.x)
            light = (own > -np.inf) & (own < found)
            if (light & unknown).any():
                light &= _unopposed(model) & ~self._support.any(axis=0)
            if (unknown & np.isfinite(found)).any():
                found = np.where(light, own, found)
            else:
                # No row leads to the rest. Their own curvature comes before any penalty.
                smooth = unknown & ~slacks & (worth > TINY)
                found = np.where(smooth, np.log(worth), np.nan) if smooth.any() else own
            found = np.maximum(found, floors)
            new = unknown & np.isfinite(found)
            if hop == _HOPS - 1 and new.any():
                # Those that lie further still, as in a long plan, are like the last ones reached.
                found, new = np.where(new, found, found[new].mean()), unknown
            logs, known = np.where(new, found, logs), known | (new if new.any() else unknown)
        self._logs, self._row_logs, self.counts = logs, means, np.maximum(counts, 1.0)

    @cached_property
    def depth(self) -> Array | float:
        """For a row with a linear slack, such as a scenario: how many such rows share its weights.

        The prices of all those rows add up on each weight, so each has to be the smaller. The
        slack may be free, as when the losses are a variable of their own.
        """
        slacks = self.model.flat_helpers()
        if not slacks.any():
            return 1.0
        slacks &= self._over_columns(np.ones(self.model.m)) <= _SLACK_ROWS
        own, others = self._over_rows(1.0 * slacks), self._over_rows(1.0 * ~slacks)
        held = (own > 0) & (own < others)
        depth = self._over_rows(self._over_columns(1.0 * held) * ~slacks)
        return np.where(held, depth / others, 1.0)

    @cached_property
    def typical_worth(self) -> tuple[Array, Array]:
        """For each coordinate and row: its own worth, or its neighbours' if that is more."""
        logs, row_logs, depth = self._logs, self._row_logs, self._over_columns(self.counts)
        for _ in range(2):
            logs = np.where(depth > 0, self._over_columns(row_logs * self.counts) / depth, logs)
            row_logs = self._over_rows(logs * self.movable) / self.counts
        return np.exp(np.maximum(logs, self._logs)), np.exp(np.maximum(row_logs, self._row_logs))


def _roles(model: Model) -> tuple[Array, Array]:
    """Under the divergence, the weights and the slacks: those that each stand for a row's sum."""
    first, under = model.parts[0], np.zeros(model.n, bool)
    if model.entropic or first.others:
        under[first.columns] = True
    if under.all() or not under.any():
        return under, np.zeros(model.n, bool)
    shared = model.rows.magnitudes(1.0 * under, power=0) > 1
    weights = under & (model.rows.magnitudes(1.0 * shared, transposed=True, power=0) > 0)
    return weights, under & ~weights


def _unopposed(model: Model) -> Array:
    """The coordinates on which no row can push against another, so that their costs cap the prices.

    A buy is not one of them if it meets a budget, or a limit on turnover.
    """
    rows, sides = model.rows, 1.0 * np.isfinite(model.high) - np.isfinite(model.low)
    gross, counts = rows.magnitudes(np.ones(model.m), transposed=True), rows.column_counts
    return (counts <= 1) | (np.abs(rows.transposed_times(sides)) >= (1 - 1e-12) * gross)


def _own_worth(model: Model, start: Array, size: Array) -> Array:
    """What the objective's smooth part makes of a move by a coordinate's size; 0 if nothing."""
    y, slope = np.zeros(model.m), np.zeros(model.n)
    for part in model.parts:
        if not isinstance(part, NormPart):
            own, gradient = start[part.columns], model.cost[part.columns]
            for term in part.smooth:
                gradient = gradient + term.cost * term.slope(term.distance(own))
            slope[part.columns] = (
                np.abs(gradient)
                + part.step_curvature(own, y, size[part.columns]) * size[part.columns]
            )
    return np.where(model.lower < model.upper, slope * size, 0.0)


def _penalties(model: Model) -> Array:
    """For coordinates that no row gives a worth: the weights of their kinks and norms."""
    slope = np.zeros(model.n)
    for part in model.parts:
        slope[part.columns] += sum(term.cost for term in part.terms)
    return slope


def _nonlinear_support(model: Model) -> Array:
    support = np.zeros((len(model.nonlinear), model.n))
    for part in model.parts:
        for term in (term for term in part.terms if len(term.rows)):
            model.add_gradients(support, part, term, np.ones(1))
    return np.sign(support, out=support)
