"""Which answers are right. An answer is wrong only if it misses its solver's own accuracy."""

from dataclasses import dataclass

import numpy as np

from cvxkl._analysis.comparing.answers import Answer
from cvxkl._analysis.comparing.audit import Audit

# A solver's tolerance holds on a problem that it has rescaled, and for each cone: on the user's
# problem the error is this many times larger, or as many times as there are coordinates.
_LEEWAY = 100
# Interior-point solvers miss by up to the first on hard data, with weights that are good to 1e-4.
# No tolerance excuses more than the second.
_CONIC_RANGE = 3e-5, 5e-2
_HEDGED = 1e-3


@dataclass(eq=False)
class Entry:
    """One solver's answer, its measurements if it has a point, and why it is wrong if it is."""

    answer: Answer
    audit: Audit | None
    fault: str = ""

    @property
    def counts(self) -> bool:
        """A solver that called its own answer inaccurate, and was right to, has given none."""
        return bool(self.answer.claim) and not (self.fault and self.answer.hedged)


def judge(entries: list[Entry], sense: float) -> Entry | None:
    """Set each entry's fault, and return the best of the entries that have none."""
    claims = [entry for entry in entries if entry.answer.claim]
    points = [(e, e.audit) for e in claims if e.audit and e.answer.claim == "optimal"]
    for entry, audit in points:
        entry.fault = _own_fault(entry.answer, audit, sense)
    feasible = [
        (e, audit) for e, audit in points if audit.violation <= _slack(e.answer, audit) and e.counts
    ]
    for entry, audit in points:
        for rival, other in feasible:
            lead = audit.objective - other.objective
            lead -= max(other.discount(audit.duals), other.discount(other.duals))
            allowed = _slack(entry.answer, audit) + _slack(rival.answer, other)
            if lead > allowed * audit.scale and not (entry.fault or rival.fault):
                entry.fault = f"{rival.answer.solver} is feasible, and better by {lead:.3g}"
    _judge_statuses(claims, feasible)
    return min((entry for entry in claims if not entry.fault), key=_error, default=None)


def _slack(answer: Answer, audit: Audit) -> float:
    """The relative error that the solver's stated accuracy allows."""
    slack = answer.accuracy * _LEEWAY
    if not answer.native:
        slack = float(np.clip(max(slack, answer.accuracy * len(audit.x)), *_CONIC_RANGE))
    return max(slack, _HEDGED) if answer.hedged else slack


def _own_fault(answer: Answer, audit: Audit, sense: float) -> str:
    allowed = _slack(answer, audit)
    if not audit.violation <= allowed:
        return f"it breaks a constraint by {audit.violation:.3g}"
    allowed = allowed * audit.scale + audit.discount(audit.duals)
    if not abs(sense * answer.value - audit.objective) <= allowed:
        return f"it reports {answer.value:.8g}, but its weights give {sense * audit.objective:.8g}"
    if audit.gap is not None and audit.gap > allowed:
        return f"its weights and duals leave a duality gap of {audit.gap:.3g}"
    return ""


def _judge_statuses(claims: list[Entry], feasible: list[tuple[Entry, Audit]]) -> None:
    """A point refutes `infeasible`, unless it only gets past a proof by its own tolerance."""
    proof = next(
        (e.answer for e in claims if e.answer.native and e.answer.claim == "infeasible"), None
    )
    exact = [entry for entry, audit in feasible if not proof or audit.violation <= 1e-13]
    bounded = [entry for entry, audit in feasible if audit.gap is not None and not entry.fault]
    for entry in claims:
        claim = entry.answer.claim
        if claim == "infeasible" and exact:
            entry.fault = f"{exact[0].answer.solver} has a feasible point"
        elif claim != "infeasible" and proof and not exact:
            entry.fault = entry.fault or f"{proof.solver} has a verified proof of infeasibility"
        elif claim == "unbounded" and bounded:
            entry.fault = f"the duals of {bounded[0].answer.solver} bound the objective"


def _error(entry: Entry) -> tuple[bool, float]:
    """Among answers that pass, those of cvxkl have also passed its much stricter check."""
    audit, answer = entry.audit, entry.answer
    checked = answer.native and not answer.hedged
    if audit is None:
        return not checked, answer.accuracy
    gap = answer.accuracy if audit.gap is None else abs(audit.gap) / audit.scale
    return not checked, float(np.fmax(audit.violation, gap))
