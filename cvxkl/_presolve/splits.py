"""Find the kinks that helper variables spell out: buy and sell pairs, and epigraphs."""

from dataclasses import dataclass

import numpy as np

from cvxkl._model.arrays import Array
from cvxkl._model.model import Model
from cvxkl._model.parts import NormPart, Part
from cvxkl._presolve.folding import FEWEST, Folding, Kinks
from cvxkl._presolve.short_rows import row_lengths, short_rows


@dataclass
class BuysAndSells(Kinks):
    """`coefficient * w + p * buy + q * sell = c`, with `buy, sell >= 0` and `p * q < 0`."""

    coefficient: Array

    def share(self, y: Array, weights: Array, score: Array, needed: Array) -> None:
        to_buy, to_sell = -score[self.up] * self.rise, score[self.down] * self.fall
        least = np.where(weights > self.centre, to_buy, to_sell)
        most = np.where(weights < self.centre, to_sell, to_buy)
        most[weights >= self.most], least[weights <= self.least] = np.inf, -np.inf
        y[self.rows[:, 0]] = np.clip(needed, least, most) / self.coefficient


@dataclass
class Epigraphs(Kinks):
    """A helper above two lines in one weight. Each line is a row, or else the helper's floor."""

    # What turns the price on the lower and the upper line into a multiplier; zero for a floor.
    per_price: Array

    def share(self, y: Array, weights: Array, score: Array, needed: Array) -> None:
        price = np.maximum(-score[self.up], 0.0)
        upper = np.clip((needed + price * self.fall) / (self.rise + self.fall), 0.0, price)
        upper = np.where(weights == self.centre, upper, price * (weights > self.centre))
        y[self.rows[:, 0]] += (price - upper) * self.per_price[:, 0]
        y[self.rows[:, 1]] += upper * self.per_price[:, 1]


def fold(model: Model) -> Folding | None:
    helpers = [part for part in model.parts if type(part) is Part]
    if min(model.m, sum(part.size for part in helpers)) < FEWEST:
        return None
    plain, weights = np.zeros((2, model.n), bool)
    for part in helpers:
        used = sum(((term.cost != 0) | term.row_weights.any(axis=0) for term in part.terms), 0)
        plain[part.columns] = used == 0
    if not isinstance(first := model.parts[0], NormPart):
        weights[first.columns] = ~plain[first.columns]
    if np.count_nonzero(plain) < FEWEST:
        return None
    # A re-solve that moves only the limits of long rows has the same kinks.
    ends = np.array([model.low, model.high])
    short = np.flatnonzero(row_lengths(model.rows) <= 3)
    inputs = [weights, plain, model.cost, model.lower, model.upper, np.isinf(ends), ends[:, short]]
    key = tuple(each.tobytes() for each in inputs)
    kinks = model.rows.cached(_kinks, model, weights, plain, key=key)
    return Folding(model, kinks) if kinks else None


def _kinks(model: Model, weights: Array, plain: Array) -> Kinks | None:
    return _pairs(model, weights, plain) or _epigraphs(model, weights, plain)


def _pairs(model: Model, weights: Array, plain: Array) -> BuysAndSells | None:
    found = short_rows(model.rows, 3, FEWEST, model.equality)
    if found is None:
        return None
    rows, columns, values = found
    lead = (values * weights[columns]).sum(axis=1, keepdims=True)
    order = np.argsort(np.where(weights[columns], -np.inf, values * np.sign(lead)), axis=1)
    name, up, down = np.take_along_axis(columns, order, axis=1).T
    a, p, q = np.take_along_axis(values, order, axis=1).T
    plain = plain & (model.lower == 0) & (model.upper >= 0)
    good = weights[name] & plain[up] & plain[down] & (p * a < 0) & (q * a > 0)
    uses = np.bincount(columns[good].ravel(), minlength=model.n)
    good &= (uses[up] == 1) & (uses[down] == 1)
    centre, rise, fall = model.high[rows] / a, -a / p, a / q
    reach = centre - model.upper[down] / fall, centre + model.upper[up] / rise
    # Where the reach misses the weight's bounds, the proof of that needs the row.
    good &= (reach[0] <= model.upper[name]) & (reach[1] >= model.lower[name])
    pairs = BuysAndSells(
        rows[:, None], name, centre, up, down, rise, fall, np.zeros(len(a)), *reach, a
    )
    return pairs.keep(_one_each(name, good)).foldable(model)


def _epigraphs(model: Model, weights: Array, plain: Array) -> Epigraphs | None:
    found = short_rows(model.rows, 2, FEWEST, ~model.equality)
    if found is None:
        return None
    rows, columns, values = found
    first = weights[columns[:, 0]]
    (name, helper), (a, q) = (np.where(first, each.T, each.T[::-1]) for each in (columns, values))
    ends = np.array([model.high[rows], model.low[rows]])
    bound, other = np.where(q < 0, ends, ends[::-1])
    usable = weights[name] & plain[helper] & np.isinf(model.upper[helper])
    lines = np.flatnonzero(usable & np.isfinite(bound) & np.isinf(other))
    slope, height = -a / q, bound / q
    lines = lines[np.lexsort((slope[lines], helper[lines]))]
    _, starts, counts = np.unique(helper[lines], return_index=True, return_counts=True)

    # The lower and the upper line of each helper. A lone line meets the helper's floor.
    sides = lines[np.column_stack([starts, starts + counts - 1])]
    name, helper, slope, height = name[sides], helper[sides[:, 0]], slope[sides], height[sides]
    floor = model.lower[helper]
    flat = (counts == 1)[:, None] & (slope * [1, -1] > 0)
    slope, height = np.where(flat, 0.0, slope), np.where(flat, floor[:, None], height)
    rise, fall = slope[:, 1], -slope[:, 0]
    centre = (height[:, 0] - height[:, 1]) / (rise + fall)
    base = np.where(counts == 1, floor, height[:, 1] + rise * centre)
    good = (counts <= 2) & (name[:, 0] == name[:, 1]) & np.isfinite(centre)
    rounding = 1e-15 * np.abs(height).sum(axis=1)
    good &= np.isinf(floor) | ((floor <= base + rounding) & (rise >= 0) & (fall >= 0))
    reach, per_price = np.full(len(helper), np.inf), np.where(flat, 0.0, -1 / q[sides])
    fields = (name[:, 0], centre, helper, helper, rise, fall, base, -reach, reach, per_price)
    return Epigraphs(rows[sides], *fields).keep(_one_each(name[:, 0], good)).foldable(model)


def _one_each(name: Array, good: Array) -> Array:
    """The first good kink of each weight."""
    return np.flatnonzero(good)[np.unique(name[good], return_index=True)[1]]
