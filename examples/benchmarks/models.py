"""Seeded data and CVXPY models for the benchmark."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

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


@dataclass
class Survey:
    """Records in ten factors of twenty levels, cut from correlated normals, and their margins."""

    n: int
    correlation: float

    def __post_init__(self) -> None:
        rng, levels = np.random.default_rng(0), 20
        shared, own = rng.normal(size=self.n), rng.normal(size=(10, self.n))
        traits = np.sqrt(self.correlation) * shared + np.sqrt(1 - self.correlation) * own
        cuts = np.arange(1, levels) / levels
        self.codes = [np.quantile(trait, cuts).searchsorted(trait) for trait in traits]
        self.design = rng.lognormal(0, 0.5, self.n)
        bias = sum(rng.normal(0, 0.15, levels)[code] for code in self.codes)
        self.margins = [np.bincount(code, self.design * np.exp(bias)) for code in self.codes]

    @cached_property
    def dummies(self) -> sp.csr_array:
        ones, records = np.ones(self.n), np.arange(self.n)
        return sp.vstack([sp.csr_array((ones, (code, records))) for code in self.codes], "csr")

    def problem(self) -> cp.Problem:
        w = cp.Variable(self.n)
        divergence = cp.sum(cp.kl_div(w, self.design))
        return cp.Problem(
            cp.Minimize(divergence), [self.dummies @ w == np.concatenate(self.margins)]
        )

    def residual(self, w: np.ndarray) -> float:
        shares = [np.bincount(code, w) / margin for code, margin in zip(self.codes, self.margins)]
        return float(np.abs(np.concatenate(shares) - 1).max())


@dataclass
class Transport:
    """Masses on two clouds of points in the plane, at squared distances of up to 1."""

    n: int
    weight: float

    def __post_init__(self) -> None:
        rng = np.random.default_rng(0)
        here, there = rng.random((2, self.n, 2))
        cost = ((here[:, None] - there) ** 2).sum(axis=2)
        self.cost = cost / cost.max()
        self.supply, self.demand = rng.dirichlet(np.full(self.n, 5.0), 2)

    def problem(self) -> cp.Problem:
        plan = cp.Variable(self.cost.shape)
        total = cp.sum(cp.multiply(self.cost, plan)) - self.weight * cp.sum(cp.entr(plan))
        margins = [cp.sum(plan, axis=1) == self.supply, cp.sum(plan, axis=0) == self.demand]
        return cp.Problem(cp.Minimize(total), margins)

    def residual(self, plan: np.ndarray) -> float:
        shares = np.append(plan.sum(axis=1) / self.supply, plan.sum(axis=0) / self.demand)
        return float(np.abs(shares - 1).max())


def minimum_variance(n: int) -> cp.Problem:
    """Long only, on a dense covariance with a market factor and 19 others."""
    rng = np.random.default_rng(0)
    loadings = 0.05 * rng.normal(size=(n, 20))
    loadings[:, 0] += 0.15
    covariance = loadings @ loadings.T + np.diag(rng.uniform(0.01, 0.1, n))
    w = cp.Variable(n)
    risk = cp.quad_form(w, covariance, assume_PSD=True)
    return cp.Problem(cp.Minimize(risk), [cp.sum(w) == 1, w >= 0])
