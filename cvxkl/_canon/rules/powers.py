"""Powers and logarithms, entry by entry."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from cvxkl._canon.forms import affine
from cvxkl._canon.forms.affine import Affine, Singles
from cvxkl._canon.rules.atoms import Atom
from cvxkl._expressions import operations as op
from cvxkl._expressions.tape import Value, decide
from cvxkl._model.arrays import Array, count
from cvxkl._model.terms import FallingPower, HalfPower, Power, Term

_power = op.elementwise(np.power, lambda base, p: p * base ** (p - 1))


@dataclass(eq=False)
class PowerAtom(Atom):
    """`|argument| ** degree`, for a degree above 1."""

    degree: float

    def _evaluate(self, values: Value) -> Value:
        return _power(op.absolute(values), self.degree)

    def _term(self, entries: Array | None, at: Singles) -> Affine:
        return self._placed(Power, at, 1)

    def _placed(self, kind: type[Term], at: Singles, side: int) -> Affine:
        form = self._place(kind, at, self.degree, side)
        return form.scale(_power(op.absolute(at.scale), self.degree)) if self.degree else form

    def _by_side(self, kind: type[Term], at: Singles) -> Affine:
        """A term that is not even faces the other way where the coefficient is negative."""
        sides, size = _sides(at), count(at.columns)
        forms = [self._placed(kind, own, side) for side, own in sides]
        if len(forms) == 1:
            return forms[0]
        return affine.add([form.regroup(own.entries, size) for form, (_, own) in zip(forms, sides)])


def _sides(at: Singles) -> list[tuple[int, Any]]:
    """The entries of each sign. A coefficient of NaN is kept, to reach the test for bad data."""
    negative = decide(lambda scale: np.less(scale, 0), at.scale)
    whole = Singles(None, at.columns, at.scale, at.centre)
    return [
        (side, whole.keep(mask)) for side, mask in ((1, ~negative), (-1, negative)) if mask.any()
    ]


class HalfPowerAtom(PowerAtom):
    """`max(argument, 0) ** degree`, for a degree above 1."""

    def _evaluate(self, values: Value) -> Value:
        return _power(op.maximum(values, 0.0), self.degree)

    def _term(self, entries: Array | None, at: Singles) -> Affine:
        return self._by_side(HalfPower, at)


@dataclass(eq=False)
class PositivePowerAtom(PowerAtom):
    """`argument ** degree`, which implies `argument >= 0`. Degree 0 stands for the logarithm."""

    def __post_init__(self) -> None:
        # The domain binds every entry, even one that is never used or has no weight.
        self.expansion  # noqa: B018

    def _direct(self, found: Singles) -> Singles:
        direct = super()._direct(found)
        if direct.entries is not None and count(found.columns):
            # Rows hold only to a tolerance, but the domain has to hold exactly.
            self._keep_to_domain(found.keep(decide(lambda scale: np.abs(scale) > 0, found.scale)))
        return direct

    def _constants(self, rest: Array) -> tuple[Array, list[tuple[Array, Affine]]]:
        return rest, []

    def _keep_to_domain(self, at: Singles) -> None:
        for side, own in _sides(at) if count(at.columns) else ():
            self.builder.add_bound(-side, own.columns, own.centre)

    def _term(self, entries: Array | None, at: Singles) -> Affine:
        self._keep_to_domain(at)
        if self.degree > 1:
            return self._placed(Power, at, 1)
        form = self._by_side(FallingPower, at)
        if self.degree:
            return form.scale(-self.degree)
        return (-form).shift(op.log(op.absolute(at.scale)))
