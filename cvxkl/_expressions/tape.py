"""A record of the arithmetic that leads from Parameters to a model's arrays.

Replaying it is a re-solve that skips recognition; differentiating it gives sensitivities to any
Parameter. Values that depend on no Parameter are plain arrays and are never recorded.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from cvxkl._model.arrays import Array

# A float, an array, or a Traced one.
Value = Any
# A Jacobian-vector product (jvp) or a vector-Jacobian product (vjp) in one argument:
# (which argument, its tangent or the result's cotangent, *argument values) -> the other one
Derivative = Callable[..., Array]


class StructureChangedError(Exception):
    """New Parameter values change a decision that recognition relied on."""


class Traced:
    """A recorded value. Arithmetic on it is in `operations`."""

    __slots__ = ("arguments", "compute", "jvp", "tape", "value", "vjp")

    def __init__(
        self,
        tape: "Tape",
        compute: Callable[..., Any],
        arguments: Sequence[Value] = (),
        jvp: Derivative | None = None,
        vjp: Derivative | None = None,
    ) -> None:
        self.tape, self.compute, self.arguments = tape, compute, arguments
        self.jvp, self.vjp = jvp, vjp
        self.value = compute(*self.inputs())
        tape.nodes.append(self)

    def inputs(self) -> list[Any]:
        return [a.value if type(a) is Traced else a for a in self.arguments]

    @property
    def shape(self) -> tuple[int, ...]:
        return np.shape(self.value)


class Tape:
    def __init__(self) -> None:
        self.nodes: list[Traced] = []
        # Uses of a Parameter whose derivatives raise, and which reverse mode must not skip.
        self.opaque: list[Traced] = []
        self._interrupted = False

    def replay(self) -> None:
        """Bring the values up to date. A leaf that is unchanged returns the same object."""
        everything, self._interrupted = self._interrupted, True
        moved: set[int] = set()
        for node in self.nodes:
            arguments = node.arguments
            if everything or not arguments or not moved.isdisjoint(map(id, arguments)):
                value = node.compute(*node.inputs())
                if arguments or value is not node.value:
                    node.value = value
                    moved.add(id(node))
        self._interrupted = False

    def jvp(self, tangents: dict[Traced, Array]) -> dict[Traced, Array]:
        """Forward mode: the tangent of every node that the given ones move."""
        tangents = dict(tangents)
        for node in self.nodes:
            moved = [i for i, a in enumerate(node.arguments) if type(a) is Traced and a in tangents]
            if moved and node.jvp:
                inputs = node.inputs()
                total = sum(node.jvp(i, tangents[node.arguments[i]], *inputs) for i in moved)
                tangents[node] = np.broadcast_to(total, node.shape)
        return tangents

    def vjp(self, cotangents: dict[Traced, Array]) -> dict[Traced, Array]:
        """Reverse mode: the cotangent of every node that moves the given ones."""
        cotangents = {**{node: np.zeros(node.shape) for node in self.opaque}, **cotangents}
        for node in reversed(self.nodes):
            if node in cotangents and node.vjp:
                inputs = node.inputs()
                for i, argument in enumerate(node.arguments):
                    if type(argument) is Traced:
                        share = node.vjp(i, cotangents[node], *inputs)
                        share = _sum_to_shape(np.asarray(share), argument.shape)
                        cotangents[argument] = cotangents.get(argument, 0.0) + share
        return cotangents


def _sum_to_shape(values: Array, shape: tuple[int, ...]) -> Array:
    """Undo broadcasting."""
    if values.shape == shape:
        return values
    values = np.broadcast_to(values, np.broadcast_shapes(values.shape, shape))
    values = values.sum(axis=tuple(range(values.ndim - len(shape))))
    return values.sum(axis=tuple(i for i, n in enumerate(shape) if n == 1), keepdims=True)


def current(value: Value) -> Any:
    return value.value if type(value) is Traced else value


def record(
    compute: Callable[..., Any],
    *arguments: Value,
    jvp: Derivative | None = None,
    vjp: Derivative | None = None,
) -> Value:
    """Apply `compute`, and record it if an argument is traced. No `jvp` means no derivative."""
    for argument in arguments:
        if type(argument) is Traced:
            return Traced(argument.tape, compute, arguments, jvp, vjp)
    return compute(*arguments)


def decide(question: Callable[..., Any], *arguments: Value) -> Any:
    """Answer a question that shapes the model, and make replays check that the answer stands."""
    answer = question(*map(current, arguments))
    if any(type(argument) is Traced for argument in arguments):

        def confirm(*values: Any) -> None:
            again = question(*values)
            if not (
                np.array_equal(again, answer) if type(again) is np.ndarray else again == answer
            ):
                raise StructureChangedError

        record(confirm, *arguments)
    return answer
