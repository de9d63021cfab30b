"""Time the whole `solve` call beside its peers, and hold each ratio against its target.

python examples/benchmark.py                 # everything: about ten minutes, and several GB
python examples/benchmark.py index resolve   # some of it
python examples/benchmark.py --quick         # small models, in seconds
"""

import argparse
import math
import os
import platform
import sys
from importlib.metadata import version

import cvxpy as cp

from benchmarks.races import Figure, Race, Races

NAMES = [name for name in vars(Races) if not name.startswith("_")]


def verdict(figure: Figure) -> str:
    if math.isinf(figure.least) and math.isinf(figure.most):
        return ""
    bound = f"at least {figure.least:g}" if math.isinf(figure.most) else f"at most {figure.most:g}"
    met = "met" if figure.least <= figure.value <= figure.most else "MISSED"
    return f" (target: {bound}, {'not measured' if math.isnan(figure.value) else met})"


def show(race: Race, judged: bool) -> None:
    print(f"\n{race.title}")
    for entry in race.entries:
        time = f"{1e3 * entry.seconds:,.2f} ms" if math.isfinite(entry.seconds) else ""
        residual = "" if math.isnan(entry.residual) else f"residual {entry.residual:.0e}"
        print(f"  {entry.name:26}{time:>14}  {residual:16}{entry.note}".rstrip())
    for figure in race.figures:
        print(f"  = {figure.value:.4g} {figure.label}{verdict(figure) if judged else ''}")
    sys.stdout.flush()


def plot(curves: dict[str, list[tuple[int, float]]], file: str) -> None:
    from matplotlib.figure import Figure as Picture

    picture = Picture(figsize=(6.4, 4), layout="constrained")
    axes = picture.subplots()
    for name, points in curves.items():
        if finished := [point for point in points if math.isfinite(point[1])]:
            axes.loglog(*zip(*finished), "o-", label=name)
    axes.set(xlabel="names, N", ylabel="seconds for the whole solve call")
    axes.set_title("Exposures, bands, caps and turnover")
    axes.grid(alpha=0.3)
    axes.legend()
    picture.savefig(file, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", help=f"any of: {', '.join(NAMES)}")
    parser.add_argument("--quick", action="store_true", help="small models, each timed once")
    parser.add_argument("--plot", metavar="FILE", help="save the plot of time against N")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(NAMES):
        parser.error(f"no benchmark is called {min(unknown)}; choose from {', '.join(NAMES)}")
    libraries = ", ".join(f"{name} {version(name)}" for name in ("numpy", "scipy", "clarabel"))
    print(f"{os.cpu_count()} cores, Python {platform.python_version()}, ", end="")
    print(f"cvxpy {cp.__version__}, {libraries}")
    races, names = Races(arguments.quick), arguments.names or NAMES
    for number, name in enumerate(names, 1):
        print(f"[{number}/{len(names)}] {name}", file=sys.stderr, flush=True)
        for race in getattr(races, name)():
            show(race, judged=not arguments.quick)
    if arguments.plot:
        plot(races.curves, arguments.plot)


if __name__ == "__main__":
    main()
