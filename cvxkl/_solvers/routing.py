"""Which algorithms to try on a model, in which order, and why."""

from dataclasses import dataclass

from cvxkl._model.model import Model
from cvxkl._solvers.dykstra import DYKSTRA
from cvxkl._solvers.ipf import IPF
from cvxkl._solvers.mirror import MIRROR, beats_conic
from cvxkl._solvers.newton import NEWTON
from cvxkl._solvers.protocol import Algorithm
from cvxkl._solvers.proxgrad import PROXGRAD

ALGORITHMS = {algorithm.name: algorithm for algorithm in (NEWTON, IPF, DYKSTRA, PROXGRAD, MIRROR)}


@dataclass
class Route:
    """No algorithms means that none applies."""

    algorithms: list[Algorithm]
    reason: str
    # They apply, but a conic solver is likely to be faster.
    conic_first: bool = False


def route(model: Model, name: str = "auto") -> Route:
    if name == "auto" and model.entropic is None and not MIRROR.objection(model):
        if beats_conic(model):
            return Route([MIRROR], "it is a large quadratic on the simplex")
        return Route([MIRROR], "a conic solver is faster on this quadratic", conic_first=True)
    algorithm = ALGORITHMS.get(name, NEWTON)
    objection = algorithm.objection(model)
    return Route([], objection) if objection else Route([algorithm], "it takes every KL model")
