"""What a reduction is, and how a list of them is applied and inverted."""

from collections.abc import Callable, Sequence

import numpy as np

from cvxkl._clock import keep_time
from cvxkl._model.arrays import Array, as_indices, as_slice
from cvxkl._model.model import Model
from cvxkl._model.parts import Part

# Along a ranking, a cascade would take a pass for each weight.
_MOST_PASSES = 32


class Reduction:
    """A rewritten `model`, and the maps between its solutions and the original's."""

    model: Model
    # Multipliers of the original that prove it infeasible, if the rewriting came upon any.
    conflict: Array | None = None
    # Whether it may apply again, although it has removed no coordinate.
    cascades = False

    def restrict(self, x: Array, y: Array) -> tuple[Array, Array]:
        """A point of the original as one of the reduced model, for a warm start."""
        raise NotImplementedError

    def invert(self, x: Array, y: Array) -> tuple[Array, Array]:
        """A point of the reduced model as one of the original."""
        raise NotImplementedError

    def invert_ray(self, ray: Array) -> Array:
        """A direction in which the reduced dual grows as one for the original."""
        raise NotImplementedError

    def _farthest(self, ray: Array) -> tuple[Array, Array]:
        """The admissible part of a ray, after the point that does best against it."""
        ray = self.model.admissible(ray)
        x = self.model.minimise_lagrangian(self.model.score(ray, 0.0), ray, objective=0.0)
        return np.clip(x, -1e100, 1e100), ray


# Gives a reduction of the model, or None if it has nothing to reduce.
Apply = Callable[[Model], Reduction | None]


class Chain(Reduction):
    """Each of the reductions in turn, for as long as it removes coordinates or cascades.

    A chain that has `begun` on the same model, with the first of the reductions, is carried on.
    """

    def __init__(
        self, model: Model, reductions: Sequence[Apply], begun: "Chain | None" = None
    ) -> None:
        self.model, self.reductions = model, tuple(reductions)
        self.steps: list[Reduction] = []
        if begun:
            self.model, self.steps, self.conflict = begun.model, begun.steps.copy(), begun.conflict
        with np.errstate(all="ignore"):
            for apply in reductions[len(begun.reductions) if begun else 0 :]:
                self._repeat(apply)

    def _repeat(self, apply: Apply) -> None:
        for _ in range(_MOST_PASSES):
            if not (step := apply(self.model)):
                return
            keep_time()
            if step.conflict is not None and self.conflict is None:
                self.conflict = self.invert_ray(step.conflict)
            self.steps.append(step)
            size, self.model = self.model.n, step.model
            if self.model.n == size and not step.cascades:
                return

    def restrict(self, x: Array, y: Array) -> tuple[Array, Array]:
        for step in self.steps:
            x, y = step.restrict(x, y)
        return x, y

    def invert(self, x: Array, y: Array) -> tuple[Array, Array]:
        for step in reversed(self.steps):
            x, y = step.invert(x, y)
        return x, y

    def invert_ray(self, ray: Array) -> Array:
        for step in reversed(self.steps):
            ray = step.invert_ray(ray)
        return ray


def kept_parts(
    model: Model, kept: Array, rows: Array, columns: Array, start: int = 0
) -> list[Part]:
    """The parts on the `kept` columns, in a model of `rows`, and of `columns` from `start` on.

    All three are sorted. Terms that have no weight left are dropped.
    """
    stays, parts = np.zeros(model.n, bool), []
    stays[kept] = True
    for part in model.parts:
        if len(own := np.flatnonzero(stays[part.columns])):
            before = as_indices(part.columns)[own]
            where = as_slice(start + columns.searchsorted(before))
            terms = [term.restricted(as_slice(own)) for term in part.terms]
            for term in terms:
                term.rows = rows.searchsorted(term.rows)
            if type(part) is Part:
                terms = [term for term in terms if term.has_weight]
            parts.append(type(part)(where, model.lower[before], model.upper[before], *terms))
    return parts
