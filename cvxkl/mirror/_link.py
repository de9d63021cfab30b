"""What every link shares: a logarithm, its inverse and its slope, all from one generator."""

import math
from abc import ABC, abstractmethod

import numpy as np
from numpy.typing import ArrayLike

from cvxkl._model.arrays import Array
from cvxkl.mirror._inversion import invert_increasing
from cvxkl.mirror._numbers import real_array

# Beyond this exponent, exp(t) or its reciprocal is not a normal float.
LARGEST_EXPONENT = 708.0


class Link(ABC):
    """An increasing deformation of ln, ``log(x) = G(ln x)``, with ``log(1) = 0``.

    This is the type of all links. To supply a function of your own, use `Custom`.

    Examples
    --------
    >>> from cvxkl import mirror
    >>> link = mirror.Tsallis(0.5)
    >>> print(link.log(4).round(6), link.exp(2).round(6), link.derivative(4).round(6), link.domain)
    2.0 4.0 0.5 (0.0, inf)
    """

    # Subclasses and rules work with the generator G and t = ln x, which keeps full precision both
    # for tiny weights and for x near 1. Callers of the private methods silence NumPy's warnings.

    @property
    def domain(self) -> tuple[float, float]:
        """The ends of the interval on which `log` is real and increasing."""
        low, high = self._exponents()
        with np.errstate(over="ignore"):
            return float(np.exp(low)), float(np.exp(high))

    def log(self, x: ArrayLike) -> Array:
        """The group logarithm of each entry. An entry outside `domain` is an error."""
        with np.errstate(all="ignore"):
            return self._generator(self._checked_exponent(x))[()]

    def exp(self, y: ArrayLike) -> Array:
        """The inverse of `log`. Beyond the range of `log` it gives the nearer end of `domain`."""
        values = real_array(y, "y")
        if np.isnan(values).any():
            raise ValueError(f"{self!r}.exp was given NaN. Remove or replace those entries.")
        with np.errstate(all="ignore"):
            return np.exp(self._inverse(values))[()]

    def derivative(self, x: ArrayLike) -> Array:
        """The slope of `log` at each entry, which must be positive, finite and in `domain`."""
        with np.errstate(all="ignore"):
            t = self._checked_exponent(x)
            if not np.isfinite(t).all():
                raise ValueError(
                    f"{self!r} has no derivative at 0 or at infinity. Pass positive, finite values."
                )
            return (self._slope(t) * np.exp(-t))[()]

    @abstractmethod
    def _generator(self, t: Array) -> Array:
        """G(t), for t within `_exponents`, infinite ends included."""

    @abstractmethod
    def _slope(self, t: Array) -> Array:
        """G'(t)."""

    def _inverse(self, y: Array) -> Array:
        """The t with G(t) = y, held within `_exponents`. Closed forms override this search."""
        low, high = self._exponents()
        bracket = max(low, -LARGEST_EXPONENT), min(high, LARGEST_EXPONENT)
        t = invert_increasing(self._generator, self._slope, y, *bracket)
        return np.clip(t, low, high)

    def _exponents(self) -> tuple[float, float]:
        """The domain in terms of t = ln x."""
        return -math.inf, math.inf

    def _checked_exponent(self, x: ArrayLike) -> Array:
        values = real_array(x, "x")
        low, high = self.domain
        outside = ~((values >= low) & (values <= high))
        if outside.any():
            raise ValueError(
                f"{values[outside][0]:g} is outside the domain of {self!r}. "
                f"Pass values from {low:g} to {high:g}."
            )
        return np.clip(np.log(values), *self._exponents())
