"""The value and gradient of any CVXPY expression of one variable, DCP or not, in reverse mode."""

from typing import Any

import numpy as np

from cvxkl._expressions.evaluation import walk
from cvxkl._expressions.quoting import quote
from cvxkl._expressions.tape import Tape, Traced, current
from cvxkl._expressions.values import Evaluator
from cvxkl._model.arrays import Array


class Differentiated:
    """Parameters are read once. The variable's own value is neither read nor written."""

    def __init__(self, expression: Any) -> None:
        nodes = [expression, *(part for node in walk([expression]) for part in node.args)]
        for node in nodes:
            if not hasattr(node, "is_complex") or node.is_complex():
                raise ValueError(f"`{quote(node)}` is not a real function of the variable.")
        self._root, self._variables, evaluator = expression, expression.variables(), Evaluator()
        self._constants = {n: evaluator.value(n).copy() for n in nodes if n.is_constant()}
        # False once a gradient has been taken by differences, which a kink would mislead.
        self.exact = True

    def __call__(self, x: Array) -> tuple[float, Array]:
        """At the flat, row-major `x`. Outside the domain, either result may be NaN or infinite."""
        tape, evaluator = Tape(), Evaluator()
        evaluator.known.update(self._constants)
        for variable in self._variables:
            evaluator.known[variable] = Traced(tape, x.reshape(variable.shape).view)
        value, gradient = evaluator.value(self._root), np.zeros(len(x))
        if type(value) is Traced:
            gradient += tape.vjp({value: np.ones(value.shape)})[tape.nodes[0]].ravel()
        # The tape and its nodes refer to each other, and would wait for the garbage collector.
        tape.nodes.clear()
        evaluator.known.clear()
        self.exact &= evaluator.exact
        return float(np.ravel(current(value))[0]), gradient
