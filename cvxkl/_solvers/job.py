"""A solve as plain arrays, to be run in another thread, process or machine."""

import io
import pickle
from collections.abc import Callable
from functools import cached_property
from typing import Any

from cvxkl._solvers.driver import Outcome


class Job:
    # Not a dataclass, because Dask takes those apart in search of futures.
    def __init__(self, solve: Callable[..., Outcome], *arguments: Any) -> None:
        self._solve, self._arguments = solve, arguments

    def __reduce__(self) -> tuple[Any, ...]:
        packed = io.BytesIO()
        _WithoutCaches(packed, pickle.HIGHEST_PROTOCOL).dump((self._solve, *self._arguments))
        return _unpack, (packed.getvalue(),)


def run_job(job: Job) -> Outcome:
    return job._solve(*job._arguments)


def _unpack(packed: bytes) -> Job:
    return Job(*pickle.loads(packed))


class _WithoutCaches(pickle.Pickler):
    """Leaves out what earlier solves have cached on a model, which is several times its size."""

    def reducer_override(self, item: Any) -> Any:
        kind = type(item)
        if not kind.__module__.startswith("cvxkl._model") or not hasattr(item, "__dict__"):
            return NotImplemented
        state: dict[str, Any] = {
            name: value
            for name, value in vars(item).items()
            if not isinstance(getattr(kind, name, None), cached_property)
        }
        return object.__new__, (kind,), state
