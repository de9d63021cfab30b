"""Derivatives where the solution may have a kink, which are taken a small step to one side.

An optimum is suspect if it is degenerate, if two limits that hold a weight are about to part, or if
the data have a kink of their own. Only then are both sides solved, and only if their derivatives
differ is there a kink to warn of.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from cvxkl._analysis.sensitivities.active_set import ActiveSet
from cvxkl._analysis.sensitivities.solution_map import SolutionMap, uneven
from cvxkl._canon import derivatives
from cvxkl._canon.cache import Solved
from cvxkl._canon.canonicalisation import Canonicalisation
from cvxkl._canon.derivatives import ByParameter
from cvxkl._canon.write_back import borrowed
from cvxkl._errors import NotRecognizedError, warn
from cvxkl._expressions.spelling import subscript
from cvxkl._integer.search import integer_route
from cvxkl._model.arrays import EPS, Array
from cvxkl._model.slots import Slot
from cvxkl._solvers.driver import StoppingCriteria, run
from cvxkl._solvers.protocol import Start
from cvxkl._solvers.routing import route

# The step to the side, as a share of the Parameters' size.
_STEP = 1e-6
# The step is small, so the solve has to be tight to land on its side.
_TIGHT = 1e-11
_SAME = 1e-4
# A solution that such a step moves by this share has jumped, and says nothing of the one before.
_JUMP = 0.05

_INTEGERS = "The derivative is that of the convex problem with the integers fixed."
_AMBIGUOUS = (
    "This constraint's dual is not unique or not finite, because the constraints that bind depend "
    "on each other. The derivative given is that of one choice among them."
)
_CONTRADICTORY = (
    "The constraints that bind depend on each other, and this change alone would make the problem "
    "infeasible. The derivative is a least-squares one: it is exact for changes that keep those "
    "constraints consistent, such as margins with equal totals."
)
_UNSETTLED = (
    "The equations for the derivative could not be solved accurately, as where the solution is not "
    "unique. Check it against a finite difference, or add a small square to the objective."
)

# Arrays by the id of the Variable or the Parameter that they are for.
Results = dict[int, Array]
Compute = Callable[[SolutionMap], Results]


def differentiate(
    problem: Any,
    solved: Solved,
    compute: Compute,
    step: ByParameter,
    sides: tuple[str, str],
    constraint: Any = None,
) -> Results:
    """`compute` at the optimum; at a kink, a `step` further on, or else a step back.

    `sides` describes those two for the warning.
    """
    canon = solved.canon
    if len(canon.integers):
        warn(UserWarning(_INTEGERS))
    here = SolutionMap(canon, solved.x, solved.y, constraint)
    if not here.dual_is_unique():
        warn(UserWarning(_AMBIGUOUS))
        return compute(here)
    result = compute(here)
    active, exact = here.optimum.active, here.optimum.conditions.exact
    if not step or (exact and not _suspect(here, step)):
        return result

    # Parameters that have no part in the kink stay put, and keep their exact derivatives.
    moving = {key: step[key] for key in step if _suspect(here, {key: step[key]})} or step
    kept = {key: result[key] for key in result if key in step and key not in moving}
    ahead, behind = (_beside(problem, solved, compute, moving, s, constraint) for s in (1, -1))
    found = [side | kept for side in (ahead, behind) if side is not None]
    given = sides[ahead is None]
    if not found and not exact:
        warn(UserWarning(_CONTRADICTORY))
    elif not found:
        warn(_one_sided(f"may have a kink here{_cause(canon, active)}", "no new limit binds"))
    elif len(found) == 2 and not _agree(*found):
        warn(_one_sided(f"has a kink here{_cause(canon, active)}", given))
    elif _agree(result, found[0]):
        return result
    elif len(found) == 1:
        warn(_one_sided("has a kink here, and exists on one side of it only", given))
    return found[0] if found else result


def _one_sided(cause: str, side: str) -> UserWarning:
    return UserWarning(
        f"The solution {cause}. The derivative is one-sided: it is given for the side on which "
        f"{side}."
    )


def step_along(canon: Canonicalisation, deltas: ByParameter) -> ByParameter:
    """The deltas, scaled so that no Parameter moves by more than its share."""
    paces = (np.abs(deltas[key]).max() / _size(canon.parameters[key][1].value) for key in deltas)
    scale = _STEP / max(paces, default=1.0)
    return {key: scale * delta for key, delta in deltas.items()}


def step_up(canon: Canonicalisation, parameters: list[Any]) -> ByParameter:
    """A step in which every entry rises, each by its own amount."""
    read = [canon.parameters[p.id] for p in parameters if p.id in canon.parameters]
    return {
        parameter.id: uneven(node.shape, place, 0.5 * _STEP * _size(node.value))
        for place, (parameter, node) in enumerate(read)
    }


def _size(value: Array) -> float:
    """A typical entry of a Parameter, or 1 if it has nothing to go by."""
    sizes = np.abs(value)
    usable = (sizes > 10 * EPS) & (sizes < np.inf)
    return float(sizes.sum(where=usable)) / int(np.count_nonzero(usable)) if usable.any() else 1.0


def _suspect(here: SolutionMap, step: ByParameter) -> bool:
    canon, active, conditions = here.canon, here.optimum.active, here.optimum.conditions
    if active.degenerate:
        return True
    if not conditions.independent and active.has_limits:
        # Of limits that say the same, one may have to let go; reverse mode would not notice.
        here.jvp(step)
        if not conditions.exact:
            return True
    ahead, behind = (derivatives.slots_after(canon, step, sign) for sign in (1, -1))
    if ahead is None or behind is None:
        return True
    shifts = {}
    for slot, node in canon.slots:
        if slot in ahead:
            shift, back = ahead[slot] - node.value, node.value - behind[slot]
            if _bends(slot, shift, back, node.value, active):
                return True
            shifts[slot.field, slot.part, slot.term] = shift
    return _marks_part(active, shifts)


def _bends(slot: Slot, shift: Array, back: Array, value: Array, active: ActiveSet) -> bool:
    """Whether the data have a kink, as where two caps on one weight are equal."""
    bent = np.abs(shift - back) > 0.5 * np.abs(shift + back) + 1e3 * EPS * np.abs(value)
    if slot.field in ("lower", "upper"):
        bent = bent & ~active.free
    return bool(np.any(bent))


def _marks_part(active: ActiveSet, shifts: dict[Any, Array]) -> bool:
    """Whether a coordinate lies on two marks, such as its cap and its holding, that move apart."""
    if not any(mark.key in shifts for mark in active.marks):
        return False
    model = active.model
    least, most = np.full(model.n, np.inf), np.full(model.n, -np.inf)
    for mark in active.marks:
        field, part, _ = mark.key
        shift = np.zeros(model.n)
        shift[model.parts[part].columns if field == "centre" else slice(None)] = shifts.get(
            mark.key, 0.0
        )
        least[mark.touched] = np.minimum(least[mark.touched], shift[mark.touched])
        most[mark.touched] = np.maximum(most[mark.touched], shift[mark.touched])
    return bool((most - least > _SAME * np.maximum(np.abs(most), np.abs(least))).any())


def _beside(
    problem: Any, solved: Solved, compute: Compute, step: ByParameter, sign: int, constraint: Any
) -> Results | None:
    """`compute` at the optimum for nearby values, or None if they have none nearby."""
    before = solved.canon.parameters
    parameters = [before[key][0] for key in step]
    with borrowed(*parameters):
        try:
            for parameter in parameters:
                moved = before[parameter.id][1].value + sign * step[parameter.id]
                parameter.value = parameter.project(moved)
            canon = Canonicalisation(problem, solved.canon.cheap_slacks)
        except (ValueError, NotImplementedError, NotRecognizedError):
            return None
    if all(np.array_equal(canon.parameters[key][1].value, before[key][1].value) for key in step):
        return None
    choose = integer_route if len(canon.integers) else route
    algorithms = choose(canon.model).algorithms
    if not algorithms:
        return None
    fits = canon.model.rows.shape == solved.model.rows.shape
    start = Start(solved.x, solved.y) if fits else None
    outcome = run(
        canon.model_at(solved.x), algorithms, StoppingCriteria(tol=_TIGHT, max_iters=200), start
    )
    if outcome.status not in ("optimal", "optimal_inaccurate"):
        return None
    old, new = solved.x[: canon.user_size], outcome.x[: canon.user_size]
    if np.abs(new - old).max() > _JUMP * np.abs(old).max() > 0:
        return None
    there = SolutionMap(canon, outcome.x, outcome.y, constraint, 10 * _TIGHT)
    result = compute(there)
    if not there.optimum.conditions.settled:
        warn(UserWarning(_UNSETTLED))
    return result


def _agree(first: Results, second: Results) -> bool:
    return all(
        np.abs(a - b).max(initial=0.0) <= _SAME * np.abs([a, b]).max(initial=0.0) + 1e-10
        for a, b in ((first[key], second[key]) for key in first)
    )


def _cause(canon: Canonicalisation, active: ActiveSet) -> str:
    for variable in canon.variables:
        weak = np.flatnonzero(active.weak[canon.columns[variable.id]])
        if len(weak):
            entry = variable.name() + subscript(int(weak[0]), variable.shape)
            return f" ({entry} is on a limit that is about to bind)"
    return " (a constraint is about to bind)" if active.weak_rows.any() else ""
