"""Turn a draft into a model. What depends on Parameters is recorded, so a replay rebuilds it."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from cvxkl._canon.building.blocks import compose, lay_out, pair_up
from cvxkl._canon.building.builder import Claim, ModelBuilder, Placed
from cvxkl._canon.building.multipliers import share_out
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
from cvxkl._model.terms import Absolute, Entropy, Length, Square, Term

_OBJECTIVE = -1


@dataclass
class _Layer:
    """Placed terms of one kind that share no coordinate (or, for entropies, share the shift)."""

    kind: type[Term]
    used: Array
    centres: list[tuple[Index, Value]] = field(default_factory=list)
    costs: list[tuple[Index, Value]] = field(default_factory=list)
    row_weights: list[tuple[Array, Index, Value, bool]] = field(default_factory=list)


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
        cost = self._slot(Slot("cost"), op.scatter((builder.n,), costs))
        lower = self._slot(Slot("lower"), _tightest(builder.n, builder.floors, -1))
        upper = self._slot(Slot("upper"), _tightest(builder.n, builder.caps, 1))
        low = self._slot(
            Slot("low"), op.scatter((builder.m,), [(g.rows, g.low) for g in builder.groups])
        )
        high = self._slot(
            Slot("high"), op.scatter((builder.m,), [(g.rows, g.high) for g in builder.groups])
        )
        self.stated_bounds = lower, upper
        if any(claim.has_dual for claim in builder.floors + builder.caps):
            lower = record(_uncrossed, lower, upper)

        limits = _loaded_rows([load for layer in self._layers for load in layer.row_weights])
        in_rows = [item for item in linear if item[0] != _OBJECTIVE]
        blocks = lay_out((builder.m, builder.n), in_rows, self._slot)
        rows = record(Rows, (builder.m, builder.n), limits, *blocks)
        parts = self._parts(lower, upper)
        self.model = record(_model, cost, objective.offset, lower, upper, rows, low, high, *parts)

    def _slot(self, slot: Slot, value: Value) -> Value:
        if type(value) is Traced:
            self.slots.append((slot, value))
        return value

    def _find_layer(self, placed: Placed) -> _Layer:
        for layer in self._layers:
            shared = placed.kind is Entropy
            if layer.kind is placed.kind is not Length and (
                shared or not layer.used[placed.columns].any()
            ):
                break
        else:
            layer = _Layer(placed.kind, np.zeros(self.builder.n, bool))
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
                (piece.rows + first, compose(columns, piece.columns), piece.matrix, True)
            )
        else:
            listed = piece.entries()
            layer.row_weights.append(
                (listed.rows + first, compose(columns, listed.columns), listed.values, False)
            )

    def _parts(self, lower: Value, upper: Value) -> list[Value]:
        order = [Entropy, Square, Absolute, Length]
        layers = sorted(self._layers, key=lambda layer: order.index(layer.kind))
        own = [layer for layer in layers if layer.kind in (Entropy, Length)]
        rest = np.ones(self.builder.n, bool)
        for layer in own:
            rest &= ~layer.used
        masks: list[tuple[type[Part], Array]] = [
            (EntropicPart, one.used) for one in own if one.kind is Entropy
        ]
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
        n, rows = self.builder.n, _loaded_rows(layer.row_weights)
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
        return record(layer.kind, centre, cost, rows, row_weights)


def _loaded_rows(row_weights: list[tuple[Array, Index, Value, bool]]) -> Array:
    if len(row_weights) == 1 and row_weights[0][3]:
        return row_weights[0][0]
    return (
        np.unique(np.concatenate([load[0] for load in row_weights]))
        if row_weights
        else np.arange(0)
    )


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
    *parts: Part,
) -> Model:
    constant = float(np.ravel(constant)[0])
    return Model(np.ascontiguousarray(cost), constant, lower, upper, list(parts), rows, low, high)


def _columns(mask: Array) -> Index:
    first, size = int(mask.argmax()), int(np.count_nonzero(mask))
    return slice(first, first + size) if mask[first : first + size].all() else np.flatnonzero(mask)


def _as_row(piece: Piece) -> tuple[Index, Value]:
    """The columns and coefficients of a piece that has one row."""
    if isinstance(piece, Dense):
        return piece.columns, op.reshape(piece.matrix, (count(piece.columns),))
    listed = piece if isinstance(piece, Diagonal) else piece.entries()
    return listed.columns, listed.values


def _tightest(n: int, claims: list[Claim], side: int) -> Value:
    """The bound that the claims amount to."""
    tighter = np.minimum if side > 0 else np.maximum
    everywhere = all(isinstance(c.columns, slice) and count(c.columns) == n for c in claims)

    def merge(*values: Any) -> Array:
        if everywhere:
            bound: Any = side * np.inf
            for value in values:
                bound = value if is_scalar(bound, side * np.inf) else tighter(bound, value)
            return op.broadcast(bound, (n,))
        merged = np.full(n, side * np.inf)
        for claim, value in zip(claims, values):
            if isinstance(claim.columns, slice):
                merged[claim.columns] = tighter(merged[claim.columns], value)
            else:
                tighter.at(merged, claim.columns, value)
        return merged

    memo: dict[str, Any] = {}

    def share(i: int, values: tuple[Any, ...]) -> Any:
        if not all(a is b for a, b in zip(memo.get("values", [None]), values)):
            merged = merge(*values)
            memo.update(values=values, shares=share_out(claims, merged, np.isfinite(merged)))
        return memo["shares"].get(claims[i], np.zeros(count(claims[i].columns)))

    def jvp(i: int, change: Array, *values: Any) -> Array:
        return op.scatter((n,), [(claims[i].columns, change * share(i, values))])

    def vjp(i: int, change: Array, *values: Any) -> Array:
        return change[claims[i].columns] * share(i, values)

    return record(merge, *(claim.values for claim in claims), jvp=jvp, vjp=vjp)


def _uncrossed(lower: Array, upper: Array) -> Array:
    """Let a floor and a cap that were meant to be equal meet, if rounding has crossed them."""
    if not (any(lower.strides) or any(upper.strides)) and lower[0] <= upper[0]:
        return lower
    crossed = lower > upper
    if not crossed.any():
        return lower
    return np.where(crossed & (lower - upper <= 1e-14 * np.abs(upper)), upper, lower)
