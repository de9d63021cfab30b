"""Finding the NaN or infinity in a problem, and saying where it is."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxkl._expressions.evaluation import walk
from cvxkl._expressions.nodes import COMPARISONS, kind, summands
from cvxkl._expressions.quoting import decline, quote
from cvxkl._model.model import Model

_PASSES_INFINITY = ("addexpression", "negexpression", "promote", "index", "special_index")
# The sign of the infinity that each of these passes over, as in `pos(w - caps)` with no cap.
_IGNORES = {"maximum": -1, "minimum": 1}
_DIVISOR = 2
_ABSENT = {"low": -np.inf, "lower": -np.inf, "high": np.inf, "upper": np.inf}
_EXTREME = {field: np.maximum if side < 0 else np.minimum for field, side in _ABSENT.items()}
_REMEDY = (
    "Remove or fill that entry; only a bound or a limit may be infinite, "
    "on the side where it has no effect."
)


def is_finite(model: Model, *, rows: bool) -> bool:
    """Whether the model's numbers are usable. Reading the `rows` costs a pass over them."""
    fields: list[tuple[str, Any]] = [("cost", model.cost), ("low", model.low), ("high", model.high)]
    for part in model.parts:
        fields += [("lower", part.lower), ("upper", part.upper)]
        for term in part.terms:
            fields += [
                ("centre", term.centre),
                ("weight", term.cost),
                ("row_weights", term.row_weights),
            ]
    if rows:
        fields.append(("block", model.rows.times(np.ones(model.n))))
    return math.isfinite(model.constant) and all(is_usable(*field) for field in fields)


def is_usable(field: str, values: Any) -> bool:
    """Whether one of a model's arrays is free of NaN, and infinite only as an absent bound."""
    if not isinstance(values, float):
        if not values.size:
            return True
        values = _EXTREME.get(field, np.add).reduce(values, None)
    return math.isfinite(values) or bool(values == _ABSENT.get(field))


def raise_for_bad_data(problem: Any, *, certain: bool) -> None:
    """Raise ValueError at the first NaN or misplaced infinity.

    An infinite side of an inequality is allowed unless the data are `certain` to be at fault.
    """
    places = [
        ("the objective's term `{}`", term, [term], False)
        for term in summands(problem.objective.expr)
    ]
    for index, constraint in enumerate(problem.constraints):
        one_sided = COMPARISONS.get(kind(constraint), "==") != "=="
        places.append((f"constraint {index}, `{{}}`,", constraint, constraint.args, one_sided))
    suspects = []
    for template, owner, roots, one_sided in places:
        for number, root in enumerate(roots):
            # The sign of infinity that would leave this side with no effect.
            harmless = (1 if number or kind(owner) == "nonneg" else -1) * one_sided
            for node, sign in _constants(root, harmless):
                found = _first_bad(node, sign or 0)
                if found:
                    message = f"{template.format(quote(owner))} holds {found}. {_REMEDY}"
                    if sign is not None or "NaN" in found:
                        raise ValueError(message[0].upper() + message[1:])
                    suspects.append(message[0].upper() + message[1:])
    if certain and not suspects:
        for node in walk(root for _, _, roots, _ in places for root in roots):
            if kind(node) in _IGNORES and any(_first_bad(c, 0) for c, _ in _constants(node, 0)):
                raise decline(node, "one of its arguments is infinite")
    if certain:
        raise ValueError(
            suspects[0]
            if suspects
            else "The problem's data give NaN or an infinity, by overflow, by a division by zero "
            "or in a Variable's bounds. Rescale the data, or remove that entry."
        )


def _constants(root: Any, harmless: int) -> Iterator[tuple[Any, int | None]]:
    """The constant subexpressions, leaves first, each with the infinity allowed in it.

    0 allows none, None means that it cannot be told, and a `_DIVISOR` must not be zero either.
    """
    pending: list[tuple[Any, int | None]] = [(root, harmless)]
    seen = set()
    while pending:
        node, sign = pending.pop()
        if id(node) in seen or not hasattr(node, "is_constant"):
            continue
        seen.add(id(node))
        name = kind(node)
        if name == "negexpression":
            pending.append((node.args[0], sign and -sign))
        elif name in _PASSES_INFINITY and not (node.is_constant() and "index" in name):
            pending += [(argument, sign) for argument in reversed(node.args)]
        elif name in _IGNORES and not node.is_constant():
            pending += [(argument, _IGNORES[name]) for argument in reversed(node.args)]
        elif name == "divexpression" and node.args[1].is_constant():
            yield node.args[1], _DIVISOR
            pending.append((node.args[0], sign if node.args[1].is_nonneg() else None))
        elif node.is_constant():
            # An indicator is infinite where its constraints fail, which makes a problem infeasible.
            if not node.variables() and name != "indicator":
                yield node, sign
        else:
            scales = name in ("mulexpression", "multiply", "rel_entr", "kl_div", "quadform")
            inner = 0 if scales or harmless == 0 else None
            pending += [(argument, inner) for argument in reversed(node.args)]


def _first_bad(node: Any, allowed: int) -> str | None:
    with np.errstate(all="ignore"):
        value = node.value
    if value is None:
        return None
    listed = sp.coo_array(value) if sp.issparse(value) else None
    values = np.ravel(value if listed is None else listed.data)
    bad = ~np.isfinite(values)
    if allowed == _DIVISOR:
        bad |= values == 0
    elif allowed:
        bad &= values != allowed * np.inf
    if not bad.any():
        return None
    first = int(bad.argmax())
    shape = np.shape(value)
    index = (
        np.unravel_index(first, shape) if listed is None else (listed.row[first], listed.col[first])
    )
    what = "NaN" if np.isnan(values[first]) else f"an infinity ({values[first]})"
    what = what if values[first] else "a zero divisor"
    owner = (
        f"Parameter `{node.name()}`" if kind(node) == "parameter" else f"its data of shape {shape}"
    )
    position = str(int(index[0])) if len(index) == 1 else str(tuple(map(int, index)))
    return f"{what} at index {position} of {owner}" if shape else what
