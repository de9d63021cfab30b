"""The derivative of an optimum with respect to the arrays of its model, and its transpose."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from cvxkl._analysis.sensitivities.active_set import LOWER, RESOLUTION, UPPER, ActiveSet, Key
from cvxkl._analysis.sensitivities.kkt import Conditions, term_curvature
from cvxkl._model.arrays import Array, Number
from cvxkl._model.model import Model
from cvxkl._model.slots import Slot


@dataclass
class Motion:
    """Tangents, or cotangents, of a solution."""

    x: Array
    y: Array
    activity: Array
    bound_multipliers: Array


@dataclass
class _Disturbance:
    """What a change in the data does while the solution stands still."""

    gradient: Array  # of the Lagrangian
    pins: Array  # the marks that hold coordinates
    activity: Array
    limits: Array  # the side of each row that binds


class Optimum:
    def __init__(self, model: Model, x: Array, y: Array, resolution: float = RESOLUTION) -> None:
        self.model, self.active = model, ActiveSet(model, x, y, resolution)
        self.conditions = Conditions(self.active)
        self.x, self.y = self.active.x, self.active.y
        self._held: dict[Key, Array] = {}
        for mark in self.active.marks:
            self._held[mark.key] = np.append(self._held.get(mark.key, mark.held[:0]), mark.held)

    def jvp(self, tangents: dict[Slot, Array], *, duals: bool = False) -> Motion:
        """How the solution moves. Activities and bound multipliers are zero without `duals`."""
        m, n, conditions = self.model.m, self.model.n, self.conditions
        moved = _Disturbance(np.zeros(n), np.zeros(n), np.zeros(m), np.zeros(m))
        for slot, tangent in tangents.items():
            self._disturb(slot, tangent, moved)
        dx, dy = conditions.solve(-moved.gradient, moved.pins, moved.limits - moved.activity)
        if not duals:
            return Motion(dx, dy, np.zeros(m), np.zeros(n))
        bound_multipliers = (
            -moved.gradient - conditions.hessian_times(dx) - conditions.lin.backward(dy)
        )
        return Motion(
            dx, dy, conditions.lin.forward(dx) + moved.activity, self._on_bounds(bound_multipliers)
        )

    def vjp(self, seed: Motion, slots: list[Slot]) -> dict[Slot, Array]:
        """The gradient, with respect to each slot, of the solution's inner product with `seed`."""
        conditions, lin = self.conditions, self.conditions.lin
        rx = seed.x + lin.backward(seed.activity) if seed.activity.any() else seed.x
        dx, dy = conditions.solve(rx, self._on_bounds(seed.bound_multipliers), seed.y)
        pins = rx - conditions.hessian_times(dx) - lin.backward(dy) if self._held else dx
        weights = _Disturbance(-dx, pins, seed.activity - dy, dy)
        return {slot: self._weigh(slot, weights) for slot in slots}

    def _on_bounds(self, values: Array) -> Array:
        return self._where_held(LOWER, values) + self._where_held(UPPER, values)

    def _where_held(self, key: Key, values: Array) -> Array:
        kept = np.zeros(self.model.n)
        if key in self._held:
            kept[self._held[key]] = values[self._held[key]]
        return kept

    def _binding(self, field: str) -> Array:
        return self.active.rows & ((self.y < 0) == (field == "low"))

    def _term(self, slot: Slot) -> tuple[Any, Any, Array]:
        """A slot's term, the columns that it is on, and their distances from its centre."""
        part = self.model.parts[slot.part]
        term = part.terms[slot.term]
        return term, part.columns, term.distance(self.x[part.columns])

    def _curvature(self, slot: Slot) -> Number:
        term, columns, _ = self._term(slot)
        return term_curvature(term, self.x[columns], self.y)

    def _disturb(self, slot: Slot, tangent: Array, moved: _Disturbance) -> None:
        field, x, y = slot.field, self.x, self.y
        if field == "cost":
            moved.gradient += tangent
        elif field in ("lower", "upper"):
            moved.pins += self._where_held((field, 0, 0), np.broadcast_to(tangent, x.shape))
        elif field in ("low", "high"):
            moved.limits += np.where(self._binding(field), tangent, 0.0)
        elif field == "block":
            moved.gradient[slot.columns] += y[slot.rows] @ tangent
            moved.activity[slot.rows] += tangent @ x[slot.columns]
        elif field == "entries":
            moved.gradient += np.bincount(slot.columns, tangent * y[slot.rows], len(x))
            moved.activity += np.bincount(slot.rows, tangent * x[slot.columns], len(y))
        else:
            term, columns, u = self._term(slot)
            if field == "weight":
                moved.gradient[columns] += tangent * term.slope(u)
            elif field == "row_weights":
                moved.gradient[columns] += (y[term.rows] @ tangent) * term.slope(u)
                moved.activity[term.rows] += tangent @ term.value(u)
            else:
                spread = np.zeros(len(x))
                spread[columns] = tangent
                moved.pins += self._where_held((field, slot.part, slot.term), spread)
                moved.gradient[columns] -= self._curvature(slot) * tangent
                moved.activity[term.rows] -= term.row_weights @ (term.slope(u) * tangent)

    def _weigh(self, slot: Slot, weights: _Disturbance) -> Array:
        """The transpose of `_disturb`."""
        field, x, y = slot.field, self.x, self.y
        gradient, activity = weights.gradient, weights.activity
        if field == "cost":
            return gradient
        if field in ("lower", "upper"):
            return self._where_held((field, 0, 0), weights.pins)
        if field in ("low", "high"):
            return weights.limits * self._binding(field)
        if field == "block":
            left = np.column_stack([y[slot.rows], activity[slot.rows]])
            return left @ np.array([gradient[slot.columns], x[slot.columns]])
        if field == "entries":
            return y[slot.rows] * gradient[slot.columns] + activity[slot.rows] * x[slot.columns]
        term, columns, u = self._term(slot)
        by_slope = gradient[columns] * term.slope(u)
        if field == "weight":
            return by_slope
        if field == "row_weights":
            return np.outer(y[term.rows], by_slope) + np.outer(activity[term.rows], term.value(u))
        pinned = self._where_held((field, slot.part, slot.term), weights.pins)[columns]
        loaded = (activity[term.rows] @ term.row_weights) * term.slope(u)
        return pinned - self._curvature(slot) * gradient[columns] - loaded
