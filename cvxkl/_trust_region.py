"""Not written yet."""

from typing import Any


def trust_region(*args: Any, **kwargs: Any) -> Any:
    raise NotImplementedError
