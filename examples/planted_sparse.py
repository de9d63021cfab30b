"""Rebuild the planted sparse benchmark of Cichocki and Tempesta (arXiv:2603.08651).

    python examples/planted_sparse.py [--quick] [--plot PATH]

Minimises x'Qx / 2 + c'x on the simplex, where Q is applied by a randomised DCT and c plants a
known sparse minimiser. Prints our figures beside the paper's Tables 1 to 4, and repeats its noise
sweep. "Default" is `mirror.minimize` with no options; the others take the paper's fixed step of 1.
Work is counted in calls of the objective after the first: with a fixed step, one per iteration.
"""

import argparse
import importlib.util
from pathlib import Path

from benchmarks import sparse_tables as tables


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--quick", action="store_true", help="a few cases, in a few seconds")
    parser.add_argument("--plot", type=Path, metavar="PATH", help="save a convergence plot")
    options = parser.parse_args(arguments)
    if options.plot and importlib.util.find_spec("matplotlib") is None:
        parser.error('--plot needs matplotlib. In a clone of cvxkl, run: pip install ".[plot]"')
    if options.plot and not options.plot.parent.is_dir():
        parser.error(f"--plot: the folder {options.plot.parent} does not exist. Create it first.")

    print("Unless stated: 10% of weights nonzero, condition number 1e3, Tsallis q = 0.25.")
    print("Counts are mean +- standard deviation; '(2 of 5)' means that only two runs got there.")
    if options.quick:
        tables.compare_sizes([1_000], runs=2, budget=1500)
        tables.compare_recovery([100, 700], runs=2)
        tables.compare_indices([0.05, 0.3], runs=2, budget=1500)
        tables.compare_primal_gaps([0.05, 0.3], runs=2)
        tables.compare_noise([40, -5], runs=2)
        tables.compare_conditioning([1e7], runs=1, budget=1500)
    else:
        tables.compare_sizes(list(tables.PAPER_TABLE_1), runs=3, budget=tables.BUDGET)
        tables.compare_recovery(list(tables.PAPER_TABLE_2), runs=20)
        tables.compare_indices(list(tables.PAPER_TABLE_3), runs=10, budget=tables.BUDGET)
        tables.compare_primal_gaps(list(tables.PAPER_TABLE_4), runs=10)
        tables.compare_noise([60, 40, 20, 10, 5, 0, -5], runs=10)
        tables.compare_conditioning([1e1, 1e3, 1e5, 1e7], runs=3, budget=tables.BUDGET)
    if options.plot:
        tables.plot_convergence(options.plot)
        print(f"\nSaved the plot to {options.plot}")


if __name__ == "__main__":
    main()
