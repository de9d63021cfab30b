"""The chain rule on either side of a model: from Parameters to its arrays, and on to the duals."""

from typing import Any

import numpy as np

from cvxkl._canon.building.multipliers import Multipliers
from cvxkl._canon.canonicalisation import Canonicalisation
from cvxkl._expressions import operations as op
from cvxkl._expressions.tape import StructureChangedError, Tape, Traced, Value
from cvxkl._model.arrays import Array
from cvxkl._model.slots import Slot

# Arrays by the id of their Parameter.
ByParameter = dict[int, Array]
ByNode = dict[Traced, Array]


def jvp(canon: Canonicalisation, deltas: ByParameter) -> ByNode:
    return canon.tape.jvp(_by_node(canon, deltas))


def by_slot(canon: Canonicalisation, tangents: ByNode) -> dict[Slot, Array]:
    return {slot: tangents[node] for slot, node in canon.slots if node in tangents}


def vjp(canon: Canonicalisation, slots: dict[Slot, Array], direct: ByNode) -> ByParameter:
    """The Parameters' gradients, from those of the slots and of any other recorded values."""
    cotangents = dict(direct)
    for slot, node in canon.slots:
        if slot in slots:
            share = slots[slot] if node.shape else np.sum(slots[slot])
            cotangents[node] = cotangents[node] + share if node in cotangents else share
    found = canon.tape.vjp(cotangents)
    return {key: found[node] for key, (_, node) in canon.parameters.items() if node in found}


def slots_after(canon: Canonicalisation, step: ByParameter, sign: int) -> dict[Slot, Array] | None:
    """The slots other than the rows' that a step changes, or None if it changes the structure.

    Leaves the canonicalisation as it is.
    """
    slots = [(slot, node) for slot, node in canon.slots if slot.field not in ("block", "entries")]
    # Decisions are the recorded steps that have no value.
    needed = {node for _, node in slots} | {n for n in canon.tape.nodes if n.value is None}
    for node in reversed(canon.tape.nodes):
        if node in needed:
            needed.update(a for a in node.arguments if type(a) is Traced)
    moved = _by_node(canon, step)
    new = {node: node.value + sign * moved[node] for node in moved if node in needed}
    for node in canon.tape.nodes:
        if node in needed and any(type(a) is Traced and a in new for a in node.arguments):
            inputs = (new.get(a, a.value) if type(a) is Traced else a for a in node.arguments)
            try:
                new[node] = node.compute(*inputs)
            except StructureChangedError:
                return None
    return {slot: new[node] for slot, node in slots if node in new}


def _by_node(canon: Canonicalisation, arrays: ByParameter) -> ByNode:
    return {node: arrays[key] for key, (_, node) in canon.parameters.items() if key in arrays}


class TracedDual:
    """A constraint's dual as a function of the multipliers, the rows' activity and the data."""

    def __init__(
        self,
        canon: Canonicalisation,
        constraint: Any,
        y: Array,
        activity: Array,
        bound_multipliers: Array,
    ):
        self._tape = Tape()
        self._inputs = [self._leaf(values) for values in (y, activity, bound_multipliers)]
        # Copies of the problem's recorded values, which keep these steps off its tape.
        self._data: dict[Traced, Traced] = {}
        shares = canon.multipliers(y, activity, bound_multipliers, bound_multipliers).shares
        traced_y, traced_activity, traced_bound_multipliers = self._inputs
        sides = {-1: traced_bound_multipliers, 1: traced_bound_multipliers}
        found = Multipliers(traced_y, traced_activity, sides, shares, self._copy)
        imposed = next(one for one in canon.imposed if one.constraint.id == constraint.id)
        size = int(np.prod(imposed.shape))
        self.shape = imposed.shape
        self._dual = op.reshape(op.broadcast(canon.dual(imposed, found), (size,)), self.shape)

    def _leaf(self, value: Any) -> Traced:
        return Traced(self._tape, lambda: value)

    def _copy(self, value: Value) -> Value:
        if type(value) is not Traced:
            return value
        if value not in self._data:
            self._data[value] = self._leaf(value.value)
        return self._data[value]

    def jvp(self, inputs: list[Array], data: ByNode) -> Array:
        tangents = {copy: data[node] for node, copy in self._data.items() if node in data}
        tangents = self._tape.jvp(tangents | dict(zip(self._inputs, inputs)))
        moves = type(self._dual) is Traced and self._dual in tangents
        return tangents[self._dual] if moves else np.zeros(self.shape)

    def vjp(self, seed: Array) -> tuple[list[Array], ByNode]:
        found = self._tape.vjp({self._dual: seed}) if type(self._dual) is Traced else {}
        inputs = [found.get(leaf, np.zeros(leaf.shape)) for leaf in self._inputs]
        return inputs, {node: found[copy] for node, copy in self._data.items() if copy in found}
