"""Not written yet."""

from typing import Any


def validate(*args: Any, **kwargs: Any) -> Any:
    raise NotImplementedError
