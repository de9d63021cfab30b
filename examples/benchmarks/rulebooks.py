"""Six index rulebooks on a synthetic global universe, each a function of `(n=9000, seed=0)`.

The limits are set so that, with seed 0, each is feasible and binds at 500 and at 9,000 names.
"""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np
from scipy import sparse

from cvxkl import kl

SECTORS, COUNTRIES, STYLES = 11, 40, 5
SECTOR_CARBON = np.array([600, 700, 1800, 150, 90, 70, 30, 15, 40, 45, 110.0])  # tonnes per $m
ENERGY, HIGH_IMPACT = 0, [0, 1, 2, 3, 5, 10]


@dataclass
class Rulebook:
    problem: cp.Problem
    weights: cp.Variable
    benchmark: np.ndarray
    rules: dict[str, cp.Constraint]


@dataclass
class Universe:
    benchmark: np.ndarray
    held: np.ndarray  # last period's holdings; zero for names that have just joined
    sectors: sparse.csr_array  # this and the next two: a row of indicators for each group
    countries: sparse.csr_array
    issuers: sparse.csr_array
    styles: np.ndarray  # value, quality, momentum, low volatility, size; benchmark mean 0
    loadings: np.ndarray  # on uncorrelated factors of unit variance
    specific: np.ndarray
    carbon: np.ndarray  # intensity; benchmark mean 1
    high_impact: np.ndarray
    excluded: np.ndarray

    def held_with(self, tilt):
        """Last period's holdings of an index that already leant this way."""
        held = self.held * np.exp(tilt)
        return held / held.sum()

    def tracking_error(self, w):
        active = w - self.benchmark
        return cp.norm(cp.hstack([self.loadings.T @ active, cp.multiply(self.specific, active)]))


def indicators(group):
    n = len(group)
    return sparse.csr_array((np.ones(n), (group, np.arange(n))))


def universe(n=9000, seed=0):
    """Lognormal caps, issuers with one to three share classes, factor risk and carbon."""
    rng = np.random.default_rng(seed)
    issuer = np.repeat(np.arange(n), rng.choice([1, 2, 3], n, p=[0.9, 0.08, 0.02]))[:n]
    count = issuer[-1] + 1

    def groups(odds):
        drawn = rng.choice(len(odds), count, p=odds / odds.sum())
        drawn[: len(odds)] = np.arange(len(odds))  # no group is empty
        return drawn[issuer]

    sector = groups(np.array([4, 6, 3, 15, 12, 7, 11, 16, 14, 6, 6.0]))
    country = groups(np.arange(1.0, COUNTRIES + 1) ** -1.2)
    cap = rng.lognormal(0, 1.3 + 0.15 * np.log(n / 500), count)[issuer] * rng.uniform(0.3, 1, n)
    b = cap / cap.sum()
    b = np.minimum(b, 0.06) / np.minimum(b, 0.06).sum()

    styles = rng.normal(size=(count, STYLES))[issuer]
    styles += 0.3 * rng.normal(size=(SECTORS, STYLES))[sector]
    styles[:, -1] = -np.log(b)
    styles = np.clip((styles - styles.mean(0)) / styles.std(0), -3, 3)
    styles -= b @ styles

    sectors, countries = indicators(sector), indicators(country)
    market = 0.16 * rng.normal(1, 0.25, (count, 1))[issuer]
    members = sparse.vstack([0.08 * sectors, 0.07 * countries]).T.toarray()
    carbon = SECTOR_CARBON[sector] * rng.lognormal(0, 0.9, count)[issuer]
    carbon = np.minimum(carbon, 0.04 * (b @ carbon) / b)  # no one name dominates the footprint
    fossil = (sector == ENERGY) & (rng.random(count) < 0.6)[issuer]
    excluded = (fossil | (rng.random(count) < 0.03)[issuer]) & (b < 0.005)
    held = b * rng.lognormal(0, 0.12, n) * ((rng.random(n) > 0.03) | (b > np.median(b)))
    return Universe(
        benchmark=b,
        held=held / held.sum(),
        sectors=sectors,
        countries=countries,
        issuers=indicators(issuer),
        styles=styles,
        loadings=np.hstack([market, 0.03 * styles, members]),
        specific=rng.uniform(0.15, 0.45, count)[issuer],
        carbon=carbon / (b @ carbon),
        high_impact=np.isin(sector, HIGH_IMPACT).astype(float),
        excluded=excluded,
    )


def by_size(n, at_500, at_9000):
    """A limit that suits the universe: a small one has to trade more for the same tilt."""
    return float(np.interp(np.log(n), np.log([500, 9000]), [at_500, at_9000]))


def book(objective, w, u, rules):
    return Rulebook(cp.Problem(cp.Minimize(objective), list(rules.values())), w, u.benchmark, rules)


def target_exposure(n=9000, seed=0):
    """Fixed factor exposures, neutral countries, sector bands, capacity and turnover limits."""
    u, w = universe(n, seed), cp.Variable(n, name="w")
    b, target = u.benchmark, np.array([0.4, 0.4, 0.0, 0.0, 0.2])
    held = u.held_with(0.8 * u.styles @ np.linalg.solve(np.cov(u.styles.T, aweights=b), target))
    rules = {
        "budget": cp.sum(w) == 1,
        "exposures": u.styles.T @ w == target,
        "countries": u.countries @ w == u.countries @ b,
        "sectors": cp.abs(u.sectors @ (w - b)) <= 0.01,
        "capacity": w <= np.minimum(4 * b, 0.08),
        "turnover": cp.norm1(w - held) <= by_size(n, 0.28, 0.15),
    }
    return book(kl(w, b), w, u, rules)


def paris_aligned(n=9000, seed=0):
    """Half the carbon, exclusions, no less in high-impact sectors, active bands and turnover."""
    u, w = universe(n, seed), cp.Variable(n, name="w")
    b, kept = u.benchmark, ~u.excluded
    rules = {
        "budget": cp.sum(w) == 1,
        "carbon": u.carbon @ w <= 0.5,
        "exclusions": w[u.excluded] == 0,
        "high impact": u.high_impact @ w >= u.high_impact @ b,
        "sectors": cp.abs(u.sectors[1:] @ (w - b)) <= 0.02,  # all but energy
        "countries": cp.abs(u.countries @ (w - b)) <= 0.005,
        "names": cp.abs(w - b)[kept] <= 0.01,
        "turnover": cp.norm1(w - u.held) <= by_size(n, 0.34, 0.2),
    }
    return book(kl(w, b), w, u, rules)


def factor_long_only(n=9000, seed=0):
    """A multi-factor score against KL, within a tracking error, bands and turnover."""
    u, w = universe(n, seed), cp.Variable(n, name="w")
    b, score = u.benchmark, u.styles[:, :3].sum(1) / np.sqrt(3)
    rules = {
        "budget": cp.sum(w) == 1,
        "tracking error": u.tracking_error(w) <= 0.015,
        "sectors": cp.abs(u.sectors @ (w - b)) <= 0.005,
        "countries": cp.abs(u.countries @ (w - b)) <= 0.005,
        "floors": w >= np.maximum(b - 0.01, 0),
        "caps": w <= np.minimum(b + 0.01, 5 * b),
        "turnover": cp.norm1(w - u.held) <= 0.35,
    }
    return book(kl(w, b) - score @ w, w, u, rules)


def capped(n=9000, seed=0):
    """Caps on issuers, on the ten largest names together and on countries, with sector bands."""
    u, w = universe(n, seed), cp.Variable(n, name="w")
    b = u.benchmark
    issuer_cap = np.sort(u.issuers @ b)[-5]
    rules = {
        "budget": cp.sum(w) == 1,
        "issuers": u.issuers @ w <= issuer_cap,
        "top ten": cp.sum_largest(w, 10) <= 0.85 * np.sort(np.minimum(b, issuer_cap))[-10:].sum(),
        "countries": u.countries @ w <= 0.8 * (u.countries @ b).max(),
        "sectors": cp.abs(u.sectors @ (w - b)) <= 0.0025,
    }
    return book(kl(w, b), w, u, rules)


def long_short(n=9000, seed=0):
    """130/30, with a KL term on each side of the book. `weights` is the net position."""
    u, w = universe(n, seed), cp.Variable(n, name="w")
    long, short = cp.Variable(n, name="long"), cp.Variable(n, name="short")
    b, score = u.benchmark, u.styles[:, :3].sum(1) / np.sqrt(3)
    rules = {
        "net": w == long - short,
        "long book": cp.sum(long) == 1.3,
        "short book": cp.sum(short) == 0.3,
        "score": score @ w >= 1.0,
        "beta": u.loadings[:, 0] @ (w - b) == 0,
        "sectors": cp.abs(u.sectors @ (w - b)) <= 0.02,
        "countries": cp.abs(u.countries @ (w - b)) <= 0.02,
        "borrow": short <= np.minimum(b, 0.005),
        "caps": long <= np.minimum(b + 0.01, 4 * b),
    }
    return book(kl(long, 1.3 * b) + kl(short, 0.3 * b), w, u, rules)


def glide_path(n=9000, seed=0):
    """Four years at once: a 30% carbon cut, then 7% a year. `weights` has a row for each year."""
    u, w = universe(n, seed), cp.Variable((4, n), name="w")
    b, step = np.tile(u.benchmark, (4, 1)), by_size(n, 0.035, 0.022)
    rules = {
        "budget": cp.sum(w, axis=1) == 1,
        "carbon": w @ u.carbon <= 0.7 * 0.93 ** np.arange(4),
        "high impact": w @ u.high_impact >= b @ u.high_impact,
        "sectors": cp.abs((w - b) @ u.sectors.T) <= 0.01,
        "caps": w <= np.minimum(b + 0.005, 1.5 * b),
        "turnover 1": cp.norm1(w[0] - u.held) <= by_size(n, 0.17, 0.11),
        **{f"turnover {t + 1}": cp.norm1(w[t] - w[t - 1]) <= step for t in (1, 2, 3)},
    }
    return book(kl(w, b), w, u, rules)


BOOKS = [target_exposure, paris_aligned, factor_long_only, capped, long_short, glide_path]
