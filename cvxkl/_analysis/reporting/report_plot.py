"""The report's picture: weights against the benchmark, and levels against their limits."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from cvxkl._analysis.labels import Labels
from cvxkl._analysis.reporting.ledger import Gauge
from cvxkl._display.extras import require
from cvxkl._expressions.spelling import shorten
from cvxkl._model.arrays import Array

_BLUE, _RED, _GREY, _AMBER = "#2166ac", "#b2182b", "#737373", "#e69f00"
_MOST_POINTS = 20_000
# Smaller weights than this share of the largest would squeeze the rest into a corner.
_RANGE = 1e-12


@dataclass
class Weights:
    values: Array
    benchmark: Array | None
    groups: dict[str, Array]
    names: dict[int, str]


def draw(weights: Weights, gauges: list[Gauge], complete: bool, labels: Labels) -> Any:
    pyplot = require("matplotlib.pyplot")
    size = (12.5 if gauges else 6.0, max(5.0, 1.4 + 0.24 * len(gauges)))
    widths = [4, 3] if gauges else [1]
    figure, axes = pyplot.subplots(
        1, len(widths), figsize=size, width_ratios=widths, layout="constrained", squeeze=False
    )
    _draw_weights(axes[0, 0], weights)
    if gauges:
        _draw_gauges(axes[0, 1], gauges, labels)
        scope = "Levels against limits" if complete else f"The {len(gauges)} tightest rows"
        axes[0, 1].set_title(f"{scope}, each on its own scale")
    return figure


def _draw_weights(axes: Any, weights: Weights) -> None:
    values, benchmark = weights.values, weights.benchmark
    axes.margins(y=0.15)  # room for the names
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
    groups = {"free": ~np.logical_or.reduce(list(weights.groups.values())), **weights.groups}
    for (name, members), colour in zip(groups.items(), (_BLUE, _RED, _AMBER)):
        places = np.flatnonzero(members & visible)
        if len(places):
            label = f"{name} ({members.sum():,})"
            places = places[:: -(-len(places) // _MOST_POINTS)]
            axes.plot(across[places], values[places], ".", color=colour, alpha=0.7, label=label)
    if visible.any():
        axes.legend(loc="upper right" if ranked else "upper left", frameon=False)
    if not ranked:
        _name_points(axes, {i: n for i, n in weights.names.items() if visible[i]}, across, values)


def _name_points(axes: Any, names: dict[int, str], across: Array, values: Array) -> None:
    """Overweights are named to the left and underweights below, fanned out in order."""
    for side in (1, -1):
        places = [i for i in names if side * (values[i] - across[i]) > 0]
        for rank, i in enumerate(sorted(places, key=lambda i: -values[i])):
            axes.annotate(
                names[i],
                (across[i], values[i]),
                xytext=(-30, 24 - 12 * rank) if side > 0 else (12 - 4 * rank, -24 - 12 * rank),
                textcoords="offset points",
                ha="right" if side > 0 else "left",
                fontsize=8,
                parse_math=False,
                arrowprops={"arrowstyle": "-", "color": _GREY, "linewidth": 0.5},
            )


def _draw_gauges(axes: Any, gauges: list[Gauge], labels: Labels) -> None:
    places = np.array([_places(gauge) for gauge in gauges])
    level, passive, low, high = places.T
    lines, binding = np.arange(len(gauges)), np.array([gauge.binding for gauge in gauges])
    axes.barh(lines, high - low, 0.6, low, color="#d9e7f3", label="allowed")
    limits = np.where((places[:, 2:] > 0) & (places[:, 2:] < 1), places[:, 2:], np.nan).T.ravel()
    axes.plot(limits, np.tile(lines, 2), "|", color="black", markersize=14, label="limit")
    if (passive != level).any():
        axes.plot(passive, lines, "o", color=_GREY, fillstyle="none", label="benchmark")
    for chosen, colour, label in ((binding, _RED, "binding"), (~binding, _BLUE, "slack")):
        if chosen.any():
            axes.plot(level[chosen], lines[chosen], "o", color=colour, label=label)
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
    axes.legend(
        loc="upper center", bbox_to_anchor=(0.5, 0), ncols=5, frameon=False, fontsize=9,
        columnspacing=0.8, handletextpad=0.3,
    )  # fmt: skip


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
