"""Which algorithms to try on a model, in which order, and why.

The thresholds are where the measured times cross. Routing reads shapes and a few sampled columns,
and seldom all of the rows.
"""

from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np

from cvxkl._model.arrays import GOLDEN, Array
from cvxkl._model.capacity import MANY_NONLINEAR_ROWS
from cvxkl._model.model import Model
from cvxkl._model.parts import Part
from cvxkl._model.rows import Rows
from cvxkl._presolve.fusing import links_of
from cvxkl._presolve.reduction import Chain
from cvxkl._presolve.short_rows import LONGEST, row_lengths
from cvxkl._solvers.first_order.dykstra import DYKSTRA
from cvxkl._solvers.first_order.ipf import IPF, scalable
from cvxkl._solvers.first_order.preparation import is_weak
from cvxkl._solvers.first_order.proxgrad import PROXGRAD
from cvxkl._solvers.linear_system.costs import direct_seconds
from cvxkl._solvers.linear_system.structure import structure_of
from cvxkl._solvers.linear_system.systems import iterative, step_seconds
from cvxkl._solvers.newton.working_set import few_may_bind
from cvxkl._solvers.protocol import Algorithm
from cvxkl._solvers.second_order import ELIMINATIONS, FUSED_NEWTON, INTERIOR, NEWTON, PLAIN_NEWTON
from cvxkl._solvers.simplex_qp.mirror import MIRROR, beats_conic

ALGORITHMS = {each.name: each for each in (NEWTON, INTERIOR, IPF, DYKSTRA, PROXGRAD, MIRROR)}

_PROBES = 32
_FEW_SLACKS, _SLACK_SHARE, _WORKING_SLACK_SHARE = 60, 0.03, 3.0
_MANY_MARGINS, _MANY_RECORDS, _MANY_BOUNDED_MARGINS = 40, 10_000, 400
_MOST_DENSE_DUMMIES = 1_000_000
_MANY_SPARSE_ROWS = 1500
# A full covariance matrix takes a dense row for each weight, which is half of the coordinates.
_DENSE_SHARE, _FEW_ROWS = 0.45, 30
_FLAT_SHARE = 0.25
# The seconds in a conic solver's step, for an entry and for a product of two, and in our Python.
_CONIC_ENTRY, _CONIC_PRODUCT, _PYTHON_STEP = 1e-7, 1e-10, 6e-4
# How many sweeps IPF may be expected to need, and the seconds for an entry in one that searches.
_FEWEST_SWEEPS, _MOST_SWEEPS, _SEARCH = 100, 2000, 2e-8
_NEWTON_STEPS = 5
# As a successor, a first-order algorithm gets a short turn.
_IPF, _DYKSTRA = replace(IPF, max_iters=300), replace(DYKSTRA, max_iters=300)


@dataclass
class Route:
    """No algorithms means that none applies."""

    algorithms: list[Algorithm]
    reason: str
    # They apply, but a conic solver is likely to be faster.
    conic_first: bool = False
    # What has been applied to the model in order to choose.
    presolved: Chain | None = None


def route(model: Model, name: str = "auto") -> Route:
    if name != "auto":
        objection = ALGORITHMS[name].objection(model)
        return Route([], objection) if objection else Route([ALGORITHMS[name]], "it was asked for")
    if model.entropic is None:
        return _without_entropy(model)

    presolved = Chain(model, ELIMINATIONS)
    chosen = _with_entropy(model, presolved.model)
    chosen.presolved = presolved
    return chosen


def _with_entropy(model: Model, reduced: Model) -> Route:
    if links := links_of(reduced):
        left = reduced.m - links.rows.size
        reason = f"its trades between periods have a closed form, which leaves {left:,} rows"
        # A weak entropy needs the central path, and its tiny weights then need the closed form.
        return Route([FUSED_NEWTON, INTERIOR, FUSED_NEWTON], reason)
    if iterative(model.rows):
        reason = "its rows are products with a table, on which Newton's method forms no matrix"
        return Route([PLAIN_NEWTON, INTERIOR], reason)
    # On equalities Dykstra's algorithm is IPF, so one of the two is enough.
    cyclic = [_IPF] if not IPF.objection(model) else [] if DYKSTRA.objection(model) else [_DYKSTRA]
    gradient = not PROXGRAD.objection(model)
    too_large = NEWTON.objection(reduced)
    newton = [] if too_large else [PLAIN_NEWTON, INTERIOR]
    if cyclic == [_IPF] and _suits_scaling(model):
        first = replace(IPF, patience=None if too_large else _sweeps_worth_newton(model))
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
    if slacks := _many_slacks(model, reduced):
        reason = f"its {slacks:,} slacks suit the interior-point method"
        return Route(newton[::-1], reason)
    short = _short_rows(reduced) if reduced.m > reduced.n else 0
    if short > max(model.parts[0].size, _FEW_SLACKS):
        # Their multipliers are not unique, so Newton's steps wander among them.
        return Route(newton[::-1], f"its {short:,} short rows outnumber its weights")
    if drivers := _drivers(reduced):
        return Route(newton[::-1], f"its weights follow from {drivers:,} linear variables")
    return Route(newton, _few_rows(model))


def _short_rows(model: Model) -> int:
    return int(np.count_nonzero(row_lengths(model.rows) <= LONGEST))


def _drivers(model: Model) -> int:
    """How many coordinates are linear, or 0 if the equalities leave the others some freedom.

    Without that freedom, as in a mix of funds, the dual has no curvature along some of its rows.
    """
    free = model.n - np.count_nonzero(model.equality)
    if free > model.n - model.parts[0].size:
        return 0
    flat = _flat(model, [part for part in model.parts[1:] if part.separable])
    return flat if flat > free else 0


def _flat(model: Model, parts: list[Part]) -> int:
    """How many coordinates of these parts have no curvature, even where every limit binds."""
    return sum(int(np.count_nonzero(~part.curved(np.ones(model.m)))) for part in parts)


def _many_slacks(model: Model, reduced: Model) -> int:
    """How many coordinates have a bound, a kink or a power but no square, or 0 if they are few.

    Newton's steps zigzag between them. Leaving most rows out makes up for that, unless the slacks
    far outnumber the weights.
    """
    # Rows that presolve has made of bounds are no such rows: many of them bind.
    from_bounds = np.count_nonzero(~reduced.equality) - np.count_nonzero(~model.equality)
    leaves_rows_out = few_may_bind(reduced) and from_bounds <= _FEW_SLACKS
    share = _WORKING_SLACK_SHARE if leaves_rows_out else _SLACK_SHARE
    weights = reduced.parts[0].size
    if reduced.n - weights <= (few := max(_FEW_SLACKS, share * weights)):
        return 0
    slacks, ones = np.zeros(reduced.n, bool), np.ones(reduced.m)
    for part in reduced.parts[1:]:
        held = np.isfinite(part.lower) | np.isfinite(part.upper)
        for kink in part.kinks:
            held = held | (kink.weight(ones) > 0)
        slacks[part.columns] = held & ~part.curved(0 * ones)
        for term in part.others:
            slacks[part.columns] |= term.weight(ones) > 0
    total = int(np.count_nonzero(slacks))
    return total if total > few else 0


def _without_entropy(model: Model) -> Route:
    # Finding this out may take an analysis of the rows, so it waits until it is needed.
    slower = cache(partial(_suits_conic, model))
    if (not _is_separable(model) or slower()) and not MIRROR.objection(model):
        if beats_conic(model):
            return Route([MIRROR], "it is a quadratic on the simplex")
        reason = f"a conic solver is faster on {slower() or 'this quadratic'}"
        return Route([MIRROR], reason, conic_first=True)
    if too_large := NEWTON.objection(model):
        return Route([], too_large)
    reason = f"a conic solver is faster on {slower()}" if slower() else _few_rows(model)
    return Route([PLAIN_NEWTON, INTERIOR], reason, conic_first=bool(slower()))


def _suits_conic(model: Model) -> str | None:
    """What a model with no entropy is, if it is of a kind on which a conic solver is faster."""
    if not any(part.smooth for part in model.parts):
        return "a linear program"
    if _has_many_small_limits(model):
        return f"{len(model.nonlinear):,} small nonlinear limits"
    # Powers and logarithms need costly cones. Squares do not, so there the structure decides.
    if any(part.others for part in model.parts):
        return None
    if not (separable := _is_separable(model)):
        stated, model = model.rows, Chain(model, ELIMINATIONS).model
        if not (separable := _is_separable(model)) and _outpaces_conic(model, stated):
            return None
    many = max(_DENSE_SHARE * model.n, _FEW_ROWS)
    if model.m >= many and len(structure_of(model.rows).border) >= many:
        return "a dense quadratic program"
    if separable:
        return None
    return "a quadratic program whose variables mostly have no square of their own"


def _outpaces_conic(model: Model, stated: Rows) -> bool:
    """Whether a step of the interior-point method is the cheaper, given the `stated` rows."""
    lengths = stated.magnitudes(np.ones(stated.shape[1]), power=0)
    depths = stated.column_counts
    conic = _CONIC_ENTRY * lengths.sum() + _CONIC_PRODUCT * min(lengths @ lengths, depths @ depths)
    return bool(step_seconds(model) + _PYTHON_STEP < conic)


def _is_separable(model: Model) -> bool:
    """Whether few coordinates lack curvature, beside the number that the rows leave free."""
    return _flat(model, model.parts) <= _FLAT_SHARE * max(model.n - model.m, 0)


def _few_rows(model: Model) -> str:
    rows = f"{model.m:,} row{'s' * (model.m != 1)}"
    return f"Newton's method needs few steps, on a dual with {rows} for {model.n:,} coordinates"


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
    distinct = len(np.unique(values))
    if not (sums and factors and distinct <= 0.9 * len(values)):
        return False
    # The sample meets most short rows only once, so it cannot tell their sums from their means.
    return distinct == 1 or _are_sums(model)


def _are_sums(model: Model) -> bool:
    """Whether the entries of each row are equal, by Cauchy and Schwarz's inequality."""
    ones = np.ones(model.n)
    counts, squares = (model.rows.magnitudes(ones, power=power) for power in (0, 2))
    return bool((model.rows.times(ones) ** 2 >= (1 - 1e-9) * counts * squares).all())


def _sweeps_worth_newton(model: Model) -> int:
    """About as many of IPF's sweeps as cost the same as a solve by Newton's method."""
    # A scaling costs next to nothing, and under a weak entropy Newton's steps are many too.
    if scalable(model) or is_weak(model):
        return _MOST_SWEEPS
    sweep = _SEARCH * sum(block.matrix.size for block in model.rows.blocks)
    newton = _NEWTON_STEPS * direct_seconds(0, model.m, 0, model.n)
    return int(np.clip(newton / sweep, _FEWEST_SWEEPS, _MOST_SWEEPS))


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
    places = np.arange(_PROBES) * GOLDEN % 1.0
    return model.rows.to_dense(np.unique((places * model.n).astype(int)))
