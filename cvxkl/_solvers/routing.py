"""Which algorithms to try on a model, in which order, and why.

The thresholds are where the measured times cross. Routing reads shapes and a few sampled columns,
never all of the rows.
"""

from dataclasses import dataclass, replace

import numpy as np

from cvxkl._model.arrays import Array
from cvxkl._model.capacity import MANY_NONLINEAR_ROWS
from cvxkl._model.model import Model
from cvxkl._model.parts import NormPart
from cvxkl._solvers.first_order.dykstra import DYKSTRA
from cvxkl._solvers.first_order.ipf import IPF, scalable
from cvxkl._solvers.first_order.proxgrad import PROXGRAD
from cvxkl._solvers.protocol import Algorithm
from cvxkl._solvers.second_order import INTERIOR, NEWTON, PLAIN_NEWTON
from cvxkl._solvers.simplex_qp.mirror import MIRROR, beats_conic

ALGORITHMS = {each.name: each for each in (NEWTON, INTERIOR, IPF, DYKSTRA, PROXGRAD, MIRROR)}

_PROBES = 32
_FEW_SLACKS, _SLACK_SHARE = 60, 0.03
_MANY_MARGINS, _MANY_RECORDS, _MANY_BOUNDED_MARGINS = 40, 10_000, 400
_MOST_DENSE_DUMMIES = 1_000_000
_MANY_SPARSE_ROWS = 1500
# About as many sweeps as cost the same as a solve by Newton's method.
_IPF_PATIENCE = 2000
# As a successor, a first-order algorithm gets a short turn.
_IPF, _DYKSTRA = replace(IPF, max_iters=300), replace(DYKSTRA, max_iters=300)


@dataclass
class Route:
    """No algorithms means that none applies."""

    algorithms: list[Algorithm]
    reason: str
    # They apply, but a conic solver is likely to be faster.
    conic_first: bool = False


def route(model: Model, name: str = "auto") -> Route:
    if name != "auto":
        objection = ALGORITHMS[name].objection(model)
        return Route([], objection) if objection else Route([ALGORITHMS[name]], "it was asked for")
    if model.entropic is None:
        return _without_entropy(model)

    # On equalities Dykstra's algorithm is IPF, so one of the two is enough.
    cyclic = [_IPF] if not IPF.objection(model) else [] if DYKSTRA.objection(model) else [_DYKSTRA]
    gradient = not PROXGRAD.objection(model)
    too_large = NEWTON.objection(model)
    newton = [] if too_large else [PLAIN_NEWTON, INTERIOR]
    if cyclic == [_IPF] and _suits_scaling(model):
        first = replace(IPF, patience=None if too_large else _IPF_PATIENCE)
        reason = f"its {model.m:,} rows are group sums, which IPF scales in closed form"
        return Route([first, *newton], reason)
    if gradient and (too_large or _fills_in(model)):
        first = replace(PROXGRAD, max_iters=5000, patience=min(model.m, 5000))
        reason = too_large or f"its {model.m:,} sparse rows would fill in Newton's system"
        return Route([first, *(newton or cyclic)], f"{reason}, and proximal gradient forms none")
    if too_large:
        return Route([], too_large)
    if _has_many_small_limits(model):
        reason = f"a conic solver is faster on {len(model.nonlinear):,} small nonlinear limits"
        return Route([NEWTON], reason, conic_first=True)
    if (slacks := _linear_slacks(model)) > max(_FEW_SLACKS, _SLACK_SHARE * model.parts[0].size):
        reason = f"its {slacks:,} linear slacks suit the interior-point method"
        return Route([INTERIOR], reason)
    rows = f"{model.m:,} row{'s' * (model.m != 1)}"
    reason = f"Newton's method needs few steps, on a dual with {rows} for {model.n:,} coordinates"
    return Route(newton, reason)


def _linear_slacks(model: Model) -> int:
    """Coordinates with a bound or a kink but no curvature, between which Newton's steps zigzag."""
    total = 0
    for part in model.parts[1:]:
        if not isinstance(part, NormPart):
            held = np.isfinite(part.lower) | np.isfinite(part.upper)
            for term in part.kinks:
                held = held | (term.weight(np.ones(model.m)) > 0)
            total += int(np.count_nonzero(held & ~part.curved(np.zeros(model.m))))
    return total


def _without_entropy(model: Model) -> Route:
    if objection := MIRROR.objection(model):
        return Route([], f"it has no entropy or KL term, and mirror descent declines: {objection}")
    if beats_conic(model):
        return Route([MIRROR], "it is a quadratic on the simplex")
    return Route([MIRROR], "a conic solver is faster on this quadratic", conic_first=True)


def _has_many_small_limits(model: Model) -> bool:
    """Newton's method holds each limit as a dense row, however few weights it reads."""
    smooth = [term.row_weights for part in model.parts for term in part.terms if not term.kinked]
    limits = max(map(len, smooth))
    if limits <= min(max(model.n / 5, MANY_NONLINEAR_ROWS / 3), MANY_NONLINEAR_ROWS):
        return False
    return bool(sum(map(np.count_nonzero, smooth)) < 0.02 * limits * model.n)


def _suits_scaling(model: Model) -> bool:
    """Whether the rows look like the margins of factors, and are enough for IPF to win."""
    if len(model.parts) > 1 or (model.m < _MANY_MARGINS and model.n < _MANY_RECORDS):
        return False
    dense = sum(len(block.rows) for block in model.rows.blocks if block.dense)
    if dense > 1 and (model.m < _MANY_MARGINS or dense * model.n > _MOST_DENSE_DUMMIES):
        return False
    if model.m < 4 or (model.m < _MANY_BOUNDED_MARGINS and not scalable(model)):
        return False
    sample = _sample(model)
    rows, columns = sample.nonzero()
    values, depths = sample[rows, columns], np.bincount(columns, minlength=sample.shape[1])
    sums = (values[1:] == values[:-1])[rows[1:] == rows[:-1]].all()
    # Every record has about one level of each factor, unlike flags that are set at random.
    factors = depths.var() <= 0.3 * depths.mean()
    return bool(sums and factors and len(np.unique(values)) <= 0.9 * len(values))


def _fills_in(model: Model) -> bool:
    """Whether many sparse rows overlap with no pattern, so that their factor would be dense."""
    if model.m < _MANY_SPARSE_ROWS or len(model.parts) > 1:
        return False
    sparse = [block for block in model.rows.blocks if not block.dense]
    if sum(block.matrix.nnz for block in sparse) < 2.5 * max(model.m, model.n):
        return False
    # Rows that chain neighbours, however they are stacked, recur at the same distances.
    rows = _sample(model).T.nonzero()[1]
    distances = np.diff(rows)
    distances = distances[distances > 0]
    return len(np.unique(distances)) > 0.5 * len(distances)


def _sample(model: Model) -> Array:
    return model.rows.cached(_probes, model)


def _probes(model: Model) -> Array:
    # Steps of the golden ratio fall in with no period that a table's layout may have.
    places = np.arange(_PROBES) * 0.6180339887 % 1.0
    return model.rows.to_dense(np.unique((places * model.n).astype(int)))
