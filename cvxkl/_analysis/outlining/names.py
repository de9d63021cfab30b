"""The names of an array's entries, from `labels` or from the pandas data given to `kl`."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np

from cvxkl._analysis.outlining.outline import Outline
from cvxkl._analysis.outlining.provenance import axes_of
from cvxkl._errors import warn
from cvxkl._model.arrays import Array


@dataclass
class Names:
    """An array of objects for each axis, or one for all entries. None stands for a position."""

    axes: list[Array]

    @classmethod
    def blank(cls, shape: tuple[int, ...]) -> "Names":
        return cls([np.full(length, None) for length in shape])

    @staticmethod
    def listed(given: Any, whose: str) -> Array:
        if isinstance(given, str | bytes | set | frozenset) or not np.iterable(given):
            raise TypeError(
                f"`labels` needs a list of names for {whose}, in order; got {type(given).__name__}."
            )
        nested = isinstance(given, list) and given and isinstance(given[0], list)
        if nested or isinstance(given, np.ndarray):
            return np.array(given, object).ravel()
        return np.fromiter(given, object)

    @classmethod
    def read(cls, names: Array, shape: tuple[int, ...], whose: str) -> "Names":
        """There is a name for each entry, or for each position along one axis."""
        if len(names) == math.prod(shape):
            return cls([names])
        if shape.count(len(names)) != 1:
            raise ValueError(
                f"`labels` has {len(names):,} names for the {math.prod(shape):,} entries of "
                f"{whose}. Give one for each, or a dict such as "
                "{w: tickers, exposures: factor_names, budget: 'turnover'}."
            )
        found = cls.blank(shape)
        found.axes[shape.index(len(names))] = names
        return found

    def text(self, place: int) -> str:
        places = np.unravel_index(place, [len(axis) for axis in self.axes])
        return ", ".join(
            str(i if axis[i] is None else axis[i]) for axis, i in zip(self.axes, places)
        )

    def keys(self) -> list[tuple[Any, ...]]:
        axes = [[i if name is None else name for i, name in enumerate(axis)] for axis in self.axes]
        return list(product(*axes))

    def merged(self, other: "Names", variable: Any) -> "Names":
        """These names, and where they are missing, those of the data given to `kl`."""
        if len(self.axes) != len(other.axes):
            return self
        for ours, theirs in zip(self.axes, other.axes):
            if clash := _clash(ours, theirs):
                message = (
                    f"`labels` and the index of the data given to `kl` disagree about "
                    f"{variable.name()}: {clash}. Data are taken by position, so put every Series "
                    "in one order first, with `series.reindex(tickers)`."
                )
                # Codes beside tickers are two names for one thing. A name in two places is not.
                places = {str(name): i for i, name in enumerate(theirs) if name is not None}
                if any(
                    name is not None and str(name) != str(theirs[i]) and str(name) in places
                    for i, name in enumerate(ours)
                ):
                    raise ValueError(message)
                warn(UserWarning(message))
        return Names(list(map(_filled, self.axes, other.axes)))


def _known(names: Array) -> Array:
    return np.fromiter((name is not None for name in names), bool, len(names))


def _filled(ours: Array, theirs: Array) -> Array:
    return np.where(_known(ours), ours, theirs)


def _clash(ours: Array, theirs: Array) -> str | None:
    both = np.flatnonzero(_known(ours) & _known(theirs))
    i = next((i for i in both if str(ours[i]) != str(theirs[i])), None)
    return (
        None if i is None else f"position {i} is '{ours[i]}' in one and '{theirs[i]}' in the other"
    )


def names_of_priors(outline: Outline) -> list[tuple[Any, Names]]:
    """What the pandas priors call the entries of each Variable. The first prior prevails."""
    found: dict[int, tuple[Any, Names]] = {}
    for variable, axis, places, names in _stated(outline):
        axes = found.setdefault(variable.id, (variable, Names.blank(variable.shape)))[1].axes
        stated = np.full(len(axes[axis]), None)
        stated[places] = names
        if clash := _clash(axes[axis], stated):
            message = (
                f"The indexes of two Series given to `kl` disagree about {variable.name()}: "
                f"{clash}. Data are taken by position, so put every Series in one order first, "
                "with `series.reindex(tickers)`."
            )
            warn(UserWarning(message))
        axes[axis] = _filled(axes[axis], stated)
    return list(found.values())


def _stated(outline: Outline) -> Iterator[tuple[Any, int, Array, Array]]:
    """A Variable, an axis of it, positions along that axis, and their names."""
    for entropy in (entropy for entropy in outline.entropies if entropy.lone.everywhere):
        columns = entropy.lone.columns.reshape(entropy.node.shape)
        for axis, names in enumerate(axes_of(entropy.prior)):
            line = np.moveaxis(columns, axis, 0).reshape(columns.shape[axis], -1)[:, 0]
            variable, first = outline.layout.locate(int(line.min()))
            places = line - line.min() + first
            if names is not None and variable.ndim and places.max() < variable.size:
                indices = np.unravel_index(places, variable.shape)
                varying = [k for k, index in enumerate(indices) if np.ptp(index)] or [0]
                if len(varying) == 1:
                    yield variable, varying[0], indices[varying[0]], names
