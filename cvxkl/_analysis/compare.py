"""Not written yet."""

from typing import Any


def compare(*args: Any, **kwargs: Any) -> Any:
    raise NotImplementedError
