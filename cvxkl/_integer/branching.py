"""Which whole number to split a region on: reliability branching.

A number is tried out on both sides until it has a record, and is then judged by that.
"""

from dataclasses import dataclass

import numpy as np

from cvxkl._integer.hull import Region
from cvxkl._integer.relaxation import Relaxed, Relaxer

# A number this near a whole one is not worth a split while others are further.
_FRACTIONAL = 0.02
# The trials of a region end after this many, or after this many in a row that are no better.
_MOST_TRIALS, _LOOKAHEAD = 8, 3
# A gain below this share of the way to the cutoff is within the accuracy of the bounds.
_NOISE = 0.02


@dataclass
class Split:
    number: int
    most: float
    # How far the relaxed point is from each side, and what is known of each.
    distances: tuple[float, float]
    sides: list[Relaxed]
    tried: bool = False


class Brancher:
    def __init__(self, relaxer: Relaxer, gap: float) -> None:
        self._relaxer, self._gap = relaxer, gap
        # For each side of each number, the bound's gains per unit so far, and how many.
        self._gains, self._seen = np.zeros((2, 2, len(relaxer.hull.root.lower)))

    def record(self, split: Split, above: bool, gain: float) -> None:
        if np.isfinite(gain):
            distance = max(split.distances[above], _FRACTIONAL)
            self._gains[int(above), split.number] += max(gain, 0.0) / distance
            self._seen[int(above), split.number] += 1

    def split(self, region: Region, at: Relaxed, cutoff: float) -> Split:
        assert at.numbers is not None and at.doubt is not None
        k, numbers = len(at.doubt), np.clip(at.numbers, region.lower, region.upper)
        most = np.minimum(np.floor(numbers), region.upper - 1)
        distances = np.array([numbers - most, most + 1 - numbers])
        doubt = np.append(at.doubt, distances.min(axis=0)[k:])
        doubt[region.lower == region.upper] = -1.0

        def on(number: int) -> Split:
            return Split(int(number), most[number], tuple(distances[:, number]), [at, at])

        candidates = np.flatnonzero(doubt > _FRACTIONAL)
        if len(candidates) < 2 or not np.isfinite(at.bound):
            return on(int(doubt[:k].argmax() if not len(candidates) else doubt.argmax()))
        way = min(cutoff - at.bound, abs(at.bound) + self._relaxer.mass)
        least = _NOISE * (way if cutoff < np.inf else self._gap * way)
        expected = np.clip(distances * self._gains / np.maximum(self._seen, 1), least, way)
        known = self._seen.min(axis=0) > 0
        scores = expected.prod(axis=0) * (1 + 0.01 * doubt) * known
        # Counts come first, since names may stand in for each other; and then large names.
        promise = doubt * np.append(self._relaxer.sizes(at), np.full(len(doubt) - k, np.inf))
        fresh = candidates[~known[candidates]]
        fresh = fresh[np.lexsort((-doubt[fresh], -promise[fresh]))]
        fresh = _alternated(fresh[fresh >= k], fresh[fresh < k])
        best = on(candidates[scores[candidates].argmax()])
        top, idle = scores[best.number], 0
        for number in fresh[:_MOST_TRIALS]:
            trial = self._tried(on(number), region, at, cutoff, way)
            score = np.clip([side.bound - at.bound for side in trial.sides], least, way).prod()
            best, top, idle = (trial, score, 0) if score > top else (best, top, idle + 1)
            if idle == _LOOKAHEAD or min(side.bound for side in trial.sides) >= cutoff:
                break
        return best

    def _tried(self, split: Split, region: Region, at: Relaxed, cutoff: float, way: float) -> Split:
        for above in (False, True):
            side = region.side(split.number, split.most, above)
            found = split.sides[above] = self._relaxer.relax(side, at, cutoff, self._gap)
            self.record(split, above, min(found.bound - at.bound, way))
        split.tried = True
        return split


def _alternated(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    places = np.concatenate([np.arange(len(first)), np.arange(len(second))])
    return np.concatenate([first, second])[np.argsort(places, kind="stable")]
