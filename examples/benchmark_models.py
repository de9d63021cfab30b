"""Seeded data and CVXPY models for the benchmark."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np

import cvxkl

SECTORS = 11


@dataclass
class Index:
    """A lognormal benchmark with normal factor exposures, and a tilt that the targets ask for."""

    n: int
    k: int

    def __post_init__(self) -> None:
        self.rng = rng = np.random.default_rng(0)
        self.benchmark = _normalised(rng.lognormal(0, 1, self.n))
        self.factors = rng.standard_normal((self.n, self.k))
        tilt = rng.choice([-0.4, 0.4], self.k) / np.sqrt(self.k)
        self.tilted = _normalised(self.benchmark * np.exp(self.factors @ tilt))
        self.target = self.tilted @ self.factors

    @cached_property
    def sectors(self) -> np.ndarray:
        return np.eye(SECTORS)[np.random.default_rng(1).integers(SECTORS, size=self.n)]

    @cached_property
    def held(self) -> np.ndarray:
        return _normalised(self.benchmark * np.random.default_rng(2).lognormal(0, 0.2, self.n))

    def _problem(self, w: cp.Variable, *constraints: Any, penalty: Any = None) -> cp.Problem:
        divergence = cvxkl.kl(w, self.benchmark)
        objective = divergence if penalty is None else divergence + penalty
        return cp.Problem(cp.Minimize(objective), [cp.sum(w) == 1, *constraints])

    def exposures(self, target: Any = None) -> cp.Problem:
        w = cp.Variable(self.n)
        return self._problem(w, self.factors.T @ w == (self.target if target is None else target))

    def full(self, target: Any = None) -> cp.Problem:
        """Exposures, sector bands, caps on the largest 1% of names, and binding turnover."""
        w, active = cp.Variable(self.n), (self.tilted - self.benchmark) @ self.sectors
        return self._problem(
            w,
            self.factors.T @ w == (self.target if target is None else target),
            cp.abs(self.sectors.T @ (w - self.benchmark)) <= np.median(np.abs(active)),
            w <= np.quantile(self.tilted, 0.99),
            cp.norm1(w - self.held) <= 0.9 * np.abs(self.tilted - self.held).sum(),
        )

    def bands(self) -> cp.Problem:
        w = cp.Variable(self.n)
        return self._problem(w, cp.abs(self.factors.T @ w - self.target) <= 0.01)

    def tracking_error(self, risk_factors: int = 30) -> cp.Problem:
        """Exposures under a binding limit on the variance of a factor model."""
        rng = np.random.default_rng(3)
        loadings = rng.normal(0, 0.05, (self.n, risk_factors))
        specific = rng.uniform(0.1, 0.4, self.n)
        w = cp.Variable(self.n)

        def variance(active: Any) -> cp.Expression:
            return cp.sum_squares(loadings.T @ active) + cp.sum_squares(
                cp.multiply(specific, active)
            )

        limit = 0.5 * variance(self.tilted - self.benchmark).value
        return self._problem(
            w, self.factors.T @ w == self.target, variance(w - self.benchmark) <= limit
        )


def _normalised(weights: np.ndarray) -> np.ndarray:
    return weights / weights.sum()
