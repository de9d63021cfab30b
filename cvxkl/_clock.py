"""Staying responsive in long work: to a time limit before the first point, and to Ctrl-C."""

import math
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

from cvxkl._errors import OutOfTimeError

# Measured seconds on one core for a multiplication in a matrix product.
FLOP = 5e-11
# About a tenth of a second of multiplications.
LONG_CALL = 2e9
# A point is worth this many seconds beyond the limit, and this share of the limit.
_GRACE, _GRACE_SHARE = 0.3, 0.1

_last_moment = ContextVar("last_moment", default=math.inf)
T = TypeVar("T")


@contextmanager
def time_limited(limit: float | None) -> Iterator[None]:
    """Inside, `keep_time` raises once `limit` seconds are well past."""
    allowed = math.inf if limit is None else (1 + _GRACE_SHARE) * limit + _GRACE
    token = _last_moment.set(time.perf_counter() + allowed)
    try:
        yield
    finally:
        _last_moment.reset(token)


def keep_time(expected: float = 0.0) -> None:
    """Call this before work that prepares a solve, and is `expected` to take so many seconds."""
    if time.perf_counter() + expected > _last_moment.get():
        raise OutOfTimeError


def interruptible(flops: float, call: Callable[[], T]) -> T:
    """Make a long call to BLAS or LAPACK in a thread, since Ctrl-C has to wait for one in ours."""
    if flops < LONG_CALL:
        return call()
    pool = ThreadPoolExecutor(1)
    try:
        return pool.submit(call).result()
    finally:
        pool.shutdown(wait=False)
