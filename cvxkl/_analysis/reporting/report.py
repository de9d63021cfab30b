"""What binds at a solution and at what price, and how far the weights have moved."""

from collections import Counter
from itertools import zip_longest
from typing import Any

import cvxpy as cp
import numpy as np

from cvxkl._analysis.arguments import require_problem, require_unchanged
from cvxkl._analysis.figures import effective_number, kl_of_shares
from cvxkl._analysis.labels import Labels
from cvxkl._analysis.outline import Outline
from cvxkl._analysis.reporting import report_plot
from cvxkl._analysis.reporting.ledger import Account, accounts, gauges, select
from cvxkl._canon.cache import memory
from cvxkl._canon.write_back import SOLVER_PREFIX
from cvxkl._display.extras import require
from cvxkl._display.table import Table, Tabular
from cvxkl._expressions.evaluation import Point
from cvxkl._expressions.spelling import shorten
from cvxkl._model.arrays import Array

_COLUMNS = ("constraint", "row", "level", "sense", "limit", "slack", "shadow price", "binding")
_LINES, _MOVERS = 22, 5


def report(problem: cp.Problem, labels: Any = None) -> "Report":
    """Summarise the last solution of `problem`, whichever solver found it.

    `labels` lists the names of the weights. It may instead be a dict, from a Variable to the
    names of its entries, and from a constraint to its name or to the names of its rows.
    """
    require_problem(problem, "report")
    if problem.status in cp.settings.INF_OR_UNB:
        advice = " cvxkl.diagnose(problem) says why." if "infeasible" in problem.status else ""
        raise ValueError(f"The problem is {problem.status}, so it has no report.{advice}")
    if problem.status not in cp.settings.SOLUTION_PRESENT:
        raise ValueError("The problem has no solution to report on. Solve it first.")
    solved = memory(problem).solved
    if solved and solved.stats is problem.solver_stats:
        require_unchanged(solved)
    return Report(problem, labels)


class Report(Tabular):
    """A snapshot of one solution. A figure that the problem gives no meaning to is None.

    Attributes
    ----------
    kl, active_share
        The divergence from the benchmark and half the L1 distance, with both scaled to sum to 1.
    effective_names
        One over the sum of the squared shares.
    turnover
        The L1 distance from the holdings: purchases plus sales.
    capped, untraded
        How many weights are at an upper bound, and how many equal their holding.
    """

    def __init__(self, problem: Any, labels: Any) -> None:
        outline, solution = Outline(problem), problem.solution
        solver = problem.solver_stats.solver_name if problem.solver_stats else "CVXPY"
        exact = solver.startswith(SOLVER_PREFIX)
        x = outline.layout.join(solution.primal_vars)
        value = problem.value if np.isfinite(problem.value) else solution.opt_val
        self._heading = f"{problem.status}, objective {value:.6g}, by {solver}"
        self._labels = Labels(outline, labels)
        self._accounts = accounts(outline, x, solution.dual_vars, exact)
        self._columns = columns = outline.weight_columns
        self._weights = weights = x[columns]
        near = (1e-9 if exact else 1e-4) * np.abs(weights).mean()
        self._capped = weights >= outline.caps[columns] - near
        self.capped = int(self._capped.sum())
        self.effective_names = effective_number(weights)
        self._compare_with(outline.benchmark[columns])
        passive = x.copy()
        if self._benchmark is not None:
            passive[columns] = np.where(np.isnan(self._benchmark), weights, self._benchmark)
        self._gauges = gauges(
            self._accounts, Point(outline.layout, x), Point(outline.layout, passive)
        )

        moves = np.abs(weights - outline.held[columns])
        traded = not np.isnan(moves).all()
        self._untraded = moves <= near
        self.turnover = float(np.nansum(moves)) if traded else None
        self.untraded = int(self._untraded.sum()) if traded else None

    def _compare_with(self, benchmark: Array) -> None:
        self.kl: float | None = None
        self.active_share: float | None = None
        self._benchmark: Array | None = None
        self._rescaled = False
        known = ~np.isnan(benchmark)
        weights, prior = np.maximum(self._weights[known], 0.0), benchmark[known]
        if weights.sum() > 0 and prior.sum() > 0:
            shares, reference = weights / weights.sum(), prior / prior.sum()
            self.kl = kl_of_shares(weights, prior)
            self.active_share = float(np.abs(shares - reference).sum() / 2)
            self._rescaled = not np.isclose(weights.sum(), prior.sum(), rtol=1e-6, atol=0.0)
            self._benchmark = benchmark * (weights.sum() / prior.sum() if self._rescaled else 1.0)

    def _tables(self) -> list[Table]:
        movers = [self._movers_table()] if self._benchmark is not None else []
        return [self._constraints_table(), self._figures_table(), *movers]

    def _constraints_table(self) -> Table:
        chosen = select(self._accounts, _LINES)
        shown = Counter(account for account, _ in chosen)
        lines = [self._line(account, row) for account, row in chosen]
        # The two names share what the numbers leave of a 100-column screen.
        longest = [max((len(line[i]) for line in lines), default=0) for i in (0, 1)]
        width = min(max(longest[1], 3), max(18, 42 - longest[0]))
        rows = []
        for (account, _), (title, name, *cells, binding) in zip(chosen, lines):
            if shown[account] < len(account.level):
                count = f"{account.binding.sum():,} of {len(account.level):,}"
                binding = count if binding or not account.binding.any() else False
            cells = [None if cell != cell else cell for cell in cells]  # NaN prints as a blank
            rows.append([shorten(title, 42 - width), shorten(name, width), *cells, binding])
        hidden = [account for account in self._accounts if account not in shown]
        binding = sum(bool(account.binding.any()) for account in hidden)
        note = f"... and more constraints: {binding:,} binding, {len(hidden) - binding:,} slack."
        columns = [column if column != "sense" else "" for column in _COLUMNS]
        return Table(f"Constraints ({self._heading})", columns, rows, [note] if hidden else [])

    def _line(self, account: Account, row: int, title: str | None = None) -> list[Any]:
        statement = account.statement
        return [
            title or self._labels.title(statement),
            self._labels.row(statement, row),
            account.level[row],
            statement.sense,
            statement.limit[row],
            account.slack[row],
            account.price[row],
            bool(account.binding[row]),
        ]

    def _figures_table(self) -> Table:
        before = None if self._benchmark is None else effective_number(self._benchmark)
        figures = [
            ("KL to the benchmark", self.kl, ""),
            (
                "effective number of names",
                self.effective_names,
                before and f"benchmark {before:,.{int(before < 1e3)}f}",
            ),
            ("active share", self.active_share, ""),
            ("turnover", self.turnover, "purchases plus sales"),
            ("capped names", self.capped, ""),
            ("untraded names", self.untraded, ""),
        ]
        rows = [figure for figure in figures if figure[1] is not None]
        return Table(f"Weights ({len(self._weights):,} names)", ("", "", ""), rows)

    def _movers(self, sign: int, count: int) -> Array:
        assert self._benchmark is not None
        active = np.nan_to_num(sign * (self._weights - self._benchmark))
        # In single precision, so that ties go to the larger weight and not to rounding.
        rounded, place = active.astype(np.float32), max(len(active) - count, 0)
        top = np.flatnonzero(rounded >= np.partition(rounded, place)[place])
        top = top[np.lexsort((-self._weights[top], -rounded[top]))[:count]]
        return top[active[top] > 1e-9 * np.abs(self._weights).mean()]

    def _name(self, place: int) -> str:
        return shorten(self._labels.weight(int(self._columns[place])), 18)

    def _movers_table(self) -> Table:
        assert self._benchmark is not None
        sides = [
            [
                [self._name(i), self._weights[i], self._weights[i] - self._benchmark[i]]
                for i in self._movers(sign, _MOVERS)
            ]
            for sign in (1, -1)
        ]
        rows = [over + under for over, under in zip_longest(*sides, fillvalue=[None] * 3)]
        columns = ("overweight", "weight", "active", "underweight", "weight", "active")
        notes = ["The benchmark is scaled to the weights' total."] if self._rescaled else []
        title = "Largest over- and underweights" if rows else "The weights equal the benchmark."
        return Table(title, columns, rows, notes)

    def to_pandas(self) -> Any:
        """Every row of every constraint as a DataFrame, with the binding ones first."""
        pandas, lines = require("pandas"), []
        for account in self._accounts:
            title = self._labels.title(account.statement)
            lines += [self._line(account, row, title) for row in range(len(account.level))]
        return pandas.DataFrame(sorted(lines, key=lambda line: not line[-1]), columns=_COLUMNS)

    def plot(self) -> Any:
        """A matplotlib Figure of the weights against the benchmark, and levels against limits."""
        named = [] if self._benchmark is None else [*self._movers(1, 3), *self._movers(-1, 3)]
        weights = report_plot.Weights(
            self._weights,
            self._benchmark,
            {"capped": self._capped, "untraded": self._untraded & ~self._capped},
            {int(place): self._name(place) for place in named},
        )
        return report_plot.draw(weights, *self._gauges, self._labels)
