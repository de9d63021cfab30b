"""KL-divergence models in CVXPY, solved on their small dual.

Importing the package registers `problem.solve(method="cvxkl")`.
"""

import cvxpy as _cp

from cvxkl import mirror
from cvxkl._api import kl, solve
from cvxkl._errors import FallbackWarning, NotRecognizedError

__all__ = ["FallbackWarning", "NotRecognizedError", "kl", "mirror", "solve"]

_cp.Problem.register_solve("cvxkl", solve)
