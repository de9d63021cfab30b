"""Which rule reads which atom. Every atom has a rule, or is declined with a reason."""

from typing import Any

import cvxpy as cp

from cvxkl._canon.forms.affine import Affine
from cvxkl._canon.rules.convex import CONVEX_RULES
from cvxkl._canon.rules.linear import LINEAR_RULES, by_probing
from cvxkl._canon.walker import Walker
from cvxkl._expressions.nodes import kind
from cvxkl._expressions.quoting import decline

_RULES = LINEAR_RULES | CONVEX_RULES
_LOOK_ALIKES = {
    "exp": "an exponential of a variable has no closed form beside an entropy",
    "indicator": "it holds constraints, which are read only in the problem's own list",
    "partialproblem": "it is a nested problem; state its variables and constraints in this one",
    "perspective": "it holds an expression of its own, which is not read",
    "von_neumann_entr": "it is an entropy of eigenvalues, not of entries",
}


def read_atom(walker: Walker, node: Any) -> Affine:
    name = kind(node)
    if name in _RULES:
        return _RULES[name](walker, node)
    if name not in _LOOK_ALIKES and hasattr(node, "is_atom_affine") and node.is_atom_affine():
        return by_probing(walker, node)
    # An argument may be to blame, and is the smaller thing to quote.
    for argument in node.args:
        if isinstance(argument, cp.Expression):
            walker.read(argument)
    raise decline(node, _LOOK_ALIKES.get(name, f"there is no rule for the atom `{name}`"))
