"""From a builder to a model. What depends on Parameters is recorded, so a replay rebuilds it."""

from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from cvxkl._canon.building.blocks import compose, lay_out, pair_up
from cvxkl._canon.building.builder import Bound, ModelBuilder, PlacedTerm
from cvxkl._canon.building.multipliers import share_out
from cvxkl._canon.forms import netting
from cvxkl._canon.forms.affine import Affine
from cvxkl._canon.forms.pieces import Dense, Diagonal, Piece
from cvxkl._errors import NotRecognizedError
from cvxkl._expressions import operations as op
from cvxkl._expressions.tape import Traced, Value, decide, record
from cvxkl._model.arrays import Array, Index, count, is_scalar
from cvxkl._model.model import Model
from cvxkl._model.parts import EntropicPart, NormPart, Part
from cvxkl._model.rows import Rows
from cvxkl._model.slots import Field, Slot
from cvxkl._model.terms import Absolute, Entropy, Length, NegativePart, PositivePart, Square, Term

_OBJECTIVE = -1
# The order of a part's terms. Those of other kinds come last.
_ORDER = [Entropy, Square, Absolute, PositivePart, NegativePart, Length]


class _RowWeights(NamedTuple):
    rows: Array
    columns: Index
    values: Value
    # Whether `values` is a matrix over all rows and columns, or a list of entries.
    outer: bool


@dataclass
class _Layer:
    """Terms of one kind that share no coordinate (or, if they have an edge, share that)."""

    kind: type[Term]
    shape: tuple[float, ...]
    used: Array
    centres: list[tuple[Index, Value]] = field(default_factory=list)
    costs: list[tuple[Index, Value]] = field(default_factory=list)
    row_weights: list[_RowWeights] = field(default_factory=list)


class Assembly:
    def __init__(self, builder: ModelBuilder, objective: Affine) -> None:
        self.builder = builder
        self.slots: list[tuple[Slot, Traced]] = []
        self._layers: list[_Layer] = []
        self._layer_of = {id(placed): self._find_layer(placed) for placed in builder.placed}

        linear: list[tuple[int, Piece]] = []
        for first, pieces in [(_OBJECTIVE, objective.pieces)] + [
            (group.rows.start, group.pieces) for group in builder.groups
        ]:
            for piece in pieces:
                if piece.source is None:
                    linear.append((first, piece))
                else:
                    self._weigh(first, piece)
        costs = [_as_row(piece) for first, piece in linear if first == _OBJECTIVE]
        apart = len(costs) < 2 and all(isinstance(columns, slice) for columns, _ in costs)
        scatter = op.scatter if apart else netting.scatter
        cost = self._slot(Slot("cost"), scatter((builder.n,), costs))
        lower = self._slot(Slot("lower"), _tightest(builder.n, builder.floors, -1))
        upper = self._slot(Slot("upper"), _tightest(builder.n, builder.caps, 1))
        low = self._slot(
            Slot("low"), op.scatter((builder.m,), [(g.rows, g.low) for g in builder.groups])
        )
        high = self._slot(
            Slot("high"), op.scatter((builder.m,), [(g.rows, g.high) for g in builder.groups])
        )
        self.stated_bounds = lower, upper
        if any(bound.has_dual for bound in builder.floors + builder.caps):
            lower = record(_uncrossed, lower, upper)

        nonlinear = _rows_of([one for layer in self._layers for one in layer.row_weights])
        in_rows = [item for item in linear if item[0] != _OBJECTIVE]
        blocks = lay_out(builder, in_rows, self._slot)
        build = partial(Rows, recurrences=builder.recurrences)
        rows = record(build, (builder.m, builder.n), nonlinear, *blocks)
        parts = self._parts(lower, upper)
        auxiliary = builder.n > builder.user_size
        self.model = record(
            _model, cost, objective.offset, lower, upper, rows, low, high, auxiliary, *parts
        )

    def _slot(self, slot: Slot, value: Value) -> Value:
        if type(value) is Traced:
            self.slots.append((slot, value))
        return value

    def _find_layer(self, placed: PlacedTerm) -> _Layer:
        for layer in self._layers:
            if layer.kind is not placed.kind or layer.kind is Length or layer.shape != placed.shape:
                continue
            unshifted = is_scalar(placed.centre, 0.0) and not layer.centres
            shared = placed.kind is Entropy or (placed.kind.edged and unshifted)
            if shared or not layer.used[placed.columns].any():
                break
        else:
            layer = _Layer(placed.kind, placed.shape, np.zeros(self.builder.n, bool))
            self._layers.append(layer)
        if not is_scalar(placed.centre, 0.0):
            columns, centre, seen = placed.columns, placed.centre, layer.used[placed.columns]
            if seen.any():
                new = np.flatnonzero(~seen)
                columns, centre = compose(columns, new), op.take(centre, new)
            layer.centres.append((columns, centre))
        layer.used[placed.columns] = True
        return layer

    def _weigh(self, first: int, piece: Piece) -> None:
        """Note the weights that the objective, or rows from `first` on, put on a placed term."""
        layer, columns = self._layer_of[id(piece.source)], piece.source.columns
        if first == _OBJECTIVE:
            own, weights = _as_row(piece)
            layer.costs.append((compose(columns, own), weights))
        elif isinstance(piece, Dense):
            layer.row_weights.append(
                _RowWeights(piece.rows + first, compose(columns, piece.columns), piece.matrix, True)
            )
        else:
            listed = piece.entries()
            rows, own = listed.rows + first, compose(columns, listed.columns)
            layer.row_weights.append(_RowWeights(rows, own, listed.values, False))

    def _parts(self, lower: Value, upper: Value) -> list[Value]:
        layers = sorted(self._layers, key=lambda layer: [*_ORDER, layer.kind].index(layer.kind))
        own = [layer for layer in layers if layer.kind in (Entropy, Length)]
        rest = np.ones(self.builder.n, bool)
        for layer in own:
            rest &= ~layer.used
        masks: list[tuple[type[Part], Array]] = [
            (EntropicPart, one.used) for one in own if one.kind is Entropy
        ]
        if not masks and (leading := _leading(layers)):
            masks.append((Part, np.logical_or.reduce([layer.used for layer in leading])))
            rest &= ~masks[0][1]
        masks += [(Part, rest)] if rest.any() else []
        masks += [(NormPart, layer.used) for layer in own if layer.kind is Length]
        parts = []
        for index, (cls, mask) in enumerate(masks):
            columns = _columns(mask)
            inside = [layer for layer in layers if len(masks) == 1 or layer.used[columns].any()]
            terms = [self._term(layer, columns, index, i) for i, layer in enumerate(inside)]
            parts.append(
                record(cls, columns, op.take(lower, columns), op.take(upper, columns), *terms)
            )
        return parts

    def _term(self, layer: _Layer, columns: Index, part: int, term: int) -> Value:
        n, rows = self.builder.n, _rows_of(layer.row_weights)
        items = [
            (pair_up(rows.searchsorted(where), own, outer), values)
            for where, own, values, outer in layer.row_weights
        ]
        fields: dict[Field, Value] = {
            "centre": op.take(op.scatter((n,), layer.centres), columns),
            "weight": op.take(op.scatter((n,), layer.costs), columns),
            "row_weights": op.scatter((len(rows), n), items),
        }
        if count(columns) < n:
            fields["row_weights"] = op.take(fields["row_weights"], (slice(None), columns))
        centre, cost, row_weights = (
            self._slot(Slot(name, part, term), v) for name, v in fields.items()
        )
        # The DCP rules forgive a tiny quadratic form, and trust a sign cached before an edit.
        if decide(_any_negative, cost, row_weights):
            raise NotRecognizedError("cvxkl does not recognise a term of the wrong curvature")
        return record(layer.kind, centre, cost, rows, row_weights, *layer.shape)


def _leading(layers: list[_Layer]) -> list[_Layer]:
    """With no entropy, the terms whose coordinates form the first part, that of the weights."""
    others = [layer for layer in layers if layer.kind not in _ORDER]
    return others or [layer for layer in layers if layer.kind is Square]


def _rows_of(weights: list[_RowWeights]) -> Array:
    if len(weights) == 1 and weights[0].outer:
        return weights[0].rows
    return np.unique(np.concatenate([one.rows for one in weights])) if weights else np.arange(0)


def _any_negative(*weights: Array) -> bool:
    return any(values.min(initial=0.0) < 0 for values in weights)


def _model(
    cost: Array,
    constant: Any,
    lower: Array,
    upper: Array,
    rows: Rows,
    low: Array,
    high: Array,
    auxiliary: bool,
    *parts: Part,
) -> Model:
    cost, constant = np.ascontiguousarray(cost), float(np.ravel(constant)[0])
    return Model(cost, constant, lower, upper, list(parts), rows, low, high, auxiliary)


def _columns(mask: Array) -> Index:
    first, size = int(mask.argmax()), int(np.count_nonzero(mask))
    return slice(first, first + size) if mask[first : first + size].all() else np.flatnonzero(mask)


def _as_row(piece: Piece) -> tuple[Index, Value]:
    """The columns and coefficients of a piece that has one row."""
    if isinstance(piece, Dense):
        return piece.columns, op.reshape(piece.matrix, (count(piece.columns),))
    listed = piece if isinstance(piece, Diagonal) else piece.entries()
    return listed.columns, listed.values


def _tightest(n: int, bounds: list[Bound], side: int) -> Value:
    """On each coordinate, the tightest of the floors (side -1) or of the caps (side 1)."""
    tighter = np.minimum if side > 0 else np.maximum
    everywhere = all(isinstance(c.columns, slice) and count(c.columns) == n for c in bounds)

    def merge(*values: Any) -> Array:
        if everywhere:
            found: Any = side * np.inf
            for value in values:
                found = value if is_scalar(found, side * np.inf) else tighter(found, value)
            return op.broadcast(found, (n,))
        merged = np.full(n, side * np.inf)
        for bound, value in zip(bounds, values):
            if isinstance(bound.columns, slice):
                merged[bound.columns] = tighter(merged[bound.columns], value)
            else:
                tighter.at(merged, bound.columns, value)
        return merged

    # The derivatives in all the bounds share one pass over them.
    shared_at: tuple[Any, ...] = (None,)
    shares: dict[Bound, Array] = {}

    def share(i: int, values: tuple[Any, ...]) -> Any:
        nonlocal shared_at, shares
        if not all(a is b for a, b in zip(shared_at, values)):
            merged = merge(*values)
            shared_at, shares = values, share_out(bounds, merged, np.isfinite(merged))
        return shares.get(bounds[i], np.zeros(count(bounds[i].columns)))

    def jvp(i: int, change: Array, *values: Any) -> Array:
        return op.scatter((n,), [(bounds[i].columns, change * share(i, values))])

    def vjp(i: int, change: Array, *values: Any) -> Array:
        return change[bounds[i].columns] * share(i, values)

    return record(merge, *(bound.values for bound in bounds), jvp=jvp, vjp=vjp)


def _uncrossed(lower: Array, upper: Array) -> Array:
    """Let a floor and a cap that were meant to be equal meet, if rounding has crossed them."""
    if not (any(lower.strides) or any(upper.strides)) and lower[0] <= upper[0]:
        return lower
    crossed = lower > upper
    if not crossed.any():
        return lower
    return np.where(crossed & (lower - upper <= 1e-14 * np.abs(upper)), upper, lower)
