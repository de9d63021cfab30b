"""What `verbose=True` prints."""

from cvxkl._solvers.driver import Outcome
from cvxkl._solvers.protocol import Iterate
from cvxkl._solvers.routing import Route


class Log:
    """The lines of one solve. It prints nothing unless `verbose` is set."""

    def __init__(self, verbose: bool) -> None:
        self._verbose = verbose

    def say(self, text: str) -> None:
        if self._verbose:
            print(text, flush=True)

    def route(self, chosen: Route) -> None:
        self.say(f"cvxkl: {chosen.algorithms[0].name}, because {chosen.reason}")

    def iterate(self, algorithm: str, step: int, iterate: Iterate) -> None:
        if step == 0:
            self.say(f"{'algorithm':>10} {'iteration':>10} {'residual':>10}")
        if step <= 50 or step % 100 == 0 or iterate.ready:
            self.say(f"{algorithm:>10} {step:>10} {iterate.residual:>10.2e}")

    def outcome(self, outcome: Outcome) -> None:
        self.say(
            f"cvxkl: {outcome.status}, {outcome.iterations} iterations, {outcome.seconds:.3g} s"
        )
