"""Naming parts of the user's problem in messages."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from cvxkl._errors import NotRecognizedError

_DECLINED = "cvxkl does not recognise"
_ARRAY = re.compile(r"\[[-+.,\[\] 0-9eEinfaTruFls]{24,}\]")
_SPARSE = re.compile(r"<[^<>]*sparse[^<>]*>( Coords Values)?( \(\d+, \d+\) \S+| : :)*", re.I)


def quote(node: Any, width: int = 160) -> str:
    """An expression or constraint as CVXPY prints it, less long arrays and default axes."""
    try:
        text = str(node)
    except RecursionError:
        text = f"{type(node).__name__}(...)"
    text = text.replace(", None, False)", ")")
    if len(text) > width or "\n" in text:
        text = _ARRAY.sub("[...]", _SPARSE.sub("[...]", " ".join(text.split())))
    return text if len(text) <= width else f"{text[: width * 3 // 4 - 5]} ... {text[-width // 4 :]}"


def decline(node: Any, reason: str) -> NotRecognizedError:
    return NotRecognizedError(f"{_DECLINED} `{quote(node)}`: {reason}")


@contextmanager
def blaming(node: Any) -> Iterator[None]:
    """Quote `node` in a reason that names no culprit of its own."""
    try:
        yield
    except NotRecognizedError as reason:
        if str(reason).startswith(_DECLINED):
            raise
        raise decline(node, str(reason)) from None
