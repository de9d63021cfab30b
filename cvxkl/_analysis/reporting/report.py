"""What binds at a solution and at what price, and how far the weights have moved."""

from collections import Counter
from functools import cached_property
from itertools import zip_longest
from typing import Any

import cvxpy as cp
import numpy as np

from cvxkl._analysis.arguments import require_problem, require_unchanged
from cvxkl._analysis.outlining.labels import Labels
from cvxkl._analysis.outlining.outline import Outline
from cvxkl._analysis.outlining.provenance import lineage_of
from cvxkl._analysis.reporting import report_plot
from cvxkl._analysis.reporting.lagrangian import Snapshot
from cvxkl._analysis.reporting.ledger import Account, accounts, gauges, select
from cvxkl._analysis.reporting.portfolio import Portfolio
from cvxkl._analysis.reporting.tilts import split_tilts
from cvxkl._canon.cache import memory
from cvxkl._canon.write_back import FIXED_DUALS, SOLVER_PREFIX
from cvxkl._display.extras import require
from cvxkl._display.table import Table, Tabular
from cvxkl._errors import warn
from cvxkl._expressions.evaluation import PointEvaluator
from cvxkl._expressions.spelling import shorten
from cvxkl._model.arrays import Array

_COLUMNS = ("constraint", "row", "level", "sense", "limit", "slack", "shadow price", "binding")
_LINES, _MOVERS, _BOOKS = 22, 5, 6
_NOT_THE_WEIGHTS = (
    "The argument of the KL term does not follow one Variable entry by entry, so the report's "
    "figures and tables of weights do not describe it. Put a Variable `w` under the term, and add "
    "the constraint `w == ...`."
)


def report(problem: cp.Problem, labels: Any = None) -> "Report":
    """Summarise the last solution of `problem`, whichever solver found it.

    Parameters
    ----------
    problem
        A solved problem. It is left as it is.
    labels
        The names of the weights. Or a dict: from a Variable to the names of its entries, from a
        constraint to its name or the names of its rows, and from a term of the objective to its
        name. The index of a Series given to `kl` names the weights too.

    Returns
    -------
    Report
        Prints what binds and at what price, and has tables of the weights and their tilts.

    Examples
    --------
    >>> import cvxpy as cp, cvxkl
    >>> w = cp.Variable(3)
    >>> problem = cp.Problem(cp.Minimize(cvxkl.kl(w, [0.6, 0.3, 0.1])), [cp.sum(w) == 1, w <= 0.5])
    >>> _ = problem.solve(method="cvxkl")
    >>> report = cvxkl.report(problem, labels=["AAA", "BBB", "CCC"])
    >>> report.capped, round(report.active_share, 6)
    (1, 0.1)
    """
    require_problem(problem, "report")
    if problem.status in cp.settings.INF_OR_UNB:
        advice = " cvxkl.diagnose(problem) says why." if "infeasible" in problem.status else ""
        raise ValueError(f"The problem is {problem.status}, so it has no report.{advice}")
    if problem.status not in cp.settings.SOLUTION_PRESENT or not problem.solution.primal_vars:
        raise ValueError("The problem has no solution to report on. Solve it first.")
    if any(variable.id not in problem.solution.primal_vars for variable in problem.variables()):
        raise ValueError("This copy of the problem has not been solved itself. Solve it first.")
    solved = memory(problem).solved
    if solved and solved.stats is problem.solver_stats:
        require_unchanged(solved)
    return Report(problem, labels)


class Report(Tabular):
    """A snapshot of one solution. A figure that the problem gives no meaning to is None.

    With several periods or accounts, each figure is an array with an entry for each. Those of a
    long-short book describe the net position, but `kl`, `turnover` and the counts cover both legs.

    Attributes
    ----------
    kl, active_share : float, ndarray or None
        The divergence from the benchmark and half the L1 distance, with both scaled to sum to 1.
    effective_names : float, ndarray or None
        One over the sum of the squared shares.
    turnover : float, ndarray or None
        The L1 distance from the holdings: purchases plus sales.
    capped : int or ndarray
        How many members of the benchmark are at an upper bound.
    untraded : int, ndarray or None
        How many weights equal their holding.
    """

    kl: float | Array | None
    active_share: float | Array | None
    effective_names: float | Array | None
    turnover: float | Array | None
    capped: int | Array
    untraded: int | Array | None

    def __init__(self, problem: Any, labels: Any) -> None:
        outline, solution = Outline(problem), problem.solution
        if outline.misses_weights:
            warn(UserWarning(_NOT_THE_WEIGHTS))
        solver = problem.solver_stats.solver_name if problem.solver_stats else "CVXPY"
        exact = solver.startswith(SOLVER_PREFIX)
        x = outline.layout.join(solution.primal_vars)
        value = problem.value if np.isfinite(problem.value) else solution.opt_val
        self._heading = f"{problem.status}, objective {value:.6g}, by {solver}"
        self._has_integers = FIXED_DUALS in solution.attr
        self._labels = Labels(outline, labels)
        self._snapshot = Snapshot.of(outline, x, exact)
        self._accounts = accounts(
            outline, x, solution.attr.get(FIXED_DUALS, solution.dual_vars), exact
        )
        self._portfolio = portfolio = Portfolio(outline, x, exact)
        self._has_budget = outline.budgets.fix_total or not outline.entropies

        passive, compared = x.copy(), ~np.isnan(portfolio.comparable)
        units = outline.units[columns := portfolio.columns[compared]]
        passive[columns] = units.origin + units.moves(portfolio.comparable[compared])
        self._gauges = gauges(outline, self._accounts, PointEvaluator(outline.layout, passive))

        self._figures = portfolio.figures()
        books = list(self._figures.values())[-1 if portfolio.legs else 0 :]
        for name in ("kl", "active_share", "effective_names", "turnover", "capped", "untraded"):
            setattr(self, name, _gathered([getattr(figures, name) for figures in books]))

    def weights(self) -> Any:
        """A DataFrame with a row for each weight, indexed by its name.

        The columns are `benchmark`, `weight`, `active`, `trade` if there are holdings, and `state`:
        "capped", "floored", "fixed" by an equality, "untraded" or "free".
        """
        own = self._portfolio
        columns = {"benchmark": own.benchmark, "weight": own.weights}
        columns["active"] = own.weights - own.benchmark
        if not np.isnan(own.trades).all():
            columns["trade"] = own.trades
        return self._frame(columns | {"state": own.states})

    def tilts(self) -> Any:
        """A DataFrame that splits each `log(weight / benchmark)` among the constraints and terms.

        It has the index of `weights()`, and a column for each constraint and term, named by its
        label. KL's constant is in the budget's column, or in one of its own if there is no budget.
        """
        require("pandas")
        return self._frame(self._tilts)

    @cached_property
    def _tilts(self) -> dict[str, Array]:
        return split_tilts(self._snapshot, self._accounts, self._portfolio, self._labels)

    def _frame(self, columns: dict[str, Array]) -> Any:
        pandas = require("pandas")
        return pandas.DataFrame(columns, index=pandas.Index(self._labels.index()), copy=True)

    def _tables(self) -> list[Table]:
        tables = [self._constraints_table(), self._relaxed_table(), self._figures_table()]
        return [table for table in (*tables, self._movers_table()) if table]

    def _constraints_table(self) -> Table:
        chosen = select(self._accounts, _LINES)
        shown = Counter(account for account, _ in chosen)
        lines = [self._line(account, row) for account, row in chosen]
        # The two names share what the numbers leave of a 100-column screen.
        longest = [max((len(line[i]) for line in lines), default=0) for i in (0, 1)]
        width = min(max(longest[1], 3), max(18, 42 - longest[0]))
        rows = []
        for (account, row), (title, name, *cells, binding) in zip(chosen, lines):
            if account.signed is not None:
                cells[:2] = account.signed[row], "+/-"
            if shown[account] < len(account.level):
                count = f"{account.binding.sum():,} of {len(account.level):,}"
                binding = count if binding or not account.binding.any() else False
            cells = [None if cell != cell else cell for cell in cells]  # NaN prints as a blank
            rows.append([shorten(title, 42 - width), shorten(name, width), *cells, binding])
        hidden = [account for account in self._accounts if account not in shown]
        binding = sum(bool(account.binding.any()) for account in hidden)
        note = f"... and more constraints: {binding:,} binding, {len(hidden) - binding:,} slack."
        columns = [column if column != "sense" else "" for column in _COLUMNS]
        fixed = "Prices and tilts are those of the convex problem with the integers fixed."
        notes = [note] * bool(hidden) + [fixed] * self._has_integers
        return Table(f"Constraints ({self._heading})", columns, rows, notes)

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

    def _relaxed_table(self) -> Table | None:
        rows = []
        for account in self._accounts:
            if lineage := lineage_of(account.statement.owner):
                given, title = lineage.given, shorten(self._labels.title(account.statement), 42)
                rows.append(
                    [title, given.max(), "at most, by row" * bool(given.min() < given.max())]
                )
        return Table("Relaxed", ("constraint", "gave", ""), rows, digits=5) if rows else None

    def _figures_table(self) -> Table:
        books, own = list(self._figures.items()), self._portfolio
        shown = [figures for _, figures in books[:_BOOKS]]
        before = shown[-1].benchmark_names if len(books) == 1 or own.legs else None
        lines = [
            ("total weight", "total", ""),
            ("KL to the benchmark", "kl", ""),
            (
                "effective number of names",
                "effective_names",
                before and f"benchmark {before:,.{int(before < 1e3)}f}",
            ),
            ("active share", "active_share", ""),
            ("turnover", "turnover", "purchases plus sales"),
            ("capped names", "capped", ""),
            ("untraded names", "untraded", ""),
        ]
        rows = [[text, *(getattr(f, name) for f in shown), note] for text, name, note in lines]
        rows = [row for row in rows if any(cell is not None for cell in row[1:-1])]
        first = next(iter(own.books.values()))
        outside = int(np.count_nonzero(~own.members[first]))
        title = (
            f"{len(first) - outside:,} names"
            + f", and {outside:,} outside the benchmark" * bool(outside)
        )
        names = [shorten(name, 14) if len(books) > 1 else "" for name, _ in books[:_BOOKS]]
        notes = [f"... and {len(books) - _BOOKS:,} more books."] * (len(books) > _BOOKS)
        if not self._has_budget:
            notes.append("No budget fixes the total weight. Is `cp.sum(w) == 1` missing?")
        return Table(f"Weights ({title})", ("", *names, ""), rows, notes)

    def _name(self, place: int, qualified: bool = True) -> str:
        return shorten(self._labels.weight(int(self._portfolio.columns[place]), qualified), 18)

    def _movers_table(self) -> Table | None:
        own = self._portfolio
        if np.isnan(own.comparable).all():
            return None
        weights, active = own.net(own.weights), own.net(own.weights - own.comparable)
        sides = [
            [
                [self._name(i, not own.legs), weights[i], active[i]]
                for i in own.movers(active, sign, _MOVERS)
            ]
            for sign in (1, -1)
        ]
        rows = [over + under for over, under in zip_longest(*sides, fillvalue=[None] * 3)]
        columns = ("overweight", "weight", "active", "underweight", "weight", "active")
        scaled = not np.array_equal(own.comparable, own.benchmark, equal_nan=True)
        notes = ["The benchmark is scaled to the weights' total."] if scaled else []
        title = "Largest over- and underweights" + ", net" * bool(own.legs)
        if not rows:
            return Table(
                f"The weights {'are in proportion to' if scaled else 'equal'} the benchmark."
            )
        return Table(title, columns, rows, notes)

    def to_pandas(self) -> Any:
        """Every row of every constraint as a DataFrame, with the binding ones first.

        If there are bands, `signed level` has each level with its sign. In a relaxed problem,
        `gave` has how far each row has given way.
        """
        pandas, lines = require("pandas"), []
        lineages = [lineage_of(account.statement.owner) for account in self._accounts]
        for account, lineage in zip(self._accounts, lineages):
            title = self._labels.title(account.statement)
            given = lineage.given if lineage else np.zeros(len(account.level))
            lines += [
                [*self._line(account, row, title), account.shown[row], given[row]]
                for row in range(len(account.level))
            ]
        lines.sort(key=lambda line: not line[len(_COLUMNS) - 1])
        extra = {
            "signed level": any(a.signed is not None for a in self._accounts),
            "gave": any(lineages),
        }
        frame = pandas.DataFrame(lines, columns=[*_COLUMNS, *extra])
        return frame.drop(columns=[name for name, wanted in extra.items() if not wanted])

    def plot(self) -> Any:
        """A matplotlib Figure: the weights, what drives the largest active ones, and what binds."""
        require("matplotlib.pyplot")
        own = self._portfolio
        active = own.weights - own.benchmark
        largest = np.concatenate([own.movers(active, 1, 6), own.movers(active, -1, 6)[::-1]])
        try:
            tilts = (
                {title: tilt[largest] for title, tilt in self._tilts.items()}
                if len(largest)
                else {}
            )
        except (ValueError, cp.SolverError):
            tilts = {}
        names = {int(place): self._name(place) for place in largest}
        return report_plot.draw(own, names, tilts, *self._gauges, self._labels)


def _gathered(values: list[Any]) -> Any:
    """One book's figure as it is, and several books' as an array."""
    if len(values) == 1 or all(value is None for value in values):
        return values[0]
    return np.array([np.nan if value is None else value for value in values])
