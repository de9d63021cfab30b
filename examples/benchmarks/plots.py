"""The benchmark's two plots."""

import math

import numpy as np
from matplotlib.figure import Figure

from benchmarks.mixed_race import SIZES, Outcome, ratios


def time_against_size(curves: dict[str, list[tuple[int, float]]], file: str) -> None:
    figure = Figure(figsize=(6.4, 4), layout="constrained")
    axes = figure.subplots()
    for name, points in curves.items():
        if finished := [point for point in points if math.isfinite(point[1])]:
            axes.loglog(*zip(*finished), "o-", label=name)
    axes.set(xlabel="names, N", ylabel="seconds for the whole solve call")
    axes.set_title("Exposures, bands, caps and turnover")
    axes.grid(alpha=0.3)
    axes.legend()
    figure.savefig(file, dpi=110)


def ratio_distribution(outcomes: list[Outcome], file: str) -> None:
    """A histogram of Clarabel's time over ours, stacked by the number of names."""
    every = ratios(outcomes)
    low, high = np.nanmin([*every, 0.5]), np.nanmax([*every, 2.0])
    bins = 2 ** (np.arange(np.floor(3 * np.log2(low)), 3 * np.log2(high) + 1) / 3)
    by_size = [[o.ratio for o in outcomes if o.size == size and o.ratio > 0] for size in SIZES]
    figure = Figure(figsize=(6.4, 4), layout="constrained")
    axes = figure.subplots()
    axes.hist(by_size, bins, stacked=True, label=list(SIZES), edgecolor="white", linewidth=0.5)
    axes.axvline(1, color="black", linewidth=1)
    axes.axvline(np.median(every), color="black", ls="--", label=f"median, {np.median(every):.1f}")
    axes.set(xscale="log", xlabel="times as fast as Clarabel", ylabel="models")
    axes.xaxis.set_major_formatter("{x:g}")
    axes.xaxis.set_minor_formatter("")
    axes.yaxis.get_major_locator().set_params(integer=True)
    axes.set_title(f"{sum(map(len, by_size))} of {len(outcomes)} mixed models, which both solved")
    axes.legend()
    figure.savefig(file, dpi=110)
