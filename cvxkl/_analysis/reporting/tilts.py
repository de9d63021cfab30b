"""Each weight's `log(weight / benchmark)`, split among the constraints and the objective's terms.

At an optimum the Lagrangian's slope in each weight is zero. KL contributes `k * (log(w / b) + 1)`
to it, where `k` is its coefficient, so every other part with a slope `g` gives the tilt `-g / k`.
"""

from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np

from cvxkl._analysis.outlining.labels import Labels
from cvxkl._analysis.outlining.subjects import varying_argument
from cvxkl._analysis.reporting.lagrangian import Lagrangian, Snapshot
from cvxkl._analysis.reporting.ledger import Account
from cvxkl._analysis.reporting.portfolio import Portfolio
from cvxkl._expressions.evaluation import dense, sense_of, substitute
from cvxkl._expressions.nodes import kind
from cvxkl._expressions.spelling import shorten, spelled
from cvxkl._model.arrays import Array

CONSTANT, UNEXPLAINED = "KL's constant", "unexplained"
# A row that adds up to within this is rounded off in the budget's column.
_ROUNDING = 1e-6


def split_tilts(
    snapshot: Snapshot, accounts: list[Account], portfolio: Portfolio, labels: Labels
) -> dict[str, Array]:
    """A column of tilts for each title, with an entry for each weight."""
    live = ~portfolio.absent & (portfolio.weights > 0)
    on_weights = any(entropy.lone.everywhere for entropy in snapshot.outline.entropies)
    if not on_weights or np.isnan(portfolio.benchmark).all():
        raise ValueError(
            "Tilts explain a Variable under a KL or entropy term, and there is none here. If the "
            "term is on an expression, put a Variable `w` under it, with the constraint `w == ...`."
        )
    with np.errstate(all="ignore"):
        log_ratio = np.where(live, np.log(portfolio.weights / portfolio.benchmark), 0.0)
        lagrangian = Lagrangian(snapshot, portfolio, live)
        for account in accounts:
            lagrangian.add_constraint(labels.title(account.statement), account)
        seen: Counter[str] = Counter()
        for title, node, factor in _terms(snapshot, labels):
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


def _terms(snapshot: Snapshot, labels: Labels) -> Iterator[tuple[str | None, Any, Array]]:
    """The label, node and factor of each term `sum(factor * node)` of the objective."""
    problem = snapshot.outline.problem
    pending: list[tuple[str | None, Any, Array]] = [
        (None, problem.objective.expr, np.array(sense_of(problem)))
    ]
    while pending:
        title, node, factor = pending.pop()
        if node.is_constant():
            continue
        title, name, inner = title or labels.term(node), kind(node), varying_argument(node)
        if name == "addexpression" and all(arg.shape == node.shape for arg in node.args):
            pending += [(title, argument, factor) for argument in node.args[::-1]]
        elif name == "negexpression":
            pending.append((title, inner, -factor))
        elif name == "sum" and node.size == 1 and kind(node.args[0]) == "addexpression":
            pending.append((title, node.args[0], factor.reshape(())))
        elif name in ("multiply", "divexpression") and inner is not None:
            others = [argument for argument in node.args if argument is not inner]
            value = dense(substitute(others, snapshot.frozen)[0].value)
            pending.append((title, inner, factor * (value if name == "multiply" else 1 / value)))
        else:
            yield title, node, factor
