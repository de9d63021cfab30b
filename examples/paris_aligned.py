"""Rebalance day for a Paris-aligned index: the rules conflict, and give way by priority.

python examples/paris_aligned.py                      a seeded synthetic index of 500 names
python examples/paris_aligned.py FILE --csv out.csv   S&P 500 financials (see sp500/__init__.py)

The file gives names, sectors and market caps. It has no emissions and no holdings, so both are
made up: intensities from a rough level for each sector, and holdings from the benchmark.
"""

import argparse
import csv
import re
import sys
from typing import Any

import cvxpy as cp
import numpy as np

import cvxkl
from sp500 import Universe, UniverseFileError, read_universe
from tilt_index import sector_rows, synthetic_universe

# Words in a sector's name, and its rough carbon intensity in tonnes for each million dollars.
INTENSITIES = {
    "utilit|power|sector 01": 1800,
    "material|chemical|steel|copper|gold|paper|gases|sector 02": 700,
    "energy|oil|coal|sector 03": 600,
    "industrial|airline|freight|rail|transport|machinery|sector 04": 150,
}
OTHER_INTENSITY = 40
MINIMUM_HOLDING = 1e-4
EXCLUDED = "^energy|oil|coal|tobacco|sector 03"
# What a spreadsheet would take for a formula, a number, a date or a truth value.
NOT_TEXT = re.compile(
    r"[\W\d_]|(true|false)$|(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\W*\d+$", re.I
)


def matching(pattern: str, sectors: list[str]) -> np.ndarray:
    return np.array([bool(re.search(pattern, sector, re.I)) for sector in sectors])


def rulebook(
    universe: Universe, w: cp.Variable, benchmark: np.ndarray, sectors: np.ndarray
) -> dict[str, Any]:
    """The constraints, by name."""
    # In the order of the symbols, so that sorting the file changes nothing.
    ranks = np.argsort(np.argsort(universe.symbols))
    spread, drift = np.random.default_rng(0).normal(size=(2, len(ranks)))[:, ranks]
    kinds = [matching(pattern, universe.sectors) for pattern in INTENSITIES]
    carbon = np.select(kinds, list(INTENSITIES.values()), OTHER_INTENSITY) * np.exp(0.5 * spread)
    high_impact, excluded = 1.0 * np.any(kinds, axis=0), matching(EXCLUDED, universe.sectors)
    held = benchmark * np.exp(0.1 * drift)
    eligible = benchmark * ~excluded / (benchmark @ ~excluded)
    member = cp.Variable(len(benchmark), boolean=True, name="member")
    return {
        "budget": cp.sum(w) == 1,
        "carbon": carbon / (carbon @ benchmark) @ w <= 0.5,
        "exclusions": w[excluded] == 0,
        "high impact": high_impact @ (w - eligible) >= 0,
        "sector bands": cp.abs(sectors @ (w - eligible)) <= 0.01,
        "caps": w <= np.minimum(benchmark + 0.01, 3 * benchmark),
        "out unless a member": w <= member,
        "minimum holding": w >= MINIMUM_HOLDING * member,
        "turnover": cp.norm1(w - held / held.sum()) <= 0.1,
    }


def as_text(cell: str) -> str:
    """A leading apostrophe keeps text as text, also where a spreadsheet splits at semicolons."""
    cell = re.sub(r"""([;\t\r\n])(?=[\s"]*[=+@-])""", r"\1'", cell)
    return f"'{cell}" if NOT_TEXT.match(cell) else cell


def write_csv(report: cvxkl.Report, universe: Universe, path: str) -> None:
    """An excluded name's tilt of minus infinity is left blank: a spreadsheet has no such number."""
    table = report.weights().join(report.tilts().replace(-np.inf, np.nan).add_prefix("tilt: "))
    table.insert(0, "sector", list(map(as_text, universe.sectors)))
    table.index = list(map(as_text, table.index))
    table.to_csv(path, index_label="symbol", encoding="utf-8-sig", quoting=csv.QUOTE_NONNUMERIC)


def rebalance(universe: Universe) -> cvxkl.Report:
    benchmark = universe.market_cap / universe.market_cap.sum()
    w = cp.Variable(len(benchmark), name="w")
    sector_names, sectors = sector_rows(universe.sectors, benchmark)
    rules = rulebook(universe, w, benchmark, sectors)
    labels: dict[Any, Any] = {w: universe.symbols} | {rule: name for name, rule in rules.items()}
    labels[rules["sector bands"]] = ("sector bands", sector_names)
    problem = cp.Problem(cp.Minimize(cvxkl.kl(w, benchmark)), list(rules.values()))
    problem.solve(method="cvxkl")
    if problem.status == "infeasible":
        print(cvxkl.diagnose(problem, labels), end="\n\n")
        print("Turnover gives way by up to 0.2, then the bands by 0.02, and then carbon.\n")
        order = [rules["turnover"], rules["sector bands"], rules["carbon"]]
        problem = cvxkl.relax(problem, order, limits={order[0]: 0.2, order[1]: 0.02})
        problem.solve(method="cvxkl")
    return cvxkl.report(problem, labels)


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("file", nargs="?", help="a CSV file of S&P 500 financials")
    parser.add_argument("--csv", metavar="PATH", help="save the weights and tilts (needs pandas)")
    parser.add_argument("--plot", metavar="PNG", help="save the report's plot (needs matplotlib)")
    options = parser.parse_args(arguments)
    # A console's code page may lack a letter of some sector's name.
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="replace")
    try:
        universe = read_universe(options.file) if options.file else synthetic_universe()
        print(f"Rebalancing {len(universe.symbols)} names, with made-up emissions and holdings.")
        print(*(note for note in universe.notes if not note.startswith("No ")), "", sep="\n")
        report = rebalance(universe)
        print(report)
        if options.csv:
            write_csv(report, universe, options.csv)
        if options.plot:
            report.plot().savefig(options.plot, dpi=110)
    except (UniverseFileError, cp.SolverError, ImportError, OSError) as error:
        sys.exit(str(error))


if __name__ == "__main__":
    main()
