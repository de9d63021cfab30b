"""The DCP composition rule, applied in one pass that leaves no mark on the user's expressions."""

from collections.abc import Iterator
from typing import Any

import cvxpy as cp

from cvxkl._expressions.evaluation import walk
from cvxkl._expressions.nodes import COMPARISONS, kind
from cvxkl._expressions.quoting import quote

# (convex, concave)
Shape = tuple[bool, bool]
_AFFINE = (True, True)


class Curvature:
    """As `is_convex`, `is_concave` and `is_constant`, but faster, and it can be told of a proof.

    CVXPY's own test of a quadratic form costs many times more than the factorisation that we
    need anyway.
    """

    def __init__(self) -> None:
        self._known: dict[Any, Shape] = {}
        self._constant: dict[Any, bool] = {}
        # Quadratic forms whose matrix is known to be positive (1) or negative (-1) semidefinite.
        self.proven: dict[Any, float] = {}

    def of(self, node: Any) -> Shape:
        if not node.args:
            return _AFFINE
        if node not in self._known:
            self._known[node] = self._compose(node)
        return self._known[node]

    def is_affine(self, node: Any) -> bool:
        return self.of(node) == _AFFINE

    def is_constant(self, node: Any) -> bool:
        if not node.args or type(node).is_constant is not cp.Expression.is_constant:
            return node.is_constant()
        known = self._constant.get(node)
        if known is None:
            known = self._constant[node] = 0 in node.shape or all(map(self.is_constant, node.args))
        return known

    def _compose(self, node: Any) -> Shape:
        if self.is_constant(node):
            return _AFFINE
        if not hasattr(node, "is_atom_convex"):
            return node.is_convex(), node.is_concave()
        if node in self.proven:
            convex, concave = self.proven[node] > 0, self.proven[node] < 0
        else:
            convex, concave = node.is_atom_convex(), node.is_atom_concave()
        for i, argument in enumerate(node.args):
            up, down = self.of(argument)
            if not (up and down):
                rising, falling = node.is_incr(i), node.is_decr(i)
                convex = convex and ((up and rising) or (down and falling))
                concave = concave and ((down and rising) or (up and falling))
        return bool(convex), bool(concave)

    def holds_for(self, constraint: Any) -> bool:
        """Whether a constraint is DCP."""
        sense = COMPARISONS.get(kind(constraint))
        if sense is None or constraint.size == 0:
            return bool(constraint.is_dcp())
        left, right = (*map(self.of, constraint.args), _AFFINE)[:2]
        return (sense == ">=" or (left[0] and right[1])) and (
            sense == "<=" or (left[1] and right[0])
        )


def dcp_violations(problem: Any) -> Iterator[str]:
    """A line for each part that is not DCP, and one for each smallest subexpression at fault."""
    parts = [(f"Constraint {i}", constraint) for i, constraint in enumerate(problem.constraints)]
    for place, part in [("The objective", problem.objective), *parts]:
        if not part.is_dcp():
            culprits = [
                f"|--  {quote(node)}"
                for node in walk(part.args)
                if not node.is_dcp() and all(argument.is_dcp() for argument in node.args)
            ]
            why = "these subexpressions are not:" if culprits else "it is curved the wrong way."
            yield f"{place}, `{quote(part)}`, is not DCP, because {why}"
            yield from culprits
