"""The holdings from which a problem measures its trades."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from cvxkl._analysis.outlining.outline import Outline, fill
from cvxkl._expressions.evaluation import PointEvaluator, walk
from cvxkl._expressions.nodes import kind
from cvxkl._expressions.statements import Statement
from cvxkl._model.arrays import Array


@dataclass
class Distance:
    """Trades of `scale * (weights[columns] - centre)`, under an absolute value or a hinge."""

    node: Any
    columns: Array
    scale: Array
    centre: Array


def holdings(outline: Outline, x: Array) -> Array:
    """What each weight trades from, or NaN. In a later period, that is an earlier one's weight.

    It is the centre of an L1 distance, if possible not the benchmark; or else a second prior.
    """
    held = np.full(outline.layout.size, np.nan)
    for distance in _distances(outline, x):
        fill(held, distance.columns, distance.centre)
    return held if np.nan_to_num(held).any() else outline.units.weights(outline.priors[1])


def turnover_limits(outline: Outline) -> list[Statement]:
    """The statements whose level is the plain L1 distance of a whole book from its holdings."""
    sizes = {len(columns) for columns in outline.books.values()}
    whole = [
        distance.node
        for distance in _distances(outline, np.zeros(outline.layout.size))
        if kind(distance.node) in ("abs", "norm1")
        and len(distance.columns) in sizes
        and (np.abs(distance.scale) == 1).all()
        and distance.centre.any()
    ]
    found = []
    for s in outline.statements:
        inner = s.level.args[0] if kind(s.level) == "sum" else s.level
        if s.size == 1 and any(inner is node for node in whole):
            found.append(s)
    return found


def _distances(outline: Outline, x: Array) -> list[Distance]:
    subjects, weights = outline.subjects, np.zeros(len(x))
    weights[outline.weight_columns] = x[outline.weight_columns]
    point, found = PointEvaluator(outline.layout, weights), []

    def measure(node: Any, trade: Any, shape: tuple[int, ...], zero: Array | float) -> None:
        if lone := subjects.of(trade, shape, steps=True):
            own = lone.columns >= 0
            centre = weights[lone.columns] - (point.flat(trade, shape) - zero) / lone.scale
            units = outline.units[lone.columns[own]]
            scale, centre = units.moves(lone.scale[own]), units.weights(centre[own])
            found.append(Distance(node, lone.columns[own], scale, centre))

    general = [s for s in outline.statements if s.level is not None and not s.lone]
    general = [s for s in general if not subjects.bound(s)]
    roots = [outline.problem.objective.expr, *(s.level for s in general)]
    for node in walk(roots, skip=("max", "norm_inf")):
        if kind(node) in ("abs", "norm1", "maximum", "minimum"):
            varying, *rest = sorted(node.args, key=lambda argument: argument.is_constant())
            if varying.is_affine() and all(other.is_zero() for other in rest):
                trade = subjects.plain(varying)
                if subjects.only_weights(trade):
                    measure(node, trade, trade.shape, 0.0)
    # Equalities such as `w - held == buy - sell`, read with the trades at zero.
    for s in general:
        if s.sense == "==" and s.size > 1 and not subjects.only_weights(subjects.plain(s.level)):
            measure(s.level, subjects.plain(s.level), s.shape, s.limit)

    def is_benchmark(distance: Distance) -> bool:
        benchmark = outline.benchmark[distance.columns]
        noise = 1e-14 * outline.units.weights(np.abs(weights))[distance.columns]
        return bool(
            (np.abs(distance.centre - benchmark) <= 1e-12 * np.abs(benchmark) + noise).all()
        )

    return [distance for distance in found if not is_benchmark(distance)] or found
