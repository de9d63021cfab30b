"""A problem in which some constraints give way, in a stated order and within stated limits."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from cvxkl._analysis.arguments import require_problem
from cvxkl._analysis.diagnosing.diagnose import require_solvable
from cvxkl._analysis.diagnosing.trials import Trials
from cvxkl._analysis.diagnosing.twin import Sides, Twin
from cvxkl._analysis.diagnosing.widening import Widening
from cvxkl._analysis.outlining.outline import Outline
from cvxkl._analysis.outlining.provenance import note_relaxation
from cvxkl._expressions.evaluation import new_problem
from cvxkl._expressions.nodes import kind
from cvxkl._expressions.spelling import shorten, spelled
from cvxkl._expressions.statements import Statement
from cvxkl._model.arrays import Array

# An amount may exceed the least by 0.1% plus 1e-6. These are the shares of that which go to the
# search, and to the padding that leaves the relaxed problem an interior.
_RELATIVE, _ABSOLUTE = 1e-3, 1e-6
_SEARCH, _PADDING = 0.2, 0.6


@dataclass
class _Tier:
    """One entry of `order`. Its rows give `amount * scale`, and `amount` is at most `most`."""

    name: str
    scale: Array
    most: float
    amount: float = 0.0

    def tolerance(self, amount: float) -> float:
        # In small units, 1e-6 would dwarf the amount itself.
        return _RELATIVE * amount + min(_ABSOLUTE / max(self.scale.max(), 1.0), amount)


def relax(
    problem: cp.Problem, order: Sequence[Any], limits: Mapping[Any, Any] | None = None
) -> cp.Problem:
    """Make a problem feasible by letting the listed constraints give way, in that order.

    To give `t` is to widen each row by `t` in its own units, and an equality on both sides. The
    last entry gives as little as it can while the earlier ones are free up to their limits; then
    the one before it, and so on. A nonzero amount is padded by at most 0.1% plus 1e-6.

    Parameters
    ----------
    problem
        It need not have been solved, and is left as it is.
    order
        The constraints that may give way, the first to give way first. The members of a tuple
        give the same amount. Constraints that are not listed never move.
    limits
        Maps an entry of `order` to the most that it may give. With an array, the rows give in
        proportion to it.

    Returns
    -------
    cvxpy.Problem
        With the same Variables, Parameters and objective, and constraints that match the
        original's by position. `report` on it takes the original's labels, and shows what each
        constraint gave.

    Raises
    ------
    cvxpy.SolverError
        If all that is allowed is not enough.

    Examples
    --------
    >>> import cvxpy as cp, cvxkl
    >>> w = cp.Variable(4)
    >>> cap, floor = w[0] <= 0.2, w[0] >= 0.5
    >>> problem = cp.Problem(cp.Minimize(cvxkl.kl(w, 0.25)), [cp.sum(w) == 1, cap, floor])
    >>> relaxed = cvxkl.relax(problem, [cap, floor], limits={cap: 0.1})
    >>> _ = relaxed.solve(method="cvxkl")
    >>> print(w.value[0].round(3))
    0.3
    """
    require_problem(problem, "relax")
    require_solvable(problem)
    outline = Outline(problem)
    twin = Twin(outline, outline.entropies)
    tiers, trials = _read_tiers(twin, order, {} if limits is None else limits), Trials(twin)
    with trials.running("relax"):
        if not trials.attempt(twin.sides).feasible:
            _find_amounts(trials, tiers)
    given = sum((tier.amount * tier.scale for tier in tiers), np.zeros(len(twin.owners)))
    moved = {
        twin.statements[i].owner: _widened(twin.statements[i], given[twin.rows(i)])
        for i in np.unique(twin.owners[given > 0])
    }
    return new_problem(problem.objective, [moved.get(c, c) for c in problem.constraints])


def _read_tiers(twin: Twin, order: Any, limits: Any) -> list[_Tier]:
    if not isinstance(order, list | tuple):
        raise TypeError(f"`order` must be a list of constraints; got {type(order).__name__}.")
    if not isinstance(limits, Mapping):
        raise TypeError(
            f"`limits` must be a dict such as {{turnover: 0.05}}; got {type(limits).__name__}."
        )
    numbers = {id(s.owner): i for i, s in enumerate(twin.statements) if s.is_constraint}
    entries = [tuple(entry) if isinstance(entry, list) else entry for entry in order]
    tiers, listed = [], set()
    for place, entry in enumerate(entries):
        name, members = f"order[{place}]", entry if isinstance(entry, tuple) else (entry,)
        if not members or any(id(member) not in numbers for member in members):
            raise ValueError(
                f"{name} is not a constraint of this problem, nor a tuple of some. Use the very "
                "objects that the problem was built from."
            )
        limit, scale = _read_limit(limits.get(entry), name), np.zeros(len(twin.owners))
        for number in (numbers[id(member)] for member in members):
            s = twin.statements[number]
            text = f"`{shorten(spelled(s.owner), 60)}` in {name}"
            if number in listed:
                raise ValueError(f"{text} is listed twice. List each constraint once.")
            if s.level is None:
                raise ValueError(f"{text} has no limit that could move. Leave it out.")
            listed.add(number)
            try:
                shares = np.broadcast_to(limit if limit.ndim else 1.0, s.shape)
            except ValueError:
                raise ValueError(
                    f"{text} has the shape {s.shape}, and its limit the shape {limit.shape}. "
                    "Give one number, or one for each row."
                ) from None
            scale[twin.rows(number)] = shares.ravel()
        tiers.append(_Tier(name, scale * twin.sides.active, 1.0 if limit.ndim else float(limit)))
    if any(key not in set(entries) for key in limits):
        raise ValueError(
            "`limits` has a key that is not an entry of `order`. The key for constraints that give "
            "way together is their whole tuple."
        )
    return [tier for tier in tiers if tier.most > 0 and tier.scale.any()]


def _read_limit(given: Any, name: str) -> Array:
    try:
        limit = np.array(np.inf if given is None else given, float)
    except (TypeError, ValueError):
        limit = np.array(np.nan)
    if not (limit >= 0).all() or (limit.ndim and np.isinf(limit).any()):
        raise ValueError(
            f"The limit of {name} must be a number or an array of finite numbers, none negative. "
            "It is how far the rows may give, not their new value."
        )
    return limit


def _sides(trials: Trials, tiers: list[_Tier]) -> Sides:
    sides = trials.twin.sides
    for tier in tiers:
        sides = Widening(trials, sides, tier.scale).sides(tier.amount)
    return sides


def _find_amounts(trials: Trials, tiers: list[_Tier]) -> None:
    for tier in tiers:
        tier.amount = tier.most
    x = trials.settle(_sides(trials, tiers)).x
    if x is None:
        raise _not_enough()
    for tier in reversed(tiers):
        trials.purpose, tier.amount = f"relaxing {tier.name}", 0.0
        x = _find_amount(Widening(trials, _sides(trials, tiers), tier.scale), tier, x)
    for tier in tiers:
        tier.amount = min(tier.amount + _PADDING * tier.tolerance(tier.amount), tier.most)
    trials.purpose = "checking the result"
    if trials.attempt(_sides(trials, tiers)).infeasible:
        raise _not_enough()


def _find_amount(widening: Widening, tier: _Tier, x: Array) -> Array:
    """Set the tier's least amount. `x` is feasible if it gives all it may; return the next one."""
    unmoved = widening.attempt(0.0)
    if unmoved.x is not None:
        return unmoved.x
    bracket = widening.bracket(x)
    if bracket is None:
        raise _not_enough()
    short, enough, x = bracket.short, min(bracket.enough, tier.most), bracket.x
    # An amount that is zero but for rounding has no digits to find.
    floor = 1e-3 * min(_ABSOLUTE / tier.scale.max(), enough)
    while enough - short > max(_SEARCH * tier.tolerance(enough), floor):
        trial = widening.attempt(middle := (short + enough) / 2)
        short, enough, x = (middle, enough, x) if trial.x is None else (short, middle, trial.x)
    tier.amount = enough if short or unmoved.infeasible else 0.0
    return x


def _not_enough() -> cp.SolverError:
    return cp.SolverError(
        "The problem stays infeasible when every constraint in `order` gives as much as `limits` "
        "allows. Raise a limit, or list more constraints: cvxkl.diagnose(problem) shows which."
    )


def _widened(s: Statement, given: Array) -> Any:
    """The constraint with its rows widened. Its Parameters stay in it."""
    old, amount = s.owner, given.reshape(s.shape) if np.ptp(given) else float(given[0])
    if kind(old) == "soc":
        new = cp.SOC(old.args[0] + amount, old.args[1], old.axis)
    else:
        limit = next((a for a in old.args if a is not s.level and a.is_constant()), 0.0)
        if s.sense == "==":
            new = cp.abs(s.level - limit) <= amount
        else:
            new = s.level <= limit + amount if s.sense == "<=" else s.level >= limit - amount
    note_relaxation(new, old, given)
    return new
