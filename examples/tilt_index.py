"""Tilt an index towards factor targets, within sector bands, caps and a turnover budget.

python examples/tilt_index.py            a seeded synthetic index of 500 names
python examples/tilt_index.py FILE       a table of S&P 500 financials (see sp500/__init__.py)

Either-or rules can be added, alone or together:

python examples/tilt_index.py FILE --min-holding 0.0002 --most-names 450 --ucits
python examples/tilt_index.py FILE --min-trade 0.0002
"""

import argparse
import sys
import time
import warnings
from collections import Counter
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
from scipy.stats import rankdata

import cvxkl
from sp500 import Universe, UniverseFileError, read_universe

TILT = 0.15  # each factor's target above the benchmark, in standard deviations of its score
BAND = 0.01  # each sector's distance from the benchmark
MARGIN, MULTIPLE = 0.005, 1.6  # no name above its benchmark weight by this much, or by this factor
SAVING = 0.1  # the default budget saves this share of the turnover that the tilt would like
MOST_SECTORS = 12
SAME_ISSUER = {"GOOG": "GOOGL", "FOX": "FOXA", "NWS": "NWSA"}  # second share classes
TIME_LIMIT = 60  # seconds


@dataclass
class Tilt:
    problem: cp.Problem
    weights: cp.Variable
    held: np.ndarray
    labels: dict[Any, Any]


def synthetic_universe(n: int = 500) -> Universe:
    rng = np.random.default_rng(0)
    sector = rng.integers(11, size=n)
    factors = {
        name: rng.normal(size=n) + 0.5 * rng.normal(size=11)[sector]
        for name in ("value", "quality", "momentum")
    }
    symbols, sectors = [f"S{i:03}" for i in range(n)], [f"sector {s + 1:02}" for s in sector]
    return Universe(symbols, sectors, rng.lognormal(0, 1.3, n), factors, [])


def score(values: np.ndarray) -> np.ndarray:
    """Standardised ranks, which outliers cannot move. An unknown value is neutral."""
    known, scores = ~np.isnan(values), np.zeros(len(values))
    if known.any():
        ranks = rankdata(values[known])
        scores[known] = (ranks - ranks.mean()) / (ranks.std() or 1.0)
    return scores


def sector_rows(sectors: list[str], benchmark: np.ndarray) -> tuple[list[str], np.ndarray]:
    """Indicator rows. Some files list over a hundred industries: the small ones are pooled."""
    totals: Counter[str] = Counter()
    for sector, weight in zip(sectors, benchmark):
        totals[sector] += weight
    if len(totals) > MOST_SECTORS:
        large = {name for name, _ in totals.most_common(MOST_SECTORS - 1)}
        sectors = [sector if sector in large else "all others" for sector in sectors]
    names = sorted(set(sectors))
    return names, 1.0 * (np.array(names)[:, None] == np.array(sectors))


def build(universe: Universe, turnover: float) -> Tilt:
    # In the order of the symbols, so that sorting the file does not change the holdings.
    draws = np.random.default_rng(1).lognormal(0, 0.1, len(universe.symbols))
    benchmark = universe.market_cap / universe.market_cap.sum()
    held = benchmark * draws[np.argsort(np.argsort(universe.symbols))]
    held /= held.sum()
    scores = np.array([score(values) for values in universe.factors.values()])
    sector_names, sectors = sector_rows(universe.sectors, benchmark)

    w = cp.Variable(len(benchmark), name="w")
    budget = cp.sum(w) == 1
    exposures = scores @ (w - benchmark) == TILT
    bands = cp.abs(sectors @ (w - benchmark)) <= BAND
    caps = w <= np.minimum(benchmark + MARGIN, MULTIPLE * benchmark)
    trading = cp.norm1(w - held) <= turnover
    problem = cp.Problem(
        cp.Minimize(cvxkl.kl(w, benchmark)), [budget, exposures, bands, caps, trading]
    )

    labels = {
        w: universe.symbols,
        budget: "fully invested",
        exposures: ("active exposure", list(universe.factors)),
        bands: ("sector band", sector_names),
        caps: "cap",
    }
    return Tilt(problem, w, held, labels)


def with_rules(tilt: Tilt, universe: Universe, asked: argparse.Namespace) -> Tilt:
    """The either-or rules that were asked for, each with booleans of its own."""
    w, n, rules = tilt.weights, tilt.weights.size, {}
    if asked.min_holding or asked.most_names:
        held = cp.Variable(n, boolean=True, name="held")
        rules["out unless held"] = w <= held
        if asked.min_holding:
            rules["minimum holding"] = w >= asked.min_holding * held
        if asked.most_names:
            rules["most names"] = cp.sum(held) <= asked.most_names
    if asked.min_trade:
        up, down = (cp.Variable(n, boolean=True, name=name) for name in ("up", "down"))
        rules["minimum purchase"] = w - tilt.held >= asked.min_trade * up - down
        rules["minimum sale"] = w - tilt.held <= up - asked.min_trade * down
        rules["one way"] = up + down <= 1
    if asked.ucits:
        issuers = [SAME_ISSUER.get(symbol, symbol) for symbol in universe.symbols]
        totals = (np.unique(issuers)[:, None] == np.array(issuers)) @ w
        large = cp.Variable(totals.size, boolean=True, name="large")
        counted = cp.Variable(totals.size, nonneg=True, name="counted")
        rules["5%, or 10% if large"] = totals <= 0.05 + 0.05 * large
        rules["large issuers count"] = counted >= totals - 0.10 * (1 - large)
        rules["40% in large issuers"] = cp.sum(counted) <= 0.40
    problem = cp.Problem(tilt.problem.objective, [*tilt.problem.constraints, *rules.values()])
    return Tilt(problem, w, tilt.held, tilt.labels | {rule: name for name, rule in rules.items()})


def binding_budget(universe: Universe) -> float:
    free = build(universe, np.inf)
    solve_or_explain(free)
    return round((1 - SAVING) * np.abs(free.weights.value - free.held).sum(), 3)


def solve_or_explain(tilt: Tilt) -> None:
    tilt.problem.solve(method="cvxkl", time_limit=TIME_LIMIT)
    if tilt.weights.value is None:
        sys.exit(str(cvxkl.diagnose(tilt.problem, labels=tilt.labels, time_limit=TIME_LIMIT)))


def timed(problem: cp.Problem, **options: Any) -> float:
    began = time.perf_counter()
    problem.solve(**options)
    return 1e3 * (time.perf_counter() - began)


def print_trades(tilt: Tilt, symbols: list[str]) -> None:
    trades = tilt.weights.value - tilt.held
    largest = np.argsort(-np.abs(trades), kind="stable")[:5]
    print("Largest trades:", ", ".join(f"{symbols[i]} {trades[i]:+.2%}" for i in largest))


def print_against_clarabel(universe: Universe, turnover: float, answer: np.ndarray) -> None:
    """Time each on a fresh problem, after a first solve that pays for Python's imports."""
    ours = timed(build(universe, turnover).problem, method="cvxkl")
    try:
        with warnings.catch_warnings(action="ignore"):
            timed(build(universe, turnover).problem, solver="CLARABEL")
            conic = build(universe, turnover)
            theirs = timed(conic.problem, solver="CLARABEL")
    except cp.SolverError:
        print(f"cvxkl took {ours:.1f} ms. Clarabel fails on this problem.")
        return
    print(f"cvxkl took {ours:.1f} ms and Clarabel {theirs:.1f} ms ({conic.problem.status}).")
    if conic.weights.value is not None:
        print(f"Their weights differ by at most {np.abs(conic.weights.value - answer).max():.1e}.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("file", nargs="?", help="a CSV file of S&P 500 financials")
    parser.add_argument("--turnover", type=float, help="the budget for purchases plus sales")
    parser.add_argument("--plot", metavar="PNG", help="save the report's plot (needs matplotlib)")
    parser.add_argument("--min-holding", type=float, help="each weight is 0 or at least this")
    parser.add_argument("--min-trade", type=float, help="each trade is 0 or at least this")
    parser.add_argument("--most-names", type=int, help="at most this many weights are not 0")
    parser.add_argument("--ucits", action="store_true", help="the 5/10/40 rule, by issuer")
    arguments = parser.parse_args()
    sizes = [arguments.min_holding, arguments.min_trade, arguments.most_names]
    if not all(size is None or 0 < size < np.inf for size in sizes):
        parser.error("--min-holding, --min-trade and --most-names must be positive numbers")
    if arguments.turnover is not None and not arguments.turnover >= 0:
        parser.error("--turnover must be a number, at least 0")
    # A console's code page may lack a letter of some sector's name.
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="replace")
    try:
        universe = synthetic_universe() if arguments.file is None else read_universe(arguments.file)
    except UniverseFileError as error:
        sys.exit(str(error))
    print(f"Tilting an index of {len(universe.symbols)} names.", *universe.notes, "", sep="\n")

    # Either-or rules force trades of their own, so with them there is no budget by default.
    either_or, turnover = any(sizes) or arguments.ucits, arguments.turnover
    if turnover is None:
        turnover = 2.0 if either_or else binding_budget(universe)
    tilt = with_rules(build(universe, turnover), universe, arguments)
    solve_or_explain(tilt)
    report = cvxkl.report(tilt.problem, labels=tilt.labels)
    print(report, end="\n\n")
    print_trades(tilt, universe.symbols)
    if either_or:
        names, gap = (
            np.count_nonzero(tilt.weights.value),
            tilt.problem.solver_stats.extra_stats["gap"],
        )
        print(f"{names} names are held. The objective is within {gap:.1e} of a proven bound.")
    else:
        print_against_clarabel(universe, turnover, tilt.weights.value)
    if arguments.plot:
        try:
            report.plot().savefig(arguments.plot, dpi=110)
        except (ImportError, OSError, ValueError) as error:
            sys.exit(f"The plot was not saved. {error}")


if __name__ == "__main__":
    main()
