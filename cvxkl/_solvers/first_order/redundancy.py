"""Shift multipliers among redundant rows, to where the rows' bounds charge least for them.

A full set of sector bands adds up to the budget, so adding one number to their multipliers and
taking it from the budget's changes no weight. The dual is piecewise linear in such a direction,
with a slope as small as the bands are tight, and a first-order step would creep along it.
"""

import numpy as np
import scipy.sparse as sp
from scipy.optimize import linprog

from cvxkl._model.arrays import Array
from cvxkl._model.model import Model
from cvxkl._model.rows import chunks

_FEW_ROWS, _MOST_ROWS = 250, 1000
_NULL = 1e-13


def slide(model: Model, x: Array, y: Array) -> tuple[Array, tuple[Array, ...]]:
    """The best multipliers with the same scores as `y`, or else a ray of unbounded growth."""
    if model.m > _MOST_ROWS:
        return y, ()
    rows, lengths, basis = _redundancies(model)
    if model.equality[rows].all():
        return y, _contradictions(model, rows, lengths, basis)
    activity = model.activity(x)
    # Measured from the activity, the charges are differences and no longer cancel in the program.
    room = np.array([model.high - activity, activity - model.low])
    room += _NULL * model.row_sizes(x, activity)
    charges = (room[:, rows] / lengths).ravel()
    allowed = np.isfinite(charges)
    if not allowed.any():
        return y, ()
    charges = np.where(allowed, charges, 0.0) / np.median(np.abs(charges[allowed]))
    size, own = len(rows), y[rows] * lengths
    unit = float(np.abs(own).max()) or 1.0
    ties = sp.hstack([sp.eye(size), -sp.eye(size), sp.csr_array(-basis)])

    def cheapest(origin: Array, most: float) -> Array | None:
        signed = [(0.0, most if open_ else 0.0) for open_ in allowed]
        free = [(-np.inf, np.inf)] * basis.shape[1]
        cost = np.append(charges, np.zeros(len(free)))
        found = linprog(cost, A_eq=ties, b_eq=origin, bounds=signed + free).x
        return None if found is None else (found[:size] - found[size : 2 * size]) / lengths

    if (best := cheapest(own / unit, np.inf)) is not None:
        y = y.copy()
        y[rows] = unit * best
        return y, ()
    ray = cheapest(np.zeros(size), 1.0)
    return y, () if ray is None else (np.bincount(rows, ray, model.m),)


def contradictions(model: Model) -> tuple[Array, ...]:
    """For a model of a few equalities, the ray along which redundant ones disagree."""
    return _contradictions(model, *_redundancies(model)) if model.m <= _FEW_ROWS else ()


def _contradictions(model: Model, rows: Array, lengths: Array, basis: Array) -> tuple[Array, ...]:
    targets = model.high[rows] / lengths
    left = basis @ (targets @ basis)
    if not np.linalg.norm(left) > _NULL * np.linalg.norm(targets):
        return ()
    return (np.bincount(rows, -left / lengths, model.m),)


def _redundancies(model: Model) -> tuple[Array, Array, Array]:
    """The rows that take part in one, their lengths, and a basis of vanishing combinations."""
    movable, idle = model.lower < model.upper, np.isinf(model.low) & np.isinf(model.high)
    idle[model.nonlinear] = True
    return model.rows.cached(
        _null_space, model, movable, idle, key=(movable.tobytes(), idle.tobytes())
    )


def _null_space(model: Model, movable: Array, idle: Array) -> tuple[Array, Array, Array]:
    gram = _gram(model, movable)
    rows = np.flatnonzero(~idle & (gram.diagonal() > 0))
    lengths = np.sqrt(gram.diagonal()[rows])
    values, vectors = np.linalg.eigh(gram[np.ix_(rows, rows)] / np.outer(lengths, lengths))
    basis = vectors[:, values <= _NULL * values.max(initial=0.0)]
    involved = np.abs(basis).max(axis=1, initial=0.0) > 1e-9
    return rows[involved], lengths[involved], basis[involved]


def _gram(model: Model, movable: Array) -> Array:
    if sum(len(block.rows) for block in model.rows.blocks if block.dense) < 0.1 * model.m:
        matrix = model.rows.to_sparse()[:, movable]
        return (matrix @ matrix.T).toarray()
    gram = np.zeros((model.m, model.m))
    for run in chunks(slice(0, model.n), model.m):
        panel = model.rows.to_dense(run) * movable[run]
        gram += panel @ panel.T
    return gram
