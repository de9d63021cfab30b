"""Read the weights that are expressions first, so that all other terms find their coordinates."""

from typing import Any

from cvxkl._canon.rules.linear import multiples
from cvxkl._canon.rules.running_sums import name_loops
from cvxkl._canon.walker import Walker
from cvxkl._expressions.evaluation import ENTROPIES
from cvxkl._expressions.nodes import kind
from cvxkl._expressions.quoting import blaming


def name_weights(walker: Walker, objective: Any, constraints: list[Any]) -> None:
    entropies = _entropies([objective]) or _entropies(constraints)
    if any(node.args[0].args for node in entropies):
        name_loops(
            walker, [each for node in entropies for each, _ in multiples(walker, node.args[0])]
        )
        for node in entropies:
            with blaming(node):
                walker.read(node)


def _entropies(roots: list[Any]) -> list[Any]:
    """In reading order. Unlike `walk`, this does not ask CVXPY what is constant, which is slow."""
    found, pending, seen = [], roots[::-1], set[int]()
    while pending:
        if id(node := pending.pop()) not in seen:
            seen.add(id(node))
            if kind(node) in ENTROPIES:
                found.append(node)
            else:
                pending += [each for each in node.args[::-1] if getattr(each, "args", ())]
    return found
