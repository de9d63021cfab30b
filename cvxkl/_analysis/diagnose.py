"""Not written yet."""

from typing import Any


def diagnose(*args: Any, **kwargs: Any) -> Any:
    raise NotImplementedError
