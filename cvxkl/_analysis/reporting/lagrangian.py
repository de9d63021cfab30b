"""The slope in each weight of each part of the Lagrangian, at a solution."""

from collections import defaultdict
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from cvxkl._analysis.outlining.outline import Entropic, Outline
from cvxkl._analysis.reporting.ledger import Account
from cvxkl._analysis.reporting.portfolio import Portfolio
from cvxkl._analysis.reporting.subgradients import OpenPart, gradient, share_out
from cvxkl._expressions.evaluation import PointEvaluator, dense, prior_of, substitute
from cvxkl._expressions.nodes import is_integer, kind
from cvxkl._model.arrays import Array


@dataclass
class Snapshot:
    """All that the tilts need, as it was when the report was made."""

    outline: Outline
    x: Array
    exact: bool
    parameters: list[tuple[Any, Array]]
    priors: dict[Entropic, Array]

    @classmethod
    def of(cls, outline: Outline, x: Array, exact: bool) -> "Snapshot":
        parameters = [(p, dense(p.value).copy()) for p in outline.problem.parameters()]
        return cls(
            outline, x, exact, parameters, {e: prior_of(e.node).copy() for e in outline.entropies}
        )

    @property
    def frozen(self) -> dict[int, Any]:
        """For `substitute`: a constant in place of each Parameter."""
        return {id(parameter): cp.Constant(value) for parameter, value in self.parameters}


class Lagrangian:
    """Collects the slope of each part of the Lagrangian in the weights.

    Each expression is rewritten on one flat Variable: the problem's columns, and after them a
    column for each entry of an entropy of the weights. The slope there is that entry's coefficient.
    """

    def __init__(self, snapshot: Snapshot, portfolio: Portfolio, live: Array) -> None:
        self._snapshot, self._portfolio, self._live = snapshot, portfolio, live
        outline, size = snapshot.outline, len(live)
        # The weights in the units of their Variables.
        self._sizes = (snapshot.x - outline.units.origin)[portfolio.columns]
        self.slopes: dict[str, Array] = defaultdict(lambda: np.zeros(size))
        # KL's slope is `coefficient * log(weight / benchmark) + constant`.
        self.coefficient, self.constant = np.zeros((2, size))
        # The title of each binding budget, and the weights that it adds up.
        self.budgets: list[tuple[str, Array]] = []
        # Where the objective states no prior, its `entr` terms play the part of KL.
        in_objective = outline.entropies_in([outline.problem.objective.expr])
        self._entr_is_kl = all(entropy.prior is None for entropy in in_objective)
        self._open: list[OpenPart] = []
        # The slope in each column, of all that is not open.
        self._known = np.zeros(len(snapshot.x))

        entropies = [entropy for entropy in outline.entropies if entropy.lone.everywhere]
        owners = [*outline.layout.variables, *(entropy.node for entropy in entropies)]
        self._point = point = PointEvaluator(outline.layout, snapshot.x)
        ends = np.cumsum([0, *(owner.size for owner in owners)])
        spans = list(map(slice, ends, ends[1:]))
        self._spans = dict(zip(entropies, spans[len(outline.layout.variables) :]))
        self._at = np.concatenate([snapshot.x, *(point.flat(e.node) for e in entropies)])
        self._flat = cp.Variable(len(self._at))
        self._leaves = snapshot.frozen | {
            id(owner): cp.reshape(self._flat[span], owner.shape, order="C")
            for owner, span in zip(owners, spans)
        }

    def add_term(self, title: str, node: Any, factor: Array) -> None:
        # The linear terms beside `entr` make up the benchmark.
        absorbed = self._snapshot.outline.benchmark_is_implied and node.is_affine()
        self._add(None if absorbed else title, self._sum(node, factor))

    def add_constraint(self, title: str, account: Account) -> None:
        s, binding = account.statement, account.binding
        if s.is_constraint:
            self.slopes[title] += 0.0
        if s.level is None:
            return
        level = s.level if s.level.shape == s.shape else s.level + np.zeros(s.shape)
        budget = self._snapshot.outline.budgets.rows.get(s, False) & binding
        if budget.any():
            slopes = gradient(self._sum(level, budget.reshape(s.shape)), self._at)
            self.budgets.append((title, slopes[self._portfolio.columns] != 0))
        multipliers = s.orientation * np.nan_to_num(account.price, posinf=0.0, neginf=0.0)
        if np.isnan(account.price).all():
            # A Variable's bounds have no duals, and nor may the rules of an integer program.
            if s.sense == ">=" and any(s.owner is v for v in self._snapshot.outline.weights):
                binding = binding & (s.limit > 0)  # The entropy itself keeps a weight above 0.
            if binding.any():
                rows = cp.reshape(self._copy(level), (s.size,), order="C")[np.flatnonzero(binding)]
                limit = self._point.flat(level)[binding]
                self._open.append(OpenPart(title, rows, s.sense, limit))
        elif s.lone is not None and s.is_bound:
            slopes = np.bincount(s.lone.columns, multipliers * s.lone.scale, len(self._known))
            self._record(title, slopes)
        elif multipliers.any():
            self._add(title, self._sum(level, multipliers.reshape(s.shape)))

    def close(self, log_ratio: Array) -> None:
        """Give the open parts the slopes that balance the rest."""
        layout, columns = self._snapshot.outline.layout, self._portfolio.columns
        balance, curvature, sizes = np.zeros((3, len(self._at)))
        balance[: layout.size] = self._known
        balance[columns] += np.where(self._live, self.coefficient * log_ratio, 0.0)
        curvature[columns] = self.coefficient * self._live
        sizes[columns] = self._sizes
        auxiliary = np.zeros(len(self._at), bool)
        for variable in layout.variables:
            auxiliary[layout.columns[variable.id]] = not is_integer(variable)
        auxiliary[columns] = False
        found = share_out(self._open, self._flat, self._at, balance, curvature, sizes, auxiliary)
        for title, slopes in found:
            self.slopes[title] += slopes[columns]

    def _copy(self, node: Any) -> Any:
        return substitute([node], self._leaves)[0]

    def _sum(self, node: Any, factor: Array) -> Any:
        factors = np.broadcast_to(factor, node.shape).astype(float)
        return cp.sum(cp.multiply(factors, self._copy(node)))

    def _add(self, title: str | None, part: Any) -> None:
        slopes = gradient(part, self._at)
        for entropy, span in self._spans.items():
            if slopes[span].any():
                self._add_entropy(title, entropy, slopes[span])
        if title is not None and not part.is_affine() and self._at_kink(part):
            self._open.append(OpenPart(title, part))
        else:
            self._record(title, slopes[: len(self._known)])

    def _at_kink(self, part: Any) -> bool:
        """Whether the slopes jump between two points on either side of the solution."""
        columns = self._portfolio.columns[self._live]
        step = np.zeros(len(self._at))
        step[columns] = self._sizes[self._live]
        step[columns] *= np.random.default_rng(0).uniform(-1, 1, len(columns))
        length, jump = (1e-6, 1e-4) if self._snapshot.exact else (1e-3, 1e-2)
        one, other = (gradient(part, self._at + sign * length * step)[columns] for sign in (1, -1))
        return not (np.abs(one - other) <= jump * np.abs(one).mean()).all()

    def _add_entropy(self, title: str | None, entropy: Entropic, factors: Array) -> None:
        """Its slope is a factor times a logarithm, plus a constant."""
        lone, size, name = entropy.lone, len(self._known), kind(entropy.node)
        prior, x = self._snapshot.priors[entropy], self._snapshot.x[lone.columns]
        factors = factors * lone.scale * (-1.0 if name == "entr" else 1.0)
        logs = np.nan_to_num(np.log((lone.scale * x + lone.offset) / prior), posinf=0.0, neginf=0.0)
        outline = self._snapshot.outline
        places = np.searchsorted(self._portfolio.columns, lone.columns)
        benchmark, weights = self._portfolio.benchmark[places], self._portfolio.weights[places]
        stated = outline.units[lone.columns].weights(entropy.at_prior(prior)) == benchmark
        stated &= entropy.rising
        own = self._live[places] & (self._entr_is_kl if name == "entr" else stated)
        self.coefficient += np.bincount(places, factors * own, len(self._live))
        rest = np.where(own, logs - np.log(weights / benchmark), logs * self._live[places])
        self._record(None, np.bincount(lone.columns, factors * (name != "kl_div"), size))
        alike = outline.benchmark_is_implied or (name != "entr" and stated.all())
        self._record(None if alike else title, np.bincount(lone.columns, factors * rest, size))

    def _record(self, title: str | None, slopes: Array) -> None:
        """Without a title, the slopes count towards KL's constant."""
        self._known += slopes
        own = slopes[self._portfolio.columns]
        if title is None:
            self.constant += own
        elif own.any():
            self.slopes[title] += own
