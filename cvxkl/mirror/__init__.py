"""Mirror descent on the probability simplex, with group logarithms as links.

The links and rules are those of Cichocki and Tempesta, "Group Entropies and Mirror Duality"
(arXiv:2603.08651). Equation numbers in this package refer to that paper.
"""

from ._composite import Chain, Custom
from ._families import (
    Euler,
    Kaniadakis,
    Kaniadakis3,
    Natural,
    Stretched,
    SuperExponential,
    Tsallis,
)
from ._link import Link
from ._minimize import minimize
from ._result import Result

__all__ = [
    "Chain",
    "Custom",
    "Euler",
    "Kaniadakis",
    "Kaniadakis3",
    "Link",
    "Natural",
    "Result",
    "Stretched",
    "SuperExponential",
    "Tsallis",
    "minimize",
]
