"""In words, how the rules on integer Variables were read."""

from collections.abc import Iterator

import numpy as np

from cvxkl._canon.canonicalisation import Canonicalisation
from cvxkl._integer.fixing import WithoutAliases
from cvxkl._integer.names import Family, RowsByName

_SHOWN = 4


def read_either_or(canon: Canonicalisation) -> tuple[set[int], list[str]]:
    """The ids of the constraints that became names' intervals, and notes on those."""
    model = canon.model
    with np.errstate(all="ignore"):
        reduced = WithoutAliases(model, canon.integers)
        by_name = RowsByName(reduced.model, reduced.integers)
        shared = reduced.restrict(np.zeros(model.n), np.arange(model.m))[1][by_name.shared]
        own, none = np.ones(model.m), np.zeros(model.n)
        own[shared] = 0.0
        # A constraint has a part in those rows if their multipliers reach its dual.
        duals = [canon.duals(y, 0 * y, none, none) for y in (own, -own)]
    local = {key for found in duals for key, dual in found.items() if np.any(dual)}
    notes, listed = [], 0
    for family in by_name.families:
        options = family.options
        if options.integers.size and (options.lower.size or options.base.size):
            listed += len(family.columns) * options.integers.shape[1]
            notes.append(_sentence(family))
    if rest := len(canon.integers) - listed:
        notes.append(f"Integers tied to no single name, left to branching: {rest:,}.")
    return local, notes


def _sentence(family: Family) -> str:
    options, count = family.options, len(family.columns)
    text = f"Either-or rules on {count:,} name{'s' * (count != 1)} are read as intervals"
    if options.lower.shape[1] != 1:
        return f"{text}, of {options.lower.shape[1]} weights together."
    first = options.name == options.name[0]
    spans = list(_merged(options.lower[first, 0], options.upper[first, 0]))
    words = [f"{a:.4g}" if a == b else f"{a:.4g} to {b:.4g}" for a, b in spans[:_SHOWN]]
    return f"{text}. The first weight is {', or '.join(words)}{', ...' * (len(spans) > _SHOWN)}."


def _merged(lower: np.ndarray, upper: np.ndarray) -> Iterator[tuple[float, float]]:
    """The intervals in rising order, without those that lie within another."""
    reached = -np.inf
    for k in np.lexsort((-upper, lower)):
        if upper[k] > reached:
            yield lower[k] + 0.0, (reached := upper[k]) + 0.0
