"""Expressions and positions as a user would type them, for tables."""

import re
from collections.abc import Callable
from typing import Any

import numpy as np

from cvxkl._expressions.quoting import quote

_TIDY: list[tuple[str, str | Callable[[re.Match[str]], str]]] = [
    (r"\[(?:[-+., 0-9e]|inf|True|False){14,}\]", "[...]"),
    (r"Promote\(([^(),]*), \([\d, ]*\)\)", r"\1"),
    (r"\+ -", "- "),
    (r"Sum\(", "sum("),
    (r", (\d), False\)", r", axis=\1)"),
    (r"quad_over_lin\((.*?), 1\.0\)", r"sum_squares(\1)"),
    (r"HuberAtom\(", "huber("),
    (r"PnormApprox\(|Pnorm\(", "norm("),
    (r"\b\d+\.\d{7,}(e[-+]\d+)?", lambda number: f"{float(number[0]):.7g}"),
]


def spelled(node: Any) -> str:
    """An expression or a constraint, without the marks of CVXPY's own tree."""
    text = quote(node)
    for pattern, replacement in _TIDY:
        text = re.sub(pattern, replacement, text)
    return text


def shorten(text: str, width: int) -> str:
    """Cut the middle out of a long text: its end often tells it from its neighbours."""
    tail = width // 3
    return text if len(text) <= width else f"{text[: width - tail - 2]}..{text[-tail:]}"


def position(place: int, shape: tuple[int, ...]) -> str:
    return ", ".join(str(int(i)) for i in np.unravel_index(place, shape)) if shape else ""


def subscript(place: int, shape: tuple[int, ...]) -> str:
    return f"[{position(place, shape)}]" if shape else ""
