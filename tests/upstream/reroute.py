"""A pytest plugin that runs the tests that ship with CVXPY against cvxkl.

Each `Problem.solve` in those tests is made twice, through cvxkl and plainly, and status, value
and duals are compared. If a negligible KL term makes the model one of cvxkl's own, that model is
solved natively and compared too. The test then goes on with the plain answer, and its own
assertions are ignored: it fails here only if the routes differ.

    python tests/upstream/reroute.py [pytest's options]
"""

import copy
import fnmatch
import os
import sys
import tempfile
import warnings
import weakref
from collections import Counter
from contextlib import chdir, contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from differences import KNOWN, LEFT_OUT

import cvxkl

PLAIN = cp.Problem.solve
# The KL term moves the value by about its weight.
WEIGHT = 1e-7
ACCURATE = {"tol_gap_abs": 1e-10, "tol_gap_rel": 1e-10, "tol_feas": 1e-10}
SETTLED = ("optimal", "infeasible", "unbounded")
# Between a first-order solver and any other; between the rest.
LOOSE, CLOSE = 5e-3, 1e-5
# Seconds for a native solve. One that settles nothing would fall back, and is only counted.
PATIENCE = 1.0
COUNTS = Counter()
SEEN = weakref.WeakSet()
# The differences in the test that is running.
found = []


@dataclass
class Answer:
    status: str
    solver: str = ""
    value: float = np.nan
    duals: tuple = ()
    error: Exception | None = None


def answer_of(problem, solve, constraints):
    """What `solve` leaves on a problem. The status of an error is its description."""
    try:
        solve(problem)
    except Exception as error:
        return Answer(f"raised {type(error).__name__}", str(error)[:200], error=error)
    stats, value = problem.solver_stats, problem.solution.opt_val
    duals = tuple(copy.deepcopy(constraint.dual_value) for constraint in constraints)
    value = np.nan if value is None else float(np.real(np.ravel(value)[0]))
    return Answer(problem.status, stats.solver_name if stats else "", value, duals)


@contextmanager
def aside(problem):
    """Solves made inside leave no trace on the test's Variables."""
    duals = [dual for constraint in problem.constraints for dual in constraint.dual_variables]
    states = [(leaf, vars(leaf).copy()) for leaf in (*problem.variables(), *duals)]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            yield
        finally:
            for leaf, state in states:
                vars(leaf).update(state)
    found.extend(str(w.message) for w in caught if "report this bug" in str(w.message))


def fresh_answer(problem, solve, extra=None):
    """The answer on a new Problem with the same parts, so that no solver's cache is shared."""
    with aside(problem):
        objective, constraints = problem.objective, list(problem.constraints)
        if extra:
            objective, constraints = extra(objective, constraints)
        return answer_of(cp.Problem(objective, constraints), solve, problem.constraints)


def with_kl(objective, constraints):
    """The same model beside a small, independent KL projection."""
    w = cp.Variable(2)
    term = WEIGHT * cvxkl.kl(w, [0.25, 0.75])
    sense = 1 if isinstance(objective, cp.Minimize) else -1
    return type(objective)(objective.expr + sense * term), [*constraints, cp.sum(w) == 1]


def flat(dual):
    parts = [np.nan if p is None else p for p in (dual if isinstance(dual, list) else [dual])]
    return np.concatenate([np.ravel(p.toarray() if sp.issparse(p) else p) for p in parts])


def shape(dual):
    if isinstance(dual, list):
        return [shape(part) for part in dual]
    return None if dual is None else np.shape(dual)


def same_duals(ours, theirs, tol):
    pairs = [(flat(a), flat(b)) for a, b in zip(ours.duals, theirs.duals) if b is not None]
    return all(
        np.allclose(a, b, rtol=0, atol=tol * np.abs(b).max(initial=1.0), equal_nan=True)
        for a, b in pairs
    )


def duals_prove_value(problem, answer, tol):
    """Where duals are not unique: whether these have the right signs and close the duality gap."""
    sense = 1 if isinstance(problem.objective, cp.Minimize) else -1
    lagrangian = sense * cp.sum(problem.objective.expr)
    for constraint, dual in zip(problem.constraints, answer.duals):
        if isinstance(constraint, cp.SOC):
            radius, vectors = (np.asarray(part) for part in dual)
            vectors = vectors.reshape(constraint.args[1].shape)
            lengths = np.linalg.norm(vectors, axis=constraint.axis if vectors.ndim > 1 else None)
            if np.any(lengths > radius.ravel() + tol):
                return False
            for part, side in zip((radius, vectors), constraint.args):
                lagrangian -= cp.sum(cp.multiply(part.reshape(side.shape), side))
        elif constraint.size:
            equality = type(constraint).__name__ in ("Equality", "Zero")
            if not equality and np.min(dual) < 0:
                return False
            sign = -1 if isinstance(constraint, cp.NonNeg) else 1
            if np.any(dual):
                weights = sign * np.reshape(dual, constraint.shape)
                lagrangian += cp.sum(cp.multiply(weights, constraint.expr))
    # A box keeps the minimum finite for duals that are exact only to a tolerance.
    point = [(v, v.value) for v in problem.variables() if v.size]
    box = [cp.abs(v - x) <= 1 for v, x in point]
    least = cp.Problem(cp.Minimize(lagrangian), box)
    PLAIN(least, solver="CLARABEL")
    return sense * answer.value - least.solution.opt_val <= tol * max(1.0, abs(answer.value))


def difference(ours, theirs, tol):
    """How two answers differ, apart from the values of their duals; or None."""
    if ours.status != theirs.status:
        return f"{ours.status} ({ours.solver}), not {theirs.status} ({theirs.solver})"
    if ours.status not in SETTLED:
        return None
    if not np.isclose(ours.value, theirs.value, rtol=tol, atol=tol, equal_nan=True):
        return f"the value is {ours.value} ({ours.solver}), not {theirs.value} ({theirs.solver})"
    if ours.status == "optimal":
        for mine, other in zip(map(shape, ours.duals), map(shape, theirs.duals)):
            if other is not None and mine != other:
                return f"a dual has the shape {mine} ({ours.solver}), not {other}"
    return None


def rerouted_difference(ours, theirs):
    """How the test's own call differs with `method="cvxkl"`; or None."""
    # To settle what the plain route leaves open is no fault, and nor is a clearer error.
    if "raised" in theirs.status:
        if "raised" in ours.status or "SolverError" in theirs.status:
            return None
    elif theirs.status not in SETTLED and ours.status in SETTLED:
        return None
    same_solver = ours.solver == theirs.solver
    fault = difference(ours, theirs, CLOSE if same_solver else LOOSE)
    if not fault and same_solver and ours.status == "optimal":
        return None if same_duals(ours, theirs, CLOSE) else f"{ours.solver}'s duals differ"
    return fault


def compare_native(problem):
    """The model with a KL term, by cvxkl's own algorithms and by Clarabel."""
    if problem.is_mixed_integer() or not problem.is_dcp():
        return
    native = partial(cvxkl.solve, fallback=False, time_limit=PATIENCE)
    with aside(problem):
        model = cp.Problem(*with_kl(problem.objective, problem.constraints))
        ours = answer_of(model, native, problem.constraints)
        if ours.status == "raised NotRecognizedError":
            return
        theirs = fresh_answer(problem, lambda p: PLAIN(p, solver="CLARABEL", **ACCURATE), with_kl)
        if theirs.status not in SETTLED:
            return
        if ours.status in ("raised SolverError", "user_limit", "optimal_inaccurate"):
            COUNTS["left to the fallback"] += 1
            return
        COUNTS["native"] += 1
        fault = difference(ours, theirs, CLOSE)
        if not fault and ours.status == "optimal" and not same_duals(ours, theirs, 10 * CLOSE):
            proved = duals_prove_value(problem, ours, 10 * CLOSE)
            fault = None if proved else "the duals differ, and do not prove the value"
        if fault:
            found.append(f"with a KL term: {fault}")


def compare_routes(problem, args, options):
    """Make the test's call both ways, and return or raise what the plain one does."""

    def solve(target, **route):
        # Some of CVXPY's interfaces edit the dictionaries among their options.
        own = {k: dict(v) if isinstance(v, dict) else v for k, v in options.items()}
        return PLAIN(target, *args, **own, **route)

    with recording_errors():
        # Many tests give one problem to several solvers, and once is enough for cvxkl's own.
        if problem.parameters() or problem not in SEEN:
            SEEN.add(problem)
            compare_native(problem)
        ours = fresh_answer(problem, partial(solve, method="cvxkl"))
    theirs = answer_of(problem, solve, problem.constraints)
    with recording_errors():
        COUNTS["rerouted"] += 1
        # The test's own problem may have started warm, so a difference is confirmed from cold.
        if rerouted_difference(ours, theirs) and (
            fault := rerouted_difference(ours, fresh_answer(problem, solve))
        ):
            found.append(f"rerouted: {fault}")
    if theirs.error:
        raise theirs.error
    return problem.value


@contextmanager
def recording_errors():
    """An error in comparing must not pass for a failure of the test's own."""
    try:
        yield
    except Exception as error:
        found.append(f"the comparison raised {error!r}")


def rerouted(problem, *args, **options):
    if "method" in options:
        return PLAIN(problem, *args, **options)
    cp.Problem.solve = PLAIN  # for the solves that CVXPY makes within this one
    try:
        return compare_routes(problem, args, options)
    finally:
        cp.Problem.solve = rerouted


def listed(item, table):
    name = f"{item.path.name}::{item.name}"
    return any(fnmatch.fnmatchcase(name, pattern) for pattern in table)


def pytest_ignore_collect(collection_path):
    """Leave out the folders, which hold nonlinear programs, and the files that solve nothing."""
    if collection_path.is_dir():
        return True
    return collection_path.suffix != ".py" or b"solve" not in collection_path.read_bytes()


def pytest_collection_modifyitems(items):
    # Tests that draw their models at random would make the run differ from day to day.
    fixed = [item for item in items if not hasattr(item.obj, "hypothesis")]
    items[:] = [item for item in fixed if not listed(item, LEFT_OUT)]


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call():
    found.clear()
    cp.Problem.solve = rerouted
    try:
        return (yield)
    finally:
        cp.Problem.solve = PLAIN


@pytest.hookimpl(wrapper=True, tryfirst=True)
def pytest_runtest_makereport(item, call):
    report = yield
    if call.when == "call" and found and not listed(item, KNOWN):
        report.outcome, report.longrepr = "failed", "\n".join(dict.fromkeys(found))
        found.clear()  # a test with subtests makes several reports
    elif report.failed:
        # It needs a solver or a package that is missing, or counts its own solves.
        report.outcome = "skipped"
        report.longrepr = (str(item.path), 0, "fails by its own assertions")
    return report


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report(collector):
    report = yield
    if report.failed:
        report.outcome, report.longrepr = "skipped", (str(collector.path), 0, "cannot be imported")
    return report


def main(arguments):
    folder = Path(cp.__file__).parent / "tests"
    # Some tests write files, and none should run under this project's own pytest settings.
    with tempfile.TemporaryDirectory() as scratch, chdir(scratch):
        settings = ["-p", "no:cacheprovider", "--disable-warnings", "--show-capture=no"]
        settings += ["-c", os.devnull, "--rootdir", str(folder)]
        code = pytest.main([str(folder), *settings, *arguments], plugins=[sys.modules[__name__]])
    print(", ".join(f"{count} solves {what}" for what, count in COUNTS.items()))
    return code or (0 if COUNTS["native"] else "No model was solved natively: nothing is guarded.")


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
