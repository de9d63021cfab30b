"""Gathering the products with one table of coordinates into one block, however they are spelt."""

from collections import defaultdict
from collections.abc import Hashable

import numpy as np
import scipy.sparse as sp

from cvxkl._canon.building import bands
from cvxkl._canon.building.builder import ModelBuilder
from cvxkl._canon.forms.pieces import Dense, Entries, Piece, Product, join
from cvxkl._canon.forms.tables import has_few_states, table_of
from cvxkl._expressions.tape import Traced
from cvxkl._model.arrays import Array, count
from cvxkl._model.product_block import ProductBlock

# With fewer entries or features than these, the product is as cheap multiplied out.
_FEWEST_ENTRIES, _FEWEST_FEATURES = 100_000, 2
# A loop over fewer states is as cheap as a dense block for each.
_FEWEST_STATES = 8
# From this many features, each with a linear slack, they are scenarios.
SCENARIOS = 40

# A piece, after the first row of its group.
Placed = tuple[int, Piece]


def gather(builder: ModelBuilder, pieces: list[Placed]) -> tuple[list[ProductBlock], list[Placed]]:
    """The blocks that are worth keeping factored, and the pieces that they leave."""
    tables: dict[Hashable, list[tuple[Placed, Product]]] = defaultdict(list)
    written = [((first, one), one) for first, one in pieces if isinstance(one, Product)]
    for placed, product in written + _looped(builder.n, pieces):
        if type(product.mix.values) is not Traced:
            key = product.columns.start, product.columns.stop, product.states, product.by_state
            tables[key].append((placed, product))
    blocks, taken = [], set()
    for members in tables.values():
        block = _block([(first, product) for (first, _), product in members])
        if block and not _wants_dense_blocks(builder, pieces, block):
            blocks.append(block)
            taken |= {(first, id(piece)) for (first, piece), _ in members}
    left = [(first, one) for first, one in pieces if (first, id(one)) not in taken]
    return blocks, [(first, each) for first, one in left for each in _as_dense_blocks(one)]


def _wants_dense_blocks(builder: ModelBuilder, pieces: list[Placed], block: ProductBlock) -> bool:
    """Whether the system will be factored, where conjugate gradients would have used the product.

    It is so beside more than a row for each record, as in a plan, and on scenarios.
    """
    if not has_few_states(block.records, block.states):
        return False
    others, flat = np.ones(builder.m, bool), np.ones(builder.n, bool)
    for first, piece in pieces:
        if isinstance(piece, Dense | Product):
            others[first + (piece if isinstance(piece, Dense) else piece.mix).rows] = False
    for placed in builder.placed:
        flat[placed.columns] &= placed.kind.kinked
    slacks = len(block.features) >= SCENARIOS and 2 * np.count_nonzero(flat) > len(block.rows)
    return bool(slacks or np.count_nonzero(others) > 1.5 * block.records + block.states)


def _as_dense_blocks(piece: Piece) -> list[Piece]:
    if isinstance(piece, Product) and has_few_states(piece.features.shape[1], piece.states):
        return piece.state_by_state()
    return [piece]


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


def _looped(n: int, pieces: list[Placed]) -> list[tuple[Placed, Product]]:
    """The dense pieces that each read one state of a table, as products with all of it."""
    dense = [(first, one) for first, one in pieces if isinstance(one, Dense)]
    if len(dense) < _FEWEST_STATES or sum(one.stored for _, one in dense) < _FEWEST_ENTRIES:
        return []
    alike: dict[tuple[int, int], list[tuple[int, Dense, int]]] = defaultdict(list)
    for first, piece in dense:
        if isinstance(piece.base, np.ndarray) and (run := _progression(piece)):
            alike[count(piece.columns), run[1]].append((first, piece, run[0]))
    found: list[tuple[Placed, Product]] = []
    for (records, stride), members in alike.items():
        table = table_of(np.array([head for *_, head in members]), records, stride, n)
        if table is None or table.states < _FEWEST_STATES:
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
