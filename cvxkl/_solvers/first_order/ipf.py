"""Iterative proportional fitting: cyclic KL projections onto equalities.

Indicator rows and table margins have a closed-form projection, which scales each group to its
target. Any other row takes a one-dimensional search.
"""

import math
from collections.abc import Iterable, Iterator
from functools import partial

import numpy as np
import scipy.sparse as sp

from cvxkl._model.arrays import EPS, Array
from cvxkl._model.model import Model
from cvxkl._presolve.reduction import Apply, Reduction
from cvxkl._solvers.first_order.ascent import Visit, accelerated
from cvxkl._solvers.first_order.dykstra import project_cyclically
from cvxkl._solvers.first_order.margins import joint, scale, tables
from cvxkl._solvers.first_order.preparation import (
    REDUCTIONS,
    epsilon_scaling,
    needs_entropy,
    prepared,
    tilts_prior,
)
from cvxkl._solvers.protocol import Algorithm, Iterate, Start

# Scalings further than this from 1, in logs, are absorbed into the weights.
_ABSORB = 50.0
# One step may empty a group exactly, but fills one that has underflowed only by stages.
_LEAST_STEP, _MOST_STEP = -800.0, 200.0


def objection(model: Model) -> str | None:
    if reason := needs_entropy(model):
        return reason
    if any(part.terms for part in model.parts[1:]):
        return "it has elastic, soft or robust targets, and IPF takes only equalities"
    if len(model.nonlinear) or len(model.parts[0].terms) > 1:
        return "it has turnover or another nonlinear term, and IPF takes only equalities"
    if not (model.equality | (np.isinf(model.low) & np.isinf(model.high))).all():
        return "it has inequalities or bands, and IPF takes only equalities"
    return None


def scalable(model: Model) -> bool:
    """Whether scaling a group's weights is the projection onto its sum."""
    alone = len(model.parts) == 1 and model.equality.all()
    return bool(alone and model.entropic and tilts_prior(model.entropic))


def _scales_groups(model: Model) -> bool:
    found = tables(model.rows) if scalable(model) else None
    factors = [factor for table in found or () for factor in table.factors]
    return bool(factors) and all(
        (model.high[each.rows] * each.coefficients >= 0).all() for each in factors
    )


def _unless_scaling(apply: Apply, model: Model) -> Reduction | None:
    """Scaling needs the rows as they are, and empties a group by itself."""
    return None if _scales_groups(model) else apply(model)


def iterate(model: Model, start: Start | None, tol: float) -> Iterator[Iterate]:
    if _scales_groups(model):
        steps = epsilon_scaling(model, start, tol, _scale_cyclically)
    else:
        steps = prepared(model, start, tol, project_cyclically)
    first = next(steps)
    first.rays += _disagreement(model, tol)
    yield first
    yield from steps


def _disagreement(model: Model, tol: float) -> tuple[Array, ...]:
    """A ray, if two factors that each cover all the weights have different totals."""
    found = tables(model.rows) if len(model.parts) == 1 and model.equality.all() else None
    factors = (factor for table in found or () for factor in table.factors)
    complete = [factor for factor in factors if factor.size == len(factor.rows)]
    totals = np.array([np.sum(model.high[each.rows] / each.coefficients) for each in complete])
    if not (len(totals) and np.ptp(totals) > tol * np.abs(totals).max()):
        return ()
    ray = np.zeros(model.m)
    for sign, factor in ((1.0, complete[totals.argmin()]), (-1.0, complete[totals.argmax()])):
        ray[factor.rows] = sign / factor.coefficients
    return (ray,)


def _scale_cyclically(model: Model, start: Start | None, tol: float) -> Iterator[Iterate]:
    scaling = _Scaling(model, tol)
    y = np.zeros(model.m) if start is None else start.y
    return accelerated(model, scaling.sweep, y, lambda _: scaling.metric.__mul__)


class _Scaling:
    """The weights as a base times one scaling for each level of each factor.

    The levels of all factors lie end to end in one vector.
    """

    def __init__(self, model: Model, tol: float) -> None:
        assert model.entropic is not None
        self.model, self.tol, self.tables = model, tol, tables(model.rows) or []
        self.entropy_weight = float(model.entropic.entropy.cost)
        self.spans: list[list[slice]] = []
        self.place, coefficients, size = np.empty(model.m, int), np.empty(model.m), 0
        for table in self.tables:
            self.spans.append([])
            for factor in table.factors:
                self.place[factor.rows] = size + np.arange(len(factor.rows))
                coefficients[factor.rows] = factor.coefficients
                self.spans[-1].append(slice(size, size + factor.size))
                size += factor.size
        # A multiplier times its rate is the log of its scaling. A level with no row has no target.
        self.rate = -coefficients / self.entropy_weight
        self.own_targets = model.high / coefficients
        self.targets = np.full(size, np.nan)
        self.targets[self.place] = self.own_targets
        self.metric = np.sqrt(self.own_targets) * np.abs(self.rate)
        self._imply_targets()
        self.plain = bool((self.targets > 0).all())
        self.absorbed, self.last_error = np.full(model.m, np.inf), 0.0
        self.buffer = np.empty(model.n)
        # The weights as a sparse matrix, from the cells of a neighbouring table to each table's.
        self.crossings = [
            sp.coo_array((self.buffer, (own.cells, other.cells)), shape=(own.size, other.size))
            for own, other in zip(self.tables, self.tables[1:2] + self.tables[:-1])
        ]

    def _imply_targets(self) -> None:
        """Give a factor's left-out level what the others leave of a complete factor's total.

        Scaling that level is scaling the complete factor, and the other levels back.
        """
        self.implied: list[slice] = []
        spans = [span for spans in self.spans for span in spans]
        totals = [float(self.targets[span].sum()) for span in spans]
        complete = [index for index, total in enumerate(totals) if not math.isnan(total)]
        if not complete:
            return
        self.complete, total = spans[complete[0]], totals[complete[0]]
        for span in spans:
            own = self.targets[span]
            # A smaller remainder has too few digits left to be a target.
            if np.isnan(own[-1]) and (rest := total - own[:-1].sum()) > 1e-4 * total:
                own[-1] = rest
                self.implied.append(span)

    def _absorb(self, y: Array) -> None:
        model, first = self.model, self.tables[0]
        score = model.score(y) if y.any() else -model.cost
        self.absorbed, self.base = y, model.minimise_lagrangian(score, y)
        if len(self.tables) == 1:
            # The sweeps then never return to the coordinates.
            self.kernel = np.bincount(first.cells, self.base, first.size)

    def sweep(self, y: Array) -> Visit:
        logs = (y - self.absorbed) * self.rate
        if not np.abs(logs).max() <= _ABSORB:
            self._absorb(y)
            logs = np.zeros(len(y))
        scalings, ratios = np.ones(len(self.targets)), np.empty(len(self.targets))
        scalings[self.place] = np.exp(logs)
        if len(self.tables) == 1:
            mass = self._fit(self.kernel, self.spans[0], scalings, ratios)
        else:
            mass = self._fit_tables(scalings, ratios)
        base, everywhere = self.base, range(len(self.tables))
        steps = np.maximum(np.log(ratios), _LEAST_STEP)
        error = float(np.abs(steps).max())
        for span in self.implied:
            steps[self.complete] += steps[span][-1]
            steps[span] -= steps[span][-1]
        y = y + steps[self.place] / self.rate
        visit = Visit(
            lambda: self._scaled(base, scalings, everywhere, np.empty(len(base))), y, error
        )
        priced = y * self.model.high
        visit.value = -self.entropy_weight * mass - float(priced.sum())
        visit.noise = 50 * EPS * (self.entropy_weight * mass + float(np.abs(priced).sum()))
        # The steps measure the errors before this sweep, so under fast convergence look ahead.
        visit.ready = error <= self.tol or 3 * error * error <= self.tol * self.last_error
        self.last_error = min(error, 1.0)
        return visit

    def _fit_tables(self, scalings: Array, ratios: Array) -> float:
        """Fit each table in turn. Tabulating by its crossing applies a neighbour's scalings."""
        later = range(2, len(self.tables))
        applied = later if (scalings != 1).any() else range(0)
        weights = self._scaled(self.base, scalings, applied, self.buffer)
        # What is still to be applied to the weights.
        pending, first_later = scalings.copy(), self.spans[1][-1].stop
        pending[first_later:] = 1.0
        for index, (crossing, spans) in enumerate(zip(self.crossings, self.spans)):
            if index in later:
                weights = self._scaled(weights, pending, [index - 2], self.buffer)
            crossing.data = weights
            cells = crossing @ joint([pending[span] for span in self.spans[abs(index - 1)]])
            mass = self._fit(np.atleast_1d(cells), spans, pending, ratios)
        scalings *= ratios
        return mass

    def _scaled(self, weights: Array, scalings: Array, which: Iterable[int], out: Array) -> Array:
        by = [(self.tables[i], joint([scalings[span] for span in self.spans[i]])) for i in which]
        return scale(weights, by, out)

    def _fit(self, cells: Array, spans: list[slice], scalings: Array, ratios: Array) -> float:
        """Scale a table to each of its margins in turn, and return its total.

        The table itself is only read, by two matrix products. With two margins this is Sinkhorn's.
        """
        tails = [cells]
        for span in spans[:0:-1]:
            tails.append(tails[-1].reshape(-1, span.stop - span.start) @ scalings[span])
        before = None
        for span, rest in zip(spans, tails[::-1]):
            own, ratio = scalings[span], ratios[span]
            sums = rest if before is None else before @ rest.reshape(len(before), -1)
            np.divide(self.targets[span], own * sums, out=ratio)
            np.minimum(ratio, math.exp(_MOST_STEP), out=ratio)
            if not self.plain:
                ratio[np.isnan(ratio)] = 1.0
            own *= ratio
            if rest is not cells:
                before = own if before is None else joint([before, own])
        return float(own @ sums)


_REDUCTIONS = tuple(partial(_unless_scaling, apply) for apply in REDUCTIONS)
IPF = Algorithm("ipf", iterate, objection, max_iters=10_000, reductions=_REDUCTIONS)
