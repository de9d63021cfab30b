"""Mirror descent on the probability simplex, with group logarithms as links.

The links and rules are those of Cichocki and Tempesta, "Group Entropies and Mirror Duality"
(arXiv:2603.08651). Equation numbers in this package refer to that paper.
"""

from cvxkl.mirror._composite import Chain, Custom, Phi
from cvxkl.mirror._families import (
    Euler,
    Kaniadakis,
    Kaniadakis3,
    Natural,
    Stretched,
    SuperExponential,
    Tsallis,
)
from cvxkl.mirror._link import Link
from cvxkl.mirror._minimize import MirrorResult, minimize

__all__ = [
    "Chain",
    "Custom",
    "Euler",
    "Kaniadakis",
    "Kaniadakis3",
    "Link",
    "MirrorResult",
    "Natural",
    "Phi",
    "Stretched",
    "SuperExponential",
    "Tsallis",
    "minimize",
]
