"""Seeded models, ordinary and hard. Each is built round a known feasible point."""

from collections.abc import Callable

import numpy as np
from scipy.special import rel_entr

from benchmarks.stress_case import Case, linear_program

Random = np.random.Generator
Family = Callable[[Random], Case]


def _plain(prior: np.ndarray, rows: np.ndarray, inside: np.ndarray) -> Case:
    n = len(prior)
    rows = np.vstack([np.ones(n), rows])
    activity, zeros = rows @ inside, np.zeros(n)
    cap, soft = np.full(n, np.inf), np.zeros((1, n))
    return Case(
        prior, rows, activity, activity.copy(), zeros, cap, inside, zeros, soft, np.zeros(1)
    )


def _add_rows(case: Case, rows: np.ndarray, low: np.ndarray, high: np.ndarray) -> None:
    case.rows = np.vstack([case.rows, rows])
    case.low, case.high = np.append(case.low, low), np.append(case.high, high)


def _size(rng: Random) -> int:
    return int(np.exp(rng.uniform(np.log(10), np.log(400))))


def _weights(rng: Random, around: np.ndarray, spread: float) -> np.ndarray:
    weights = around * rng.lognormal(0, spread, len(around))
    return weights / weights.sum()


def _index(rng: Random, inside: np.ndarray | None = None) -> tuple[Case, np.ndarray]:
    """Exposures, and by chance bands, caps, floors, a turnover budget and a trading cost."""
    n = _size(rng) if inside is None else len(inside)
    prior = _weights(rng, np.ones(n), rng.uniform(0, 2))
    factors = rng.normal(size=(rng.integers(1, max(min(8, n // 3), 2)), n))
    if inside is None:
        inside = _weights(rng, prior * np.exp(rng.normal(0, 0.3, len(factors)) @ factors), 0.3)
    case = _plain(prior, factors, inside)
    case.low[0] = case.high[0] = 1.0
    if rng.random() < 0.6:
        sectors = np.eye(11)[rng.integers(rng.integers(2, 12), size=n)].T
        width = 10 ** rng.uniform(-4, -1.5)
        _add_rows(case, sectors, sectors @ inside - width, sectors @ inside + width)
    if rng.random() < 0.6:
        case.cap = np.maximum(inside * rng.uniform(1.001, 1.3), np.quantile(inside, 0.8))
    if rng.random() < 0.2:
        case.floor = np.minimum(inside * 0.95, 0.3 / n)
    case.held = _weights(rng, prior * ((rng.random(n) < 0.9) | (prior == prior.max())), 0.3)
    if rng.random() < 0.5:
        case.turnover = np.abs(inside - case.held).sum() * rng.uniform(1.0, 1.1)
    if rng.random() < 0.2:
        case.fee = 10 ** rng.uniform(-3, 0)
    return case, inside


def _rescale_rows(rng: Random, case: Case) -> None:
    units = np.append(1.0, 10 ** rng.uniform(-6, 12, len(case.rows) - 1))
    case.rows, case.low, case.high = case.rows * units[:, None], case.low * units, case.high * units


def _rescale_mass(case: Case, total: float) -> None:
    for name in ("low", "high", "floor", "cap", "held", "goal", "turnover", "radius"):
        setattr(case, name, getattr(case, name) * total)


def ordinary(rng: Random) -> Case:
    return _index(rng)[0]


def raw_units(rng: Random) -> Case:
    """Rows in any units, with offsets, raw powers, and totals in the millions."""
    case, inside = _index(rng)
    if rng.random() < 0.5:
        offsets = np.append(0.0, rng.choice([0, 2000, 1e5], len(case.rows) - 1))
        case.rows = case.rows + offsets[:, None]
        case.low, case.high = case.low + offsets, case.high + offsets
    if rng.random() < 0.5:
        base, top = (rng.uniform(18, 80, len(inside)), 5), (rng.uniform(1990, 2020, len(inside)), 3)
        values, degree = base if rng.random() < 0.7 else top
        powers = values ** np.arange(1, rng.integers(2, degree + 1) + 1)[:, None]
        _add_rows(case, powers, powers @ inside, powers @ inside)
    _rescale_rows(rng, case)
    if rng.random() < 0.5:
        total = 10 ** rng.uniform(3, 8)
        _rescale_mass(case, total)
        case.prior = case.prior * rng.choice([1.0, total])
    return case


def redundant(rng: Random) -> Case:
    """Duplicates, an intercept, all dummies, empty rows, open sides and pinned names."""
    case, inside = _index(rng)
    n = len(inside)
    copies = rng.integers(len(case.rows), size=3)
    _add_rows(case, case.rows[copies], case.low[copies], case.high[copies])
    dummies = [np.eye(k)[rng.integers(k, size=n)].T for k in rng.integers(2, 6, 2)]
    extra = np.vstack([np.ones(n), np.zeros(n), case.rows[1] - 3 * case.rows[0], *dummies])
    _add_rows(case, extra, extra @ inside, extra @ inside)
    _add_rows(case, rng.normal(size=n), np.array([-np.inf]), np.array([np.inf]))
    pinned = rng.random(n) < rng.choice([0, 0.1, 0.7])
    case.floor, case.cap = np.where(pinned, inside, case.floor), np.where(pinned, inside, case.cap)
    if rng.random() < 0.3:
        _rescale_rows(rng, case)
    return case


def tiny(rng: Random) -> Case:
    return _index(rng, rng.dirichlet(np.ones(rng.integers(1, 5))))[0]


def extreme_prior(rng: Random) -> Case:
    """Zeros in the prior, and priors that span up to 300 decades."""
    n = _size(rng)
    alive = (rng.random(n) < rng.choice([0.5, 0.9, 1.0])) | (np.arange(n) == 0)
    case, _ = _index(rng, _weights(rng, 1.0 * alive, 1.0))
    case.prior = case.prior * alive * 10 ** -rng.uniform(0, rng.choice([0, 30, 295]), n)
    return case


def boundary(rng: Random) -> Case:
    """Excluded sectors, caps that sum to 1, no turnover, and an exposure at its very limit."""
    n, kind = _size(rng), rng.integers(5)
    excluded = (rng.random(n) < 0.3) & (np.arange(n) > 1) & (kind < 2)
    case, inside = _index(rng, _weights(rng, 1.0 * ~excluded, 1.0))
    if kind == 0:
        _add_rows(case, 1.0 * excluded, np.array([rng.choice([0, -np.inf])]), np.zeros(1))
    elif kind == 1:
        _add_rows(case, 1.0 * ~excluded, np.ones(1), np.array([rng.choice([1, np.inf])]))
    elif kind == 2:
        case.cap = inside
    elif kind == 3:
        case.held, case.turnover = inside, 0.0
    else:
        return _beside_exposure_limit(rng, case, 0.0)
    return case


def _beside_exposure_limit(rng: Random, case: Case, margin: float) -> Case:
    row = rng.normal(size=len(case.prior))
    level = np.array([linear_program(case, row).fun + margin])
    _add_rows(case, row, level if rng.random() < 0.5 else np.array([-np.inf]), level)
    return case


def _beside_edge(rng: Random, margin: float) -> Case:
    case = _index(rng)[0]
    if rng.random() < 0.4:
        return _beside_exposure_limit(rng, case, margin)
    case.turnover = linear_program(case).fun + margin
    return case


def barely_feasible(rng: Random) -> Case:
    """A turnover budget or an exposure, from 1e-7 to 1e-3 inside the edge."""
    return _beside_edge(rng, 10 ** rng.uniform(-7, -3))


def infeasible(rng: Random) -> Case:
    """The same, from 1e-4 to 1e-1 beyond the edge."""
    case = _beside_edge(rng, -(10.0 ** rng.choice([-4, -4, -3, -2, -1])))
    if rng.random() < 0.3:
        _rescale_rows(rng, case)
    return case


def nearly_linear(rng: Random) -> Case:
    case = _index(rng)[0]
    case.cost, case.entropy_weight = rng.normal(size=len(case.prior)), 10 ** rng.uniform(-9, -2)
    return case


def table(rng: Random) -> Case:
    """Raking and transport, with empty cells, zero margins and totals that may disagree."""
    down, across = rng.integers(2, 15, 2)
    seed = rng.lognormal(0, 1.5, (down, across)) * (
        rng.random((down, across)) < rng.uniform(0.5, 1.5)
    )
    seed[0, 0] = 1.0
    inside = seed * rng.lognormal(0, 1, seed.shape)
    inside[1:] *= rng.random((down - 1, 1)) < 0.9
    margins = np.vstack([np.kron(np.eye(down), np.ones(across)), np.tile(np.eye(across), down)])
    case = _plain(seed.ravel(), margins, inside.ravel() * 10 ** rng.uniform(-3, 5))
    if rng.random() < 0.4:
        case.cost, case.entropy_weight = rng.random(seed.size), 10 ** rng.uniform(-4, -1)
    if rng.random() < 0.2:
        case.low[1] = case.high[1] = case.high[1] + 1e-4 * case.mass
    return case


def soft_targets(rng: Random) -> Case:
    """Elastic targets and Euclidean balls."""
    case, inside = _index(rng)
    case.soft = rng.normal(size=(rng.integers(1, 10), len(inside)))
    miss = rng.normal(size=len(case.soft)) * 10 ** rng.uniform(-4, 0)
    case.goal = case.soft @ inside - miss
    if rng.random() < 0.5:
        case.stiffness = 10 ** rng.uniform(-1, 5)
    else:
        case.radius = float(np.linalg.norm(miss)) * rng.uniform(1.001, 1.5)
    return case


def kl_ball(rng: Random) -> Case:
    """A linear objective over a KL ball that may or may not bind."""
    case, inside = _index(rng)
    case.cost, case.entropy_weight = rng.normal(size=len(inside)), rng.choice([0.0, 0.0, 0.01])
    case.divergence = rel_entr(inside, case.prior).sum() * (1 + 10 ** rng.uniform(-3, 2))
    return case


FAMILIES: list[Family] = [
    ordinary,
    raw_units,
    redundant,
    tiny,
    extreme_prior,
    boundary,
    barely_feasible,
    infeasible,
    nearly_linear,
    table,
    soft_targets,
    kl_ball,
]


def generate(seed: int) -> Case:
    return FAMILIES[seed % len(FAMILIES)](np.random.default_rng(seed))
