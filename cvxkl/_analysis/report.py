"""Not written yet."""

from typing import Any


def report(*args: Any, **kwargs: Any) -> Any:
    raise NotImplementedError
