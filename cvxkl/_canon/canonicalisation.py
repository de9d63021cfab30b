"""A recognised problem: its model, and the way back to its variables and duals."""

import math
import operator
from collections import Counter
from collections.abc import Iterable
from typing import Any

import numpy as np

from cvxkl._canon.building.assembly import Assembly
from cvxkl._canon.building.layout import better_orders
from cvxkl._canon.building.multipliers import Multipliers, share_out
from cvxkl._canon.edits import checksums
from cvxkl._canon.forms.affine import Affine
from cvxkl._canon.rules.atoms import expand
from cvxkl._canon.rules.constraints import CanonConstraint, impose
from cvxkl._canon.rules.table import read_atom
from cvxkl._canon.rules.weights import name_weights
from cvxkl._canon.walker import Walker
from cvxkl._clock import keep_time
from cvxkl._errors import NotRecognizedError
from cvxkl._expressions import operations as op
from cvxkl._expressions.evaluation import sense_of
from cvxkl._expressions.quoting import blaming, decline
from cvxkl._expressions.tape import Value, current
from cvxkl._integer.bounds import with_fixed
from cvxkl._model.arrays import Array, least
from cvxkl._model.model import Model

_LEAST_NORMAL = np.finfo(float).tiny


class Canonicalisation:
    """Holds no reference to the Problem, so that it can be kept for as long as that lives."""

    def __init__(self, problem: Any, cheap_slacks: bool = True) -> None:
        self.variables, self.cheap_slacks = list(problem.variables()), cheap_slacks
        if not self.variables:
            raise NotRecognizedError("cvxkl does not recognise a problem with no variables")
        self.objective, self.constraints = problem.objective, problem.constraints
        self.sense = sense_of(problem)
        self._copies = Counter(self.constraints)
        _require_distinct_ids(self.variables, "Variable")
        _require_distinct_ids(self._copies, "constraint")
        walker, objective = self._walk({})
        if not walker.integers and (orders := better_orders(walker.builder, self.variables)):
            walker, objective = self._walk(orders)
        constants = walker.constants
        _require_distinct_ids(constants.parameters, "Parameter")
        assembly = Assembly(walker.builder, objective)

        for group in walker.builder.groups:
            group.pieces = []  # The duals keep the groups, and the model has their entries now.
        # False leaves the question to CVXPY.
        self.is_dcp = walker.curvature.of(problem.objective.expr)[self.sense < 0] and all(
            map(walker.curvature.holds_for, self._copies)
        )
        self.columns, self.user_size = walker.columns, walker.builder.user_size
        self.integers = (
            np.unique(np.concatenate(walker.integers)) if walker.integers else np.arange(0)
        )
        self.tape, self.slots = constants.tape, assembly.slots
        self.parameters = {leaf.id: (leaf, node) for leaf, node in constants.parameters.items()}
        self._model, self._tightest = assembly.model, assembly.stated_bounds
        self._bounds = {-1: walker.builder.floors, 1: walker.builder.caps}
        self._constants = constants.editable
        # Checksums cost a pass over the data, which only a parametrised problem repays.
        self._checksums = checksums(self._constants, self.variables) if self.parameters else None

    def _walk(self, orders: dict[int, Array]) -> tuple[Walker, Affine]:
        walker = Walker(self.variables, read_atom, orders, self.cheap_slacks)
        with blaming(self.objective.expr):
            name_weights(walker, self.objective.expr, self.constraints)
            objective = expand(walker.read(self.objective.expr).scale(self.sense))
        # Whether the objective is stated through auxiliary coordinates.
        self.indirect = walker.builder.n > walker.builder.user_size
        walker.builder.constraints, self.imposed = len(self._copies), []
        for constraint in self._copies:
            keep_time()
            with blaming(constraint):
                self.imposed.append(impose(walker, constraint))
        walker.read_domains()
        return walker, objective

    @property
    def model(self) -> Model:
        return current(self._model)

    def model_at(self, x: Array) -> Model:
        """The convex model that is left once the integers, if any, have their values in `x`."""
        integers = self.integers
        return with_fixed(self.model, integers, x[integers]) if len(integers) else self.model

    def refresh(self, problem: Any) -> bool:
        """Take up the Parameters' new values. False means that the problem must be read anew."""
        constraints = problem.constraints
        if problem.objective is not self.objective or len(constraints) != len(self.constraints):
            return False
        if not all(map(operator.is_, constraints, self.constraints)):
            return False
        if self._checksums is None or self._checksums != checksums(self._constants, self.variables):
            return False
        try:
            self.tape.replay()
        except Exception:  # The structure has changed, or reading anew will say what is wrong.
            return False
        return True

    def values(self, x: Array, copy: bool = True) -> dict[int, Array]:
        x = x[: self.user_size].copy() if copy else x
        if least(x) < _LEAST_NORMAL:
            # Over a prior above 1 these would underflow, and CVXPY's `kl_div` would be infinite.
            x[(x > 0) & (x < _LEAST_NORMAL)] = 0.0
        return {v.id: x[self.columns[v.id]].reshape(v.shape) for v in self.variables}

    def multipliers(self, y: Array, activity: Array, lower: Array, upper: Array) -> Multipliers:
        """`lower` has the multipliers of floors, which are negative, and `upper` those of caps."""
        shares = {}
        for side, found, tightest in zip((-1, 1), (lower, upper), self._tightest):
            if any(bound.has_dual for bound in self._bounds[side]):
                pressed = found > 0 if side > 0 else found < 0
                shares.update(share_out(self._bounds[side], current(tightest), pressed))
        return Multipliers(y, activity, {-1: lower, 1: upper}, shares)

    def dual(self, imposed: CanonConstraint, multipliers: Multipliers) -> Value:
        """A constraint's dual as a flat vector or one number. Copies of a constraint share it."""
        return op.divide(imposed.dual(multipliers), float(self._copies[imposed.constraint]))

    def duals(self, y: Array, activity: Array, lower: Array, upper: Array) -> dict[int, Any]:
        """Every constraint's dual by its id. The arguments are those of `multipliers`."""
        multipliers = self.multipliers(y, activity, lower, upper)
        duals: dict[int, Any] = {}
        for imposed in self.imposed:
            value = self.dual(imposed, multipliers)
            # Adding to zeros makes a new array of the full size, with no negative zero.
            flat = np.zeros(math.prod(imposed.shape))
            flat += value
            shaped = flat.reshape(imposed.shape) if imposed.shape else float(flat[0])
            duals[imposed.constraint.id] = shaped
        return duals


def _require_distinct_ids(nodes: Iterable[Any], noun: str) -> None:
    """CVXPY files values and duals by id, which `copy` and `pickle` can hand to two objects."""
    seen: dict[int, Any] = {}
    for node in nodes:
        if seen.setdefault(node.id, node) is not node:
            raise decline(
                node,
                f"it shares its id with another {noun}, as a copy or an unpickled one may. "
                "Build it anew, or use `copy.deepcopy`",
            )
