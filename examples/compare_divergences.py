"""The same tilt of an index under KL, reverse KL, chi-square and tracking error, side by side.

python examples/compare_divergences.py                      a seeded synthetic index of 500 names
python examples/compare_divergences.py FILE --plot out.png  S&P 500 financials (sp500/__init__.py)

The file has no returns and no holdings, so both are made up: a risk model from its sectors and
factor scores, and holdings that have drifted from the benchmark. Turnover counts buys and sells.
"""

import argparse
import sys

import cvxpy as cp
import numpy as np

import cvxkl
from sp500 import Universe, UniverseFileError, read_universe
from tilt_index import score, sector_rows, synthetic_universe

TILT = 0.3  # each factor's target above the benchmark, in standard deviations of its score
BAND = 0.02  # each sector's distance from the benchmark
FACTOR_RISK, SECTOR_RISK, SPECIFIC_RISK = 0.04, 0.08, 0.25  # volatilities a year
FORMATS = {
    "active share": ".1%",
    "effective names": ".0f",
    "names dropped": ".0f",
    "tracking error": ".2%",
    "turnover": ".1%",
}


def tilts(universe: Universe) -> tuple[np.ndarray, dict[str, np.ndarray], dict[str, list[float]]]:
    """The benchmark and, for each distance, the weights and the figures that `FORMATS` names."""
    b = universe.market_cap / universe.market_cap.sum()
    drift = np.random.default_rng(1).lognormal(0, 0.1, len(b))
    held = b * drift[np.argsort(np.argsort(universe.symbols))]
    held /= held.sum()
    scores = np.array([score(values) for values in universe.factors.values()])
    sectors = sector_rows(universe.sectors, b)[1]
    loadings = np.vstack([FACTOR_RISK * scores, SECTOR_RISK * sectors])

    w = cp.Variable(len(b), nonneg=True)
    rules = [cp.sum(w) == 1, scores @ (w - b) == TILT, cp.abs(sectors @ (w - b)) <= BAND]
    variance = cp.sum_squares(loadings @ (w - b)) + cp.sum_squares(SPECIFIC_RISK * (w - b))
    distances = {
        "KL": cvxkl.kl(w, b),
        "reverse KL": cp.sum(cp.rel_entr(b, w)),
        "chi-square": cp.sum(cp.square(w - b) / b),
        "tracking error": variance,
    }

    weights, figures = {}, {}
    for name, distance in distances.items():
        problem = cp.Problem(cp.Minimize(distance), rules)
        problem.solve(method="cvxkl")
        if w.value is None:
            sys.exit(str(cvxkl.diagnose(problem)))
        x = weights[name] = w.value
        share, dropped = np.abs(x - b).sum() / 2, np.count_nonzero(x < 1e-6 * b)
        figures[name] = [share, 1 / (x @ x), dropped, variance.value**0.5, np.abs(x - held).sum()]
    return b, weights, figures


def print_table(figures: dict[str, list[float]]) -> None:
    print(" " * 16 + "".join(f"{name:>16}" for name in figures))
    for (title, form), row in zip(FORMATS.items(), zip(*figures.values())):
        print(f"{title:16}" + "".join(f"{value:>16{form}}" for value in row))


def save_plot(
    path: str, b: np.ndarray, weights: dict[str, np.ndarray], figures: dict[str, list[float]]
) -> None:
    """Above, each name's weight over its benchmark weight. Below, the table's figures."""
    from matplotlib.figure import Figure

    figure, colours = Figure(figsize=(12, 6.5), layout="constrained"), ["C0", "C1", "C2", "C3"]
    above, below = figure.subfigures(2, 1, height_ratios=[3, 2])
    panels = above.subplots(1, len(weights), sharey=True)
    for axes, (name, w), colour in zip(panels, weights.items(), colours):
        axes.scatter(b, w / b, s=8, color=colour, alpha=0.6)
        axes.axhline(1, color="grey", linewidth=0.8)
        axes.set(title=name, xscale="log", xlabel="benchmark weight")
        axes.set_yscale("symlog", linthresh=1)
    panels[0].set(ylabel="weight / benchmark", ylim=(-0.05, None))
    panels = below.subplots(1, len(FORMATS), sharey=True)
    for axes, (title, form), row in zip(panels, FORMATS.items(), zip(*figures.values())):
        bars = axes.barh(list(figures), row, color=colours)
        axes.bar_label(bars, [format(value, form) for value in row], padding=3)
        axes.set(title=title, xticks=[], xlim=(0, 1.35 * max(row) or 1))
    panels[0].invert_yaxis()
    figure.savefig(path, dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("file", nargs="?", help="a CSV file of S&P 500 financials")
    parser.add_argument("--plot", metavar="PNG", help="save a plot (needs matplotlib)")
    arguments = parser.parse_args()
    try:
        universe = synthetic_universe() if arguments.file is None else read_universe(arguments.file)
    except UniverseFileError as error:
        sys.exit(str(error))
    b, weights, figures = tilts(universe)
    print(f"An index of {len(b)} names ({1 / (b @ b):.0f} effective), tilted four ways.\n")
    print_table(figures)
    if arguments.plot:
        try:
            save_plot(arguments.plot, b, weights, figures)
        except (ImportError, OSError, ValueError) as error:
            sys.exit(f"The plot was not saved. {error}")


if __name__ == "__main__":
    main()
