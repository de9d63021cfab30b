"""From a fractional point to whole numbers, by a dive: fix the surest, solve again, and repeat."""

import numpy as np

from cvxkl._integer.hull import Region
from cvxkl._integer.relaxation import Relaxed, Relaxer

# A number this near a whole one is not in doubt.
WHOLE = 1e-4
# Each round leaves this share of the open integers open.
_KEPT = 0.6
# The first round leaves this many open for each that is in doubt, and a few more.
_SPARE, _FEW = 2, 8


def dive(
    relaxer: Relaxer, region: Region, at: Relaxed, cutoff: float, gap: float
) -> Relaxed | None:
    """A relaxed point with no integer in doubt. None if the dive finds none below the cutoff."""
    k = len(relaxer.hull.integers)
    while at.doubt is not None and at.nearest is not None and at.bound < cutoff:
        is_open = np.flatnonzero(region.lower[:k] < region.upper[:k])
        doubtful = int(np.count_nonzero(at.doubt[is_open] > WHOLE))
        if not doubtful:
            return at
        order = is_open[np.argsort(-at.doubt[is_open], kind="stable")]
        kept = min(int(_KEPT * len(order)), _SPARE * doubtful + _FEW)
        # Where a batch fails, half of it is tried, and at last the surest doubt the other way.
        while True:
            fixed, lower, upper = order[kept:], region.lower.copy(), region.upper.copy()
            lower[fixed] = upper[fixed] = np.clip(at.nearest[fixed], lower[fixed], upper[fixed])
            trial = Region(lower, upper)
            found = relaxer.relax(trial, at, cutoff, gap)
            if (found.doubt is not None and found.bound < cutoff) or kept >= doubtful - 1:
                break
            kept = (kept + doubtful) // 2
        if found.doubt is None or found.bound >= cutoff:
            number = order[min(kept, doubtful - 1)]
            assert at.numbers is not None
            rose = at.nearest[number] > at.numbers[number]
            trial = region.side(number, at.nearest[number] - rose, above=not rose)
            found = relaxer.relax(trial, at, cutoff, gap)
        region, at = trial, found
    return None
