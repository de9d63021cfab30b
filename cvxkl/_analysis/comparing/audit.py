"""Measuring a solver's answer on the user's own expressions, whoever gave it."""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np

from cvxkl._analysis.comparing.answers import Answer, run_solver
from cvxkl._analysis.outlining.outline import Outline
from cvxkl._expressions.evaluation import PointEvaluator, new_problem, sense_of
from cvxkl._expressions.statements import row_sizes
from cvxkl._model.arrays import Array
from cvxkl._solve.options import parse

_BOUND_STEPS = 100


@dataclass(eq=False)
class Audit:
    """Objectives are signed so that lower is better."""

    x: Array
    duals: Array
    objective: float
    # The largest excess over a limit, relative to its row's size where that is above 1.
    violation: float
    # By how much each row is broken, in its own units, and how far the entropies' domain is.
    excess: Array
    trespass: float
    # The size of the objective's terms, at least 1: solvers' tolerances are absolute below that.
    scale: float
    # How far the objective lies above the bound that the answer's own duals prove.
    gap: float | None

    def discount(self, duals: Array) -> float:
        """What breaking the constraints may have gained, at these prices."""
        return (
            float(np.nansum(self.excess * np.abs(duals))) + self.trespass * len(self.x) * self.scale
        )


def audit(outline: Outline, answer: Answer, time_limit: float | None) -> Audit:
    problem, statements = outline.problem, outline.statements
    x = outline.layout.join(answer.values)
    point, sense = PointEvaluator(outline.layout, x), sense_of(problem)
    objective = sense * float(point.flat(problem.objective.expr)[0].real)
    if not np.isfinite(objective) and np.isfinite(x).all():
        objective = sense * answer.value  # a hair outside the domain of some other atom
    violation, duals, excesses = 0.0, [np.zeros(0)], [np.zeros(0)]
    for statement, size in zip(statements, row_sizes(statements, outline.layout, x)):
        excess = np.fmax(statement.excess(statement.activity(point)), 0.0)
        violation = max(violation, float((excess / np.maximum(size, 1.0)).max()))
        duals.append(statement.duals(answer.duals))
        excesses.append(excess)
    violation = max(violation, point.trespass) if np.isfinite(x).all() else np.inf
    mass = sum(np.abs(point.flat(entropy.argument)).sum() for entropy in outline.entropies)
    scale = max(1.0, abs(objective), float(mass))
    bound = _dual_bound(outline, answer, x, time_limit) if np.isfinite(violation) else None
    gap = None if bound is None else objective - bound
    return Audit(
        x,
        np.concatenate(duals),
        objective,
        violation,
        np.concatenate(excesses),
        point.trespass,
        scale,
        gap,
    )


def _dual_bound(
    outline: Outline, answer: Answer, x: Array, time_limit: float | None
) -> float | None:
    """The least value of the Lagrangian at the answer's duals, if cvxkl's check confirms one.

    A box round the answer keeps that finite for inexact duals. By convexity, a point that is
    best within the box is best of all.
    """
    problem, layout = outline.problem, outline.layout
    terms, constant = [sense_of(problem) * cp.sum(problem.objective.expr)], 0.0
    slopes = np.zeros(layout.size)
    for s in (s for s in outline.statements if s.is_constraint):
        dual = s.duals(answer.duals)
        if not np.isfinite(dual).all():
            return None
        dual = dual * s.orientation if s.sense == "==" else np.maximum(dual, 0.0) * s.orientation
        dual = np.where(np.isfinite(s.limit), dual, 0.0)
        constant -= float(dual @ np.where(dual != 0, s.limit, 0.0))
        if s.lone is not None and s.is_bound:
            np.add.at(slopes, s.lone.columns, dual * s.lone.scale)
            constant += float(dual @ np.where(dual != 0, s.lone.offset, 0.0))
        else:
            terms.append(cp.sum(cp.multiply(dual.reshape(s.shape), s.level)))
    box = []
    for variable in layout.variables:
        own, slope = (v[layout.columns[variable.id]].reshape(variable.shape) for v in (x, slopes))
        reach = max(float(np.abs(own).max(initial=0.0)), 1e-3)
        box += [variable >= own - reach, variable <= own + reach]
        terms.append(cp.sum(cp.multiply(slope, variable)))
    lagrangian = new_problem(cp.Minimize(cp.sum(cp.hstack(terms))), box)
    options = parse(fallback=False, max_iters=_BOUND_STEPS, time_limit=time_limit)
    least = run_solver(lagrangian, options)
    return least.value + constant if least.status == "optimal" else None
