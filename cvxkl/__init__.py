"""KL-divergence models in CVXPY, solved on their small dual.

Importing the package registers `problem.solve(method="cvxkl")`.
"""

import cvxpy as _cp

from cvxkl import mirror
from cvxkl._analysis.comparing.compare import Comparison, compare
from cvxkl._analysis.diagnosing.diagnose import Diagnosis, diagnose
from cvxkl._analysis.diagnosing.relax import relax
from cvxkl._analysis.explain import Explanation, explain
from cvxkl._analysis.paths.path import path
from cvxkl._analysis.paths.path_result import Path
from cvxkl._analysis.reporting.report import Report, report
from cvxkl._analysis.sensitivities.sensitivity import backward, derivative, jacobian
from cvxkl._errors import FallbackWarning, NotRecognizedError
from cvxkl._solve.api import kl, solve
from cvxkl._solve.batch import solve_many
from cvxkl._trust_region import trust_region
from cvxkl._trust_region.run import TrustRegionRun
from cvxkl._trust_region.step import TrustRegionStep
from cvxkl.mirror import MirrorResult

__version__ = "0.1.0"

__all__ = [
    "Comparison",
    "Diagnosis",
    "Explanation",
    "FallbackWarning",
    "MirrorResult",
    "NotRecognizedError",
    "Path",
    "Report",
    "TrustRegionRun",
    "TrustRegionStep",
    "backward",
    "compare",
    "derivative",
    "diagnose",
    "explain",
    "jacobian",
    "kl",
    "mirror",
    "path",
    "relax",
    "report",
    "solve",
    "solve_many",
    "trust_region",
]

_cp.Problem.register_solve("cvxkl", solve)
