"""The holdings from which a problem measures its trades."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from cvxkl._analysis.outlining.outline import Outline, fill
from cvxkl._expressions.evaluation import PointEvaluator, walk
from cvxkl._expressions.nodes import kind
from cvxkl._expressions.statements import Statement
from cvxkl._model.arrays import Array

_SIDES = {"maximum": 1, "minimum": -1}
# How far the total of a lone hinge's centre may be from that of the weights.
_LIKE_HOLDINGS = 0.1


@dataclass
class Distance:
    """Trades of `scale * (weights[columns] - centre)`, under an absolute value or a hinge."""

    node: Any
    columns: Array
    scale: Array
    centre: Array
    # 1 if only purchases count, -1 if only sales, and 0 if both.
    side: int


def holdings(outline: Outline, x: Array) -> Array:
    """What each weight trades from, or NaN. In a later period, that is an earlier one's weight.

    It is the centre of an L1 distance, if possible not the benchmark; or else a second prior.
    """
    distances, weights = _distances(outline, x), outline.units.weights(x)

    def doubt(distance: Distance) -> float:
        """A lone hinge may be a soft cap or floor. Holdings add up to about the weights' total."""
        if not distance.side or any(_are_opposite(distance, other) for other in distances):
            return 0.0 if distance.centre.any() else _LIKE_HOLDINGS
        total = weights[distance.columns].sum()
        return abs(distance.centre.sum() / total - 1) if total else np.inf

    likely = sorted((each for each in distances if doubt(each) <= _LIKE_HOLDINGS), key=doubt)
    held = np.full(outline.layout.size, np.nan)
    for distance in _apart_from_benchmark(outline, likely, x):
        fill(held, distance.columns, distance.centre)
    return held if np.nan_to_num(held).any() else outline.units.weights(outline.priors[1])


def turnover_limits(outline: Outline) -> list[Statement]:
    """The statements whose level is the plain L1 distance of a whole book from its holdings."""
    sizes = {len(columns) for columns in outline.books.values()}
    x = np.zeros(outline.layout.size)
    whole = [
        distance.node
        for distance in _apart_from_benchmark(outline, _distances(outline, x), x)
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
            side = _SIDES.get(kind(node), 0) * int(np.sign(scale.sum()))
            found.append(Distance(node, lone.columns[own], scale, centre, side))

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
    return found


def _are_opposite(first: Distance, second: Distance) -> bool:
    if first.side != -second.side or not np.array_equal(first.columns, second.columns):
        return False
    return np.allclose(first.centre, second.centre, rtol=1e-9, atol=1e-14)


def _apart_from_benchmark(outline: Outline, distances: list[Distance], x: Array) -> list[Distance]:
    """Those whose centre is no multiple of the benchmark, or else all."""
    noise = 1e-14 * outline.units.weights(np.abs(x))

    def is_benchmark(distance: Distance) -> bool:
        centre, benchmark = distance.centre, outline.benchmark[distance.columns]
        if len(centre) > 1 and min(centre.sum(), benchmark.sum()) > 0:
            benchmark = benchmark * (centre.sum() / benchmark.sum())
        allowed = 1e-12 * np.abs(benchmark) + noise[distance.columns]
        return bool((np.abs(centre - benchmark) <= allowed).all())

    return [distance for distance in distances if not is_benchmark(distance)] or distances
