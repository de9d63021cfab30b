"""Run algorithms under limits, and let the checks decide the status."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from cvxkl._model.arrays import Array
from cvxkl._model.certificate import Certificate, certify, crossed_bounds
from cvxkl._model.check import Verdict, check
from cvxkl._model.model import Model
from cvxkl._solvers.protocol import Algorithm, Iterate, Start

# `optimal_inaccurate` is the same check with this many times the tolerance.
_INACCURATE = 1e3
# A successor starts where the last algorithm gave up, if that had come this close.
_WORTH_CONTINUING = 0.1
_EAGER_PROOFS = 12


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
        return self.status in ("optimal", "infeasible")


Log = Callable[[str, int, Iterate], None]


def run(
    model: Model,
    algorithms: list[Algorithm],
    limits: StoppingCriteria,
    start: Start | None = None,
    log: Log | None = None,
) -> Outcome:
    """Try each algorithm in turn until one settles the model, and return the best outcome."""
    began = time.perf_counter()
    deadline = np.inf if limits.time_limit is None else began + limits.time_limit
    outcomes: list[Outcome] = []
    # Overflow and 0/0 are part of the closed forms; the check rejects what they spoil.
    with np.errstate(all="ignore"):
        for algorithm in algorithms:
            patience = None if algorithm is algorithms[-1] else algorithm.patience
            outcome = _run_one(model, algorithm, limits, start, log, deadline, patience)
            outcomes.append(outcome)
            if outcome.settled or outcome.out_of_time:
                break
            if _error(outcome) < _WORTH_CONTINUING:
                start = Start(outcome.x, outcome.y)
    best = outcomes[-1] if outcomes[-1].settled else min(outcomes, key=_error)
    best.handed_over = [outcome.algorithm for outcome in outcomes if outcome is not best]
    best.out_of_time = outcomes[-1].out_of_time
    best.seconds = time.perf_counter() - began
    return best


def _error(outcome: Outcome) -> float:
    return outcome.verdict.error if outcome.verdict else np.inf


def _run_one(
    model: Model,
    algorithm: Algorithm,
    limits: StoppingCriteria,
    start: Start | None,
    log: Log | None,
    deadline: float,
    patience: int | None,
) -> Outcome:
    name, tol = algorithm.name, limits.tol
    if proof := crossed_bounds(model):
        return Outcome(name, "infeasible", 0, np.zeros(model.n), proof.y, certificate=proof)
    max_iters = algorithm.max_iters if limits.max_iters is None else limits.max_iters
    best, status, out_of_time = None, "solver_error", False
    rays: tuple[Array, ...] = ()
    residuals: list[float] = []
    refusals: list[float] = []
    attempts = 0
    for steps, iterate in enumerate(algorithm.iterate(model, start, tol)):
        if log:
            log(name, steps, iterate)
        if iterate.ready:
            verdict = check(model, iterate.x, iterate.y, tol)
            if verdict.passes(tol):
                return Outcome(name, "optimal", steps, iterate.x, iterate.y, verdict)
            refusals.append(verdict.error)
        # On a slow but feasible model, every step would otherwise pay for attempted proofs.
        attempts += bool(iterate.rays)
        for ray in iterate.rays if attempts <= _EAGER_PROOFS or attempts % 4 == 0 else ():
            if proof := certify(model, ray, tol):
                return Outcome(name, "infeasible", steps, iterate.x, proof.y, certificate=proof)
        rays = iterate.rays or rays
        if best is None or not iterate.residual > best.residual:
            best = iterate
        residuals.append(best.residual)
        out_of_time = time.perf_counter() > deadline
        if steps >= max_iters or out_of_time or (patience and _too_slow(residuals, tol, patience)):
            status = "user_limit"
            break
        if algorithm.patience and _refused_for_good(refusals):
            break

    assert best is not None
    verdict = check(model, best.x, best.y, tol)
    if verdict.passes(tol):
        status = "optimal"
    elif status == "solver_error":
        # No point met the tolerance, so a proof now only has to beat rounding.
        for ray in rays if verdict.primal > tol else ():
            if proof := certify(model, ray, 0.0):
                return Outcome(name, "infeasible", steps, best.x, proof.y, certificate=proof)
        if verdict.passes(_INACCURATE * tol):
            status = "optimal_inaccurate"
    return Outcome(name, status, steps, best.x, best.y, verdict, out_of_time=out_of_time)


def _refused_for_good(errors: list[float], window: int = 30) -> bool:
    """Whether an algorithm keeps offering answers that get no better, as on an unbounded model."""
    return len(errors) > window and not errors[-1] < 0.99 * errors[-1 - window]


def _too_slow(residuals: list[float], tol: float, patience: int) -> bool:
    window = max(10, patience // 10)
    if len(residuals) <= 2 * window or residuals[-1] <= tol:
        return False
    rate = np.log(residuals[-1 - window] / residuals[-1]) / window
    return not len(residuals) + np.log(residuals[-1] / tol) / rate < patience
