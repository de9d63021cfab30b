"""The named families of group logarithms."""

import math
from abc import abstractmethod
from dataclasses import dataclass

import numpy as np
from scipy.special import expit, lambertw

from cvxkl._model.arrays import Array
from cvxkl.mirror._link import Link
from cvxkl.mirror._numbers import is_finite_number


def _box_cox(t: Array, power: float) -> Array:
    """(x**power - 1) / power at x = exp(t), accurate as the power tends to 0."""
    return np.expm1(power * t) / power if power else t


def _inverse_box_cox(y: Array, power: float) -> Array:
    return np.log1p(np.maximum(power * y, -1.0)) / power if power else y


class _Family(Link):
    """A link whose dataclass fields are real parameters, checked on construction."""

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if not is_finite_number(value):
                raise ValueError(
                    f"{type(self).__name__} needs a finite real number for {name}, not {value!r}."
                )
        self._check_range()

    @abstractmethod
    def _check_range(self) -> None: ...

    def _require(self, holds: bool, condition: str) -> None:
        if not holds:
            raise ValueError(f"{self!r} is not a valid link. Choose parameters with {condition}.")


@dataclass(frozen=True)
class Natural(Link):
    """The natural logarithm: the link of exponentiated gradient.

    Examples
    --------
    >>> from cvxkl import mirror
    >>> float(mirror.Natural().exp(0.0))
    1.0
    """

    def _generator(self, t: Array) -> Array:
        return t

    def _inverse(self, y: Array) -> Array:
        return y

    def _slope(self, t: Array) -> Array:
        return np.ones_like(t)


@dataclass(frozen=True)
class Tsallis(_Family):
    """``(x**(1 - q) - 1) / (1 - q)``, and ln at ``q = 1``.

    Parameters
    ----------
    q
        Positive. Below 1 the logarithm of 0 is finite, so a weight can reach 0 and leave it again.

    Examples
    --------
    >>> from cvxkl import mirror
    >>> mirror.Tsallis(0.5).log([0, 1, 4]).round(6).tolist()
    [-2.0, 0.0, 2.0]
    """

    q: float

    def _check_range(self) -> None:
        self._require(self.q > 0, "q > 0")

    def _generator(self, t: Array) -> Array:
        return _box_cox(t, 1 - self.q)

    def _inverse(self, y: Array) -> Array:
        return _inverse_box_cox(y, 1 - self.q)

    def _slope(self, t: Array) -> Array:
        return np.exp((1 - self.q) * t)


@dataclass(frozen=True)
class Kaniadakis(_Family):
    """``(x**kappa - x**-kappa) / (2 kappa)``, and ln at ``kappa = 0``.

    Parameters
    ----------
    kappa
        From -1 to 1. Its sign makes no difference.

    Examples
    --------
    >>> from cvxkl import mirror
    >>> print(mirror.Kaniadakis(0.5).log(4).round(6))
    1.5
    """

    kappa: float

    def _check_range(self) -> None:
        self._require(abs(self.kappa) <= 1, "-1 <= kappa <= 1")

    def _generator(self, t: Array) -> Array:
        return np.sinh(self.kappa * t) / self.kappa if self.kappa else t

    def _inverse(self, y: Array) -> Array:
        return np.arcsinh(self.kappa * y) / self.kappa if self.kappa else y

    def _slope(self, t: Array) -> Array:
        return np.cosh(self.kappa * t)


class _TwoPowers(_Family):
    """A weighted mean of two Box-Cox transforms, which has no closed-form inverse."""

    @abstractmethod
    def _terms(self) -> list[tuple[float, float]]:
        """Pairs of weight and power. The weights sum to 1."""

    def _generator(self, t: Array) -> Array:
        terms = [weight * _box_cox(t, power) for weight, power in self._terms() if weight]
        return np.sum(terms, axis=0)

    def _slope(self, t: Array) -> Array:
        terms = [weight * np.exp(power * t) for weight, power in self._terms() if weight]
        return np.sum(terms, axis=0)


@dataclass(frozen=True)
class Euler(_TwoPowers):
    """``(x**a - x**b) / (a - b)``, and ln at ``a = b = 0``.

    Parameters
    ----------
    a, b
        In either order, ``b <= 0 <= a <= 1``, but not the pair (1, 0). The logarithm is then
        increasing and strictly concave.

    Examples
    --------
    >>> from cvxkl import mirror
    >>> print(mirror.Euler(0.5, -0.5).exp(1.5).round(6))
    4.0
    """

    a: float
    b: float

    def _check_range(self) -> None:
        low, high = sorted((self.a, self.b))
        self._require(
            low <= 0 <= high <= 1 and (low, high) != (0, 1),
            "one exponent from 0 to 1 and the other at most 0, but not the pair (1, 0)",
        )

    def _terms(self) -> list[tuple[float, float]]:
        a, b = self.a, self.b
        return [(1.0, 0.0)] if a == b else [(a / (a - b), a), (b / (b - a), b)]


@dataclass(frozen=True)
class Kaniadakis3(_TwoPowers):
    """Kaniadakis's three-parameter logarithm (equation 13).

    It is ``lam**kappa (x**(r + kappa) - 1) - lam**-kappa (x**(r - kappa) - 1)``, scaled to have
    slope 1 at ``x = 1``.

    Parameters
    ----------
    kappa, r
        The exponents, with ``|r| < |kappa| <= 1``.
    lam
        Positive. It shifts the balance between the two powers.

    Examples
    --------
    >>> from cvxkl import mirror
    >>> print(mirror.Kaniadakis3(0.5, 0.2, 2.0).derivative(1).round(6))
    1.0
    """

    kappa: float
    r: float
    lam: float

    def _check_range(self) -> None:
        self._require(
            abs(self.r) < abs(self.kappa) <= 1 and self.lam > 0, "|r| < |kappa| <= 1 and lam > 0"
        )

    def _terms(self) -> list[tuple[float, float]]:
        a, b = self.r + self.kappa, self.r - self.kappa
        log_odds = math.log(-a / b) + 2 * self.kappa * math.log(self.lam)
        return [(expit(log_odds), a), (expit(-log_odds), b)]


@dataclass(frozen=True)
class Stretched(_Family):
    """``(1 - alpha) (ln x / (1 - alpha))**(1 / gamma)``, and ln at ``gamma = 1``.

    Otherwise its domain is ``x >= 1``, since a negative number has no real fractional power, and
    only the dual rules can use it.

    Parameters
    ----------
    alpha
        Below 1.
    gamma
        Positive.

    Examples
    --------
    >>> from cvxkl import mirror
    >>> mirror.Stretched(0.3, 2.0).domain
    (1.0, inf)
    """

    alpha: float
    gamma: float

    def _check_range(self) -> None:
        self._require(self.alpha < 1 and self.gamma > 0, "alpha < 1 and gamma > 0")

    def _exponents(self) -> tuple[float, float]:
        return -math.inf if self.gamma == 1 else 0.0, math.inf

    def _generator(self, t: Array) -> Array:
        scale = 1 - self.alpha
        return scale * (t / scale) ** (1 / self.gamma)

    def _inverse(self, y: Array) -> Array:
        scale = 1 - self.alpha
        return scale * (np.maximum(y, self._exponents()[0]) / scale) ** self.gamma

    def _slope(self, t: Array) -> Array:
        return (t / (1 - self.alpha)) ** (1 / self.gamma - 1) / self.gamma


@dataclass(frozen=True)
class SuperExponential(_Family):
    """``(1 - alpha) (exp(W(ln x) / (gamma (1 - alpha))) - 1)``, with W Lambert's function.

    W is real from -1/e on, so the domain is ``x >= exp(-1/e)``, and only the dual rules can use it.

    Parameters
    ----------
    alpha
        Positive, and not 1.
    gamma
        At least 1.

    Examples
    --------
    >>> from cvxkl import mirror
    >>> round(mirror.SuperExponential(0.5, 1.5).domain[0], 3)
    0.692
    """

    alpha: float
    gamma: float

    def _check_range(self) -> None:
        self._require(
            self.alpha > 0 and self.alpha != 1 and self.gamma >= 1,
            "alpha > 0, alpha != 1 and gamma >= 1",
        )

    def _exponents(self) -> tuple[float, float]:
        return -1 / math.e, math.inf

    def _generator(self, t: Array) -> Array:
        return _box_cox(_lambert(t) / self.gamma, 1 / (1 - self.alpha))

    def _inverse(self, y: Array) -> Array:
        w = np.maximum(self.gamma * _inverse_box_cox(y, 1 / (1 - self.alpha)), -1.0)
        return w * np.exp(w)

    def _slope(self, t: Array) -> Array:
        w = _lambert(t)
        return np.exp(w / (self.gamma * (1 - self.alpha)) - w) / (self.gamma * (1 + w))


def _lambert(t: Array) -> Array:
    # SciPy returns NaN at the branch point itself.
    return np.where(t <= -1 / math.e, -1.0, lambertw(t).real)
