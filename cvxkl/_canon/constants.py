"""The values of subexpressions that hold no variable, traced where they hold a Parameter."""

import math
from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np

from cvxkl._canon.forms import netting
from cvxkl._expressions import operations as op
from cvxkl._expressions.nodes import SIGNS, kind, scaling_of
from cvxkl._expressions.quoting import decline
from cvxkl._expressions.tape import Tape, Traced, Value
from cvxkl._expressions.values import Evaluator, shaped, value_of
from cvxkl._model.arrays import Array

# What CVXPY forgives in the sign of a value that is assigned to a Parameter.
_SIGN_TOLERANCE = 1e-10


def parameter_value(parameter: Any) -> Array:
    """A private copy, so that the user's later edits cannot reach a solved model."""
    value = np.array(np.real(op.dense(value_of(parameter))), float).reshape(parameter.shape)
    # The DCP rules rest on the declared sign, and an edit in place escapes CVXPY's validation.
    for name, sense in SIGNS.items():
        if parameter.attributes[name]:
            excess = -value if sense == ">=" else value
            if (excess > _SIGN_TOLERANCE).any():
                raise ValueError(
                    f"Parameter `{parameter.name()}` is declared `{name}`, but its array has been "
                    "edited in place to break that. Assign to `.value`, which checks the sign."
                )
    return value


def _watch(parameter: Any) -> Callable[[], Array]:
    """A reader of the Parameter's value, which makes a new copy only after a change."""
    held = None

    def read() -> Array:
        nonlocal held
        if held is None or not np.array_equal(op.dense(parameter.value), held):
            held = parameter_value(parameter)
        return held

    return read


class Constants(Evaluator):
    def __init__(self) -> None:
        super().__init__()
        self.tape = Tape()
        self.parameters: dict[Any, Traced] = {}
        # The nodes whose values can be edited in place.
        self.editable: list[Any] = []
        # Nodes with no entries, whose arguments may hold Variables and are yet to be read.
        self.empty: list[Any] = []

    def flat(self, node: Any, shape: tuple[int, ...]) -> Value:
        """The node broadcast to `shape` and flattened, or one number if it is one repeated."""
        name = kind(node)
        if name == "promote":
            return self.flat(node.args[0], ())
        if name == "negexpression":
            return op.negate(self.flat(node.args[0], shape))
        value = op.dense(self.value(node))
        if math.prod(value.shape) == 1:
            return op.reshape(value, ()) if type(value) is Traced else float(value.item())
        return op.reshape(op.broadcast(value, shape), (math.prod(shape),))

    def evaluate(self, node: Any) -> Value:
        name = kind(node)
        if 0 in node.shape:
            self.empty.append(node)
        elif name == "constant" or (name == "special_index" and not node.parameters()):
            # The key of an index may be the user's own array too.
            self.editable.append(node)
        elif name == "parameter":
            if node.is_complex():
                raise decline(node, "it is complex")
            self.parameters[node] = Traced(self.tape, _watch(node))
            return self.parameters[node]
        elif not hasattr(node, "numeric") or any(
            isinstance(data, cp.Expression) and data.parameters() for data in node.get_data() or ()
        ):
            raise decline(node, "its value is not a function of its arguments alone")
        value = super().evaluate(node)
        if type(value) is not Traced and value.dtype == complex:
            raise decline(node, "it is complex")
        adds_up = name == "sum" or (name == "mulexpression" and not scaling_of(node))
        if adds_up and node.size and not op.is_sparse(value):
            terms = map(self.value, node.args)
            gross = netting.gross(lambda *values: shaped(node, node.numeric(list(values))), *terms)
            return netting.cleaned(value, gross)
        return value

    def checked(self, node: Any, derivative: Array) -> Array:
        if not np.isfinite(derivative).all():
            raise ValueError(f"`{node}` has no derivative at the Parameters' present values.")
        return derivative
