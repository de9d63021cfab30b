"""Running sums, such as holdings from trades: by `cumsum`, by a triangle of ones, or by a loop.

Written out, each sum repeats all the terms before it. As a recurrence it has three entries, and
the trades between periods become the rows that presolve looks for.
"""

from collections import defaultdict
from itertools import pairwise
from typing import Any

import numpy as np

from cvxkl._canon.forms import affine
from cvxkl._canon.forms.affine import Affine
from cvxkl._canon.walker import Walker
from cvxkl._expressions.nodes import kind
from cvxkl._model.arrays import Array

# Up to this many sums are as fast written out.
_MANY_SUMS = 150
# A term with more entries than this is a dense row.
_SHORT = 8


def recurs(walker: Walker, form: Affine, wanted: int) -> bool:
    """Whether so many running sums of `form` repay a recurrence.

    They do not on dense rows, such as the returns of a portfolio, whose sums are no longer.
    """
    short = form.linear and form.stored <= _SHORT * form.size
    return walker.builder.cheap_slacks and wanted > _MANY_SUMS and short


def recurrence(walker: Walker, form: Affine, shape: tuple[int, ...], axis: int) -> Affine | None:
    """The running sums of `form` along an axis as new coordinates, if that pays."""
    if not recurs(walker, form, form.size):
        return None
    # A loop over periods may take `cumsum(trades)[t]` anew in each.
    if (key := (form, shape, axis % len(shape))) not in walker.running_sums:
        runs = runs_along(walker, shape, axis)
        walker.running_sums[key] = walker.builder.running_sums(form, runs)
    return walker.running_sums[key]


def runs_along(walker: Walker, shape: tuple[int, ...], axis: int) -> Array:
    return np.moveaxis(walker.positions.of(shape), axis, -1)


def is_triangle(matrix: Any) -> bool:
    square = isinstance(matrix, np.ndarray) and 1 < len(matrix) == matrix.shape[1]
    return square and matrix[-1, 0] == 1 and np.array_equal(matrix, np.tri(len(matrix)))


def name_loops(walker: Walker, weights: list[Any]) -> None:
    """Give coordinates to the weights that a loop builds as `w = w + trade`.

    CVXPY flattens sums, so all that shows of the loop is that each begins with the one before.
    """
    if not walker.builder.cheap_slacks:
        return
    for sums in _sums_by_first_term(weights):
        size = sums[0].size
        nested = all(a.shape == b.shape and begins_with(b, a) for a, b in pairwise(sums))
        if not (nested and len(sums) > 1 and len(sums) * size > _MANY_SUMS):
            continue
        steps = [
            affine.add([walker.read(term, node.shape) for term in node.args[start:]])
            for node, start in zip(sums, [0, *(len(node.args) for node in sums)])
        ]
        if named := recurrence(walker, affine.stack(steps), (len(sums), size), 0):
            for node, run in zip(sums, walker.positions.of((len(sums), size))):
                walker.rename(node, named.take(run))


def begins_with(node: Any, start: Any) -> bool:
    return len(start.args) <= len(node.args) and all(a is b for a, b in zip(start.args, node.args))


def _sums_by_first_term(nodes: list[Any]) -> list[list[Any]]:
    """The sums among the nodes. Those that begin alike are together, shortest first."""
    found: dict[Any, dict[int, Any]] = defaultdict(dict)
    for node in nodes:
        if kind(node) == "addexpression":
            found[node.args[0]][len(node.args)] = node
    return [[alike[length] for length in sorted(alike)] for alike in found.values()]
