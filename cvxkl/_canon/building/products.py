"""Gathering the products with one table of coordinates into one block, however they are spelt."""

from collections import defaultdict
from collections.abc import Hashable

import numpy as np
import scipy.sparse as sp

from cvxkl._canon.building import bands
from cvxkl._canon.forms.pieces import Dense, Entries, Piece, Product, join
from cvxkl._canon.forms.tables import table_of
from cvxkl._expressions.tape import Traced
from cvxkl._model.arrays import Array, count
from cvxkl._model.product_block import ProductBlock

# With fewer entries or features than these, the product is as cheap multiplied out.
_FEWEST_ENTRIES, _FEWEST_FEATURES = 100_000, 2
# A loop over fewer states is as cheap as a dense block for each.
FEWEST_STATES = 8

# A piece, after the first row of its group.
Placed = tuple[int, Piece]


def gather(shape: tuple[int, int], pieces: list[Placed]) -> tuple[list[ProductBlock], list[Placed]]:
    """The blocks that are worth keeping factored, and the pieces that they leave."""
    tables: dict[Hashable, list[tuple[Placed, Product]]] = defaultdict(list)
    written = [((first, one), one) for first, one in pieces if isinstance(one, Product)]
    for placed, product in written + _looped(shape, pieces):
        if type(product.mix.values) is not Traced:
            key = product.columns.start, product.columns.stop, product.states, product.by_state
            tables[key].append((placed, product))
    blocks, taken = [], set()
    for members in tables.values():
        if block := _block([(first, product) for (first, _), product in members]):
            blocks.append(block)
            taken |= {(first, id(piece)) for (first, piece), _ in members}
    return blocks, [(first, one) for first, one in pieces if (first, id(one)) not in taken]


def _block(products: list[tuple[int, Product]]) -> ProductBlock | None:
    stored, table = sum(product.stored for _, product in products), products[0][1]
    if stored < _FEWEST_ENTRIES:
        return None
    distinct: list[Array] = []
    seen: dict[Hashable, tuple[Array, int]] = {}
    height, mixes = 0, list[Piece]()
    for first, product in products:
        features, mix = product.features, product.mix
        known = seen.get(key := bands.sample(features))
        if known is None or not bands.equal(known[0], features):
            known = seen[key] = features, height
            distinct.append(features)
            height += len(features)
        places = mix.columns + known[1] * table.states
        mixes.append(Entries(None, mix.rows + first, places, mix.values))
    # States that have features of their own would each pay for those of all.
    if height < _FEWEST_FEATURES or 4 * stored < height * count(table.columns):
        return None
    mix = join(mixes)
    rows, places = np.unique(mix.rows, return_inverse=True)
    entries = np.broadcast_to(mix.values, mix.stored), (places, mix.columns)
    matrix = sp.csr_array(entries, shape=(len(rows), height * table.states))
    matrix.eliminate_zeros()
    features = np.ascontiguousarray(np.vstack(distinct), float)
    return ProductBlock(rows, table.columns, features, matrix, table.by_state)


def _looped(shape: tuple[int, int], pieces: list[Placed]) -> list[tuple[Placed, Product]]:
    """The dense pieces that each read one state of a table, as products with all of it."""
    dense = [(first, one) for first, one in pieces if isinstance(one, Dense)]
    if len(dense) < FEWEST_STATES or sum(one.stored for _, one in dense) < _FEWEST_ENTRIES:
        return []
    m, n = shape
    others = m - sum(len(piece.rows) for _, piece in dense)
    alike: dict[tuple[int, int], list[tuple[int, Dense, int]]] = defaultdict(list)
    for first, piece in dense:
        if isinstance(piece.base, np.ndarray) and (run := _progression(piece)):
            alike[count(piece.columns), run[1]].append((first, piece, run[0]))
    found: list[tuple[Placed, Product]] = []
    for (records, stride), members in alike.items():
        table = table_of(np.array([head for *_, head in members]), records, stride, n)
        # Beside more than a row for each record, the system is factored, and wants dense blocks.
        if table is None or table.states < FEWEST_STATES or others > 1.5 * records + table.states:
            continue
        for (first, piece, _), state in zip(members, table.chosen):
            places = state + table.states * np.arange(len(piece.rows))
            mix = Entries(None, piece.rows, places, piece.factor)
            found.append(((first, piece), Product(table.columns, piece.base, table.by_state, mix)))
    return found


def _progression(piece: Dense) -> tuple[int, int] | None:
    """The first column and the stride, if the columns rise in equal steps."""
    columns = piece.columns
    if count(columns) < 2:
        return None
    if isinstance(columns, slice):
        return columns.start, 1
    steps = np.diff(columns)
    return (int(columns[0]), int(steps[0])) if 0 < steps.min() == steps.max() else None
