"""Not written yet."""

from typing import Any


def explain(*args: Any, **kwargs: Any) -> Any:
    raise NotImplementedError
