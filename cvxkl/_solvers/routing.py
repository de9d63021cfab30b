"""Which algorithms to try on a model, in which order, and why."""

from dataclasses import dataclass

from cvxkl._model.model import Model
from cvxkl._solvers.newton import NEWTON
from cvxkl._solvers.protocol import Algorithm

ALGORITHMS = {algorithm.name: algorithm for algorithm in (NEWTON,)}


@dataclass
class Route:
    """No algorithms means that none applies."""

    algorithms: list[Algorithm]
    reason: str
    # They apply, but a conic solver is likely to be faster.
    conic_first: bool = False


def route(model: Model, name: str = "auto") -> Route:
    objection = NEWTON.objection(model)
    return Route([], objection) if objection else Route([NEWTON], "")
