"""Find the groups of coordinates that short rows couple, such as a weight and its boolean.

Only the pattern of the rows is read, so it does not matter how a rule was spelt.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from cvxkl._clock import keep_time
from cvxkl._integer.bounds import implied, one_sided
from cvxkl._integer.intervals import MOST_SETTINGS, Alternatives, NameRows, enumerate_options
from cvxkl._model.arrays import Array
from cvxkl._model.certificate import poles_of
from cvxkl._model.model import Model
from cvxkl._model.parts import NormPart

_WEIGHT, _HELPER, _INTEGER = range(3)
# The most entries in a name's own row, and the most coordinates and rows of one name.
_SHORT, _MOST_COORDINATES, _MOST_ROWS = 6, 14, 40


@dataclass
class Family:
    """Names of one shape. Each has a row of `columns`: its weights, helpers and integers."""

    columns: Array
    options: Alternatives
    # For each row of each name, its place in `side_multipliers`.
    origins: Array


def side_multipliers(y: Array, score: Array) -> Array:
    """Those of the rows' upper and lower sides, and then of the helpers' caps and floors."""
    return np.maximum(np.concatenate([y, -y, score, -score]), 0.0)


class RowsByName:
    """Sorts a model's rows into those of single names and the `shared` ones."""

    def __init__(self, model: Model, integers: Array) -> None:
        self.model, self.matrix = model, sp.csr_array(model.rows.to_sparse())
        self.matrix.eliminate_zeros()
        self._linear = np.ones(model.m, bool)
        self._linear[model.nonlinear] = False
        self.lower, self.upper = self._implied(self._linear)
        self.lower[integers] = np.ceil(self.lower[integers] - 1e-9) + 0.0
        self.upper[integers] = np.floor(self.upper[integers] + 1e-9)

        self.has_terms, self._apart = np.zeros((2, model.n), bool)
        for part in model.parts:
            self._apart[part.columns] = isinstance(part, NormPart)
            for term in part.terms:
                self.has_terms[part.columns] |= (term.cost != 0) | term.row_weights.any(axis=0)
        self._poles = poles = poles_of(model)
        # No whole number can rest where its term is infinite.
        self.lower[integers] += (poles[0] & (self.lower <= model.lower))[integers]
        self.upper[integers] -= (poles[1] & (self.upper >= model.upper))[integers]
        self._role = np.where(self.has_terms, _WEIGHT, _HELPER)
        self._role[integers] = _INTEGER
        self._apart[integers] |= (self.upper - self.lower)[integers] >= MOST_SETTINGS

        self.families: list[Family] = []
        self.shared, self.named = np.ones(model.m, bool), np.zeros(model.n, bool)
        self._pattern = abs(self.matrix).sign()
        for rows in self._candidates():
            taken = self._pattern @ (1.0 * (self.named | self._apart)) > 0
            self._read(rows & self._linear & ~taken & (np.diff(self.matrix.indptr) > 0))

    def _implied(self, rows: Array) -> tuple[Array, Array]:
        keep_time()
        model, kept = self.model, np.flatnonzero(rows)
        sides = one_sided(self.matrix[kept], model.low[kept], model.high[kept])
        return implied(*sides, model.lower, model.upper)

    def _candidates(self) -> Iterator[Array]:
        """Fewer and fewer rows, for coordinates that the last lot coupled into too large a knot."""
        weights, helpers, integers = (self._pattern @ (1.0 * (self._role == r)) for r in range(3))
        short = weights + helpers + integers <= _SHORT
        yield short & ((weights <= 1) | (helpers + integers > 0))
        yield short & (weights <= 1)
        # Rows among integers alone, or among helpers alone, may join one name to another.
        yield short & ((weights == 1) | ((weights == 0) & (helpers == 1) & (integers == 1)))
        yield (weights == 1) & (helpers == 0) & (integers <= 2)
        yield np.zeros(self.model.m, bool)

    def _read(self, rows: Array) -> None:
        """Enumerate the groups that `rows` couple, as far as that can be done."""
        model, own = self.model, np.flatnonzero(rows)
        pattern = self._pattern[own]
        coupled = (pattern.T @ np.ones(len(own)) > 0) | (self._role == _INTEGER)
        coupled &= ~(self.named | self._apart)
        if not coupled.any():
            return
        count, label = connected_components(pattern.T @ pattern, directed=False)
        lower, upper, bounded = self._helper_bounds(rows)
        sides, limits = one_sided(self.matrix[own], model.low[own], model.high[own])
        edges, ends = one_sided(sp.eye_array(model.n, format="csr"), lower, upper)
        sides, limits = sp.csr_array(sp.vstack([sides, edges])), np.concatenate([limits, ends])
        owner = label[sides.indices[sides.indptr[:-1]]]
        stated = np.concatenate([model.high, model.low, upper, lower])
        origins = np.flatnonzero(
            np.isfinite(stated) & np.append([rows, rows], np.ones(2 * model.n, bool))
        )

        shapes = np.column_stack([np.bincount(label, self._role == r, count) for r in range(3)])
        fits = np.bincount(label, ~(coupled & bounded), count) == 0
        fits &= shapes.sum(axis=1) <= _MOST_COORDINATES
        fits &= np.bincount(owner, minlength=count) <= _MOST_ROWS
        codes = shapes @ (_MOST_COORDINATES + 1) ** np.arange(3)
        order = np.lexsort((self._role, label))
        for code in np.unique(codes[fits]):
            keep_time()
            chosen = fits & (codes == code)
            weights, helpers, _ = map(int, shapes[chosen.argmax()])
            columns = order[chosen[label[order]]].reshape(np.count_nonzero(chosen), -1)
            kept = np.flatnonzero(chosen[owner])
            stacked, ends, places = _stacked(sides[kept], columns, limits[kept], origins[kept])
            bounds = self.lower[columns], self.upper[columns]
            if found := enumerate_options(NameRows(stacked, ends, *bounds, weights, helpers)):
                options, described = found
                options = options.take(self._in_domain(columns[options.name, :weights], options))
                options.name = (np.cumsum(described) - 1)[options.name]
                self.families += [Family(columns[described], options, places[described])]
                self.named[columns[described]] = True
        self.shared[own] = pattern @ (1.0 * self.named) == 0

    def _in_domain(self, weights: Array, options: Alternatives) -> Array:
        """Which options leave each weight more than a pole, as zero is for a logarithm."""
        on_floor = self._poles[0, weights] & (options.upper <= self.model.lower[weights])
        on_cap = self._poles[1, weights] & (options.lower >= self.model.upper[weights])
        return ~(on_floor | on_cap).any(axis=1)

    def _helper_bounds(self, rows: Array) -> tuple[Array, Array, Array]:
        """The bounds that helpers need if their best values are to lie at a vertex.

        A helper needs none where its own `rows` stop it, or where going on can never pay.
        """
        model, helper = self.model, self._role == _HELPER
        bounds, bounded = [], np.ones(model.n, bool)
        others = self.matrix[np.flatnonzero(~rows)]
        capped, floored = 1.0 * np.isfinite([model.high[~rows], model.low[~rows]])
        rising, falling = (others > 0).T, (others < 0).T
        stated, wide = (model.lower, model.upper), (self.lower, self.upper)
        for side, given, near, far in zip((-1, 1), stated, self._implied(rows), wide):
            eases, strains = (falling, rising)[::side]
            pays = (side * model.cost < 0) | (eases @ capped + strains @ floored > 0)
            needed = helper & pays & np.isinf(near)
            bounds.append(np.where(needed, far, np.where(helper, given, side * np.inf)))
            bounded &= ~(needed & np.isinf(far))
        return bounds[0], bounds[1], bounded


def _stacked(sides: sp.csr_array, columns: Array, *vectors: Array) -> list[Array]:
    """Each name's rows as a small dense matrix on its `columns`, padded with empty rows."""
    name, place = np.zeros((2, sides.shape[1]), int)
    name[columns], place[columns] = np.indices(columns.shape)
    owner = name[sides.indices[sides.indptr[:-1]]]
    order, line = np.argsort(owner, kind="stable"), np.zeros(len(owner), int)
    line[order] = np.arange(len(owner)) - np.searchsorted(owner[order], owner[order])
    rows = np.zeros((len(columns), line.max(initial=0) + 1, columns.shape[1]))
    lines = np.repeat(line, np.diff(sides.indptr))
    rows[name[sides.indices], lines, place[sides.indices]] = sides.data
    padded = [np.zeros(rows.shape[:2], vector.dtype) for vector in vectors]
    for table, vector in zip(padded, vectors):
        table[owner, line] = vector
    return [rows, *padded]
