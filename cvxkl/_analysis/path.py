"""Not written yet."""

from typing import Any


def path(*args: Any, **kwargs: Any) -> Any:
    raise NotImplementedError
