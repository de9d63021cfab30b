"""Find the kinks that helper variables spell out: buy and sell pairs, and epigraphs."""

from dataclasses import dataclass

import numpy as np

from cvxkl._model.arrays import GOLDEN, ROUNDING, Array
from cvxkl._model.model import Model
from cvxkl._model.parts import Part
from cvxkl._model.terms import Power, Square
from cvxkl._presolve.folding import Folding
from cvxkl._presolve.kinks import FEWEST, Kinks
from cvxkl._presolve.short_rows import LONGEST, padded_entries, row_lengths


@dataclass
class BuysAndSells(Kinks):
    """The first row is an equality with a buy and a sell, whose floors are zero.

    The second, if there is one, adds them up: to cap their sum, or to define a third helper.
    """

    # What the second row makes of a unit of trade either way, or infinity if there is none.
    gross: Array

    def multipliers(self, trade: Array, price: Array, surplus: Array, costs: Array) -> Array:
        held = (np.abs(trade) >= self.cap) * surplus
        return np.column_stack([price, (costs[:, 2] * self.rise[:, 2] + held) / self.gross])


@dataclass
class Epigraphs(Kinks):
    """A helper above two lines in the trade. Each is a row, or else the second is its floor."""

    slopes: Array
    # What turns the price on each line into a multiplier; zero for a floor.
    per_price: Array

    def multipliers(self, trade: Array, price: Array, surplus: Array, costs: Array) -> Array:
        first, second = self.slopes.T
        steepness = np.where(price > 0, self.rise[:, 0], self.fall[:, 0])
        total = np.maximum(costs[:, 0], 0.0) + np.where(surplus > 0, surplus / steepness, 0.0)
        share = np.clip((price - total * second) / (first - second), 0.0, total)
        share = np.where(trade == 0, share, total * (trade * (first - second) > 0))
        return np.column_stack([share, total - share]) * self.per_price


def fold(model: Model) -> Folding | None:
    if min(model.m, sum(part.size for part in model.parts if type(part) is Part)) < FEWEST:
        return None
    helper, powers = _helpers(model)
    if np.count_nonzero(helper & (np.isfinite(model.lower) | (powers == 0))) < FEWEST:
        return None
    if len(short := np.flatnonzero(row_lengths(model.rows) <= LONGEST)) < FEWEST:
        return None
    # A re-solve that moves only the limits of long rows has the same kinks.
    ends = np.array([model.low, model.high])
    inputs = [powers == 0, powers[model.lower == 0], helper, model.cost, model.lower, model.upper]
    inputs += [np.isinf(ends), ends[:, short]]
    key = tuple(each.tobytes() for each in inputs)
    kinks = model.rows.cached(_kinks, model, short, helper, powers, key=key)
    return Folding(model, kinks) if kinks else None


def _helpers(model: Model) -> tuple[Array, Array]:
    """The coordinates that have no term but powers of their size, and a digest of those powers.

    The digest is zero where there is no term at all, and equal where the terms are.
    """
    helper, powers = np.zeros(model.n, bool), np.zeros(model.n)
    prices = 1.0 + np.arange(1, model.m + 1) * GOLDEN % 1.0
    for part in (part for part in model.parts if type(part) is Part):
        helper[part.columns] = True
        for term in part.terms:
            weight = term.weight(prices)
            even = type(term) in (Square, Power) and part is not model.parts[0]
            helper[part.columns] &= (weight == 0) | (even & (term.centre == 0))
            powers[part.columns] += weight * np.pi**term.degree
    return helper, powers


def _kinks(model: Model, short: Array, helper: Array, powers: Array) -> Kinks | None:
    lines = short[np.isinf(model.low[short]) != np.isinf(model.high[short])]
    plain = helper & (powers == 0)
    return _pairs(model, short, helper, powers) or _epigraphs(model, lines, plain, helper)


def _pairs(model: Model, short: Array, helper: Array, powers: Array) -> BuysAndSells | None:
    rows, half = short[model.equality[short]], helper & (model.lower == 0) & (model.upper >= 0)
    if len(rows) < FEWEST or np.count_nonzero(half) < FEWEST:
        return None
    columns, values = padded_entries(model.rows, rows)
    buys, sells = half[columns] & (values < 0), half[columns] & (values > 0)
    paired = np.flatnonzero((buys.sum(axis=1) == 1) & (sells.sum(axis=1) == 1))
    # One row states a pair, and any other that has `buy - sell` reads its trade. The first takes
    # the rounding of the trade's price, which a weight can bear and a tiny square cannot.
    weights = np.zeros(model.n)
    weights[model.parts[0].columns] = 1.0
    paired = paired[np.argsort(~(weights[columns] * values)[paired].any(axis=1), kind="stable")]
    paired = paired[np.unique((columns * (buys | sells))[paired].max(axis=1), return_index=True)[1]]
    if len(paired) < FEWEST:
        return None
    rows, columns, values, buys, sells = (a[paired] for a in (rows, columns, values, buys, sells))
    buy, sell, rise, fall = columns[buys], columns[sells], -1 / values[buys], 1 / values[sells]

    # The same power of a buy and of a sell is that power of the trade.
    alike = (powers[buy] == powers[sell]) & ((rise == fall) | (powers[buy] == 0))

    second = _second_rows(model, short, rows, buy, sell)
    columns, values = padded_entries(model.rows, second)
    on_buy, on_sell = columns == buy[:, None], columns == sell[:, None]
    others = (values != 0) & ~on_buy & ~on_sell
    gross, on_third = (values * on_buy).sum(axis=1) * rise, (values * others).sum(axis=1)
    adds_up = gross == (values * on_sell).sum(axis=1) * fall
    third = (columns * others).max(axis=1)
    least, most = np.sort([model.low[second] / gross, model.high[second] / gross], axis=0)
    caps = adds_up & (on_third == 0) & (least <= 0) & (most >= 0)
    defines = adds_up & (gross * on_third < 0) & (least == 0) & (most == 0)
    defines &= helper[third] & (model.lower[third] <= 0) & (model.upper[third] >= 0)

    rate, none = np.where(defines, -gross / on_third, 0.0), np.zeros(len(rows))
    cap = np.where(caps, most, np.where(defines, model.upper[third] / rate, np.inf))
    pairs = BuysAndSells(
        rows=np.column_stack([rows, np.where(caps | defines, second, rows)]),
        ratio=none,
        centre=model.high[rows],
        cap=cap,
        helpers=np.column_stack([buy, sell, np.where(defines, third, buy)]),
        base=none,
        rise=np.column_stack([rise, none, rate]),
        fall=np.column_stack([none, fall, rate]),
        gross=np.where(caps | defines, gross, np.inf),
    )
    return pairs.keep(alike).foldable(model)


def _second_rows(model: Model, short: Array, first: Array, buy: Array, sell: Array) -> Array:
    """For each pair, a row of up to three entries with both of one sign, or else its first."""
    others = short[row_lengths(model.rows)[short] <= 3]
    columns, values = padded_entries(model.rows, others)
    row_of, partner = np.full((2, model.n), -1)
    partner[buy] = sell
    on_sell = ((partner[columns][:, :, None] == columns[:, None]) * values[:, None]).sum(axis=2)
    row, place = (values * on_sell > 0).nonzero()
    row_of[columns[row, place]] = others[row]
    return np.where(row_of[buy] < 0, first, row_of[buy])


def _epigraphs(model: Model, rows: Array, plain: Array, helper: Array) -> Epigraphs | None:
    if len(rows) < FEWEST:
        return None
    columns, values = padded_entries(model.rows, rows)
    capped = np.isfinite(model.high[rows])
    line, place = (helper[columns] & (np.where(capped, values.T, -values.T).T < 0)).nonzero()
    top = columns[line, place]
    counts, weights = np.bincount(top)[top], np.zeros(model.n, bool)
    # To make a hinge of one row pays only where that row can then be substituted away.
    weights[model.parts[0].columns] = ~plain[model.parts[0].columns]
    on_a_weight = (row_lengths(model.rows)[rows] == 2) & (weights[columns] * values).any(axis=1)
    lines = np.flatnonzero((counts == 2) | ((counts == 1) & on_a_weight[line]))
    if len(lines) < FEWEST:
        return None
    lines = lines[np.argsort(top[lines], kind="stable")]
    top, starts, counts = np.unique(top[lines], return_index=True, return_counts=True)
    lines, lone = lines[np.column_stack([starts, starts + counts - 1])], counts == 1
    line, on_top = line[lines], values[line[lines], place[lines]]

    # The trade is the rest of the first row, and the rest of the second is a multiple of it.
    first, second = (values[own] * (columns[own] != top[:, None]) for own in line.T)
    ratio = (first * second).sum(axis=1) / (first * first).sum(axis=1)
    alike = np.abs(second - ratio[:, None] * first) <= ROUNDING * np.abs(second)
    good = (alike & (columns[line[:, 0]] == columns[line[:, 1]])).all(axis=1)

    floor, ceiling, per_price = model.lower[top], model.upper[top], -1 / on_top
    heights = np.where(capped, model.high[rows], model.low[rows])[line] / on_top
    ratio[lone], per_price[lone, 1], heights[lone, 1] = 0.0, 0.0, floor[lone]
    slopes = per_price * np.column_stack([np.ones(len(top)), ratio])
    centre = (heights[:, 1] - heights[:, 0]) / (slopes[:, 0] - slopes[:, 1])
    base = np.where(lone, floor, heights[:, 0] + slopes[:, 0] * centre)
    rise, fall = slopes.max(axis=1, keepdims=True), -slopes.min(axis=1, keepdims=True)
    # Bounds on the helper carry over if it is least at the kink. So would powers, but half of
    # one has a jump in curvature, on which the epigraph is the safer form.
    even = (rise == fall)[:, 0] & (base == 0)
    least_at_kink = (np.minimum(rise, fall)[:, 0] >= 0) & (plain[top] | even)
    within = (floor <= base + ROUNDING * np.abs(heights).sum(axis=1)) & (base <= ceiling)
    free = plain[top] & np.isinf(floor) & np.isinf(ceiling)
    good &= np.isfinite(centre) & (free | (least_at_kink & within))
    cap = np.full(len(top), np.inf)
    found = rows[line], ratio, centre, cap, top[:, None], base, rise, fall, slopes, per_price
    return Epigraphs(*found).keep(good).foldable(model)
