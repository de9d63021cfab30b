"""What `verbose=True` prints."""

from cvxkl._model.model import Model
from cvxkl._solvers.driver import Outcome
from cvxkl._solvers.routing import Route

_COLUMNS = ("iteration", "objective", "primal residual", "dual residual", "gap")


class Log:
    """The lines of one solve. It prints nothing unless `verbose` is set."""

    def __init__(self, verbose: bool, sense: float = 1.0) -> None:
        self._verbose, self._sense = verbose, sense

    def say(self, text: str) -> None:
        if self._verbose:
            print(text, flush=True)

    def route(self, model: Model, chosen: Route) -> None:
        if self._verbose:
            self.say(
                f"cvxkl: {model.n:,} variables and {model.m:,} rows "
                f"({model.equality.sum():,} equalities, {len(model.nonlinear):,} nonlinear)"
            )
            self.say(f"cvxkl: {chosen.algorithms[0].name}, because {chosen.reason}")

    def iterate(self, seen: Outcome) -> None:
        """The figures are those of the optimality check, at the iterate as it stands."""
        if seen.iterations == 0:
            self.say(f"{seen.algorithm:<9}" + "".join(f"{name:>17}" for name in _COLUMNS))
        if verdict := seen.verdict:
            errors = "".join(f"{e:>17.2e}" for e in (verdict.primal, verdict.dual, verdict.gap))
            self.say(f"{seen.iterations:>23}{self._sense * verdict.objective:>17.6e}{errors}")

    def outcome(self, outcome: Outcome) -> None:
        self.say(
            f"cvxkl: {outcome.status}, {outcome.iterations} iterations, {outcome.seconds:.3g} s"
        )
