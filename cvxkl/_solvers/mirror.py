"""Not written yet."""

from cvxkl._model.model import Model
from cvxkl._solvers.protocol import Algorithm


def beats_conic(model: Model) -> bool:
    return False


MIRROR = Algorithm("mirror", lambda *_: iter(()), lambda _: "it is not written yet", max_iters=0)
