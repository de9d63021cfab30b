"""Not written yet."""

from typing import Any


def solve_many(*args: Any, **kwargs: Any) -> Any:
    raise NotImplementedError
