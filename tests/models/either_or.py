"""Either-or rules in many spellings, and small random models that can be enumerated."""

import itertools
import warnings

import cvxpy as cp
import numpy as np

import cvxkl


def holdings(w, z, least, most, spelling="plain"):
    """Each weight is zero, or between `least` and `most`. Gives the rows, and who is in."""
    n, eye = w.size, np.eye(w.size)
    if spelling == "out":
        return [w <= most * (1 - z), w + least * z >= least], 1 - z
    if spelling == "scaled":
        return [w / most - z <= 0, -3e3 * w + 3e3 * least * z <= 0], z
    if spelling == "stacked":
        rows = np.block([[eye, -most * eye], [-eye, least * eye]])
        return [rows @ cp.hstack([w, z]) <= 0], z
    if spelling == "loop":
        return [row for i in range(n) for row in (most * z[i] >= w[i], least * z[i] <= w[i])], z
    if spelling == "loose":
        return [w <= 1e3 * z, w >= least - 1e3 * (1 - z), w <= most], z
    if spelling == "distance":
        return [cp.abs(w - (most + least) / 2 * z) <= (most - least) / 2 * z], z
    return [w <= most * z, w >= least * z], z


HOLDINGS = ("plain", "out", "scaled", "stacked", "loop", "loose", "distance")


def trades(w, held, first, second, least, most, spelling="pair"):
    """Each trade is zero, or between `least` and `most` in size. Gives rows and turnover."""
    n, move = w.size, w - held
    if spelling == "pair":
        buy, sell = cp.Variable(n), cp.Variable(n)
        rows = [move == buy - sell, first + second <= 1, buy >= least * first, buy <= most * first]
        return [*rows, sell >= least * second, sell <= most * second], cp.sum(buy + sell)
    if spelling == "direction":
        # The first boolean says whether to trade, and the second which way.
        rows = [cp.abs(move) <= most * first, move >= least * first - 2 * (1 - second)]
        return [*rows, move <= 2 * second - least * first], cp.norm1(move)
    if spelling == "alias":
        trade = cp.Variable(n)
        rows, move = [trade == move], trade
        turnover = cp.norm1(trade)
    elif spelling == "epigraph":
        size = cp.Variable(n)
        rows, turnover = [size >= move, size >= -move], cp.sum(size)
    else:
        rows, turnover = [], cp.norm1(move)
    rows += [move >= least * first - most * second, move <= most * first - least * second]
    return [*rows, first + second <= 1], turnover


TRADES = ("pair", "direction", "alias", "epigraph", "direct")


def concentration(totals, large, small=0.05, most=0.10, together=0.40):
    """5/10/40: those of `totals` that pass `small` add up to at most `together`."""
    counted = cp.Variable(totals.size, nonneg=True)
    rows = [totals <= small + (most - small) * large, counted >= totals - most * (1 - large)]
    return [*rows, cp.sum(counted) <= together]


def random_model(seed, whole):
    """`whole(size, values)` makes each vector of integers, which takes those values."""
    rng = np.random.default_rng(seed)
    kind = seed % 7
    n = 3 if kind in (1, 4) else 6 if kind == 2 else 5
    b, held = rng.dirichlet(np.full(n, 3.0), 2)
    scores, w = rng.normal(size=(2, n)), cp.Variable(n)
    cost, rules = cvxkl.kl(w, b), [cp.sum(w) == 1]
    if kind == 0:
        least, most = rng.uniform(0.05, 0.3), rng.uniform(0.32, 0.6)
        rows, inside = holdings(w, whole(n, (0, 1)), least, most, rng.choice(HOLDINGS))
        rules += [*rows, cp.sum(inside) <= rng.integers(2, 6)]
        cost += rng.choice([0, 0.05]) * cp.sum(inside)
    elif kind == 1:
        booleans = whole(n, (0, 1)), whole(n, (0, 1))
        rows, turnover = trades(w, held, *booleans, rng.uniform(0.05, 0.2), 0.5, rng.choice(TRADES))
        rules += [*rows, turnover <= rng.uniform(0.2, 0.8)]
        cost += rng.choice([0, 0.1]) * turnover
    elif kind == 2:
        issuers = np.eye(4)[[0, 0, 1, 2, 2, 3]].T
        rules += concentration(issuers @ w, whole(4, (0, 1)), 0.2, 0.4, rng.uniform(0.38, 0.8))
    elif kind == 3:
        long, short, z = cp.Variable(n), cp.Variable(n), whole(n, (0, 1))
        rules += [w == long - short, long <= 0.7 * z, short <= 0.2 * (1 - z), cp.sum(short) == 0.3]
        cost = cvxkl.kl(long, 1.3 * b) + cvxkl.kl(short, 0.3 * b)
    elif kind == 4:
        lots = whole(2, range(10))
        rules += [w[:2] == lots / 9]
    elif kind == 5:
        z, issuer = whole(3, (0, 1)), [0, 0, 1, 2, 2]
        rules += [w <= 0.6 * z[issuer], np.eye(3)[issuer].T @ w >= rng.uniform(0.2, 0.5) * z]
    else:
        z = whole(n, (0, 1))
        rules += [
            w <= 0.5 * z,
            w >= 0.05 * z,
            z[0] + z[1] <= 1,
            z[2] <= z[3],
            z[1:] @ held[1:] <= 0.8,
        ]
    active = scores @ (w - b)
    extras = [
        [active[0] >= 0.1],
        [cp.abs(active) <= 0.15],
        [cp.sum_squares(w - b) <= rng.uniform(0.03, 0.2)],
        [cp.norm(scores @ w) <= 0.6 + 0.3 * w[0]],
        [cp.sum_largest(w, 2) <= 0.8],
        [],
    ]
    rules += extras[rng.integers(len(extras))]
    objectives = [
        (cp.Minimize(cost), []),
        (cp.Maximize(active[1] - 3 * cost - 1), []),
        (cp.Minimize(cost + cp.norm(active)), []),
        (cp.Minimize(1e3 * cost + 1e3 * cp.max(w)), []),
        (cp.Maximize(active[1]), [cost <= rng.uniform(0.3, 1.0)]),
    ]
    objective, more = objectives[rng.integers(len(objectives))]
    return cp.Problem(objective, rules + more)


def with_integers(seed):
    def whole(size, values):
        if len(values) == 2:
            return cp.Variable(size, boolean=True)
        return cp.Variable(size, integer=True)

    return random_model(seed, whole)


def by_enumeration(seed):
    """The best of Clarabel's values over all settings of the integers. None if none is feasible."""
    made = []

    def whole(size, values):
        made.append((cp.Parameter(size), itertools.product(values, repeat=size)))
        return made[-1][0]

    problem, found = random_model(seed, whole), []
    for setting in itertools.product(*(values for _, values in made)):
        for (parameter, _), values in zip(made, setting):
            parameter.value = np.array(values, float)
        with warnings.catch_warnings(action="ignore"):
            try:
                problem.solve(solver="CLARABEL")
            except cp.SolverError:
                continue
        if problem.status in ("optimal", "optimal_inaccurate"):
            found.append(problem.solution.opt_val)
    return (max if isinstance(problem.objective, cp.Maximize) else min)(found, default=None)


# By enumeration.
SEVEN_OF_TWELVE = 0.409537222


def seven_of_twelve(spelling="plain", most=7):
    """At most 7 of 12 names, each 0 or 13% to 25%. Keeping the 7 largest is not the answer."""
    rng = np.random.default_rng(1)
    b = rng.lognormal(0, 0.7, 12)
    b, scores = b / b.sum(), rng.standard_normal((2, 12))
    w, z = cp.Variable(12, name="w"), cp.Variable(12, boolean=True, name="z")
    rows, inside = holdings(w, z, 0.13, 0.25, spelling)
    rules = [cp.sum(w) == 1, scores @ (w - b) == 0.25, *rows, cp.sum(inside) <= most]
    return cp.Problem(cp.Minimize(cvxkl.kl(w, b)), rules)
