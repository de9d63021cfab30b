"""Small models of every recognised kind, with Parameters wherever a constant may stand."""

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

import cvxkl
from support import solve_natively

MODELS = {}


def parameter(value, name=None, **attributes):
    value = np.asarray(value, float)
    return cp.Parameter(value.shape, name, value=value, **attributes)


def positive(value, name=None):
    return parameter(value, name, nonneg=True)


class Index:
    """A benchmark, holdings near it, factors, sectors, and targets that take some tilting."""

    def __init__(self, seed=0, n=24, k=3):
        self.rng = rng = np.random.default_rng(seed)
        self.n, self.k = n, k
        self.b = rng.dirichlet(np.full(n, 4.0))
        held = self.b * rng.lognormal(0, 0.15, n)
        self.held = held / held.sum()
        self.X = rng.normal(size=(n, k))
        self.sectors = np.eye(3)[np.arange(n) % 3]
        tilted = self.b * np.exp(self.X @ np.full(k, 0.25 / np.sqrt(k)))
        self.tilted = tilted / tilted.sum()
        self.t = self.X.T @ self.tilted
        self.turnover = np.abs(self.tilted - self.held).sum()
        self.w = cp.Variable(n, name="w")

    def problem(self, *constraints, cost=0, targets=True):
        """KL plus `cost`, under the budget, exposure targets and `constraints`."""
        rows = [cp.sum(self.w) == positive(1.0), *constraints]
        if targets:
            rows.append(self.X.T @ self.w == parameter(self.t))
        return cp.Problem(cp.Minimize(cvxkl.kl(self.w, positive(self.b)) + cost), rows)

    def miss(self):
        return parameter(self.X).T @ self.w - parameter(self.t)

    def trade(self):
        return self.w - parameter(self.held)


def model(build):
    MODELS[build.__name__] = lambda seed=0, n=24: build(Index(seed, n))
    return build


@model
def exposures(d):
    return d.problem(d.miss() == 0, targets=False)


@model
def active_exposures(d):
    b = positive(d.b)
    rows = [cp.sum(d.w) == 1, (d.w - b) @ parameter(d.X) >= parameter([0.1, -0.5, 0.15])]
    return cp.Problem(cp.Maximize(cp.sum(cp.entr(d.w)) + d.w @ cp.log(b)), rows)


@model
def bands(d):
    gap = d.sectors.T @ d.w - parameter(d.sectors.T @ d.b)
    return d.problem(cp.abs(gap) <= positive([0.002, 0.2, 0.003]))


@model
def caps_and_floors(d):
    cap, floor = np.quantile(d.tilted, [0.9, 0.15])
    return d.problem(positive(2.0) * d.w <= positive(2 * cap), d.w >= positive(np.full(d.n, floor)))


@model
def pinned_names(d):
    return d.problem(d.w[:3] == parameter(d.held[:3]), d.w[5:] <= positive(1.25) * d.b[5:])


@model
def turnover_budget(d):
    cap = positive(np.full(d.n, 0.97 * d.tilted.max()))
    return d.problem(cp.norm1(d.trade()) <= positive(0.85 * d.turnover), d.w <= cap)


@model
def trading_costs(d):
    rates = positive(d.rng.uniform(0.05, 0.2, d.n))
    return d.problem(cost=positive(0.8) * (rates @ cp.abs(d.trade())))


@model
def weighted_turnover(d):
    rates = d.rng.uniform(0.8, 1.2, d.n)
    spent = cp.norm1(cp.multiply(positive(rates), d.trade()))
    return d.problem(spent <= positive(0.85 * rates @ np.abs(d.tilted - d.held)))


@model
def two_centres(d):
    share = positive(0.05) * cp.norm1(d.w - parameter(d.b))
    return d.problem(cp.sum(cp.pos(d.trade())) <= positive(0.43 * d.turnover), cost=share)


@model
def buys_and_sells(d):
    buy, sell = cp.Variable(d.n, nonneg=True), cp.Variable(d.n, nonneg=True)
    limit = cp.sum(buy + sell) <= positive(0.85 * d.turnover)
    return d.problem(d.trade() == buy - sell, limit, cost=positive(0.01) * cp.sum(buy))


@model
def two_priors(d):
    reward = parameter(d.rng.normal(0, 0.1, d.n)) @ d.w
    return d.problem(cost=positive(1.5) * cp.sum(cp.kl_div(d.w, positive(d.held))) - reward)


@model
def elastic(d):
    return d.problem(cost=positive(3.0) * cp.sum_squares(d.miss()), targets=False)


@model
def quadratic_form(d):
    middle = parameter(np.eye(d.k) + 0.3, PSD=True)
    return d.problem(cost=cp.quad_form(d.X.T @ d.w - parameter(d.t), middle), targets=False)


@model
def soft_norm1(d):
    return d.problem(cost=positive(0.14) * cp.norm1(d.miss()), targets=False)


@model
def soft_norm2(d):
    return d.problem(cost=positive(0.1) * cp.norm(d.miss()), targets=False)


@model
def exact_norm2(d):
    return d.problem(cost=positive(5.0) * cp.norm(d.miss()), targets=False)


@model
def soft_huber(d):
    return d.problem(cost=cp.sum(cp.huber(d.miss(), positive(0.045))), targets=False)


@model
def ball_1(d):
    return d.problem(cp.norm1(d.miss()) <= positive(0.15), targets=False)


@model
def ball_2(d):
    return d.problem(cp.norm(d.miss()) <= positive(0.05), targets=False)


@model
def ball_inf(d):
    return d.problem(cp.norm_inf(d.miss()) <= positive(0.08), targets=False)


@model
def ball_squared(d):
    return d.problem(cp.sum_squares(d.miss()) <= positive(0.05) ** 2, targets=False)


@model
def slack_ball(d):
    return d.problem(cp.norm(d.miss()) <= positive(5.0), cp.norm1(d.trade()) <= positive(3.0))


@model
def cone(d):
    radius = cp.Variable()
    return d.problem(cp.SOC(radius, d.miss()), cost=positive(0.1) * radius, targets=False)


@model
def tracking_error(d):
    loadings, own = d.rng.normal(size=(d.n, 2)), d.rng.uniform(0.5, 2.0, d.n)
    gap, active = d.tilted - d.b, d.w - parameter(d.b)
    risk = cp.sum_squares(parameter(loadings).T @ active) + positive(own) @ cp.square(active)
    return d.problem(risk <= positive(0.95 * (np.sum((gap @ loadings) ** 2) + own @ gap**2)))


@model
def largest_names(d):
    return d.problem(cp.sum_largest(d.w, 4) <= positive(0.85 * np.sort(d.tilted)[-4:].sum()))


@model
def slack_largest_names(d):
    return d.problem(cp.sum_largest(d.w, 4) <= positive(0.9))


@model
def largest_as_a_cost(d):
    return d.problem(cost=positive(0.7) * cp.max(d.w))


@model
def worst_case_mean(d):
    ball = cvxkl.kl(d.w, positive(d.b)) <= positive(0.1)
    return cp.Problem(cp.Maximize(parameter(d.X[:, 0]) @ d.w), [cp.sum(d.w) == 1, ball])


@model
def ball_that_does_not_bind(d):
    rows = [cp.sum(d.w) == 1, cvxkl.kl(d.w, d.b) <= positive(10.0), d.w <= positive(0.3)]
    return cp.Problem(cp.Maximize(parameter(d.X[:, 0]) @ d.w), rows)


@model
def two_sided_entropy(d):
    low, high = positive(0.2 * d.tilted.min()), positive(1.5 * d.tilted.max())
    gain = cp.sum(cp.entr(positive(2.0) * (d.w - low))) + cp.sum(cp.entr(high - d.w))
    return cp.Problem(cp.Maximize(gain), [cp.sum(d.w) == 1, d.miss() == 0])


@model
def unbalanced_transport(d):
    plan = cp.Variable((d.n // 6, 5))
    total = cp.sum(cp.multiply(parameter(d.rng.random(plan.shape)), plan))
    total += positive(0.3) * cp.sum(cp.kl_div(plan, positive(d.rng.uniform(0.1, 1, plan.shape))))
    total += cp.sum(cp.kl_div(cp.sum(plan, axis=0), positive(d.rng.uniform(1, 2, 5))))
    rows = [cp.sum(plan, axis=1) == positive(np.ones(d.n // 6)), plan <= positive(0.3)]
    return cp.Problem(cp.Minimize(total), rows)


@model
def redundant_rows(d):
    total, shares = positive(1.0), d.sectors.T @ d.tilted
    rows = [cp.sum(d.w) == total, sp.csr_array(d.sectors.T) @ d.w == total * shares]
    return cp.Problem(cp.Minimize(cvxkl.kl(d.w, positive(d.b))), [*rows, d.miss() == 0])


@model
def excluded_names(d):
    prior = cp.multiply(positive(d.b), np.arange(d.n) != 4)
    rows = [cp.sum(d.w) == 1, cp.sum(d.w[:2]) == 0, d.X.T @ d.w == parameter(d.t)]
    return cp.Problem(cp.Minimize(cvxkl.kl(d.w, prior)), rows)


@model
def functions_of_parameters(d):
    raw = parameter(np.log(d.b))
    prior = cp.exp(raw) / cp.sum(cp.exp(raw))
    scale = positive([0.3, 0.4])
    target = cp.hstack([cp.norm(scale), cp.sqrt(scale[1]), cp.max(scale)]) * 0.1 + d.t - 0.05
    rows = [cp.sum(d.w) == 1, d.X.T @ d.w == target]
    return cp.Problem(cp.Minimize(cvxkl.kl(d.w, prior)), rows)


@model
def minimum_variance(d):
    loadings = d.rng.normal(size=(d.n + 6, d.n))
    risk = positive(1.0) * cp.sum_squares(parameter(loadings) @ d.w)
    cost = risk - parameter(d.rng.normal(0, 3, d.n)) @ d.w
    return cp.Problem(cp.Minimize(cost), [cp.sum(d.w) == positive(1.0), d.w >= 0])


@model
def no_rows(d):
    cost = cp.sum(cp.kl_div(d.w, positive(d.b))) + positive(3.0) * cp.sum_squares(d.trade())
    return cp.Problem(cp.Minimize(cost))


def flat(leaf, attribute="value"):
    """A Variable's value or a constraint's dual, by columns."""
    value = leaf.dual_value if isinstance(leaf, cp.Constraint) else getattr(leaf, attribute)
    return np.concatenate([np.ravel(v, "F") for v in (value if type(value) is list else [value])])


def slopes(problem, p, step, outputs, size=1e-6, central=True):
    """Finite differences of the outputs as `p` moves along `step`."""
    origin, ends = p.value, []
    for share in (size, -size if central else 0.0):
        p.value = origin + share * np.asarray(step)
        solve_natively(problem, tol=1e-12)
        ends.append([flat(output) for output in outputs])
    p.value = origin
    return [(ahead - behind) / (size * (1 + central)) for ahead, behind in zip(*ends)]
