"""The checks on their arguments that the analyses share."""

from typing import Any

import cvxpy as cp
import numpy as np

from cvxkl._canon.cache import Solved, memory
from cvxkl._canon.canonicalisation import Canonicalisation
from cvxkl._expressions.evaluation import dense


def require_any_problem(problem: Any, function: str) -> None:
    if not isinstance(problem, cp.Problem):
        raise TypeError(
            f"cvxkl.{function} takes a cvxpy.Problem; got {type(problem).__name__}. "
            "Pass the problem itself, not the value that `solve` returned."
        )


def require_problem(problem: Any, function: str) -> None:
    require_any_problem(problem, function)
    variables = problem.variables()
    if not variables or any(variable.is_complex() for variable in variables):
        raise ValueError(f"cvxkl.{function} needs a problem with Variables, all of them real.")


def require_parameter(problem: cp.Problem, parameter: Any, argument: str) -> None:
    if not isinstance(parameter, cp.Parameter):
        raise TypeError(
            f"`{argument}` must be a cvxpy.Parameter; got {type(parameter).__name__}. "
            "Write that number as a Parameter in the model."
        )
    own = parameters_of(problem, memory(problem).canon)
    if not any(parameter.id == other.id for other in own):
        names = ", ".join(other.name() for other in own[:10]) or "none"
        raise ValueError(
            f"The Parameter {parameter.name()} is not in this problem, whose own are: {names}."
        )


def parameters_of(problem: cp.Problem, canon: Canonicalisation | None) -> list[Any]:
    # Older CVXPY leaves some out of its list, such as the threshold of `huber`.
    read = [parameter for parameter, _ in canon.parameters.values()] if canon else []
    return list({p.id: p for p in [*problem.parameters(), *read]}.values())


def require_unchanged(solved: Solved) -> None:
    for parameter, value in solved.parameters:
        if parameter.value is None or not np.array_equal(dense(parameter.value), value):
            raise ValueError(
                f"The Parameter {parameter.name()} has changed since the solve. "
                "Solve the problem again first."
            )
