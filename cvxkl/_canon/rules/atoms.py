"""Nonlinear atoms, and how each becomes terms of the model.

An atom waits until it is used, because the use decides: `abs(e) <= c` is a band on rows, while
`sum(abs(e))` is a kink on each coordinate.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from cvxkl._canon.building.builder import ModelBuilder
from cvxkl._canon.forms import affine
from cvxkl._canon.forms.affine import Affine, Singles, singles
from cvxkl._errors import NotRecognizedError
from cvxkl._expressions import operations as op
from cvxkl._expressions.tape import Traced, Value, decide
from cvxkl._model.arrays import Array, Index, as_indices, count, is_scalar, least
from cvxkl._model.terms import Absolute, Entropy, Length, NegativePart, PositivePart, Square, Term

# Each Euclidean norm is a part of its own, which costs a few calls in every step.
MOST_NORMS = 200


@dataclass(eq=False)
class Atom:
    """A function of `argument`, entry by entry unless a subclass says otherwise."""

    builder: ModelBuilder
    argument: Affine

    @property
    def size(self) -> int:
        return self.argument.size

    def form(self) -> Affine:
        return Affine.of(self, 0, self.size) if self.size else Affine(0, [])

    @property
    def lines(self) -> list[Affine] | None:
        """Linear forms whose largest is the atom, entry by entry, if there are a few such."""
        return None

    @cached_property
    def expansion(self) -> Affine:
        """The atom's values as a form in placed terms and coordinates."""
        return self._expand()

    def _expand(self) -> Affine:
        direct = self._direct(singles(self.argument))
        if direct.entries is None:
            return self._term(None, direct)
        parts = (
            [(direct.entries, self._term(direct.entries, direct))] if len(direct.entries) else []
        )
        rest, constants = self._constants(direct.others(self.size))
        if len(rest):
            parts.append((rest, self._term(rest, self._indirect(self.argument.take(rest)))))
        if len(parts) == 1 and len(parts[0][0]) == self.size:
            return parts[0][1]
        return affine.add([form.regroup(where, self.size) for where, form in parts + constants])

    def _direct(self, found: Singles) -> Singles:
        """The entries that can sit on their own coordinate."""
        if not count(found.columns):
            return found
        found = found.keep(decide(lambda s, c: (s != 0) & ~np.isinf(c), found.scale, found.centre))
        return _concentric(found)

    def _indirect(self, argument: Affine) -> Singles:
        """Auxiliary coordinates for the other entries."""
        return self.builder.shared(argument)

    def _constants(self, rest: Array) -> tuple[Array, list[tuple[Array, Affine]]]:
        """Split off the entries that have no coefficient, which need no row."""
        if (constant := self.argument.constants()) is None:
            return rest, []
        rest, dead = rest[~constant[rest]], rest[constant[rest]]
        values = self._evaluate(op.take(self.argument.offset, dead))
        return rest, [(dead, Affine(len(dead), [], values))]

    def _evaluate(self, values: Value) -> Value:
        raise NotImplementedError

    def _term(self, entries: Array | None, at: Singles) -> Affine:
        """The values of the given entries (None for all), whose arguments are `at`."""
        raise NotImplementedError

    def _place(self, kind: type[Term], at: Singles, *shape: float) -> Affine:
        """The values of a term at `at`. Entries on one coordinate share one term."""
        if not (repeats := _repeats(at.columns)):
            return self.builder.place(kind, at.columns, at.centre, shape).form()
        first, owner = repeats
        columns, centre = as_indices(at.columns)[first], op.take(at.centre, first)
        return self.builder.place(kind, columns, centre, shape).form().take(owner)


def _repeats(columns: Index) -> tuple[Array, Array] | None:
    """If a column repeats: the first entry on each, and for each entry its column's rank."""
    # Most indices rise, and need no sorting.
    if isinstance(columns, slice) or (columns[1:] > columns[:-1]).all():
        return None
    _, first, owner = np.unique(columns, return_index=True, return_inverse=True)
    return (first, owner) if len(first) < len(owner) else None


def _concentric(found: Singles) -> Singles:
    """The first entry on each coordinate, and those that are sure to have the same centre."""
    if not (repeats := _repeats(found.columns)):
        return found
    first, owner = repeats
    kept = first[owner] == np.arange(len(owner))
    if type(found.centre) is not Traced:
        kept |= op.take(found.centre, first[owner]) == found.centre
    return found.keep(kept)


class AbsAtom(Atom):
    @property
    def lines(self) -> list[Affine]:
        return [self.argument, -self.argument]

    def _evaluate(self, values: Value) -> Value:
        return op.absolute(values)

    def _term(self, entries: Array | None, at: Singles) -> Affine:
        return self._place(Absolute, at).scale(op.absolute(at.scale))


class HingeAtom(AbsAtom):
    """`max(argument, 0)`."""

    @property
    def lines(self) -> list[Affine]:
        return [self.argument, Affine(self.size, [])]

    def _evaluate(self, values: Value) -> Value:
        return op.maximum(values, 0.0)

    def _term(self, entries: Array | None, at: Singles) -> Affine:
        signs, forms = decide(np.sign, at.scale), []
        for sign, kind in ((1.0, PositivePart), (-1.0, NegativePart)):
            # A scale of NaN takes both, and so reaches the test for bad data.
            if np.any(chosen := signs != -sign):
                weight = op.multiply(at.scale, sign * chosen)
                forms.append(self._place(kind, at).scale(weight))
        return affine.add(forms)


class SquareAtom(Atom):
    def _evaluate(self, values: Value) -> Value:
        return op.multiply(values, values)

    def _term(self, entries: Array | None, at: Singles) -> Affine:
        return self._place(Square, at).scale(self._evaluate(at.scale))


class LengthAtom(Atom):
    """The Euclidean norm of the whole argument."""

    @property
    def size(self) -> int:
        return 1

    def _expand(self) -> Affine:
        self.builder.norms += 1
        if self.builder.norms > MOST_NORMS:
            raise NotRecognizedError(f"a conic solver is faster on more than {MOST_NORMS} norms")
        columns, self.ties = self.builder.auxiliary(self.argument)
        return self.builder.place(Length, columns).form().total()


def _less_log(level: Any, prior: Any, positive: bool) -> Any:
    """`level - log(prior)` in one array. A prior that is not `positive` gets a bound instead."""
    logs = np.log(prior if positive else np.where((prior <= 0) & (prior > -np.inf), 1.0, prior))
    return np.subtract(level, logs, out=logs) if logs.ndim else level - logs


_slope = op.elementwise(
    _less_log, lambda *_: 1.0, lambda level, prior, _: np.where(prior > 0, -1 / prior, 0.0)
)
# A zero prior caps the weight at zero, and a negative one leaves it no value at all.
_prior_cap = op.elementwise(
    lambda prior, shift: np.where(prior <= 0, shift - (prior < 0) * (1 + abs(shift)), np.inf),
    lambda prior, shift: 0.0,
    lambda prior, shift: 1.0,
)


@dataclass(eq=False)
class EntropyAtom(Atom):
    """`argument * (log(argument / prior) + tilt)`."""

    prior: Value = 1.0
    tilt: float = 0.0
    # The auxiliary coordinates of the entries that needed them.
    weights: Affine | None = None

    def __post_init__(self) -> None:
        # The domain binds every entry, even one that is never used or has no weight.
        self.expansion  # noqa: B018

    def _direct(self, found: Singles) -> Singles:
        if not count(found.columns):
            return found
        signs = decide(np.sign, found.scale)
        direct = _concentric(found.keep(signs > 0))
        if count(direct.columns):
            direct = direct.keep(
                np.asarray(self.builder.admit_entropy(direct.columns, direct.centre))
            )
        if direct.entries is None:
            return direct
        # Rows hold only to a tolerance, but the domain has to hold exactly.
        for side in (1, -1):
            edge = found.keep(signs == -side)
            if count(edge.columns):
                self.builder.add_bound(side, edge.columns, edge.centre)
        return direct

    def _indirect(self, argument: Affine) -> Singles:
        columns = self.builder.auxiliary(argument)[0]
        self.weights = Affine.of(None, columns.start, argument.size)
        return Singles(None, columns, 1.0, 0.0)

    def _constants(self, rest: Array) -> tuple[Array, list[tuple[Array, Affine]]]:
        constants = []
        if (zeros := self.argument.zeros()) is not None:
            zeros = zeros & decide(lambda prior: (prior >= 0) & (prior < np.inf), self.prior)
            rest, dead = rest[~zeros[rest]], rest[zeros[rest]]
            constants.append((dead, Affine(len(dead), [])))
        empty = np.flatnonzero(
            np.broadcast_to(decide(lambda b: b == 0, op.take(self.prior, rest)), len(rest))
        )
        if len(empty):
            # Stated on the user's own variables, a zero prior can make them exactly zero.
            self.builder.add_rows(self.argument.take(rest[empty]), -np.inf, 0.0)
        return rest, constants

    def _term(self, entries: Array | None, at: Singles) -> Affine:
        prior = self.prior if entries is None else op.take(self.prior, entries)
        self.builder.add_bound(-1, at.columns, at.centre)
        positive = decide(lambda values: not least(values) <= 0, prior)
        if not positive:
            self.builder.add_bound(1, at.columns, _prior_cap(prior, at.centre))
        slope = _slope(op.add(op.log(at.scale), self.tilt), prior, positive)
        form = self._place(Entropy, at)
        if not is_scalar(slope, 0.0):
            form += Affine.on(at.columns).shift(op.negate(at.centre)).scale(slope)
        return form.scale(at.scale)


def expand(form: Affine) -> Affine:
    """Replace the atoms in a form by placed terms."""
    waiting = [piece for piece in form.pieces if isinstance(piece.source, Atom)]
    if not waiting:
        return form
    kept = [piece for piece in form.pieces if not isinstance(piece.source, Atom)]
    expanded = [piece.source.expansion.apply(piece, form.size) for piece in waiting]
    return affine.add([Affine(form.size, kept, form.offset), *expanded])
