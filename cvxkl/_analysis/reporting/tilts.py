"""Each weight's `log(weight / benchmark)`, split among the constraints and the objective's terms.

At an optimum the Lagrangian's slope in each weight is zero. KL contributes `k * (log(w / b) + 1)`
to it, where `k` is its coefficient, so every other part with a slope `g` gives the tilt `-g / k`.
"""

from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from cvxkl._analysis.labels import Labels
from cvxkl._analysis.outline import Entropic, Outline
from cvxkl._analysis.reporting.ledger import Account
from cvxkl._analysis.reporting.portfolio import Portfolio
from cvxkl._analysis.reporting.subgradients import OpenPart, gradient, share_out
from cvxkl._analysis.subjects import is_integer, varying_argument
from cvxkl._expressions.evaluation import Point, dense, prior_of, sense_of, substitute
from cvxkl._expressions.nodes import kind
from cvxkl._expressions.spelling import shorten, spelled
from cvxkl._model.arrays import Array

CONSTANT, UNEXPLAINED = "KL's constant", "unexplained"
# A row that adds up to within this is rounded off in the budget's column.
_ROUNDING = 1e-6


@dataclass
class Optimum:
    """All that the tilts need, as it was when the report was made."""

    outline: Outline
    x: Array
    exact: bool
    parameters: list[tuple[Any, Array]]
    priors: dict[Entropic, Array]

    @classmethod
    def of(cls, outline: Outline, x: Array, exact: bool) -> "Optimum":
        parameters = [(p, dense(p.value).copy()) for p in outline.problem.parameters()]
        return cls(
            outline, x, exact, parameters, {e: prior_of(e.node).copy() for e in outline.entropies}
        )


def split_tilts(
    optimum: Optimum, accounts: list[Account], portfolio: Portfolio, labels: Labels
) -> dict[str, Array]:
    """A column of tilts for each title, with an entry for each weight."""
    outline, live = optimum.outline, ~portfolio.absent & (portfolio.weights > 0)
    if np.isnan(portfolio.benchmark).all():
        raise ValueError(
            "Tilts explain weights under a KL or entropy term, and there is none here."
        )
    with np.errstate(all="ignore"):
        log_ratio = np.where(live, np.log(portfolio.weights / portfolio.benchmark), 0.0)
        lagrangian = _Lagrangian(optimum, portfolio, live)
        for account in accounts:
            lagrangian.add_constraint(labels.title(account.statement), account)
        sense = np.array(sense_of(outline.problem))
        seen: Counter[str] = Counter()
        for title, node, factor in _terms(outline.problem.objective.expr, sense, labels, None):
            if title is None:
                seen[title := shorten(spelled(node), 60)] += 1
                title += f" ({seen[title]})" * (seen[title] > 1)
            lagrangian.add_term(title, node, factor)
        if not (lagrangian.coefficient > 0).any():
            raise ValueError(
                "KL has no price at this solution, so the weights are not tilts of it."
            )
        lagrangian.close(log_ratio)
        scale = np.where(lagrangian.coefficient > 0, -1 / lagrangian.coefficient, np.nan)
        tilts = {title: scale * slope + 0.0 for title, slope in lagrangian.slopes.items()}
        constant = scale * lagrangian.constant

    rest = np.where(live, log_ratio - constant - sum(tilts.values()), 0.0)
    if np.nanmax(np.abs(rest)) > _ROUNDING:
        tilts[UNEXPLAINED] = rest
    else:
        constant += rest
    for title, covered in lagrangian.budgets:
        tilts[title] += np.where(covered, constant, 0.0)
        constant[covered] = 0.0
    if (np.abs(constant) > _ROUNDING).any():
        tilts[CONSTANT] = constant
    return _with_absent(tilts, portfolio, [labels.title(a.statement) for a in accounts], live)


def _with_absent(
    tilts: dict[str, Array], portfolio: Portfolio, titles: list[str], live: Array
) -> dict[str, Array]:
    """A weight of zero has the tilt -inf, from the rule that stops it or else presses most."""
    stoppers = [
        titles[i] for i in np.unique(portfolio.stopped_by[~live & portfolio.members]) if i >= 0
    ]
    keys = list(dict.fromkeys([*tilts, *stoppers])) or [CONSTANT]
    table = np.array([tilts.get(key, np.zeros(len(live))) for key in keys])
    for place in np.flatnonzero(~live & portfolio.members):
        own = table[:, place] = np.nan_to_num(table[:, place], posinf=0.0, neginf=0.0)
        stopper = portfolio.stopped_by[place]
        table[keys.index(titles[stopper]) if stopper >= 0 else own.argmin(), place] = -np.inf
    table[:, ~(portfolio.benchmark > 0)] = np.nan
    return dict(zip(keys, table))


def _terms(
    node: Any, factor: Array, labels: Labels, title: str | None
) -> Iterator[tuple[str | None, Any, Array]]:
    """The label, node and factor of each term of `sum(factor * node)`."""
    name, inner = kind(node), varying_argument(node) if node.args else None
    title = title or labels.term(node)
    if node.is_constant():
        return
    if name == "addexpression" and all(arg.shape == node.shape for arg in node.args):
        for argument in node.args:
            yield from _terms(argument, factor, labels, title)
    elif name == "negexpression":
        yield from _terms(inner, -factor, labels, title)
    elif name == "sum" and node.size == 1 and kind(node.args[0]) == "addexpression":
        yield from _terms(node.args[0], factor.reshape(()), labels, title)
    elif name in ("multiply", "divexpression") and inner is not None and not node.parameters():
        other = dense(next(arg for arg in node.args if arg is not inner).value)
        yield from _terms(
            inner, factor * (other if name == "multiply" else 1 / other), labels, title
        )
    else:
        yield title, node, factor


class _Lagrangian:
    """Collects the slope of each part of the Lagrangian in the weights.

    Each expression is rewritten on one flat Variable: the problem's columns, and after them a
    column for each entry of an entropy of the weights. The slope there is that entry's coefficient.
    """

    def __init__(self, optimum: Optimum, portfolio: Portfolio, live: Array) -> None:
        self._optimum, self._portfolio, self._live = optimum, portfolio, live
        outline, size = optimum.outline, len(live)
        self.slopes: dict[str, Array] = defaultdict(lambda: np.zeros(size))
        # KL's slope is `coefficient * log(weight / benchmark) + constant`.
        self.coefficient, self.constant = np.zeros((2, size))
        # The title of each binding budget, and the weights that it adds up.
        self.budgets: list[tuple[str, Array]] = []
        self._open: list[OpenPart] = []
        # The slope in each column, of all that is not open.
        self._known = np.zeros(len(optimum.x))

        entropies = [entropy for entropy in outline.entropies if entropy.lone.everywhere]
        owners = [*outline.layout.variables, *(entropy.node for entropy in entropies)]
        self._point = point = Point(outline.layout, optimum.x)
        ends = np.cumsum([0, *(owner.size for owner in owners)])
        spans = list(map(slice, ends, ends[1:]))
        self._spans = dict(zip(entropies, spans[len(outline.layout.variables) :]))
        self._at = np.concatenate([optimum.x, *(point.flat(e.node) for e in entropies)])
        self._flat = cp.Variable(len(self._at))
        self._leaves = {id(p): cp.Constant(value) for p, value in optimum.parameters} | {
            id(owner): cp.reshape(self._flat[span], owner.shape, order="C")
            for owner, span in zip(owners, spans)
        }

    def add_term(self, title: str, node: Any, factor: Array) -> None:
        # The linear terms beside `entr` make up the benchmark.
        absorbed = self._optimum.outline.benchmark_is_implied and node.is_affine()
        self._add(None if absorbed else title, self._sum(node, factor))

    def add_constraint(self, title: str, account: Account) -> None:
        s, binding = account.statement, account.binding
        if s.is_constraint:
            self.slopes[title] += 0.0
        if s.level is None:
            return
        level = s.level if s.level.shape == s.shape else s.level + np.zeros(s.shape)
        budget = self._optimum.outline.budgets.rows.get(s, False) & binding
        if budget.any():
            slopes = gradient(self._sum(level, budget.reshape(s.shape)), self._at)
            self.budgets.append((title, slopes[self._portfolio.columns] != 0))
        multipliers = s.orientation * np.nan_to_num(account.price, posinf=0.0, neginf=0.0)
        if np.isnan(account.price).all():
            # A Variable's bounds have no duals, and nor may the rules of an integer program.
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
        layout, columns = self._optimum.outline.layout, self._portfolio.columns
        balance, curvature = np.zeros((2, len(self._at)))
        balance[: layout.size] = self._known
        balance[columns] += np.where(self._live, self.coefficient * log_ratio, 0.0)
        curvature[columns] = self.coefficient * self._live
        auxiliary = np.zeros(len(self._at), bool)
        for variable in layout.variables:
            auxiliary[layout.columns[variable.id]] = not is_integer(variable)
        auxiliary[columns] = False
        found = share_out(self._open, self._flat, self._at, balance, curvature, auxiliary)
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
        step[columns] = self._at[columns] * np.random.default_rng(0).uniform(-1, 1, len(columns))
        step *= 1e-6 if self._optimum.exact else 1e-3
        one, other = (gradient(part, self._at + sign * step)[columns] for sign in (1, -1))
        return not (np.abs(one - other) <= 0.01 * np.abs(one).mean()).all()

    def _add_entropy(self, title: str | None, entropy: Entropic, factors: Array) -> None:
        """Its slope is a factor times a logarithm, plus a constant."""
        lone, size, name = entropy.lone, len(self._known), kind(entropy.node)
        prior, x = self._optimum.priors[entropy], self._optimum.x[lone.columns]
        factors = factors * lone.scale * (-1.0 if name == "entr" else 1.0)
        logs = np.nan_to_num(np.log((lone.scale * x + lone.offset) / prior), posinf=0.0, neginf=0.0)
        outline, places = (
            self._optimum.outline,
            np.searchsorted(self._portfolio.columns, lone.columns),
        )
        benchmark = self._portfolio.benchmark[places]
        own = outline.benchmark_is_implied | (lone.centre + prior / lone.scale == benchmark)
        own &= self._live[places]
        self.coefficient += np.bincount(places, factors * own, len(self._live))
        constants = np.where(own, logs - np.log(x / benchmark), 0.0) + (name != "kl_div")
        self._record(None, np.bincount(lone.columns, factors * constants, size))
        others = ~own & self._live[places]
        self._record(title, np.bincount(lone.columns, factors * logs * others, size))

    def _record(self, title: str | None, slopes: Array) -> None:
        """Without a title, the slopes count towards KL's constant."""
        self._known += slopes
        own = slopes[self._portfolio.columns]
        if title is None:
            self.constant += own
        elif own.any():
            self.slopes[title] += own
