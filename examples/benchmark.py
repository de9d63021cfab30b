"""Time the whole `solve` call beside its peers, and hold each ratio against its target.

python examples/benchmark.py                       # everything: a long run, and several GB
python examples/benchmark.py index resolve         # some of it
python examples/benchmark.py mixed --seeds 0 100   # other mixed models
python examples/benchmark.py --quick               # small models, in seconds

Run `shapes` with OPENBLAS_NUM_THREADS=1: more threads make its L-BFGS peer several times slower.
"""

import argparse
import os
import platform
import sys
from importlib.metadata import version

from benchmarks.races import Races
from benchmarks.results import show

NAMES = [name for name in vars(Races) if not name.startswith("_")]


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("names", nargs="*", help=f"any of: {', '.join(NAMES)}")
    parser.add_argument("--quick", action="store_true", help="small models, each timed once")
    parser.add_argument("--seeds", nargs=2, type=int, metavar=("FIRST", "COUNT"), help="for mixed")
    parser.add_argument("--plot", metavar="FILE", help="save time against N, from index")
    parser.add_argument("--ratio-plot", metavar="FILE", help="save the ratios, from mixed")
    arguments = parser.parse_args(argv)
    names = arguments.names or NAMES
    if unknown := set(names) - set(NAMES):
        parser.error(f"no benchmark is called {min(unknown)}; choose from {', '.join(NAMES)}")
    if arguments.ratio_plot and "mixed" not in names:
        parser.error("--ratio-plot shows the mixed race; add `mixed` to the names")
    if arguments.seeds and not (arguments.seeds[0] >= 0 and arguments.seeds[1] > 0):
        parser.error("--seeds takes a nonnegative first seed and a positive count")
    if arguments.plot or arguments.ratio_plot:
        from benchmarks import plots  # before the run, in case matplotlib is missing

    libraries = (f"{name} {version(name)}" for name in ("numpy", "scipy", "cvxpy", "clarabel"))
    print(f"{os.cpu_count()} cores, Python {platform.python_version()}, {', '.join(libraries)}")
    seeds = arguments.seeds and range(arguments.seeds[0], sum(arguments.seeds))
    races = Races(arguments.quick, seeds)
    for number, name in enumerate(names, 1):
        print(f"[{number}/{len(names)}] {name}", file=sys.stderr, flush=True)
        for race in getattr(races, name)():
            show(race, judged=not arguments.quick)
    if arguments.plot:
        plots.time_against_size(races.curves, arguments.plot)
    if arguments.ratio_plot:
        plots.ratio_distribution(races.outcomes, arguments.ratio_plot)


if __name__ == "__main__":
    main()
