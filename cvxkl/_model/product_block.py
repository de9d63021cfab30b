"""Rows such as `X.T @ W`, which weigh each column of a matrix of coordinates by the same data."""

from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxkl._model.arrays import Array, Index, as_indices, count
from cvxkl._model.rows import Block, chunks, powered

# The products of pairs of features are formed this many at a time.
_PAIRS = 1 << 16


class ProductBlock(Block):
    """`mix @ (features @ W).ravel()`, where the columns form `W`, a table of records by states.

    They run through it record by record, or `by_state`. `mix` is a CSR matrix.
    """

    factored, dense, repeats = True, False, False

    def __init__(
        self, rows: Array, columns: slice, features: Array, mix: Any, by_state: bool
    ) -> None:
        self.rows, self.columns, self.features, self.mix = rows, columns, features, mix
        self.by_state, self.records = by_state, features.shape[1]
        self.states = count(columns) // self.records

    def table(self, x: Array) -> Array:
        """A view of the block's own coordinates as records by states."""
        return x.reshape(self.states, -1).T if self.by_state else x.reshape(-1, self.states)

    def times(self, x: Array) -> Array:
        return self.mix @ (self.features @ self.table(x)).ravel()

    def transposed_times(self, y: Array, out: Array | None = None) -> Array:
        prices = (self._mix_transposed @ y).reshape(-1, self.states)
        left, right = (prices.T, self.features) if self.by_state else (self.features.T, prices)
        return np.matmul(left, right, None if out is None else out.reshape(len(left), -1)).ravel()

    @cached_property
    def _mix_transposed(self) -> Any:
        return self.mix.T

    def powered(self, power: int) -> "ProductBlock":
        """The magnitudes to a power. Features that a row mixes count apart, as they are summed."""
        features, mix = powered(self.features, power), abs(self.mix)
        mix.data = powered(mix.data, power)
        return ProductBlock(self.rows, self.columns, features, mix, self.by_state)

    @cached_property
    def largest(self) -> float:
        return float(np.abs(self.features).max() * abs(self.mix).sum(axis=1).max())

    def gram(self, weights: Array) -> Any:
        """`A diag(weights) A'`, from one small matrix for each state."""
        features, table = self.features, self.table(weights)
        first, second = np.triu_indices(len(features))
        pairs = np.zeros((len(first), self.states))
        for run in chunks(slice(0, self.records), 1, _PAIRS // len(first)):
            pairs += (features[first, run] * features[second, run]) @ table[run]
        blocks = np.empty((self.states, len(features), len(features)))
        blocks[:, first, second] = blocks[:, second, first] = pairs.T
        places = np.arange(self.states + 1)
        inner = sp.bsr_array((blocks, places[:-1], places)).tocsr()
        return self._mix_by_state @ inner @ self._mix_by_state.T

    @cached_property
    def _mix_by_state(self) -> Any:
        return self.mix[:, np.arange(self.mix.shape[1]).reshape(-1, self.states).T.ravel()]

    def take(self, own: Index) -> Any:
        listed, height = as_indices(own), len(self.features)
        if self.by_state:
            state, record = np.divmod(listed, self.records)
        else:
            record, state = np.divmod(listed, self.states)
        places = state[:, None] + self.states * np.arange(height)
        entries = self.features.T[record].ravel(), places.ravel()
        starts, shape = height * np.arange(len(listed) + 1), (self.mix.shape[1], len(listed))
        matrix = self.mix.tocsc() @ sp.csc_array((*entries, starts), shape)
        matrix.sort_indices()
        return matrix

    def restricted(self, where: slice, own: Index) -> Block:
        if count(own) < count(self.columns):
            return super().restricted(where, own)
        return ProductBlock(self.rows, where, self.features, self.mix, self.by_state)

    @cached_property
    def matrix(self) -> Any:  # type: ignore[override]
        """The product multiplied out, for the methods that need its entries."""
        return self.take(slice(0, count(self.columns)))
