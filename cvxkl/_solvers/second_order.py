"""The two methods that factor a linear system, as algorithms for the driver."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import chain

from cvxkl._model.model import Model
from cvxkl._presolve.aliases import Substitution
from cvxkl._presolve.conditioning import Whitening
from cvxkl._presolve.definitions import Definitions
from cvxkl._presolve.empty_rows import EmptyRows
from cvxkl._presolve.forcing import ForcingRows
from cvxkl._presolve.fusing import Fusing
from cvxkl._presolve.reduction import Chain
from cvxkl._presolve.singletons import SingletonRows
from cvxkl._presolve.splits import fold
from cvxkl._presolve.squaring import Squaring
from cvxkl._presolve.totals import Totals
from cvxkl._solvers.interior_point.method import interior_steps
from cvxkl._solvers.linear_system.systems import step_seconds, too_large
from cvxkl._solvers.newton.method import newton_steps
from cvxkl._solvers.newton.working_set import few_may_bind
from cvxkl._solvers.protocol import Algorithm, Iterate, Start


def _newton(model: Model, start: Start | None, tol: float) -> Iterator[Iterate]:
    if start is not None:
        yield from newton_steps(model, start, tol)
    yield from newton_steps(model, None, tol)


def _central_path(model: Model, tol: float) -> Iterator[Iterate]:
    """Every row takes part in these steps, so they gain by the totals where Newton's may not."""
    totals = Chain(model, [Totals.apply])
    for iterate in interior_steps(totals.model, tol):
        x, y = totals.invert(iterate.x, iterate.y)
        rays = tuple(map(totals.invert_ray, iterate.rays))
        yield Iterate(x, y, iterate.residual, iterate.ready, rays)


def _path_step_seconds(model: Model) -> float:
    return step_seconds(Chain(model, [Totals.apply]).model)


def _interior(model: Model, start: Start | None, tol: float) -> Iterator[Iterate]:
    """The central path gains nothing from a start, but the steps that finish it do."""
    if start is not None:
        yield from newton_steps(model, start, tol)
    yield from _central_path(model, tol)


def _safeguarded(model: Model, start: Start | None, tol: float) -> Iterator[Iterate]:
    return chain(_newton(model, start, tol), _central_path(model, tol))


def _totals_for_newton(model: Model) -> Totals | None:
    """A working set saves more, and the rows that tie the totals would rule it out."""
    return None if few_may_bind(model) else Totals.apply(model)


# These take the helper variables out of a model.
ELIMINATIONS = (
    Squaring.apply,
    Substitution.apply,
    fold,
    SingletonRows.apply,
    # Folding puts the trades second, and a square of `buy - sell` has renamed them.
    partial(Substitution.apply, place=1),
    Substitution.apply,
    Definitions.apply,
)
_SIMPLIFICATIONS = (*ELIMINATIONS, EmptyRows.apply, ForcingRows.apply)
_REDUCTIONS = (*_SIMPLIFICATIONS, _totals_for_newton, Whitening.apply)
# The fast path of `auto`, which hands over as soon as it stops contracting.
PLAIN_NEWTON = Algorithm("newton", _newton, too_large, 1000, None, _REDUCTIONS, step_seconds)
INTERIOR = replace(
    PLAIN_NEWTON, name="interior", iterate=_interior, step_seconds=_path_step_seconds, robust=True
)
# Asked for by name, Newton's method gets a new start from the central path when it needs one.
NEWTON = replace(PLAIN_NEWTON, iterate=_safeguarded, robust=True)
# Only Newton's method can take trades between periods without their rows.
FUSED_NEWTON = replace(PLAIN_NEWTON, reductions=(*_SIMPLIFICATIONS, Fusing.apply, Whitening.apply))
