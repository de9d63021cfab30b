"""Links built from other things: from a chain of links, or from a user's functions."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from cvxkl._model.arrays import EPS, Array
from cvxkl.mirror._link import LARGEST_EXPONENT, Link
from cvxkl.mirror._numbers import is_finite_number, real_array


@dataclass(frozen=True, init=False, repr=False)
class Chain(Link):
    """``log_1(exp_2(log_3(exp_4(... ln x))))`` (equation 44).

    Its domain is where every link of the chain is given a value that it can invert.

    Parameters
    ----------
    *links
        An even number of links, outermost first.

    Examples
    --------
    >>> from cvxkl import mirror
    >>> link = mirror.Chain(mirror.Tsallis(0.5), mirror.Natural())
    >>> print(link.log(4).round(6))
    2.0
    """

    links: tuple[Link, ...]

    def __init__(self, *links: Link) -> None:
        for link in links:
            if not isinstance(link, Link):
                raise TypeError(f"Chain takes links, as in Chain(first, second), not {link!r}.")
        if not links or len(links) % 2:
            raise ValueError(
                f"Chain pairs each logarithm with an exponential, but was given {len(links)} "
                "links. Pass an even number, at least two; Natural() can fill a place."
            )
        object.__setattr__(self, "links", links)

    def __repr__(self) -> str:
        return f"Chain({', '.join(map(repr, self.links))})"

    def _pairs(self) -> list[tuple[Link, Link]]:
        """The link of each logarithm with that of the exponential inside it, outermost first."""
        return list(zip(self.links[::2], self.links[1::2]))

    def _generator(self, t: Array) -> Array:
        for outer, inner in reversed(self._pairs()):
            t = outer._generator(np.clip(inner._inverse(t), *outer._exponents()))
        return t

    def _inverse(self, y: Array) -> Array:
        for outer, inner in self._pairs():
            y = inner._generator(np.clip(outer._inverse(y), *inner._exponents()))
        return y

    def _slope(self, t: Array) -> Array:
        slope = np.ones_like(t)
        for outer, inner in reversed(self._pairs()):
            middle = np.clip(inner._inverse(t), *outer._exponents())
            slope = slope * outer._slope(middle) / inner._slope(middle)
            t = outer._generator(middle)
        return slope

    def _exponents(self) -> tuple[float, float]:
        with np.errstate(all="ignore"):
            low, high = self._inverse(np.array([-math.inf, math.inf]))
        return float(low), float(high)


class Custom(Link):
    """A link from your own logarithm, which is inverted numerically.

    Parameters
    ----------
    log
        Maps an array to an array, entry by entry. It must increase on `domain` and be 0 at 1.
    derivative
        The slope of `log`. Central differences stand in when it is left out.
    domain
        The ends of the interval on which `log` is defined. It must contain 1.

    Examples
    --------
    >>> from cvxkl import mirror
    >>> link = mirror.Custom(lambda x: 2 * (x**0.5 - 1))
    >>> print(link.exp(2).round(6))
    4.0
    """

    def __init__(
        self,
        log: Callable[[Array], ArrayLike],
        *,
        derivative: Callable[[Array], ArrayLike] | None = None,
        domain: tuple[float, float] = (0.0, math.inf),
    ) -> None:
        if not callable(log) or not (derivative is None or callable(derivative)):
            raise TypeError("Custom takes functions, as in Custom(lambda x: 2 * (x**0.5 - 1)).")
        ends = real_array(domain, "domain")
        if ends.shape != (2,) or not 0 <= ends[0] <= 1 < ends[1]:
            raise ValueError(f"domain must be (low, high) with 0 <= low <= 1 < high, not {domain}.")
        self._log, self._derivative = log, derivative
        self._domain = float(ends[0]), float(ends[1])
        with np.errstate(all="ignore"):
            self._check_on_a_grid()

    def __repr__(self) -> str:
        return f"Custom({getattr(self._log, '__name__', type(self._log).__name__)})"

    @property
    def domain(self) -> tuple[float, float]:
        """The ends of the interval on which `log` is real and increasing."""
        return self._domain

    def _exponents(self) -> tuple[float, float]:
        low, high = self._domain
        return math.log(low) if low else -math.inf, math.log(high)

    def _call(self, function: Callable[[Array], ArrayLike], t: Array) -> Array:
        x = np.clip(np.exp(t), *self._domain)
        values = real_array(function(x), f"The result of {self!r}")
        if values.shape != np.shape(t):
            raise ValueError(
                f"{self!r} returned shape {values.shape} for an array of shape {np.shape(t)}. "
                "Write it with NumPy operations that act on each entry."
            )
        return values

    def _generator(self, t: Array) -> Array:
        values = self._call(self._log, t)
        # Far out, a sound formula can still come to inf - inf or 0 * inf.
        overflowed = np.isnan(values) & (np.abs(t) > LARGEST_EXPONENT / 10)
        return np.where(overflowed, np.sign(t) * np.inf, values)

    def _slope(self, t: Array) -> Array:
        if self._derivative is None:
            return self._difference_quotient(t)
        return self._call(self._derivative, t) * np.exp(t)

    def _difference_quotient(self, t: Array) -> Array:
        low, high = self._exponents()
        spacing = EPS ** (1 / 3)
        left, right = np.maximum(t - spacing, low), np.minimum(t + spacing, high)
        below, above = self._generator(left), self._generator(right)
        # Where the rise is lost in rounding, a slope of 0 would license an unbounded step.
        return np.maximum(above - below, EPS * np.abs(above)) / (right - left)

    def _check_on_a_grid(self) -> None:
        low, high = self._exponents()
        t = np.linspace(max(low, -14.0), min(high, 3.0), 201)[1:-1]
        values = self._generator(t)
        rises = np.diff(values)
        # A logarithm that is bounded below may be flat to rounding at the far left.
        faulty = ~np.isfinite(rises) | (rises < 0) | ((rises == 0) & (t[1:] > -1))
        if faulty.any():
            raise ValueError(
                f"{self!r} is not finite and increasing near x = {np.exp(t[faulty.argmax()]):.3g}. "
                "Correct the function, or narrow `domain` to where it is."
            )
        at_one = self._generator(np.zeros(1))[0]
        if not abs(at_one) <= 1e-12:
            raise ValueError(f"{self!r} is {at_one:g} at x = 1. Subtract that, so that it is 0.")
        near_one = t[np.abs(t) < 2]
        slopes = self._slope(near_one), self._difference_quotient(near_one)
        if not np.allclose(*slopes, rtol=1e-3, atol=1e-8):
            raise ValueError(f"`derivative` is not the slope of {self!r}. Correct it.")


class Phi(Custom):
    """The phi-logarithm of an admissible function (equation 12).

    It is ``(phi(a u) - u + 1 - phi(a)) / (sigma (1 - a phi'(a)))`` at ``u = x**-sigma``.
    A function is admissible if that is increasing and concave for ``x >= 1`` (equation 11).
    Below 1 the logarithm may stop increasing, and `domain` then begins there.

    Parameters
    ----------
    phi, derivative
        The function and its slope. Each maps an array to an array, entry by entry.
    a
        Positive. The paper takes it below 1.
    sigma
        Not 0. The paper takes it from 0 to 1, and -1 for `Kaniadakis3`.

    Raises
    ------
    ValueError
        If `phi` is not admissible with these parameters, as judged on a grid of 1,100 points.

    Examples
    --------
    >>> import numpy as np
    >>> from cvxkl import mirror
    >>> mirror.Phi(np.sin, np.cos, a=0.5, sigma=0.5).domain
    (0.0, inf)
    >>> round(mirror.Phi(np.exp, np.exp, a=0.3, sigma=0.5).domain[0], 4)
    0.0621
    """

    def __init__(
        self,
        phi: Callable[[Array], ArrayLike],
        derivative: Callable[[Array], ArrayLike],
        a: float,
        sigma: float,
    ) -> None:
        if not (callable(phi) and callable(derivative)):
            raise TypeError("Phi takes a function and its slope, as in Phi(np.sin, np.cos, ...).")
        if not (is_finite_number(a) and is_finite_number(sigma) and a > 0 and sigma != 0):
            raise ValueError(f"Phi needs finite a > 0 and sigma != 0, not {a!r} and {sigma!r}.")
        self._phi, self._phi_slope, self._a, self._sigma = phi, derivative, float(a), float(sigma)
        with np.errstate(all="ignore"):
            self._offset = 1 - np.asarray(phi(np.array([self._a]))).item()
            self._scale = 1 - a * np.asarray(derivative(np.array([self._a]))).item()
            self._check_admissible()
            domain = math.exp(self._lowest_exponent()), math.inf
        super().__init__(self._phi_log, derivative=self._phi_log_slope, domain=domain)

    def __repr__(self) -> str:
        name = getattr(self._phi, "__name__", type(self._phi).__name__)
        return f"Phi({name}, a={self._a:g}, sigma={self._sigma:g})"

    def _phi_log(self, x: Array) -> Array:
        u = x**-self._sigma
        return (np.asarray(self._phi(self._a * u)) - u + self._offset) / (self._sigma * self._scale)

    def _phi_log_slope(self, x: Array) -> Array:
        u = x**-self._sigma
        return u / x * (1 - self._a * np.asarray(self._phi_slope(self._a * u))) / self._scale

    def _check_admissible(self) -> None:
        """For `sigma > 0`, equation 11 says that the slope falls as `u` goes from 1 to 0."""
        u = np.append(np.linspace(1, 2e-3, 1000), np.geomspace(1e-3, 1e-12, 100))
        x = np.unique(np.minimum(u ** (-1 / abs(self._sigma)), 1e50))
        slopes = self._phi_log_slope(x)
        sound = (slopes[1:] >= 0) & (slopes[1:] <= slopes[:-1] * (1 + 1e-12))
        if not sound.all():
            raise ValueError(
                f"{self!r} is not admissible: its logarithm is not increasing and concave near "
                f"x = {x[sound.argmin()]:.3g}. Check `derivative`, or try a smaller `a`."
            )

    def _lowest_exponent(self) -> float:
        """Where the logarithm first stops increasing below x = 1, by ever finer scans of ln x."""
        t = -np.geomspace(1e-6, LARGEST_EXPONENT / (10 + abs(self._sigma)), 10_000)
        for _ in range(6):
            stops = np.flatnonzero(~(self._phi_log_slope(np.exp(t)) > 0))
            if not stops.size:
                return -math.inf
            t = np.linspace(t[stops[0] - 1] if stops[0] else 0.0, t[stops[0]], 100)
        return float(t[0])
