"""Either-or rules, and SCIP as their peer.

The models of 500 names use the real S&P 500 if CVXKL_DATA names the folder of reference data.
"""

import os
import time
from collections.abc import Callable
from pathlib import Path

import cvxpy as cp
import numpy as np

from benchmarks import rulebooks
from benchmarks.results import Entry, Figure, Race, speedup
from cvxkl import kl
from cvxkl._canon.cache import recognise

GAP = 1e-4
# SCIP is stopped at this many times our own time, which is enough to judge the target.
PATIENCE = 25


def members(labels) -> np.ndarray:
    return 1.0 * (np.unique(labels)[:, None] == np.asarray(labels))


def synthetic(n: int, spread: float = 1.6):
    rng = np.random.default_rng(5)
    b = rng.lognormal(0, spread, n)
    return b / b.sum(), rng.standard_normal((4, n)), members(rng.integers(11, size=n))


def sp500():
    """Weights; scores for earnings yield, dividend yield and small size; and sectors."""
    folder = Path(os.environ.get("CVXKL_DATA", "")) / "sp500"
    if not (folder / "financials-2025-01-01.csv").exists():
        b, scores, sectors = synthetic(500, 1.2)
        return b, np.vstack([scores[:2], -np.log(b) / np.log(b).std()]), sectors
    import pandas as pd

    files = "financials-2025-01-01.csv", "constituents-2024-10-08.csv"
    table = pd.DataFrame.join(*(pd.read_csv(folder / name, index_col="Symbol") for name in files))
    table = table[table["Market Cap"] > 0]
    cap = (table["Market Cap"] / table.groupby("CIK")["Price"].transform("size")).to_numpy()
    earnings = (table["Earnings/Share"] / table["Price"]).fillna(0).clip(-0.1, 0.2)
    raw = np.array([earnings, table["Dividend Yield"].fillna(0), -np.log(cap)])
    scores = (raw - raw.mean(1, keepdims=True)) / raw.std(1, keepdims=True)
    return cap / cap.sum(), scores, pd.get_dummies(table["GICS Sector"]).to_numpy(float).T


def tilt(data, factors: int, active: float, band: float, rules: Callable) -> cp.Problem:
    b, scores, sectors = data
    w, z = cp.Variable(len(b)), cp.Variable(len(b), boolean=True)
    rows = [cp.sum(w) == 1, scores[:factors] @ (w - b) == active, cp.abs(sectors @ (w - b)) <= band]
    return cp.Problem(cp.Minimize(kl(w, b)), rows + rules(w, z))


def holdings(least: float, most: float, names: float = np.inf) -> Callable:
    return lambda w, z: [w >= least * z, w <= most * z, cp.sum(z) <= names]


def minimum_trade() -> cp.Problem:
    data = sp500()
    n = len(data[0])
    held = data[0] * np.random.default_rng(4).lognormal(0, 0.2, n)
    held /= held.sum()

    def rules(w, up):
        buy, sell, down = cp.Variable(n), cp.Variable(n), cp.Variable(n, boolean=True)
        rows = [w <= 0.06, w == held + buy - sell, cp.sum(buy + sell) <= 0.25, up + down <= 1]
        rows += [buy >= 1e-3 * up, buy <= 0.06 * up]
        return [*rows, sell >= 1e-3 * down, sell <= cp.multiply(held, down)]

    return tilt(data, 3, 0.2, 0.02, rules)


def rulebook(make: Callable) -> cp.Problem:
    book = make(9000)
    rules = holdings(5e-5, 0.08, 5000)(book.weights, cp.Variable(9000, boolean=True))
    return cp.Problem(book.problem.objective, book.problem.constraints + rules)


# The title, the model, its target in seconds, and whether SCIP races too.
CASES = [
    ("Minimum holding", lambda: tilt(sp500(), 3, 0.25, 0.02, holdings(5e-4, 0.05)), 2, True),
    ("Minimum trade", minimum_trade, 2, True),
    ("At most 50 names", lambda: tilt(sp500(), 2, 0.25, 0.015, holdings(0, 0.06, 50)), 2, True),
    ("60 names that tie", lambda: tilt(sp500(), 3, 0.4, 0.02, holdings(0, 0.05, 60)), 2, True),
    (
        "1,500 of 9,000 names, with a minimum holding",
        lambda: tilt(synthetic(9000), 4, 0.2, 0.005, holdings(3e-4, 0.01, 1500)),
        5,
        True,
    ),
    ("Paris-aligned, 5,000 of 9,000", lambda: rulebook(rulebooks.paris_aligned), 30, False),
    ("Factor long-only, 5,000 of 9,000", lambda: rulebook(rulebooks.factor_long_only), 30, False),
]


def scip(problem: cp.Problem, seconds: float) -> Entry:
    """CVXPY hands SCIP no entropy, so it gets the same arrays as cvxkl. Only its solve is timed."""
    try:
        import pyscipopt
    except ImportError:
        return Entry("SCIP", note="pyscipopt is not installed")
    canon, peer = recognise(problem), pyscipopt.Model()
    model, whole, rows = canon.model, set(canon.integers), canon.model.rows.to_sparse().tocsr()

    def finite(value):
        return float(value) if np.isfinite(value) else None

    x = [
        peer.addVar(vtype="I" if j in whole else "C", lb=finite(low), ub=finite(high), obj=cost)
        for j, (low, high, cost) in enumerate(zip(model.lower, model.upper, model.cost))
    ]
    for j in np.arange(model.n)[model.entropic.columns]:
        peer.addCons(x[j] * pyscipopt.log(x[j]) <= peer.addVar(lb=-1, obj=1))
    for i in np.flatnonzero(np.isfinite(model.low) | np.isfinite(model.high)):
        own = slice(*rows.indptr[i : i + 2])
        total = pyscipopt.quicksum(a * x[j] for a, j in zip(rows.data[own], rows.indices[own]))
        peer.addCons(pyscipopt.ExprCons(total, finite(model.low[i]), finite(model.high[i])))
    peer.hideOutput()
    peer.setParams({"limits/gap": GAP, "limits/time": seconds})
    peer.optimize()
    note = f"gap {peer.getGap():.1e}" if peer.getNSols() else "no solution"
    stopped = ", stopped: the ratio is a lower bound" * (peer.getStatus() == "timelimit")
    return Entry("SCIP", peer.getSolvingTime(), note=note + stopped)


def race(title: str, build: Callable[[], cp.Problem], most: float, with_peer: bool) -> Race:
    problem = build()
    began = time.perf_counter()
    problem.solve(method="cvxkl", fallback=False, mip_gap=GAP, time_limit=60)
    seconds, stats = time.perf_counter() - began, problem.solver_stats.extra_stats
    entries = [Entry("cvxkl", seconds, note=f"{problem.status}, nodes: {stats['nodes']}")]
    figures = [Figure("seconds", seconds, most=most), Figure("proven gap", stats["gap"], most=GAP)]
    if with_peer:
        entries.append(scip(build(), PATIENCE * seconds))
        figures.append(speedup(*entries, least=20))
    return Race(title, entries, figures)
