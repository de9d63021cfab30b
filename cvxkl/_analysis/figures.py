"""Figures that describe weights at any total, for the report and the path."""

import numpy as np
from scipy.special import rel_entr

from cvxkl._model.arrays import Array


def kl_of_shares(weights: Array, benchmark: Array) -> float:
    """The divergence over the names that have a benchmark, with both scaled to sum to 1."""
    stated = benchmark > 0
    own, reference = np.maximum(weights[stated], 0.0), benchmark[stated]
    with np.errstate(all="ignore"):
        # A tiny benchmark weight could underflow if it were scaled first.
        divergence = rel_entr(own / own.sum(), reference).sum() + np.log(reference.sum())
    # At the benchmark itself, rounding may leave -1e-16.
    return float(np.maximum(divergence, 0.0))


def effective_number(weights: Array) -> float | None:
    squares = float(np.nansum(weights**2))
    return float(np.nansum(np.abs(weights))) ** 2 / squares if squares else None
