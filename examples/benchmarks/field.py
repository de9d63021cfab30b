"""KL and entropy models in the shapes that people write them, on seeded synthetic data.

EXPECTED maps each model to (outcome, optimal value). The values are good to 1e-6 relative: they
come from Clarabel at tolerance 1e-11, or from a dual Newton iteration where Clarabel fails.

    native       solved by cvxkl's own solvers
    either       solved by them or by the fallback
    conic        not a KL projection: solved by the fallback
    infeasible   reported as infeasible, without the fallback
    DCPError                raises that error
"""

import cvxpy as cp
import numpy as np


def maxent_no_simplex() -> cp.Problem:
    """Maximised entropy under dense equalities and inequalities, with no total-mass row."""
    rng = np.random.default_rng(1)
    inside = rng.uniform(0.1, 1.0, 30)
    eq, ineq = rng.normal(size=(8, 30)), rng.normal(size=(6, 30))
    x = cp.Variable(30)
    rows = [eq @ x == eq @ inside, ineq @ x <= ineq @ inside + 0.1]
    return cp.Problem(cp.Maximize(cp.sum(cp.entr(x))), rows)


def builtin_sum_scalar_prior() -> cp.Problem:
    """Python sum() iterates over a vector atom; scalar prior; pos=True variable."""
    rng = np.random.default_rng(3)
    n = 150
    payoff = rng.normal(size=n)
    x = cp.Variable(n, pos=True)
    return cp.Problem(cp.Minimize(sum(cp.kl_div(x, 1 / n))), [sum(x) == 1, payoff @ x == 0.3])


def looped_flows_partial_cover() -> cp.Problem:
    """Scalar terms cover some cells of a matrix; others are pinned to zero or appear nowhere."""
    rng = np.random.default_rng(5)
    n = 7
    seed = rng.uniform(0.2, 2.0, (n, n)) * (rng.random((n, n)) < 0.7)
    np.fill_diagonal(seed, 0.0)
    inside = seed * rng.uniform(0.5, 1.5, (n, n))
    net = inside.sum(axis=1) - inside.sum(axis=0)
    flow = cp.Variable((n, n))
    total, rows = 0, []
    for i in range(n):
        others = [j for j in range(n) if j != i]
        rows.append(sum(flow[i, j] - flow[j, i] for j in others) == net[i])
        for j in others:
            if seed[i, j] > 0:
                total += cp.kl_div(flow[i, j], seed[i, j])
            else:
                rows.append(flow[i, j] == 0)
    return cp.Problem(cp.Minimize(total), rows)


def symmetric_matrix_term_list() -> cp.Problem:
    """A list of scalar entropies over a symmetric=True matrix with fixed row sums."""
    rng = np.random.default_rng(6)
    n = 6
    table = cp.Variable((n, n), symmetric=True)
    terms = [cp.entr(table[i, j]) for i, j in np.ndindex(n, n)]
    rows = [table @ np.ones((n, 1)) == rng.uniform(0.7, 1.3, (n, 1)), table >= 0]
    return cp.Problem(cp.Maximize(sum(terms)), rows)


def kl_div_with_linear_correction() -> cp.Problem:
    """Relative entropy written as kl_div plus x minus prior, with the total mass left free."""
    rng = np.random.default_rng(7)
    grid = np.linspace(-2, 2, 60)
    prior = rng.dirichlet(np.full(60, 5.0))
    x = cp.Variable(60)
    return cp.Problem(cp.Minimize(cp.sum(cp.kl_div(x, prior) + x - prior)), [grid @ x == 0.2])


def auxiliary_counts_large_scale() -> cp.Problem:
    """KL on a few auxiliary totals in the thousands, tied to many boxed entropy-free variables."""
    rng = np.random.default_rng(9)
    labels = (rng.random((2000, 15)) < np.geomspace(0.6, 0.005, 15)).astype(float)
    goal = np.full(15, labels.sum(axis=0).max())
    copies, totals = cp.Variable(2000), cp.Variable(15)
    rows = [copies >= 1, copies <= 80, labels.T @ copies == totals]
    return cp.Problem(cp.Minimize(cp.sum(cp.kl_div(totals, goal))), rows)


def entropy_of_image_in_bits() -> cp.Problem:
    """Entropy of a dense linear image, divided by log 2 inside the sum, plus a linear term."""
    rng = np.random.default_rng(10)
    kernel = rng.dirichlet(np.full(12, 0.8), size=8).T
    offset = (kernel * np.log2(kernel)).sum(axis=0)
    x = cp.Variable(8)
    gain = cp.sum(cp.entr(kernel @ x) / np.log(2)) + offset @ x
    return cp.Problem(cp.Maximize(gain), [x >= 0, cp.sum(x) == 1])


def pooling_l1_slack() -> cp.Problem:
    """Residual-form views, with a slack vector under a very heavy one-norm penalty."""
    rng = np.random.default_rng(11)
    n = 2000
    ret = 0.01 * rng.standard_t(4, size=(n, 5))
    mean, var = ret.mean(axis=0), ret.var(axis=0)
    sq = (ret - mean) ** 2
    p, miss = cp.Variable(n), cp.Variable(3)
    rows = [
        cp.sum(p) == 1,
        p >= 0,
        p @ sq[:, :2] - 1.3 * var[:2] == 0,
        p @ ret[:, 3:] - (mean[3:] - 1e-3) <= 0,
        p @ ret[:, :3] - mean[:3] == miss,
    ]
    cost = cp.sum(cp.kl_div(p, np.full(n, 1 / n))) + 1e5 * cp.norm1(miss)
    return cp.Problem(cp.Minimize(cost), rows)


def pooling_column_log_prior() -> cp.Problem:
    """An (n, 1) variable; the prior enters as a transposed product, so the objective is (1, 1)."""
    rng = np.random.default_rng(12)
    n = 1000
    ret = 0.015 * rng.normal(size=(4, n))
    log_prior = np.full((n, 1), -np.log(n))
    p = cp.Variable((n, 1))
    rows = [
        p >= 0,
        p <= 1,
        cp.sum(p) == 1,
        ret[:2] @ p == np.array([[0.002], [-0.001]]),
        ret[2:] @ p >= np.array([[0.003], [-0.01]]),
    ]
    return cp.Problem(cp.Minimize(-cp.sum(cp.entr(p)) - p.T @ log_prior), rows)


def balancing_looped_raw_covariates() -> cp.Problem:
    """One equality per unstandardised covariate, a full dummy set and a 1e-8 floor."""
    rng = np.random.default_rng(14)
    n = 2000
    age, pay = rng.uniform(18, 80, n), rng.lognormal(10.5, 0.7, n)
    columns = [age, age**2, pay, *np.eye(4)[rng.integers(4, size=n)].T]
    inside = rng.dirichlet(np.exp(age / 40))
    w = cp.Variable(n)
    rows = [w >= 1e-8, cp.sum(w) == 1]
    for column in columns:
        rows.append(w @ column == inside @ column)
    return cp.Problem(cp.Minimize(cp.sum(cp.kl_div(w, np.ones(n) / n))), rows)


def raking_masks_bounded() -> cp.Problem:
    """Redundant count margins as boolean-mask sums, unequal design weights and active bounds."""
    rng = np.random.default_rng(15)
    n = 1500
    design = rng.lognormal(0, 0.5, n)
    factors = [rng.integers(k, size=n) for k in (2, 5, 7)]
    inside = np.clip(design * np.exp(0.2 * (factors[1] - 2)), 0.35, 2.8)
    w = cp.Variable(n)
    rows = [cp.sum(w) == inside.sum(), w >= 0.3, w <= 3.0]
    for codes in factors:
        rows += [cp.sum(w[codes == c]) == inside[codes == c].sum() for c in np.unique(codes)]
    return cp.Problem(cp.Minimize(cp.sum(cp.kl_div(w, design))), rows)


def raking_totals_off_by_one() -> cp.Problem:
    """Row and column margins whose grand totals differ by one unit in tens of thousands."""
    rng = np.random.default_rng(16)
    counts = rng.integers(200, 3000, (6, 5)).astype(float)
    down, across = counts.sum(axis=0), counts.sum(axis=1)
    down[0] += 1
    seed = counts * rng.uniform(0.6, 1.4, counts.shape)
    table = cp.Variable((6, 5), nonneg=True)
    rows = [cp.sum(table, axis=0) == down, cp.sum(table, axis=1) == across]
    return cp.Problem(cp.Minimize(cp.sum(cp.kl_div(table, seed))), rows)


def two_sided_entropy() -> cp.Problem:
    """Entropy of the distances to a lower and an upper bound, a KL in doubled variables."""
    rng = np.random.default_rng(18)
    n, low, high = 300, 0.25, 3.0
    codes = rng.integers(4, size=n)
    inside = rng.uniform(0.5, 1.0, n) + 0.3 * codes
    w = cp.Variable(n)
    rows = [w >= low, w <= high, cp.sum(w) == inside.sum()]
    rows += [cp.sum(w[codes == c]) == inside[codes == c].sum() for c in range(4)]
    return cp.Problem(cp.Minimize(-cp.sum(cp.entr(w - low)) - cp.sum(cp.entr(high - w))), rows)


def table_with_zero_seed_cells() -> cp.Problem:
    """A count matrix with exact zeros in the prior, both margins and nested block margins."""
    rng = np.random.default_rng(19)
    seed = np.round(rng.lognormal(5, 1.2, (24, 10))) * (rng.random((24, 10)) > 0.25)
    inside = seed * rng.uniform(0.7, 1.4, seed.shape)
    table = cp.Variable(seed.shape, nonneg=True)
    rows = [cp.sum(table, axis=k) == inside.sum(axis=k) for k in (0, 1)]
    for block in np.split(rng.permutation(24), 4):
        rows.append(cp.sum(table[block, :], axis=0) == inside[block].sum(axis=0))
    return cp.Problem(cp.Minimize(cp.sum(cp.kl_div(table, seed))), rows)


def two_norm_balance_ball() -> cp.Problem:
    """Moments matched up to a Euclidean radius, with a floor and a cap on each weight."""
    rng = np.random.default_rng(21)
    n = 600
    feats = rng.normal(size=(n, 6))
    w = cp.Variable(n)
    rows = [cp.sum(w) == 1, w >= 0.1 / n, w <= 4 / n, cp.norm(feats.T @ w - 0.3, 2) <= 0.05]
    return cp.Problem(cp.Maximize(cp.sum(cp.entr(w))), rows)


def inf_norm_free_intercept_parameters() -> cp.Problem:
    """A max-norm band with a free shift; a singular square matrix and the radius are Parameters."""
    rng = np.random.default_rng(22)
    n, periods = 60, 25
    panel = rng.normal(size=(periods, 3)) @ rng.normal(size=(3, n))
    panel += 0.3 * rng.normal(size=(periods, n))
    series = panel @ rng.dirichlet(np.full(n, 0.2))
    gram = cp.Parameter((n, n), value=panel.T @ panel / periods)
    cross = cp.Parameter(n, value=panel.T @ series / periods)
    radius = cp.Parameter(nonneg=True, value=0.01)
    w, shift = cp.Variable(n), cp.Variable()
    rows = [w >= 0, cp.sum(w) == 1, cp.norm(cross - gram @ w + shift, "inf") <= radius]
    return cp.Problem(cp.Minimize(cp.sum(-cp.entr(w))), rows)


def rel_entr_to_one_with_ridge() -> cp.Problem:
    """rel_entr against the scalar one, plus a separable ridge term, under a max-norm band."""
    rng = np.random.default_rng(23)
    n = 400
    feats = rng.normal(size=(n, 5))
    w = cp.Variable(n, nonneg=True)
    cost = cp.sum(cp.rel_entr(w, 1.0)) + 20 * cp.sum_squares(w - 1 / n)
    return cp.Problem(cp.Minimize(cost), [cp.norm_inf(feats.T @ w - 0.25) <= 0.02, cp.sum(w) == 1])


def thirty_thousand_cells() -> cp.Problem:
    """Thirty thousand probabilities under a handful of indicator equalities."""
    rng = np.random.default_rng(25)
    n = 30_000
    prior = rng.dirichlet(np.full(n, 2.0))
    flags = (rng.random((n, 5)) < 0.3).astype(float)
    w = cp.Variable(n, nonneg=True)
    rows = [cp.sum(w) == 1, flags.T @ w == np.linspace(0.22, 0.4, 5)]
    return cp.Problem(cp.Minimize(cp.sum(cp.kl_div(w, prior))), rows)


def transport_tiny_epsilon_zero_mass() -> cp.Problem:
    """Linear cost with a tiny entropy weight, ones-vector margins and zeros in a margin."""
    rng = np.random.default_rng(26)
    m, n = 25, 30
    cost = np.subtract.outer(rng.uniform(0, 2, m), rng.uniform(0, 2, n)) ** 2
    supply = np.concatenate([np.zeros(3), rng.dirichlet(np.full(m - 3, 3.0))])
    demand = rng.dirichlet(np.full(n, 3.0))
    plan = cp.Variable((m, n), nonneg=True)
    total = cp.sum(cp.multiply(cost, plan)) - 1e-3 * cp.sum(cp.entr(plan))
    rows = [plan @ np.ones(n) == supply, plan.T @ np.ones(m) == demand]
    return cp.Problem(cp.Minimize(total), rows)


def transport_unbalanced() -> cp.Problem:
    """KL to an outer-product prior plus KL penalties on both axis sums, with no constraints."""
    rng = np.random.default_rng(27)
    supply, demand = rng.uniform(0.02, 0.1, 15), rng.uniform(0.02, 0.1, 20)
    plan = cp.Variable((15, 20), nonneg=True)
    total = cp.sum(cp.multiply(rng.random((15, 20)), plan))
    total += 0.1 * cp.sum(cp.kl_div(plan, np.outer(supply, demand)))
    total += 2.0 * cp.sum(cp.kl_div(cp.sum(plan, axis=1), supply))
    total += 0.7 * cp.sum(cp.kl_div(cp.sum(plan, axis=0), demand))
    return cp.Problem(cp.Minimize(total))


def worst_case_mean_in_kl_ball() -> cp.Problem:
    """A linear objective maximised over a relative-entropy ball on the simplex."""
    rng = np.random.default_rng(28)
    n = 500
    loss, centre = rng.lognormal(0, 0.8, n), rng.dirichlet(np.full(n, 4.0))
    q = cp.Variable(n, nonneg=True)
    rows = [cp.sum(cp.rel_entr(q, centre)) <= 0.1, cp.sum(q) == 1]
    return cp.Problem(cp.Maximize(loss @ q), rows)


def linear_reward_min_atom() -> cp.Problem:
    """A large linear reward plus weak entropy, with nonnegativity written through min."""
    rng = np.random.default_rng(31)
    reward = rng.uniform(0, 20, 40)
    w = cp.Variable(40)
    gain = w @ reward + 1 / 5 * cp.sum(cp.entr(w))
    return cp.Problem(cp.Maximize(gain), [cp.min(w) >= 0, cp.sum(w) == 1])


def maxent_variance_cap() -> cp.Problem:
    """Maximised entropy under a return floor and a dense quadratic-form ceiling."""
    rng = np.random.default_rng(33)
    n = 40
    beta = rng.uniform(0.4, 1.6, n)
    cov = 0.03 * np.outer(beta, beta) + np.diag(rng.uniform(0.02, 0.1, n))
    alpha = rng.normal(0.07, 0.03, n)
    w = cp.Variable(n)
    rows = [cp.sum(w) == 1, w >= 1e-3, alpha @ w >= 0.08, cp.quad_form(w, cov) <= 0.15**2]
    return cp.Problem(cp.Maximize(cp.sum(cp.entr(w))), rows)


def benchmark_tilt_sectors_turnover() -> cp.Problem:
    """KL to a skewed benchmark under exposures, list-mask sector bands, caps and turnover."""
    rng = np.random.default_rng(34)
    n = 500
    bench = rng.lognormal(0, 1.3, n)
    bench /= bench.sum()
    held = bench * rng.lognormal(0, 0.3, n)
    held /= held.sum()
    style, sector = rng.normal(size=(n, 3)), rng.integers(8, size=n)
    w = cp.Variable(n)
    rows = [cp.sum(w) == 1, w >= 0, w <= 0.025, cp.norm(w - held, 1) <= 0.3]
    rows.append(style.T @ w == style.T @ bench + np.array([0.25, 0.15, 0.0]))
    for s in range(8):
        mask = (sector == s).tolist()
        share = bench[mask].sum()
        rows += [cp.sum(w[mask]) >= share - 0.01, cp.sum(w[mask]) <= share + 0.01]
    return cp.Problem(cp.Minimize(cp.sum(cp.rel_entr(w, bench))), rows)


def reverse_kl() -> cp.Problem:
    """The variable is the second argument of kl_div, under linear ceilings."""
    rng = np.random.default_rng(36)
    use, wanted = rng.random((10, 25)), rng.uniform(1, 5, 25)
    x = cp.Variable(25)
    return cp.Problem(cp.Minimize(cp.sum(cp.kl_div(wanted, x))), [use @ x <= 0.6 * use @ wanted])


def integer_counts() -> cp.Problem:
    """Integer counts whose empirical distribution must lie in a KL ball."""
    rng = np.random.default_rng(39)
    draws, log_prior = 200, np.log(rng.dirichlet(np.full(5, 5.0)))
    k = cp.Variable(5, integer=True)
    gap = cp.sum(-cp.entr(k / draws) - cp.multiply(log_prior, k / draws))
    return cp.Problem(cp.Minimize(np.arange(5.0) @ k), [cp.sum(k) == draws, k >= 0, gap <= 0.1])


def exponential_loss_kl_penalty() -> cp.Problem:
    """KL only regularises a sum of exponentials of dense linear forms on a capped simplex."""
    rng = np.random.default_rng(40)
    slopes, prior = rng.normal(size=(8, 24)), rng.dirichlet(np.ones(24))
    x = cp.Variable(24)
    cost = cp.sum(cp.multiply(np.full(8, 1 / 8), cp.exp(slopes @ x)))
    cost += 0.05 * cp.sum(cp.rel_entr(x, prior))
    return cp.Problem(cp.Minimize(cost), [x >= 0, x <= 4 * prior, cp.sum(x) == 1])


def entropy_wrong_sign() -> cp.Problem:
    """Entropy is minimised instead of maximised, so the problem is not DCP."""
    rng = np.random.default_rng(41)
    n = 50
    flags = (rng.random((n, 3)) < 0.4).astype(float)
    w = cp.Variable(n)
    rows = [cp.sum(w) == n, flags.T @ w == np.full(3, 0.45 * n)]
    return cp.Problem(cp.Minimize(cp.sum(cp.entr(w + 1e-8))), rows)


EXPECTED = {
    maxent_no_simplex: ("native", 10.2486994),
    builtin_sum_scalar_prior: ("native", 0.0379421708),
    looped_flows_partial_cover: ("either", 0.420771704),
    symmetric_matrix_term_list: ("either", 10.7625965),
    kl_div_with_linear_correction: ("native", -0.336930327),
    auxiliary_counts_large_scale: ("either", 1156.16625),
    entropy_of_image_in_bits: ("either", 0.675181841),
    pooling_l1_slack: ("native", 0.0128927804),
    pooling_column_log_prior: ("native", 0.0337321111),
    balancing_looped_raw_covariates: ("native", 0.0901706659),
    raking_masks_bounded: ("native", 60.8364496),
    raking_totals_off_by_one: ("infeasible", None),
    two_sided_entropy: ("native", 328.847769),
    table_with_zero_seed_cells: ("native", 641.768586),
    two_norm_balance_ball: ("native", 6.19266194),
    inf_norm_free_intercept_parameters: ("either", -3.81051351),
    rel_entr_to_one_with_ridge: ("native", -5.84344751),
    thirty_thousand_cells: ("native", 0.0491850108),
    transport_tiny_epsilon_zero_mass: ("native", 0.0512320357),
    transport_unbalanced: ("native", 0.266392473),
    worst_case_mean_in_kl_ball: ("native", 2.25581393),
    linear_reward_min_atom: ("native", 19.9764233),
    maxent_variance_cap: ("native", 3.48004999),
    benchmark_tilt_sectors_turnover: ("native", 0.0433945461),
    reverse_kl: ("native", 8.9858476),
    integer_counts: ("native", 258.0),
    exponential_loss_kl_penalty: ("conic", 0.697877294),
    entropy_wrong_sign: ("DCPError", None),
}
