"""The picture of a path: its frontier, and the weights that move most."""

from collections.abc import Callable
from typing import Any

import numpy as np

from cvxkl._display.extras import require
from cvxkl._expressions.spelling import shorten
from cvxkl._model.arrays import Array

_MOST_LINES = 8


def draw(
    axis: tuple[str, Array, float | None],
    frontier: tuple[str, Array],
    kinks: Array,
    weights: Array,
    name_of: Callable[[int], str],
) -> Any:
    pyplot = require("matplotlib.pyplot")
    figure, (left, right) = pyplot.subplots(1, 2, figsize=(11.5, 4.2), layout="constrained")
    (name, across, edge), (measure, heights) = axis, frontier
    alone = "o" if len(across) == 1 else None

    left.plot(across, heights, marker=alone)
    if len(kinks):
        left.plot(
            across[kinks], heights[kinks], "o", markersize=3.5, label="first point past a kink"
        )
    left.set(title="Frontier", ylabel=measure)

    movers = np.argsort(-np.ptp(weights, axis=0), kind="stable")[:_MOST_LINES]
    lines = right.plot(across, weights[:, movers], marker=alone)
    names = [shorten(name_of(int(mover)), 24) for mover in movers]
    legend = right.legend(lines, names, loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    right.set(title="The weights that move most", ylabel="weight")

    for axes in (left, right):
        if edge is not None:
            axes.axvline(
                edge, color="0.3", linestyle="--", linewidth=1, label="edge of feasibility"
            )
        axes.set_xlabel(name, parse_math=False)
        axes.grid(alpha=0.3)
    if len(kinks) or edge is not None:
        left.legend()
    for text in legend.get_texts():
        text.set_parse_math(False)  # a name may hold dollar signs
    return figure
