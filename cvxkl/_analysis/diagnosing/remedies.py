"""The sentences of a diagnosis."""

from typing import Any

import cvxpy as cp
import numpy as np

from cvxkl._analysis.diagnosing.relaxation import LISTED_ROWS, Relaxation
from cvxkl._analysis.diagnosing.twin import ZERO_PRIOR
from cvxkl._analysis.outlining.labels import Labels
from cvxkl._analysis.outlining.outline import Outline
from cvxkl._canon.cache import recognise
from cvxkl._errors import NotRecognizedError
from cvxkl._expressions.evaluation import new_problem, prior_of
from cvxkl._expressions.spelling import position, shorten, spelled
from cvxkl._expressions.statements import SIGNS, Statement
from cvxkl._model.certificate import held_at_pole


def subject(statement: Statement, labels: Labels) -> str:
    if statement.origin == ZERO_PRIOR:
        return f"zeros in the prior of {spelled(statement.level)}"
    if statement.origin in SIGNS:
        return f"the attribute {statement.origin}=True of {statement.owner.name()}"
    if not statement.is_constraint:
        side = "lower" if statement.sense == ">=" else "upper"
        return f"the {side} bound of {statement.owner.name()} (bounds=...)"
    return labels.given_title(statement) or spelled(statement.owner)


def remedy(statement: Statement, found: Relaxation, labels: Labels) -> str:
    """What to change. Each number is printed in full, for a shorter one might not solve."""
    name = subject(statement, labels)
    if statement.is_constraint:
        name = labels.given_title(statement) or shorten(labels.title(statement), 36)
    if statement.origin == ZERO_PRIOR:
        rows = labels.rows(statement, found.rows, LISTED_ROWS)
        where = rows and f" at {rows}"
        return f"{name}: they hold their weights at 0; make the prior positive{where}"
    if np.isinf(found.amount):
        return f"{name}: remove it"

    old, new = statement.limit[found.rows], found.limit[found.rows]
    noun = {"==": "target", "<=": "ceiling", ">=": "floor"}[statement.sense]
    verb = "raise" if new[0] > old[0] else "lower"
    if len(old) == 1 or (noun != "target" and np.ptp(old) == 0):
        whole = len(found.rows) == statement.size
        row = "" if whole else f" of row {labels.rows(statement, found.rows, LISTED_ROWS)}"
        return f"{name}: {verb} the {noun}{row} from {_beside(old[0], new[0])} to {_full(new[0])}"
    if len(old) <= LISTED_ROWS:
        moves = [
            f"row {labels.row(statement, int(row))} from {_beside(before, after)} to {_full(after)}"
            for row, before, after in zip(found.rows, old, new)
            if after != before
        ]
        verb = "move" if noun == "target" else verb
        return f"{name}: {verb} the {noun} of {', '.join(moves)}"
    if noun == "target":
        return (
            f"{name}: let {len(old):,} targets each miss by {_full(found.amount)}; "
            "`.needed()` has new ones"
        )
    return f"{name}: {verb} each {noun} by {_full(found.amount)}"


def _full(number: float) -> str:
    return f"{number + 0.0:.14g}"


def _beside(old: float, new: float) -> str:
    return f"{old:.6g}" if abs(new - old) > 1e-3 * abs(old) else _full(old)


def negative_prior(outline: Outline, labels: Labels) -> tuple[str, list[Any]] | None:
    """A sentence on the first negative prior, and the constraint that holds it, if one does."""
    if not any((prior_of(entropy.node) < 0).any() for entropy in outline.entropies):
        return None
    places: list[tuple[str, Any, list[Any]]] = [
        ("the objective", outline.problem.objective.expr, [])
    ]
    places += [(f"constraint {s.origin}", s.level, [s.owner]) for s in outline.statements]
    for where, root, owners in places:
        for entropy in outline.entropies_in([root]):
            node, prior = entropy.node, prior_of(entropy.node)
            if len(bad := np.flatnonzero(prior < 0)):
                first = int(bad[0])
                entry = f" at index {position(first, node.shape)}" if node.shape else ""
                if (column := int(entropy.lone.columns[first])) >= 0:
                    entry += f" ({labels.weight(column)})"
                others = f", and negative at {len(bad) - 1:,} more entries" if len(bad) > 1 else ""
                sentence = (
                    f"The prior of {shorten(spelled(node), 40)} in {where} is {prior[first]:.6g}"
                    f"{entry}{others}. A divergence from a negative prior is infinite: "
                    "make it positive, or 0 to exclude the name."
                )
                return sentence, owners
    return None


def held_logarithm(problem: Any) -> tuple[str, list[Any]] | None:
    """A sentence on a logarithm that is held at zero, and the constraints that hold it there."""
    try:
        canon = recognise(new_problem(problem.objective, problem.constraints))
    except (NotRecognizedError, cp.DCPError):
        return None
    if not (proof := held_at_pole(canon.model)):
        return None
    bounds = proof.lower_multipliers, proof.upper_multipliers
    duals = canon.duals(proof.y, proof.activity, *bounds)
    owners = [rule for rule in problem.constraints if np.any(duals[rule.id])]
    rules = " and ".join(shorten(spelled(rule), 40) for rule in owners) or "its own bounds"
    sentence = (
        f"The argument of a logarithm or a negative power is held at zero by {rules}, and there "
        "the term is infinite. Leave that entry out of the term, or let it be positive."
    )
    return sentence, owners
