"""Run algorithms within the user's limits, and let the checks decide the status."""

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from cvxkl._clock import keep_time
from cvxkl._errors import OutOfTimeError
from cvxkl._model.arrays import Array
from cvxkl._model.certificate import Certificate, certify, crossed_bounds, held_at_pole
from cvxkl._model.check import Verdict, check
from cvxkl._model.model import Model
from cvxkl._model.recession import Recession
from cvxkl._presolve.reduction import Chain
from cvxkl._solvers.protocol import Algorithm, Iterate, Start
from cvxkl._solvers.rays import mended
from cvxkl._solvers.scaling import Scales
from cvxkl._solvers.zeros import followed, rounded

# `optimal_inaccurate` is the same check with this many times the tolerance.
_INACCURATE = 1e3
# A successor starts where the last one gave up, if that was robust or came this close.
_WORTH_CONTINUING = 0.1
# After this many attempts at a proof, only every fourth is made.
_EAGER_PROOFS = 12
# An algorithm stops once so many answers that it took for final are refused, and get no better.
_REFUSALS = 30
# A robust algorithm seldom needs this many steps, unless the model is unbounded.
_SUSPECT = 100
# A ray has to meet its rows to rounding.
_RAY = 1e-14
# The log shows this many first steps, and from then on one in so many.
_LOGGED = 100


@dataclass(frozen=True)
class StoppingCriteria:
    tol: float = 1e-9
    max_iters: int | None = None
    time_limit: float | None = None


@dataclass
class Outcome:
    """`status` is a CVXPY status; `solver_error` means that the algorithm stalled."""

    algorithm: str
    status: str
    iterations: int
    x: Array
    y: Array
    verdict: Verdict | None = None
    certificate: Certificate | None = None
    out_of_time: bool = False
    seconds: float = 0.0
    handed_over: list[str] = field(default_factory=list)

    @property
    def settled(self) -> bool:
        return self.status in ("optimal", "infeasible", "unbounded")

    @property
    def undecided(self) -> bool:
        """Whether the errors are small, but rounding is too coarse for that to prove anything."""
        return self.status == "optimal_inaccurate" and not (self.verdict and self.verdict.decided)

    @property
    def error(self) -> float:
        return self.verdict.error if self.verdict else np.inf


# Is told what the check makes of each iterate.
Log = Callable[[Outcome], None]


def run(
    model: Model,
    algorithms: list[Algorithm],
    stopping: StoppingCriteria,
    start: Start | None = None,
    log: Log | None = None,
    presolved: Chain | None = None,
) -> Outcome:
    """Try each algorithm in turn until one settles the model, and return the best outcome.

    `presolved` may hold reductions that have been applied to the model already.
    """
    began = time.perf_counter()
    deadline = np.inf if stopping.time_limit is None else began + stopping.time_limit
    # Overflow and 0/0 are part of the closed forms; the check rejects what they spoil.
    with np.errstate(all="ignore"):
        chains = [presolved] if presolved else []
        outcome = _Run(model, stopping, deadline, log, chains).settle(algorithms, start)
    outcome.seconds = time.perf_counter() - began
    return outcome


@dataclass
class _Run:
    model: Model
    stopping: StoppingCriteria
    deadline: float
    log: Log | None = None
    chains: list[Chain] = field(default_factory=list)

    def settle(self, algorithms: list[Algorithm], start: Start | None) -> Outcome:
        if proof := crossed_bounds(self.model) or held_at_pole(self.model):
            x = np.zeros(self.model.n)
            return Outcome(algorithms[0].name, "infeasible", 0, x, proof.y, certificate=proof)
        outcomes: list[Outcome] = []
        for algorithm in algorithms:
            patience = None if algorithm is algorithms[-1] else algorithm.patience
            outcome = self._attempt(algorithm, self._chain(algorithm), start, patience)
            outcomes.append(outcome)
            # A longer run has looked for a ray already.
            stalled_early = outcome.status == "solver_error" and outcome.iterations < _SUSPECT
            if stalled_early and algorithm.robust:
                outcome = outcomes[-1] = self._unbounded(algorithm) or outcome
            if outcome.settled or outcome.out_of_time:
                break
            if algorithm.robust or (algorithm.patience and outcome.error < _WORTH_CONTINUING):
                start = Start(outcome.x, outcome.y)
            elif not algorithm.patience:
                start = None
        best = outcome if outcome.settled else min(outcomes, key=lambda one: one.error)
        best.handed_over = [one.algorithm for one in outcomes if one is not best]
        best.out_of_time = outcome.out_of_time
        if best.out_of_time and best.status == "solver_error":
            best.status = "user_limit"
        return best

    def _chain(self, algorithm: Algorithm) -> Chain:
        wanted = algorithm.reductions
        begun = [one for one in self.chains if one.reductions == wanted[: len(one.reductions)]]
        self.chains.append(Chain(self.model, wanted, begun[-1] if begun else None))
        return self.chains[-1]

    def _attempt(
        self, algorithm: Algorithm, chain: Chain, start: Start | None, patience: int | None
    ) -> Outcome:
        model, name, tol = self.model, algorithm.name, self.stopping.tol
        max_iters = (
            algorithm.max_iters if self.stopping.max_iters is None else self.stopping.max_iters
        )
        if chain.conflict is not None and (proof := self._proof(chain.conflict, tol)):
            return Outcome(name, "infeasible", 0, np.zeros(model.n), proof.y, certificate=proof)
        start = start and Start(*chain.restrict(start.x, start.y))
        status, attempts, best = "solver_error", 0, None
        rays: tuple[Array, ...] = ()
        residuals: list[float] = []
        refusals: list[float] = []
        clock = _Clock(self.deadline, algorithm, chain.model)
        for steps, iterate in enumerate(clock.within(algorithm.iterate(chain.model, start, tol))):
            if self.log and (steps <= _LOGGED or steps % _LOGGED == 0 or iterate.ready):
                self.log(self._checked(name, "", steps, chain, iterate))
            if iterate.ready:
                answer = self._checked(name, "optimal", steps, chain, iterate)
                if answer.verdict and answer.verdict.passes(tol):
                    return answer
                if tidy := self._tidied(answer):
                    return tidy
                if iterate.residual <= tol:
                    refusals.append(answer.error)
            # On a slow but feasible model, every step would otherwise pay for attempted proofs.
            attempts += bool(iterate.rays)
            due = attempts <= _EAGER_PROOFS or attempts % 4 == 0
            if due and (proven := self._infeasible(name, steps, chain, iterate.rays, tol)):
                return proven
            if algorithm.robust and steps == _SUSPECT and (proven := self._unbounded(algorithm)):
                return proven
            rays = iterate.rays or rays
            if best is None or not iterate.residual > best.residual:
                best = iterate
            residuals.append(best.residual)
            if steps >= max_iters or (patience and _too_slow(residuals, tol, patience)):
                status = "user_limit"
                break
            if len(refusals) > _REFUSALS and not refusals[-1] < 0.99 * refusals[-1 - _REFUSALS]:
                break
        assert best is not None
        outcome = self._checked(name, "user_limit" if clock.expired else status, steps, chain, best)
        outcome.out_of_time, verdict = clock.expired, outcome.verdict
        assert verdict is not None
        if verdict.passes(tol):
            outcome.status = "optimal"
        elif outcome.status == "solver_error":
            # No point met the tolerance, so a proof now only has to beat rounding.
            last_resort = (algorithm.robust or algorithm.patience) and verdict.primal > tol
            if last_resort and (proven := self._infeasible(name, steps, chain, rays, 0.0)):
                return proven
            if verdict.error <= _INACCURATE * tol:
                outcome.status = "optimal_inaccurate"
        return outcome

    def _checked(
        self, name: str, status: str, steps: int, chain: Chain, iterate: Iterate
    ) -> Outcome:
        x, y = chain.invert(iterate.x, iterate.y)
        return Outcome(name, status, steps, x, y, check(self.model, x, y, self.stopping.tol))

    def _tidied(self, refused: Outcome) -> Outcome | None:
        """The answer with its negligible slacks and multipliers put right, if that is optimal."""
        model, tol = self.model, self.stopping.tol
        point = refused.x, refused.y
        for tidied in (rounded, followed) if len(model.parts) > 1 else ():
            if copy := tidied(model, self._scales, *point):
                point, verdict = copy, check(model, *copy, tol)
                if verdict.passes(tol):
                    return replace(refused, x=copy[0], y=copy[1], verdict=verdict)
        return None

    @cached_property
    def _scales(self) -> Scales:
        return Scales(self.model)

    def _infeasible(
        self, name: str, steps: int, chain: Chain, rays: tuple[Array, ...], tol: float
    ) -> Outcome | None:
        for ray in rays:
            if proof := self._proof(chain.invert_ray(ray), tol):
                x = np.zeros(self.model.n)
                return Outcome(name, "infeasible", steps, x, proof.y, certificate=proof)
        return None

    def _proof(self, ray: Array, tol: float) -> Certificate | None:
        try:
            return certify(self.model, mended(self.model, ray), tol)
        except OutOfTimeError:
            return None  # The clock ends the run, and its best point is kept.

    def _unbounded(self, algorithm: Algorithm) -> Outcome | None:
        """A ray along which the objective falls without end, and a feasible point to start it."""
        algorithms = [replace(algorithm, robust=False)]
        for recession in Recession.of(self.model):
            search = _Run(recession.model, replace(self.stopping, tol=_RAY), self.deadline)
            if recession.proves((steepest := search.settle(algorithms, None)).x):
                break
        else:
            return None
        found = _Run(recession.bounded, self.stopping, self.deadline).settle(algorithms, None)
        if found.status == "optimal":
            return Outcome(algorithm.name, "unbounded", steepest.iterations, found.x, found.y)
        return found if found.status == "infeasible" else None


class _Clock:
    """Lets no step start that cannot end by the deadline."""

    def __init__(self, deadline: float, algorithm: Algorithm, model: Model) -> None:
        self._deadline, self.expired = deadline, False
        self._first_step = algorithm.step_seconds(model) if deadline < np.inf else 0.0

    def within(self, iterates: Iterator[Iterate]) -> Iterator[Iterate]:
        """The start counts as a step, since it passes over the same data."""
        keep_time()
        expected, resumed = 2 * self._first_step, time.perf_counter()
        for iterate in iterates:
            expected = max(time.perf_counter() - resumed, 0.5 * expected)
            yield iterate
            resumed = time.perf_counter()
            if resumed + expected > self._deadline:
                self.expired = True
                return


def _too_slow(residuals: list[float], tol: float, patience: int) -> bool:
    window = max(10, patience // 10)
    if len(residuals) <= 2 * window or residuals[-1] <= tol:
        return False
    rate = np.log(residuals[-1 - window] / residuals[-1]) / window
    return not len(residuals) + np.log(residuals[-1] / tol) / rate < patience
