"""What `verbose=True` prints."""

import math

from cvxkl._integer.search import IntegerOutcome, SearchState
from cvxkl._model.arrays import TINY
from cvxkl._model.model import Model
from cvxkl._solvers.driver import Outcome
from cvxkl._solvers.routing import Route

_COLUMNS = ("iteration", "objective", "primal residual", "dual residual", "gap")
_NODE_COLUMNS = ("nodes", "incumbent", "bound", "gap")


class Log:
    """The lines of one solve. It prints nothing unless `verbose` is set."""

    def __init__(self, verbose: bool, sense: float = 1.0) -> None:
        self._verbose, self._sense = verbose, sense
        self._incumbent = math.inf

    def say(self, text: str) -> None:
        if self._verbose:
            print(text, flush=True)

    def route(self, model: Model, chosen: Route, first: str | None = None) -> None:
        if self._verbose:
            self.say(
                f"cvxkl: {model.n:,} variables and {model.m:,} rows "
                f"({model.equality.sum():,} equalities, {len(model.nonlinear):,} nonlinear)"
            )
            self.say(f"cvxkl: {first or chosen.algorithms[0].name}, because {chosen.reason}")

    def iterate(self, seen: Outcome) -> None:
        """The figures are those of the optimality check, at the iterate as it stands."""
        if seen.iterations == 0:
            self.say(f"{seen.algorithm:<9}" + "".join(f"{name:>17}" for name in _COLUMNS))
        if verdict := seen.verdict:
            # A row that adds up nothing yet has no size for its residual to be relative to.
            primal = verdict.primal if verdict.primal < TINY**-0.5 else math.inf
            errors = "".join(f"{e:>17.2e}" for e in (primal, verdict.dual, verdict.gap))
            self.say(f"{seen.iterations:>23}{self._sense * verdict.objective:>17.6e}{errors}")

    def node(self, seen: SearchState) -> None:
        """A line for each better solution, and for nodes 1 to 10, 20 to 100, and so on."""
        if seen.nodes == 1:
            self.say("".join(f"{name:>17}" for name in _NODE_COLUMNS))
        if seen.incumbent < self._incumbent or len(str(seen.nodes).rstrip("0")) == 1:
            self._incumbent = seen.incumbent
            self._progress(seen)

    def _progress(self, seen: SearchState) -> None:
        values = "".join(f"{self._sense * value:>17.6e}" for value in (seen.incumbent, seen.bound))
        self.say(f"{seen.nodes:>17}{values}{seen.gap:>17.2e}")

    def outcome(self, outcome: Outcome) -> None:
        unit = "iterations"
        if isinstance(outcome, IntegerOutcome):
            unit = "nodes"
            self._progress(outcome.progress)
        self.say(f"cvxkl: {outcome.status}, {outcome.iterations} {unit}, {outcome.seconds:.3g} s")
