"""Our figures on the planted sparse quadratic, beside the paper's tables, and their plot."""

from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.sparse_quadratic import METHODS, PlantedProblem, run
from cvxkl import mirror

TOLERANCE = 1e-4
BUDGET = 5000
SHORT_BUDGET = 100
SNR_DB = 20.0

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
PAPER_TABLE_4 = {
    0.05: {"DMD": "6.2e-08", "GEG": "8.5e-05"},
    0.1: {"DMD": "1.25e-07", "GEG": "4.1e-04"},
    0.2: {"DMD": "8.4e-07", "GEG": "1.2e-03"},
    0.3: {"DMD": "3.55e-06", "GEG": "6.8e-03"},
}


def calls_until(reached: list[np.ndarray], budget: int) -> str:
    """Mean and deviation of the first call at which each run met its goal."""
    firsts = [flags.argmax() for flags in reached if flags.any()]
    if not firsts:
        return f">{budget}"
    text = f"{np.mean(firsts):.1f} +- {np.std(firsts):.1f}"
    return text if len(firsts) == len(reached) else f"{text} ({len(firsts)} of {len(reached)})"


def calls_to_tolerance(problems: list[PlantedProblem], options: dict[str, Any], budget: int) -> str:
    traces = [run(problem, options, budget, tol=TOLERANCE) for problem in problems]
    return calls_until([trace.gaps <= TOLERANCE for trace in traces], budget)


def noisy_recovery(
    problems: list[PlantedProblem], options: dict[str, Any], snr_db: float = SNR_DB
) -> tuple[str, str, str]:
    """The final IoU, the calls to an IoU of 0.9, and the final relative gap."""
    traces = [run(problem, options, SHORT_BUDGET, snr_db) for problem in problems]
    return (
        f"{np.mean([trace.overlaps[-1] for trace in traces]):.3f}",
        calls_until([trace.overlaps >= 0.9 for trace in traces], SHORT_BUDGET),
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


def compare_primal_gaps(indices: list[float], runs: int) -> None:
    problems = draw_problems(2_000, 200, 1e3, runs)
    rows = []
    for q in indices:
        for name, paper in PAPER_TABLE_4[q].items():
            options = METHODS[name] | {"link": mirror.Tsallis(q)}
            ends = [run(problem, options, SHORT_BUDGET).primal_gaps[-1] for problem in problems]
            rows.append([f"{q:g}", name, f"{np.mean(ends):.1e}", paper])
    title = f"Table 4. Primal gap after {SHORT_BUDGET} calls at n = 2,000; no noise, {runs} runs"
    print_table(title, ["q", "method", "ours", "paper"], rows)


def compare_noise(ratios_db: list[float], runs: int) -> None:
    problems = draw_problems(2_000, 200, 1e3, runs)
    rows = [
        [f"{snr_db:g}", name, *noisy_recovery(problems, options, snr_db)]
        for snr_db in ratios_db
        for name, options in METHODS.items()
    ]
    title = f"Noise sweep (Figure 4). After {SHORT_BUDGET} calls at n = 2,000, {runs} runs"
    print_table(title, ["SNR, dB", "method", "final IoU", "calls to IoU 0.9", "gap"], rows)


def compare_conditioning(conditions: list[float], runs: int, budget: int) -> None:
    rows = []
    for condition in conditions:
        problems = draw_problems(2_000, 200, condition, runs)
        for name, options in METHODS.items():
            clean = calls_to_tolerance(problems, options, budget)
            rows.append([f"{condition:.0e}", name, clean, *noisy_recovery(problems, options)])
    title = (
        f"Conditioning at n = 2,000, {runs} run{'s' * (runs > 1)}. The last three columns are for "
        f"{SHORT_BUDGET} calls with noise at {SNR_DB:g} dB"
    )
    header = ["condition", "method", "calls, no noise", "final IoU", "calls to IoU 0.9", "gap"]
    print_table(title, header, rows)


def plot_convergence(path: Path) -> None:
    from matplotlib.figure import Figure

    problem = PlantedProblem(1_000, 100, 1e3, seed=0)
    figure = Figure(figsize=(11, 3.6), layout="constrained")
    clean, noisy, recovery = figure.subplots(1, 3)
    for name, options in METHODS.items():
        clean.semilogy(run(problem, options, BUDGET, tol=TOLERANCE).gaps, label=name)
        trace = run(problem, options, SHORT_BUDGET, SNR_DB)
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
