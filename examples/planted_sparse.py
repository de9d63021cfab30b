"""Rebuild the planted sparse benchmark of Cichocki and Tempesta (arXiv:2603.08651).

    python examples/planted_sparse.py [--quick] [--plot PATH]

Minimises x'Qx / 2 + c'x on the simplex, where Q is applied by a randomised DCT and c plants a
known sparse minimiser. Prints our figures beside the paper's Tables 1 to 3. "Default" is
`mirror.minimize` with no options; the other methods take the paper's fixed step of 1.
Work is counted in calls of the objective after the first: with a fixed step, one per iteration.
"""

import argparse
import importlib.util
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from scipy.fft import dct, idct

from cvxkl import mirror

MARGIN = 1e-3  # the paper gives a range, 1e-4 to 1e-3
TOLERANCE = 1e-4
BUDGET = 5000
NOISY_BUDGET = 100
SNR_DB = 20.0

METHODS: dict[str, dict[str, Any]] = {
    "DMD": {"rule": "dmd", "link": mirror.Tsallis(0.25), "step": 1.0},
    "GEG": {"rule": "geg", "link": mirror.Tsallis(0.25), "step": 1.0},
    "EG": {"rule": "eg", "step": 1.0},
    "Default": {},
}

# The means printed in the paper, by n, by support size and by q.
PAPER_TABLE_1 = {
    1_000: {"DMD": "124", "GEG": "458", "EG": ">5000"},
    10_000: {"DMD": "136", "GEG": "503", "EG": ">5000"},
    50_000: {"DMD": "148", "GEG": "542", "EG": ">5000"},
}
PAPER_TABLE_2 = {  # final IoU, and iterations to an IoU of 0.9
    100: {"DMD": ("1.000", "6.3"), "GEG": ("1.000", "26.9"), "EG": ("0.588", ">100")},
    300: {"DMD": ("1.000", "3.4"), "GEG": ("1.000", "14.6"), "EG": ("0.644", ">100")},
    500: {"DMD": ("1.000", "2.0"), "GEG": ("1.000", "5.4"), "EG": ("0.830", ">100")},
    700: {"DMD": ("1.000", "2.0"), "GEG": ("1.000", "2.0"), "EG": ("0.930", "2.0")},
}
PAPER_TABLE_3 = {
    0.05: {"DMD": "86.2", "GEG": "245.5"},
    0.1: {"DMD": "98.4", "GEG": "312.7"},
    0.2: {"DMD": "115.6", "GEG": "420.1"},
    0.3: {"DMD": "142.3", "GEG": "565.4"},
}


class PlantedProblem:
    """A quadratic whose minimiser on the simplex is uniform on a random support."""

    def __init__(self, n: int, support_size: int, condition: float, seed: int) -> None:
        rng = np.random.default_rng(seed)
        self.seed = seed
        self.signs = rng.choice([-1.0, 1.0], n)
        self.order = rng.permutation(n)
        self.eigenvalues = np.geomspace(1.0, 1 / condition, n)
        self.support = rng.choice(n, support_size, replace=False)
        self.minimiser = np.zeros(n)
        self.minimiser[self.support] = 1 / support_size
        self.linear = np.where(self.minimiser > 0, 0.0, MARGIN) - self.multiply(self.minimiser)

    def multiply(self, x: np.ndarray) -> np.ndarray:
        spectrum = dct((self.signs * x)[self.order], norm="ortho")
        product = np.empty_like(x)
        product[self.order] = idct(self.eigenvalues * spectrum, norm="ortho")
        return self.signs * product

    def __call__(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        product = self.multiply(x)
        return x @ (product / 2 + self.linear), product + self.linear

    def overlap(self, x: np.ndarray) -> float:
        """Intersection over union (IoU) of the support with as many of the largest weights."""
        size = self.support.size
        largest = np.argpartition(x, -size)[-size:]
        shared = np.count_nonzero((self.minimiser[largest] > 0) & (x[largest] > 0))
        return shared / (2 * size - shared)


@dataclass(frozen=True)
class Trace:
    """For each call: the noise-free gap relative to the first and, under noise, the IoU."""

    gaps: np.ndarray
    overlaps: np.ndarray


def run(
    problem: PlantedProblem, options: dict[str, Any], budget: int, snr_db: float | None = None
) -> Trace:
    """Descend from uniform weights: to the tolerance or, under noise, for the whole budget."""
    n = problem.minimiser.size
    noise = np.random.default_rng([problem.seed, 1])
    gaps, overlaps = [], []

    def observed(x: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = problem(x)
        gaps.append(x @ (gradient - gradient.min()))
        if snr_db is None:
            return value, gradient
        overlaps.append(problem.overlap(x))
        deviation = np.sqrt(np.mean(gradient**2)) * 10 ** (-snr_db / 20)
        return value, gradient + deviation * noise.standard_normal(n)

    tol = TOLERANCE if snr_db is None else 0.0
    mirror.minimize(observed, np.full(n, 1 / n), tol=tol, max_iters=budget, **options)
    return Trace(np.array(gaps[: budget + 1]) / gaps[0], np.array(overlaps[: budget + 1]))


def calls_until(reached: list[np.ndarray], budget: int) -> str:
    """Mean and deviation of the first call at which each run met its goal."""
    firsts = [flags.argmax() for flags in reached if flags.any()]
    if not firsts:
        return f">{budget}"
    text = f"{np.mean(firsts):.1f} +- {np.std(firsts):.1f}"
    return text if len(firsts) == len(reached) else f"{text} ({len(firsts)} of {len(reached)})"


def calls_to_tolerance(problems: list[PlantedProblem], options: dict[str, Any], budget: int) -> str:
    traces = [run(problem, options, budget) for problem in problems]
    return calls_until([trace.gaps <= TOLERANCE for trace in traces], budget)


def noisy_recovery(problems: list[PlantedProblem], options: dict[str, Any]) -> tuple[str, str, str]:
    """The final IoU, the calls to an IoU of 0.9, and the final relative gap."""
    traces = [run(problem, options, NOISY_BUDGET, SNR_DB) for problem in problems]
    return (
        f"{np.mean([trace.overlaps[-1] for trace in traces]):.3f}",
        calls_until([trace.overlaps >= 0.9 for trace in traces], NOISY_BUDGET),
        f"{np.mean([trace.gaps[-1] for trace in traces]):.1e}",
    )


def draw_problems(n: int, support_size: int, condition: float, runs: int) -> list[PlantedProblem]:
    return [PlantedProblem(n, support_size, condition, seed) for seed in range(runs)]


def print_table(title: str, header: list[str], rows: list[list[str]]) -> None:
    widths = [max(map(len, column)) for column in zip(header, *rows)]
    print(f"\n{title}")
    for row in [header, ["-" * width for width in widths], *rows]:
        print("  ".join(cell.rjust(width) for cell, width in zip(row, widths)), flush=True)


def compare_sizes(sizes: list[int], runs: int, budget: int) -> None:
    rows = []
    for n in sizes:
        problems = draw_problems(n, n // 10, 1e3, runs)
        for name, options in METHODS.items():
            ours = calls_to_tolerance(problems, options, budget)
            rows.append([f"{n:,}", name, ours, PAPER_TABLE_1[n].get(name, "")])
    title = f"Table 1. Calls to a relative gap of {TOLERANCE:.0e}; no noise, {runs} runs"
    print_table(title, ["n", "method", "ours", "paper"], rows)


def compare_recovery(support_sizes: list[int], runs: int) -> None:
    rows = []
    for size in support_sizes:
        problems = draw_problems(1_000, size, 1e3, runs)
        for name, options in METHODS.items():
            overlap, calls, _ = noisy_recovery(problems, options)
            paper_overlap, paper_calls = PAPER_TABLE_2[size].get(name, ("", ""))
            rows.append([str(size), name, overlap, paper_overlap, calls, paper_calls])
    title = f"Table 2. Support recovery at n = 1,000; noise at {SNR_DB:g} dB, {runs} runs"
    header = ["support", "method", "final IoU", "paper", "calls to IoU 0.9", "paper"]
    print_table(title, header, rows)


def compare_indices(indices: list[float], runs: int, budget: int) -> None:
    problems = draw_problems(2_000, 200, 1e3, runs)
    rows = []
    for q in indices:
        for name, paper in PAPER_TABLE_3[q].items():
            options = METHODS[name] | {"link": mirror.Tsallis(q)}
            rows.append([f"{q:g}", name, calls_to_tolerance(problems, options, budget), paper])
    title = f"Table 3. Calls to that gap by Tsallis index at n = 2,000; no noise, {runs} runs"
    print_table(title, ["q", "method", "ours", "paper"], rows)


def compare_conditioning(conditions: list[float], runs: int, budget: int) -> None:
    rows = []
    for condition in conditions:
        problems = draw_problems(2_000, 200, condition, runs)
        for name, options in METHODS.items():
            clean = calls_to_tolerance(problems, options, budget)
            rows.append([f"{condition:.0e}", name, clean, *noisy_recovery(problems, options)])
    title = (
        f"Conditioning at n = 2,000, {runs} run{'s' * (runs > 1)}. The last three columns are for "
        f"{NOISY_BUDGET} calls with noise at {SNR_DB:g} dB"
    )
    header = ["condition", "method", "calls, no noise", "final IoU", "calls to IoU 0.9", "gap"]
    print_table(title, header, rows)


def plot_convergence(path: Path) -> None:
    from matplotlib.figure import Figure

    problem = PlantedProblem(1_000, 100, 1e3, seed=0)
    figure = Figure(figsize=(11, 3.6), layout="constrained")
    clean, noisy, recovery = figure.subplots(1, 3)
    for name, options in METHODS.items():
        clean.semilogy(run(problem, options, BUDGET).gaps, label=name)
        trace = run(problem, options, NOISY_BUDGET, SNR_DB)
        noisy.semilogy(trace.gaps)
        recovery.plot(trace.overlaps)
    clean.set(title="Exact gradient", ylabel="gap / gap at the start", ylim=(TOLERANCE, 3))
    noisy.set(title=f"Noise at {SNR_DB:g} dB", ylabel="gap / gap at the start")
    recovery.set(title=f"Support recovery at {SNR_DB:g} dB", ylabel="intersection over union")
    for axes in (clean, noisy, recovery):
        axes.set_xscale("symlog", linthresh=1, linscale=0.3)
        axes.set(xlabel="calls of the objective", xlim=(0, None))
        axes.grid(alpha=0.3)
    figure.legend(loc="outside right center", frameon=False)
    figure.suptitle("Planted sparse quadratic: n = 1,000, 10% nonzero, condition number 1,000")
    figure.savefig(path, dpi=110)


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
        compare_sizes([1_000], runs=2, budget=1500)
        compare_recovery([100, 700], runs=2)
        compare_indices([0.05, 0.3], runs=2, budget=1500)
        compare_conditioning([1e7], runs=1, budget=1500)
    else:
        compare_sizes(list(PAPER_TABLE_1), runs=3, budget=BUDGET)
        compare_recovery(list(PAPER_TABLE_2), runs=20)
        compare_indices(list(PAPER_TABLE_3), runs=10, budget=BUDGET)
        compare_conditioning([1e1, 1e3, 1e5, 1e7], runs=3, budget=BUDGET)
    if options.plot:
        plot_convergence(options.plot)
        print(f"\nSaved the plot to {options.plot}")


if __name__ == "__main__":
    main()
