"""A recognised problem: its model, and the way back to its variables and duals."""

import math
import operator
import zlib
from collections import Counter
from functools import cache
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxkl._canon.building.assembly import Assembly
from cvxkl._canon.building.multipliers import Multipliers, share_out
from cvxkl._canon.rules.atoms import expand
from cvxkl._canon.rules.constraints import Imposed, impose
from cvxkl._canon.walker import Walker
from cvxkl._errors import NotRecognizedError
from cvxkl._expressions import operations as op
from cvxkl._expressions.quoting import blaming
from cvxkl._expressions.tape import StructureChangedError, Value, current
from cvxkl._model.arrays import Array
from cvxkl._model.model import Model


class Canonicalisation:
    """Holds no reference to the Problem, so that it can be kept for as long as that lives."""

    def __init__(self, problem: Any) -> None:
        self.variables = list(problem.variables())
        if not self.variables:
            raise NotRecognizedError("cvxkl does not recognise a problem with no variables")
        self.objective, self.constraints = problem.objective, problem.constraints
        self.sense = -1.0 if isinstance(problem.objective, cp.Maximize) else 1.0
        walker = Walker(self.variables)
        with blaming(problem.objective.expr):
            objective = expand(walker.read(problem.objective.expr).scale(self.sense))
        # Whether the objective is stated through coordinates of ours.
        self.indirect = walker.builder.n > walker.builder.user_size
        self._copies = Counter(constraint.id for constraint in self.constraints)
        distinct = {constraint.id: constraint for constraint in self.constraints}
        walker.builder.constraints, self.imposed = len(distinct), []
        for constraint in distinct.values():
            with blaming(constraint):
                self.imposed.append(impose(walker, constraint))
        assembly = Assembly(walker.builder, objective)

        self.columns, self.user_size = walker.columns, walker.builder.user_size
        self.tape, self.parameters = walker.constants.tape, walker.constants.parameters
        self.slots, self.priors = assembly.slots, walker.builder.priors
        self._model, self._bounds = assembly.model, assembly.stated_bounds
        self._claims = {-1: walker.builder.floors, 1: walker.builder.caps}
        self._borrowed = [leaf for leaf in walker.constants.leaves if _may_be_edited(leaf)]
        # Checksums cost a pass over the data, which only a parametrised problem repays.
        self._checksums = list(map(_checksum, self._borrowed)) if self.parameters else []

    @property
    def model(self) -> Model:
        return current(self._model)

    def refresh(self, problem: Any) -> bool:
        """Take up the Parameters' new values. False means that the problem must be read anew."""
        constraints = problem.constraints
        if problem.objective is not self.objective or len(constraints) != len(self.constraints):
            return False
        if not all(map(operator.is_, constraints, self.constraints)):
            return False
        if self._borrowed and (
            not self.parameters or self._checksums != list(map(_checksum, self._borrowed))
        ):
            return False
        try:
            self.tape.replay()
        except StructureChangedError:
            return False
        return True

    def values(self, x: Array, copy: bool = True) -> dict[int, Array]:
        x = x[: self.user_size].copy() if copy else x
        return {v.id: x[self.columns[v.id]].reshape(v.shape) for v in self.variables}

    def multipliers(self, y: Array, activity: Array, lower: Array, upper: Array) -> Multipliers:
        """`lower` holds the forces of floors as negative numbers, and `upper` those of caps."""
        shares = {}
        for side, bound_multipliers, bound in zip((-1, 1), (lower, upper), self._bounds):
            claims = self._claims[side]
            if any(claim.has_dual for claim in claims):
                shares.update(
                    share_out(
                        claims,
                        current(bound),
                        bound_multipliers > 0 if side > 0 else bound_multipliers < 0,
                    )
                )
        return Multipliers(y, activity, {-1: lower, 1: upper}, shares)

    def dual(self, imposed: Imposed, multipliers: Multipliers) -> Value:
        """A constraint's dual as a flat vector or one number. Copies of a constraint share it."""
        return op.divide(imposed.dual(multipliers), float(self._copies[imposed.constraint.id]))

    def duals(self, multipliers: Multipliers) -> dict[int, Any]:
        duals: dict[int, Any] = {}
        for imposed in self.imposed:
            value = self.dual(imposed, multipliers)
            # Adding to zeros makes a new array of the full size, with no negative zero.
            flat = np.zeros(math.prod(imposed.shape))
            flat += value
            shaped = flat.reshape(imposed.shape) if imposed.shape else float(flat[0])
            duals[imposed.constraint.id] = shaped
        return duals


@cache
def _cvxpy_copies_constants() -> bool:
    probe = np.ones(2)
    return not np.shares_memory(cp.Constant(probe).value, probe)


def _may_be_edited(value: Any) -> bool:
    """Whether an array may still be the user's: always in older CVXPY, and for pandas data."""
    if op.is_sparse(value):
        return not _cvxpy_copies_constants()
    if not isinstance(value, np.ndarray) or not value.ndim:
        return False
    return not (_cvxpy_copies_constants() and value.flags.owndata)


def _checksum(value: Any) -> int:
    if sp.issparse(value):
        return _checksum(value.data) ^ _checksum(value.indices)
    return zlib.crc32(np.ravel(value, "K").data)
