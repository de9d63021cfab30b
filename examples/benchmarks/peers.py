"""The hand-written methods that cvxkl has to beat, each at its best setting."""

import warnings
from importlib.util import find_spec

import numpy as np

from benchmarks.models import Index, Survey, Transport
from benchmarks.results import Entry
from benchmarks.timing import Stopwatch

TOL = 1e-9


def entropy_pooling(watch: Stopwatch, index: Index, method: str) -> Entry:
    name = f"entropy-pooling {method}"
    if not find_spec("entropy_pooling"):
        return Entry(name, note="not installed")
    from entropy_pooling import ep

    rows = np.vstack([np.ones(index.n), index.factors.T])
    prior, levels = index.benchmark[:, None], np.append(1.0, index.target)[:, None]
    seconds, w = min(
        (
            watch.time(name, lambda laid_out: ep(prior, laid_out, levels, method=method), layout)
            for layout in (lambda: np.ascontiguousarray(rows), lambda: np.asfortranarray(rows))
        ),
        key=lambda run: run[0],
    )
    return Entry(name, seconds, float(np.abs(rows @ w - levels).max()))


def ipf_by_rows(watch: Stopwatch, survey: Survey) -> Entry:
    """The textbook loop, on the sparse rows that cvxkl gets."""
    groups = np.split(survey.dummies.indices.astype(np.intp), survey.dummies.indptr[1:-1])

    def rake(_: None) -> np.ndarray:
        w, error = survey.design.copy(), np.inf
        while error > TOL:
            error = 0.0
            for group, margin in zip(groups, np.concatenate(survey.margins)):
                members = w[group]
                ratio = margin / members.sum()
                error = max(error, abs(ratio - 1))
                w[group] = members * ratio
        return w

    seconds, w = watch.time("NumPy IPF by rows", rake)
    return Entry("NumPy IPF by rows", seconds, survey.residual(w))


def ipf_by_codes(watch: Stopwatch, survey: Survey) -> Entry:
    """A whole factor at a time. It is handed each record's levels, which cvxkl has to find."""

    def rake(_: None) -> np.ndarray:
        w, error = survey.design.copy(), np.inf
        while error > TOL:
            error = 0.0
            for code, margin in zip(survey.codes, survey.margins):
                ratio = margin / np.bincount(code, w, len(margin))
                error = max(error, np.abs(ratio - 1).max())
                w *= ratio[code]
        return w

    seconds, w = watch.time("NumPy IPF by codes", rake)
    return Entry("NumPy IPF by codes", seconds, survey.residual(w))


def sinkhorn(watch: Stopwatch, transport: Transport) -> Entry:
    if not find_spec("ot"):
        return Entry("POT sinkhorn", note="not installed")
    import ot

    def plan(threshold: float) -> np.ndarray:
        data = transport.supply, transport.demand, transport.cost, transport.weight
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return ot.sinkhorn(*data, numItermax=100_000, stopThr=threshold)

    # POT stops on an absolute Euclidean error: give it the loosest one that reaches TOL.
    threshold = TOL * float(np.linalg.norm(transport.demand))
    while threshold > 1e-14 and transport.residual(plan(threshold)) > TOL:
        threshold /= 2
    seconds, result = watch.time("POT sinkhorn", plan, lambda: threshold)
    return Entry("POT sinkhorn", seconds, transport.residual(result))
