"""One run of one of CVXPY's solvers, in CVXPY's documented steps: compile, solve, unpack.

Taking the steps apart lets the solver have only the time that compiling has left, and lets an
answer be looked at before it replaces what the problem holds.
"""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import cvxpy as cp

from cvxkl._canon.write_back import borrowed, forget_solver, set_value
from cvxkl._solve.options import Options

_COMPILER_KEYWORDS = ("gp", "enforce_dpp", "ignore_dpp", "canon_backend")


@dataclass
class Attempt:
    """What one run gave: CVXPY's Solution, or the error that the solver raised."""

    solver: str
    solution: Any
    seconds: float
    error: BaseException | None = None
    # The settings that cvxkl changed for this run.
    changes: dict[str, Any] = field(default_factory=dict)

    @property
    def status(self) -> str:
        return "solver_error" if self.error else self.solution.status


class Compiled:
    """A problem in the form that one solver takes. With `solver=None`, CVXPY picks the solver."""

    def __init__(self, problem: cp.Problem, solver: Any, options: Options) -> None:
        self._problem, self._options = problem, options
        for parameter in problem.parameters():
            if parameter.value is None:
                raise cp.error.ParameterError(
                    f"The Parameter {parameter.name()} does not have a value. Set it, then solve."
                )
        keywords = {key: options.passed_on.get(key) for key in _COMPILER_KEYWORDS}
        keywords = {key: value for key, value in keywords.items() if value}
        keywords |= {"verbose": options.verbose, "solver_opts": options.settings}
        try:
            compiled = problem.get_problem_data(solver, **keywords)
        except cp.SolverError:
            raise
        except Exception:
            # CVXPY derives a starting point from the Variables' values, and may fail on them.
            if all(variable.value is None for variable in problem.variables()):
                raise
            with borrowed(*problem.variables()):
                _clear(problem)
                compiled = problem.get_problem_data(solver, **keywords)
        self._data, self._chain, self._inverse = compiled
        self.solver = self._chain.solver

    @property
    def has_nonsymmetric_cones(self) -> bool:
        """Whether there are exponential or power cones, on which interior-point methods stall."""
        return any(getattr(self._data.get("dims"), cone, None) for cone in ("exp", "p3d", "pnd"))

    def solve(self, settings: dict[str, Any]) -> Attempt:
        problem, options, name = self._problem, self._options, self.solver.name()
        verbose = options.passed_on.get("solver_verbose", options.verbose)
        # Clarabel has no warm start, and what CVXPY keeps of it would carry settings across calls.
        cold, began = name == "CLARABEL", time.perf_counter()
        try:
            raw = self._chain.solve_via_data(
                problem, self._data, options.warm_start and not cold, verbose, settings
            )
        except BaseException as error:
            # A panic in Clarabel is no Exception, and its class cannot be imported.
            if not isinstance(error, cp.SolverError) and type(error).__name__ != "PanicException":
                raise
            return Attempt(name, None, time.perf_counter() - began, error)
        finally:
            if cold:
                forget_solver(problem, name)
        seconds = time.perf_counter() - began
        return Attempt(name, self._chain.invert(raw, self._inverse), seconds)


@contextmanager
def without_old_values(problem: cp.Problem) -> Iterator[None]:
    """Empty the Variables for a solve, and put their values back if it raises."""
    values = [(variable, variable.value) for variable in problem.variables()]
    _clear(problem)
    try:
        yield
    except BaseException:
        for variable, value in values:
            set_value(variable, value)
        raise


def _clear(problem: cp.Problem) -> None:
    for variable in problem.variables():
        set_value(variable, None)
