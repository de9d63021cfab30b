"""Saying, in words, what each term and constraint of a problem becomes."""

from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from cvxkl._canon.building.builder import Bound, PlacedTerm, RowGroup
from cvxkl._canon.forms.pieces import Piece
from cvxkl._canon.rules.atoms import expand
from cvxkl._canon.rules.constraints import impose
from cvxkl._canon.rules.running_sums import name_loops
from cvxkl._canon.rules.table import read_atom
from cvxkl._canon.walker import Walker
from cvxkl._errors import NotRecognizedError
from cvxkl._expressions.nodes import kind, summands
from cvxkl._expressions.spelling import shorten, spelled
from cvxkl._expressions.tape import current
from cvxkl._model.arrays import count

_WIDTH = 60


def describe(problem: Any) -> Iterator[tuple[str, str, str]]:
    """For each term and constraint: its place, its text and what it becomes."""
    try:
        walker = Walker(problem.variables(), read_atom, {}, cheap_slacks=True)
    except NotRecognizedError:
        return
    with suppress(Exception):  # The term that is to blame will say why.
        name_loops(walker, problem.objective.expr)
    if groups := walker.builder.groups:
        added = _helpers(walker.builder.n - walker.builder.user_size, groups)
        yield "objective", "weights that a loop adds up", "running sums" + added
    for term in summands(problem.objective.expr):
        yield "objective", shorten(spelled(term), _WIDTH), _attempt(partial(_term, walker, term))
    for index, constraint in enumerate(problem.constraints):
        words = _attempt(partial(_constraint, walker, constraint))
        yield f"constraint {index}", shorten(spelled(constraint), _WIDTH), words


def _attempt(read: Callable[[], str]) -> str:
    try:
        with np.errstate(all="ignore"):
            return read()
    except NotRecognizedError as reason:
        return f"not recognised: {str(reason).rpartition('`: ')[2]}"
    except RecursionError:
        return "not recognised: it is nested too deeply"
    except Exception as error:
        return f"not recognised: reading it raised {error!r}"


def _term(walker: Walker, term: Any) -> str:
    builder = walker.builder
    groups, n = len(builder.groups), builder.n
    form = walker.read(term)
    walker.read_domains()
    words = _terms(expand(form).pieces)
    # A maximum leaves no term, only its auxiliary variable.
    if any(piece.source is None for piece in form.pieces) or (form.pieces and not words):
        words.append("linear term")
    return (" + ".join(words) or "constant") + _helpers(builder.n - n, builder.groups[groups:])


def _constraint(walker: Walker, constraint: Any) -> str:
    builder = walker.builder
    groups, n, floors, caps = len(builder.groups), builder.n, len(builder.floors), len(builder.caps)
    closed = builder.closed
    impose(walker, constraint)
    walker.read_domains()
    added = builder.groups[groups:]
    ties = [group for group in added if group.defines]
    sizes: Counter[str] = Counter()
    for group in added:
        if not group.defines:
            sizes[_rows(group)] += count(group.rows)
    sizes["second side{} of an earlier row"] = builder.closed - closed
    sizes["floor{}"] = _stated(builder.floors[floors:])
    sizes["cap{}"] = _stated(builder.caps[caps:])
    words = [_counted(size, noun) for noun, size in sizes.items() if size]
    if not words:
        return "always holds"
    cone = "second-order cone: " if kind(constraint) == "soc" else ""
    return cone + " and ".join(words) + _helpers(builder.n - n, ties)


def _rows(group: RowGroup) -> str:
    if terms := _terms(group.pieces):
        return "limit{} on " + " + ".join(terms)
    if group.low is group.high:
        return "equality row{}"
    sides = [np.isfinite(current(side)).any() for side in (group.low, group.high)]
    return "band row{}" if all(sides) else "inequality row{}"


def _terms(pieces: list[Piece]) -> list[str]:
    sizes: Counter[str] = Counter()
    for source in {id(p.source): p.source for p in pieces if p.source is not None}.values():
        sizes[_name(source)] += count(source.columns)
    return [f"{name} of {_counted(size, 'value{}')}" for name, size in sizes.items()]


def _name(term: PlacedTerm) -> str:
    if not term.shape:
        return term.kind.word
    return f"power {term.shape[0]:g}" if term.shape[0] else "logarithms"


def _stated(bounds: list[Bound]) -> int:
    return sum(count(bound.columns) for bound in bounds if bound.has_dual)


def _helpers(coordinates: int, groups: list[RowGroup]) -> str:
    rows = sum(count(group.rows) for group in groups)
    sizes = {"auxiliary variable{}": coordinates, "row{}": rows}
    words = [_counted(size, noun) for noun, size in sizes.items() if size]
    return f", through {' and '.join(words)}" if words else ""


def _counted(size: int, noun: str) -> str:
    return f"{size:,} {noun.format('' if size == 1 else 's')}"
