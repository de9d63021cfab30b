"""The route that a solve would take, and how it reads the problem."""

from dataclasses import dataclass

import cvxpy as cp

from cvxkl._analysis.arguments import require_any_problem
from cvxkl._analysis.either_or import read_either_or
from cvxkl._canon.describing import describe
from cvxkl._display.table import Table, Tabular
from cvxkl._errors import NotRecognizedError
from cvxkl._integer.search import NAME
from cvxkl._solve.options import parse
from cvxkl._solve.pipeline import plan


@dataclass(frozen=True, repr=False)
class Explanation(Tabular):
    """Prints the route, and how each term and constraint was read.

    Attributes
    ----------
    algorithm : str
        What `algorithm="auto"` tries first; "conic" if the problem goes to the fallback.
    reason : str
        Why. For the fallback, this quotes the subexpression to blame.
    """

    algorithm: str
    reason: str
    _parts: list[tuple[str, str, str]]
    _notes: list[str]

    def _tables(self) -> list[Table]:
        title = f"Algorithm: {self.algorithm}, because {self.reason}."
        return [Table(title, ("part", "as written", "read as"), self._parts, self._notes)]


def explain(problem: cp.Problem) -> Explanation:
    """Say how `solve` would go about a problem, without solving or changing it.

    A problem that cvxkl does not recognise is explained too. One that no solver could take (not
    DCP, a Parameter without a value, NaN in the data) raises the error that `solve` would.

    Parameters
    ----------
    problem : cvxpy.Problem
        Its Parameters must have values.

    Returns
    -------
    Explanation
        The algorithm and the reason for it. It prints how each term and constraint was read.

    Examples
    --------
    >>> import cvxpy as cp, cvxkl
    >>> w, prior = cp.Variable(3), [0.6, 0.3, 0.1]
    >>> constraints = [cp.sum(w) == 1, w @ [1.0, 2.0, 4.0] == 2]
    >>> cvxkl.explain(cp.Problem(cp.Minimize(cvxkl.kl(w, prior)), constraints)).algorithm
    'newton'
    >>> cvxkl.explain(cp.Problem(cp.Minimize(cp.log_sum_exp(w)), constraints)).algorithm
    'conic'
    """
    require_any_problem(problem, "explain")
    try:
        canon, chosen = plan(problem, parse())
    except NotRecognizedError as reason:
        return Explanation("conic", str(reason), list(describe(problem)), [])
    if len(canon.integers):
        local, notes = read_either_or(canon)
        marked = {f"constraint {i}" for i, c in enumerate(problem.constraints) if c.id in local}
        parts = [
            (part, text, "each name's intervals" if part in marked else words)
            for part, text, words in describe(problem)
        ]
        return Explanation(NAME, chosen.reason, parts, notes)
    first, *others = (algorithm.name for algorithm in chosen.algorithms)
    notes = [
        f"Variables: {canon.model.n:,}. Rows, each with one multiplier: {canon.model.m:,}.",
        f"If it stalls: {', then '.join([*others, 'the conic solver'])}.",
    ]
    return Explanation(first, chosen.reason, list(describe(problem)), notes)
