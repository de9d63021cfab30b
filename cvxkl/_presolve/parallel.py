"""Find the rows or columns that are multiples of each other."""

import numpy as np

from cvxkl._model.arrays import Array


def parallel_groups(images: Array, tolerance: float) -> tuple[Array, Array]:
    """A group number and a signed length for each vector, from its products with random probes.

    A vector whose `images` are zero or NaN has a group to itself.
    """
    lengths = np.copysign(np.linalg.norm(images, axis=1), images[:, 0])
    with np.errstate(invalid="ignore"):
        directions = images / lengths[:, None]
    order = np.argsort(directions[:, 0], kind="stable")
    close = np.abs(np.diff(directions[order], axis=0)).max(axis=1) <= tolerance
    group = np.empty(len(images), int)
    group[order] = np.append(0, (~close).cumsum())
    return group, lengths
