"""Finding the table of records by states that a matrix of coordinates is, or is some states of."""

from typing import NamedTuple

import numpy as np

from cvxkl._canon.forms.affine import Affine
from cvxkl._canon.forms.pieces import FEWEST_RECORDS, Diagonal, Entries, Piece, Product
from cvxkl._expressions import operations as op
from cvxkl._expressions.tape import Traced
from cvxkl._model.arrays import Array, is_scalar

_MOST_STATES = 64


def has_few_states(records: int, states: int) -> bool:
    """Whether a dense matrix for each state, such as a period, beats a list of all the entries."""
    return states <= _MOST_STATES and records >= FEWEST_RECORDS


class MatrixVariable(NamedTuple):
    columns: slice
    states: int
    by_state: bool
    # Which of its states were asked about.
    chosen: Array


def table_of(heads: Array, records: int, stride: int, n: int) -> MatrixVariable | None:
    """The table, within `n` columns, whose states include runs from `heads` with this stride."""
    start = int(heads.min())
    if stride == 1:
        chosen, astray = np.divmod(heads - start, records)
        states = int(chosen.max()) + 1
        columns = slice(start, start + records * states)
        return None if astray.any() else MatrixVariable(columns, states, True, chosen)
    start = min(start, n - records * stride)
    if stride < 1 or start < 0 or heads.max() >= start + stride:
        return None
    return MatrixVariable(slice(start, start + records * stride), stride, False, heads - start)


def product(features: Array, form: Affine, on_left: bool, n: int) -> Affine | None:
    """`features @ form`, or else `form @ features.T`, if it need not be multiplied out."""
    height, records = features.shape
    copies = form.size // records

    def by_record(values: Array) -> Array:
        return values.reshape(records, copies) if on_left else values.reshape(copies, records).T

    pieces: list[Piece] = []
    for piece in form.pieces:
        if not isinstance(piece, Diagonal | Entries) or type(piece.values) is Traced:
            return None
        if isinstance(piece, Diagonal):
            stride, heads = (copies, 1) if on_left else (1, records)
            table = table_of(piece.start + heads * np.arange(copies), records, stride, n)
        elif np.array_equal(piece.rows, np.arange(form.size)):
            steps = np.diff(columns := by_record(piece.columns), axis=0)
            even = steps.min() == steps.max()
            table = table_of(columns[0], records, int(steps[0, 0]), n) if even else None
        else:
            return None
        if table is None:
            return None
        own, factor = features, piece.values
        if op.shape_of(factor):
            # A weight for each record goes into its features.
            weights = by_record(factor)
            if not (weights == weights[:, :1]).all():
                return None
            own, factor = features * weights[:, 0], 1.0
        places = table.chosen + table.states * np.arange(height)[:, None]
        places = (places if on_left else places.T).ravel()
        mix = Entries(None, np.arange(len(places)), places, factor)
        pieces.append(Product(table.columns, own, table.by_state, mix))
    if is_scalar(form.offset, 0.0):
        return Affine(height * copies, pieces)
    offset = op.broadcast(form.offset, (form.size,))
    if on_left:
        offset = op.matmul(features, op.reshape(offset, (records, copies)))
    else:
        offset = op.matmul(op.reshape(offset, (copies, records)), features.T)
    return Affine(height * copies, pieces, op.reshape(offset, (height * copies,)))
