"""Not written yet."""

from typing import Any


def jacobian(*args: Any, **kwargs: Any) -> Any:
    raise NotImplementedError


def backward(*args: Any, **kwargs: Any) -> Any:
    raise NotImplementedError


def derivative(*args: Any, **kwargs: Any) -> Any:
    raise NotImplementedError
