"""Seeded KL models for each kind of target, in several spellings and on several kinds of data."""

from types import SimpleNamespace

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

# Ordinary data, then what real data add to it.
SETTINGS = ("plain", "no budget", "zeros", "units", "redundant")


def universe(setting, seed, n, k):
    """Correlated factors, sectors, and a portfolio `inside` that meets every target."""
    rng = np.random.default_rng(seed)
    prior = rng.lognormal(0, 0.8, n)
    if setting == "zeros":
        prior[rng.choice(n, n // 8, replace=False)] = 0
    prior /= prior.sum()
    X = rng.normal(size=(n, k)) + 0.7 * rng.normal(size=(n, 1)) + 0.5
    sector = rng.permutation(n) % 5
    inside = prior * np.exp(X @ rng.normal(0, 0.25, k) + 0.3 * rng.normal(size=5)[sector])
    inside /= inside.sum()
    held = prior * rng.lognormal(0, 0.3, n)
    if setting == "redundant":
        X = np.column_stack([X, X[:, 0] - 2 * X[:, 1], X[:, 2], np.ones(n)])
    k = X.shape[1]
    units = np.geomspace(1e-4, 1e6, k) if setting == "units" else np.ones(k)
    w = cp.Variable(n)
    return SimpleNamespace(
        rng=rng,
        n=n,
        k=k,
        w=w,
        prior=prior,
        inside=inside,
        held=held / held.sum(),
        sector=sector,
        dummies=np.eye(5)[sector],
        units=units,
        X=X * units,
        t=(X * units).T @ inside,
        # The miss in the rows' own units, and in common ones.
        raw=(X * units).T @ w - (X * units).T @ inside,
        miss=cp.multiply(1 / units, (X * units).T @ w - (X * units).T @ inside),
        shape=np.cov(rng.normal(size=(k, 3 * k))),
    )


def _cap(u):
    return np.maximum(1.02 * u.inside, np.quantile(u.inside, 0.3))


def _traded(u):
    return np.abs(u.inside - u.held).sum()


def _two_sided(u, width):
    sums, target = u.dummies.T @ u.w, u.dummies.T @ u.inside
    rows = [u.X.T @ u.w <= u.t + width * u.units, u.X.T @ u.w >= u.t - width * u.units]
    return 0, [*rows, sums <= target + width, sums >= target - width]


def _tight(u, width):
    sectors = u.dummies.T @ (u.w - u.inside)
    return 0, [cp.abs(u.raw) <= width * u.units, cp.abs(sectors) <= width]


def _buy_and_sell(u):
    buy, sell = cp.Variable(u.n, nonneg=True), cp.Variable(u.n, nonneg=True)
    return 0, [u.raw == 0, u.w - u.held == buy - sell, cp.sum(buy + sell) <= 0.95 * _traded(u)]


def _named(u, use):
    slack = cp.Variable(u.k)
    penalty, rows = use(slack)
    return penalty, [u.miss == slack, *rows]


def _epigraph(u):
    bound = cp.Variable(u.k)
    return 0, [u.miss <= bound, -bound <= u.miss, cp.sum(bound) <= 0.1]


def _priced_radius(u):
    radius = cp.Variable()
    return 0.05 * radius, [cp.norm(u.miss) <= radius]


EQUALITIES = {
    "exposures": lambda u: (0, [u.X.T @ u.w == u.t]),
    "looped exposures": lambda u: (0, [u.w @ u.X[:, j] == u.t[j] for j in range(u.k)]),
    "masks": lambda u: (
        0,
        [cp.sum(u.w[u.sector == s]) == u.inside[u.sector == s].sum() for s in range(4)],
    ),
    "sparse means": lambda u: (0, [sp.csr_array(u.dummies[:, :3].T / 7) @ (u.w - u.inside) == 0]),
    "dummies and exposures": lambda u: (
        0,
        [u.dummies[:, 1:].T @ (u.w - u.inside) == 0, u.raw == 0],
    ),
    "capped exposures": lambda u: (0, [u.raw == 0, u.w <= _cap(u)]),
}
BANDS = {
    "half-spaces": lambda u: (0, [u.raw[::2] <= 0, u.raw[1::2] >= 0]),
    "bands": lambda u: (0, [cp.abs(u.raw) <= 0.03 * u.units]),
    "tight bands": lambda u: _tight(u, 1e-4),
    "very tight bands": lambda u: _tight(u, 1e-7),
    "tight floors and ceilings": lambda u: _two_sided(u, 1e-5),
    "max-norm ball": lambda u: (0, [cp.norm(u.miss, "inf") <= 0.02]),
    "largest miss": lambda u: (0, [cp.max(cp.abs(u.miss)) <= 0.02]),
}
TRADING = {
    "box": lambda u: (0, [cp.abs(u.raw) <= 0.01 * u.units, u.w <= _cap(u), u.w >= 0.7 * u.inside]),
    "turnover": lambda u: (0, [u.raw == 0, cp.norm1(u.w - u.held) <= 0.95 * _traded(u)]),
    "turnover, bands and caps": lambda u: (
        0,
        [
            *_two_sided(u, 0.005)[1],
            u.w <= _cap(u),
            cp.sum(cp.abs(u.w - u.held)) <= 1.0 * _traded(u),
        ],
    ),
    "trading costs": lambda u: (0.1 * cp.norm1(u.w - u.held), [u.raw == 0]),
    "buys and sells": _buy_and_sell,
}
SOFT = {
    "one-norm": lambda u: (0.05 * cp.norm1(u.miss), []),
    "shortfall": lambda u: (0.05 * cp.sum(cp.pos(-u.miss)), []),
    "one-norm ball": lambda u: (0, [cp.norm(u.miss, 1) <= 0.1]),
    "one-norm ball by bounds": _epigraph,
    "named one-norm": lambda u: _named(u, lambda slack: (0.05 * cp.norm1(slack), [])),
    "max-norm": lambda u: (0.1 * cp.norm_inf(u.miss), []),
}
CURVED = {
    "elastic": lambda u: (5 * cp.sum_squares(u.miss), []),
    "stiff elastic": lambda u: (1e5 * cp.sum_squares(u.miss), []),
    "weighted elastic": lambda u: (np.arange(1, u.k + 1) / u.units**2 @ cp.square(u.raw), []),
    "summed squares": lambda u: (2 * cp.sum(cp.square(u.miss)), []),
    "quadratic form": lambda u: (cp.quad_form(u.miss, u.shape), []),
    "squared shortfall": lambda u: (3 * cp.sum_squares(cp.pos(-u.miss)), []),
    "huber": lambda u: (cp.sum(cp.huber(u.miss, 0.03)), []),
    "two-norm": lambda u: (0.05 * cp.norm2(u.miss), []),
    "exact two-norm": lambda u: (50 * cp.norm2(u.miss), []),
    "ball": lambda u: (0, [cp.norm(u.miss, 2) <= 0.05]),
    "tight ball": lambda u: (0, [cp.norm(u.miss, 2) <= 1e-4]),
    "slack ball": lambda u: (0, [cp.norm(u.miss, 2) <= 50]),
    "priced radius": _priced_radius,
    "squared ball": lambda u: (0, [cp.sum_squares(u.miss) <= 0.05**2]),
    "ellipsoid": lambda u: (0, [cp.quad_form(u.miss, u.shape) <= 0.05**2]),
    "ellipsoid by a root": lambda u: (0, [cp.norm(np.linalg.cholesky(u.shape) @ u.miss) <= 0.05]),
    "named ball": lambda u: _named(u, lambda slack: (0, [cp.norm(slack) <= 0.05])),
    "named two-norm": lambda u: _named(u, lambda slack: (0.05 * cp.norm(slack), [])),
    "two balls": lambda u: (0, [cp.norm(u.miss[:2]) <= 0.02, cp.norm1(u.miss[2:]) <= 0.05]),
}
KINDS = EQUALITIES | BANDS | TRADING | SOFT | CURVED


def build(kinds, setting="plain", seed=0, n=60, k=4):
    """The KL projection under the named kinds of target. Each has factors of its own."""
    u = universe(setting, seed, n, k)
    objective = cp.sum(cp.rel_entr(u.w, u.prior))
    constraints = [] if setting == "no budget" else [cp.sum(u.w) == 1]
    for kind in kinds:
        penalty, rows = KINDS[kind](u)
        objective, constraints = objective + penalty, constraints + rows
        u.X = u.rng.normal(size=u.X.shape) * u.units
        u.t = u.X.T @ u.inside
        u.raw = u.X.T @ u.w - u.t
        u.miss = cp.multiply(1 / u.units, u.raw)
    return cp.Problem(cp.Minimize(objective), constraints)


def table(shape, margins, seed=0, zeros=False):
    """A table raked to its sums over each tuple of axes in `margins`."""
    rng = np.random.default_rng(seed)
    prior = rng.lognormal(0, 1, shape) * (rng.random(shape) > 0.2 * zeros)
    inside = prior * rng.lognormal(0, 0.5, shape)
    cells, index = cp.Variable(prior.size), np.indices(shape)
    rows = []
    for axes in margins:
        kept = [axis for axis in range(len(shape)) if axis not in axes]
        codes = np.ravel_multi_index(index[kept], np.take(shape, kept)).ravel()
        rows.append(dummies(codes) @ cells == inside.sum(axis=axes).ravel())
    return cp.Problem(cp.Minimize(cp.sum(cp.kl_div(cells, prior.ravel()))), rows)


def dummies(codes):
    return sp.csr_array((np.ones(len(codes)), (codes, np.arange(len(codes)))))


def survey(n, levels, seed=0):
    """Correlated factors, design weights, and weights that meet the margins."""
    rng = np.random.default_rng(seed)
    trait, design = rng.normal(size=n), rng.lognormal(0, 0.5, n)
    codes = [np.argsort(np.argsort(trait + rng.normal(size=n))) * size // n for size in levels]
    tilt = sum(rng.normal(0, 0.2, size)[code] for size, code in zip(levels, codes))
    return codes, design, design * np.exp(tilt)


def raking(n, levels, seed=0):
    codes, design, inside = survey(n, levels, seed)
    w, matrix = cp.Variable(n), sp.vstack([dummies(code) for code in codes])
    return cp.Problem(cp.Minimize(cp.sum(cp.kl_div(w, design))), [matrix @ w == matrix @ inside])


def transport(n, weight, seed=0, empty=0):
    rng = np.random.default_rng(seed)
    cost = ((rng.random((n, 1, 2)) - rng.random((n + 3, 2))) ** 2).sum(axis=2)
    supply = np.append(np.zeros(empty), rng.dirichlet(np.full(n - empty, 5.0)))
    demand, plan = rng.dirichlet(np.full(n + 3, 5.0)), cp.Variable(cost.shape)
    total = cp.sum(cp.multiply(cost, plan)) - weight * cp.sum(cp.entr(plan))
    rows = [cp.sum(plan, axis=1) == supply, cp.sum(plan, axis=0) == demand]
    return cp.Problem(cp.Minimize(total), rows)
