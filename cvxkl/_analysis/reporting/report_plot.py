"""The report's picture: the weights, what drives the largest active ones, and what binds."""

from typing import Any

import numpy as np

from cvxkl._analysis.outlining.labels import Labels
from cvxkl._analysis.reporting.ledger import Gauge
from cvxkl._analysis.reporting.portfolio import Portfolio
from cvxkl._display.extras import require
from cvxkl._expressions.spelling import shorten
from cvxkl._model.arrays import Array

_BLUE, _RED, _GREY, _AMBER = "#2166ac", "#b2182b", "#737373", "#e69f00"
_STATES = {"free": _BLUE, "untraded": _AMBER, "capped": _RED, "floored": "#1b7837", "fixed": _GREY}
_MOST_POINTS, _MOST_DRIVERS = 20_000, 7
# Smaller weights than this share of the largest would squeeze the rest into a corner.
_RANGE = 1e-8


def draw(
    portfolio: Portfolio,
    names: dict[int, str],
    tilts: dict[str, Array],
    gauges: list[Gauge],
    binding: int,
    labels: Labels,
) -> Any:
    """`names` has the largest active weights by their places, and `tilts` has their tilts."""
    pyplot, count = require("matplotlib.pyplot"), 1 + bool(tilts) + bool(gauges)
    size = (5.6 * count, max(5.2, 1.4 + 0.24 * len(gauges)))
    figure, grid = pyplot.subplots(1, count, figsize=size, layout="constrained", squeeze=False)
    _draw_weights(grid[0, 0], portfolio)
    if tilts:
        _draw_drivers(grid[0, 1], portfolio, names, tilts)
    if gauges:
        _draw_gauges(grid[0, -1], gauges, labels)
        scope = (
            "Binding rows"
            if len(gauges) == binding
            else f"{len(gauges)} of {binding:,} binding rows"
        )
        grid[0, -1].set_title(f"{scope}, each on its own scale")
    return figure


def _draw_weights(axes: Any, portfolio: Portfolio) -> None:
    values = portfolio.weights
    benchmark = None if np.isnan(portfolio.comparable).all() else portfolio.comparable
    # Against a uniform benchmark, every point would lie on one vertical line.
    if ranked := benchmark is None or np.nanmin(benchmark) == np.nanmax(benchmark):
        across, visible = np.argsort(np.argsort(-values)) + 1.0, np.ones(len(values), bool)
        axes.set(title="Weights, largest first", xlabel="rank", ylabel="weight")
        if benchmark is not None:
            axes.axhline(np.nanmax(benchmark), color=_GREY, linewidth=0.8, label="benchmark")
    else:
        across = np.asarray(benchmark)
        visible = (values > _RANGE * values.max()) & (across > _RANGE * np.nanmax(across))
        hidden = len(values) - visible.sum()
        axes.set(
            title="Weights against the benchmark",
            xlabel="benchmark" + (f" ({hidden:,} at or near zero not shown)" if hidden else ""),
            ylabel="weight",
        )
        if visible.any():
            ends = [0.7 * across[visible].min(), 2.0 * across[visible].max()]
            axes.loglog(ends, ends, color=_GREY, linewidth=0.8, zorder=0)
    states = portfolio.states
    for name, colour in _STATES.items():
        members = states == name
        places = np.flatnonzero(members & visible)
        if len(places):
            label = f"{name} ({members.sum():,})"
            places = places[:: -(-len(places) // _MOST_POINTS)]
            axes.plot(across[places], values[places], ".", color=colour, alpha=0.7, label=label)
    if visible.any():
        axes.legend(loc="upper right" if ranked else "lower right", frameon=False)


def _draw_drivers(
    axes: Any, portfolio: Portfolio, names: dict[int, str], tilts: dict[str, Array]
) -> None:
    """Each name's tilts, stacked. A weight that has vanished runs off the left edge."""
    places, parts = list(names), np.nan_to_num(list(tilts.values()), neginf=-np.inf)
    lengths = np.maximum(np.maximum(parts, 0).sum(axis=0), -np.minimum(parts, 0).sum(axis=0))
    finite = lengths[np.isfinite(lengths) & (lengths > 0)]
    reach = 1.05 * min(finite.max(), 4 * np.median(finite)) if len(finite) else 1.0
    parts = np.where(np.isinf(parts), -3 * reach, parts)
    sizes = np.abs(parts).max(axis=1)
    order = [i for i in np.argsort(-sizes) if sizes[i] > 1e-4 * sizes.max()]
    drivers = [(shorten(list(tilts)[i], 26), parts[i]) for i in order[:_MOST_DRIVERS]]
    if rest := order[_MOST_DRIVERS:]:
        drivers.append((f"{len(rest):,} more", parts[rest].sum(axis=0)))
    lines, (right, left), handles = np.arange(len(places)), np.zeros((2, len(places))), []
    for _, part in drivers:
        handles.append(axes.barh(lines, part, 0.65, np.where(part > 0, right, left)))
        right, left = right + np.maximum(part, 0.0), left + np.minimum(part, 0.0)
    handles += axes.plot(parts.sum(axis=0), lines, "D", color="black", markersize=4)
    axes.axvline(0.0, color=_GREY, linewidth=0.8)
    active = (portfolio.weights - portfolio.benchmark)[places]
    ticks = [f"{name}  {value:+.3g}" for name, value in zip(names.values(), active)]
    axes.set_yticks(lines, ticks, parse_math=False, fontsize=9)
    axes.set(title="What drives the largest active weights", ylim=(len(places) - 0.4, -0.6))
    axes.set(xlabel="tilt", xlim=(-reach, reach))
    titles = [*(title for title, _ in drivers), "log(weight / benchmark)"]
    for text in _legend_below(axes, -0.12, 2, handles, titles).get_texts():
        text.set_parse_math(False)


def _legend_below(axes: Any, height: float, columns: int, *entries: Any) -> Any:
    return axes.legend(
        *entries,
        loc="upper center",
        bbox_to_anchor=(0.5, height),
        ncols=columns,
        frameon=False,
        fontsize=9,
        columnspacing=0.8,
        handletextpad=0.3,
    )


def _draw_gauges(axes: Any, gauges: list[Gauge], labels: Labels) -> None:
    places = np.array([_places(gauge) for gauge in gauges])
    level, passive, low, high = places.T
    lines = np.arange(len(gauges))
    axes.barh(lines, high - low, 0.6, low, color="#d9e7f3", label="allowed")
    limits = np.where((places[:, 2:] > 0) & (places[:, 2:] < 1), places[:, 2:], np.nan).T.ravel()
    axes.plot(limits, np.tile(lines, 2), "|", color="black", markersize=14, label="limit")
    if (passive != level).any():
        axes.plot(passive, lines, "o", color=_GREY, fillstyle="none", label="benchmark")
    axes.plot(level, lines, "o", color=_RED, label="solution")
    names = [
        shorten(labels.title(g.statement), 24) + (f": {shorten(row, 24)}" if row else "")
        for g in gauges
        for row in [labels.row(g.statement, g.row)]
    ]
    axes.set_yticks(lines, names, parse_math=False, fontsize=9)
    axes.set(xticks=[], xlim=(0, 1))
    axes.set_ylim(max(len(gauges), 6) - 0.4, -0.6)
    for line, gauge in enumerate(gauges):
        axes.text(1.02, line, _reading(gauge), va="center", fontsize=9)
    _legend_below(axes, 0.0, 4)


def _places(gauge: Gauge) -> Array:
    """The level, the benchmark's level and the two limits, on a scale from 0 to 1."""
    marks = np.array([gauge.level, gauge.passive, gauge.low, gauge.high])
    finite = marks[np.isfinite(marks)] if np.isfinite(marks).any() else np.zeros(1)
    middle, span = (finite.min() + finite.max()) / 2, np.ptp(finite)
    distinct = span > 1e-6 * max(abs(middle), 1e-6)
    return np.clip(0.5 + 0.8 * (marks - middle) / (span if distinct else max(abs(middle), 1)), 0, 1)


def _reading(gauge: Gauge) -> str:
    if gauge.low == gauge.high:
        return f"= {gauge.high:.4g}"
    if np.isfinite([gauge.low, gauge.high]).all():
        return f"{gauge.level:.3g} in [{gauge.low:.3g}, {gauge.high:.3g}]"
    sense, limit = ("≥", gauge.low) if np.isfinite(gauge.low) else ("≤", gauge.high)
    return f"{gauge.level:.4g} {sense} {limit:.4g}"
