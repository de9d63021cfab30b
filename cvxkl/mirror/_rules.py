"""The update rules: from a point, a centred gradient and a step to the next point."""

from abc import ABC, abstractmethod

import numpy as np

from cvxkl._model.arrays import Array
from cvxkl.mirror._families import Natural, Tsallis
from cvxkl.mirror._link import Link

DEFAULT_RULE = "dmd"
_DEFAULT_LINK = Tsallis(0.25)


class Rule(ABC):
    """One update under one link. Callers silence NumPy's warnings and check for overflow."""

    def __init__(self, name: str, link: Link) -> None:
        self.name, self.link = name, link
        with np.errstate(all="ignore"):
            self._check_link()
            nudged_vertex = self._weights(np.array([0.0, 1.0]), np.array([-1e-3, 0.0]))
        # Whether a weight of 0 stays 0 although the gradient favours it.
        self.traps_zeros = bool(nudged_vertex[0] == 0)

    def move(self, x: Array, scaled_gradient: Array) -> Array:
        """The next point on the simplex, given the step times the centred gradient."""
        weights = self._weights(x, scaled_gradient)
        return weights / weights.sum()

    @abstractmethod
    def inverse_metric(self, x: Array) -> Array:
        """The inverse Hessian of the potential, which is diagonal, at positive weights."""

    @abstractmethod
    def _weights(self, x: Array, scaled_gradient: Array) -> Array:
        """The next point, up to a positive factor."""

    @abstractmethod
    def _check_link(self) -> None: ...


class _Primal(Rule):
    """Rules whose mirror map is the link's logarithm."""

    def inverse_metric(self, x: Array) -> Array:
        return x / self.link._slope(np.log(x))

    def _check_link(self) -> None:
        low, high = self.link.domain
        if low > 0:
            raise ValueError(
                f"rule={self.name!r} takes the logarithm of weights from 0 to 1, but the domain "
                f"of {self.link!r} is {low:g} to {high:g}. Use rule='dmd', or another link."
            )


class _Dual(Rule):
    """Rules whose mirror map is the link's exponential."""

    def inverse_metric(self, x: Array) -> Array:
        t = self.link._inverse(x)
        return self.link._slope(t) * np.exp(-t)

    def _check_link(self) -> None:
        if not self.link.exp(1.0) < self.link.domain[1]:
            raise ValueError(
                f"rule={self.name!r} takes the exponential of weights from 0 to 1, but that of "
                f"{self.link!r} is unbounded or undefined by 1. Use another link."
            )


class _Exponentiated(_Primal):
    """Equations 30 and 33."""

    def _weights(self, x: Array, scaled_gradient: Array) -> Array:
        t = _exponent_after_step(self.link, x, scaled_gradient)
        return np.exp(t - t.max())


class _DualMirror(_Dual):
    """Equation 36, with the centred gradient in the branch test as well as in the step.

    The paper tests the raw gradient, so a constant added to it would change the step.
    """

    def _weights(self, x: Array, scaled_gradient: Array) -> Array:
        link = self.link
        # Leaving out the 1 of the exponential keeps the digits of small weights.
        excess = np.expm1(link._inverse(x)) - scaled_gradient
        weights = np.where(excess > 0, link._generator(np.log1p(np.maximum(excess, 0.0))), 0.0)
        # A weight below the link's domain has no logarithm, and stays clipped to 0.
        primal = excess <= -1
        if primal.any() and link.domain[0] == 0:
            weights[primal] = np.exp(_exponent_after_step(link, x[primal], scaled_gradient[primal]))
        return weights


class _Mirrorless(_Primal):
    """Equation 39."""

    def _weights(self, x: Array, scaled_gradient: Array) -> Array:
        return np.where(x > 0, np.maximum(x - scaled_gradient * self.inverse_metric(x), 0.0), 0.0)


class _DualMirrorless(_Dual):
    """Equation 41."""

    def _weights(self, x: Array, scaled_gradient: Array) -> Array:
        return np.maximum(x - scaled_gradient * self.inverse_metric(x), 0.0)

    def _check_link(self) -> None:
        super()._check_link()
        if not np.isfinite(self.inverse_metric(np.zeros(1))).all():
            raise ValueError(
                f"rule={self.name!r} divides by the slope of the exponential, and that of "
                f"{self.link!r} vanishes at 0. Use rule='dmd', or another link."
            )


def _exponent_after_step(link: Link, x: Array, scaled_gradient: Array) -> Array:
    return link._inverse(link._generator(np.log(x)) - scaled_gradient)


_RULES: dict[str, type[Rule]] = {
    "eg": _Exponentiated,
    "geg": _Exponentiated,
    "dmd": _DualMirror,
    "mmd": _Mirrorless,
    "dual-mmd": _DualMirrorless,
}


def make_rule(name: str, link: Link | None) -> Rule:
    if not isinstance(name, str) or name not in _RULES:
        raise ValueError(f"Unknown rule {name!r}. Choose from {', '.join(map(repr, _RULES))}.")
    if link is None:
        link = Natural() if name == "eg" else _DEFAULT_LINK
    if not isinstance(link, Link):
        raise TypeError(
            f"link must be a link such as Tsallis(0.25), not {link!r}. "
            "Wrap a function of your own in Custom."
        )
    if name == "eg" and link not in (Natural(), Tsallis(1)):
        raise ValueError(f"rule='eg' has the natural link. Use rule='geg' for {link!r}.")
    return _RULES[name](name, link)
