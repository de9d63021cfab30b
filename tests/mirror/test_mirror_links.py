"""Links against their printed formulas, their group laws and their limits."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import lambertw

from cvxkl.mirror import (
    Chain,
    Custom,
    Euler,
    Kaniadakis,
    Kaniadakis3,
    Natural,
    Stretched,
    SuperExponential,
    Tsallis,
)


def equation_13(x, k, r, lam):
    top = lam**k * x ** (r + k) - lam**-k * x ** (r - k) - lam**k + lam**-k
    return top / ((r + k) * lam**k - (r - k) * lam**-k)


def equation_48(x, q, k):
    inner = (np.sqrt(1 + (k * np.log(x)) ** 2) + k * np.log(x)) ** (1 / k)
    return (inner ** (1 - q) - 1) / (1 - q)


def super_exponential(x, alpha, gamma):
    return (1 - alpha) * (np.exp(lambertw(np.log(x)).real / (gamma * (1 - alpha))) - 1)


FORMULAS = [
    (Natural(), np.log),
    (Tsallis(0.25), lambda x: (x**0.75 - 1) / 0.75),
    (Tsallis(1.5), lambda x: (x**-0.5 - 1) / -0.5),
    (Kaniadakis(-0.4), lambda x: (x**0.4 - x**-0.4) / 0.8),
    (Euler(0.6, -0.2), lambda x: (x**0.6 - x**-0.2) / 0.8),
    (Euler(0, 0.7), lambda x: (x**0.7 - 1) / 0.7),
    (Kaniadakis3(0.5, 0.2, 2.0), lambda x: equation_13(x, 0.5, 0.2, 2.0)),
    (Kaniadakis3(-0.9, 0.3, 0.4), lambda x: equation_13(x, -0.9, 0.3, 0.4)),
    (Stretched(0.3, 0.5), lambda x: 0.7 * (np.log(x) / 0.7) ** 2),
    (Stretched(-1.0, 2.0), lambda x: 2 * np.sqrt(np.log(x) / 2)),
    (SuperExponential(0.5, 1.5), lambda x: super_exponential(x, 0.5, 1.5)),
    (SuperExponential(3.0, 1.0), lambda x: super_exponential(x, 3.0, 1.0)),
    (Chain(Tsallis(0.5), Kaniadakis(0.3)), lambda x: equation_48(x, 0.5, 0.3)),
    (Chain(Natural(), Kaniadakis(0.3)), lambda x: np.arcsinh(0.3 * np.log(x)) / 0.3),
    (
        Chain(Tsallis(0.5), Euler(0.6, -0.2), Euler(0.6, -0.2), Kaniadakis(0.3)),
        lambda x: equation_48(x, 0.5, 0.3),
    ),
    (Custom(lambda x: np.log(x) + x - 1), lambda x: np.log(x) + x - 1),
    (Custom(lambda x: x - 1 / x, derivative=lambda x: 1 + x**-2), lambda x: x - 1 / x),
]
each_link = pytest.mark.parametrize("link", [link for link, _ in FORMULAS], ids=repr)


def grid(link):
    return np.geomspace(max(1.01 * link.domain[0], 1e-4), 50.0, 60)


@pytest.mark.parametrize(("link", "formula"), FORMULAS)
def test_log_is_the_printed_formula(link, formula):
    assert_allclose(link.log(grid(link)), formula(grid(link)), rtol=1e-11)
    assert link.log(1.0) == 0


@pytest.mark.parametrize(("link", "formula"), FORMULAS)
def test_derivative_is_the_slope_of_the_formula(link, formula):
    x = grid(link)
    slopes = (formula(x * (1 + 1e-6)) - formula(x * (1 - 1e-6))) / (2e-6 * x)
    assert_allclose(link.derivative(x), slopes, rtol=1e-6)


@each_link
def test_exp_inverts_log(link):
    x = grid(link).reshape(6, 10)
    assert_allclose(link.exp(link.log(x)), x, rtol=1e-11)
    assert link.exp(0.0) == pytest.approx(1.0, abs=1e-15)


@each_link
def test_log_increases_and_exp_spans_the_domain(link):
    assert np.all(np.diff(link.log(grid(link))) > 0)
    assert np.all(np.diff(link.exp(np.linspace(-0.5, 1.5, 50))) >= 0)
    assert_allclose(link.exp([-np.inf, np.inf]), link.domain)
    assert not np.isnan(link.log(link.domain)).any()


def test_numerical_inverse_matches_a_closed_form_over_the_whole_range():
    y = np.concatenate([-np.geomspace(1e-12, 1e100, 200), np.geomspace(1e-12, 1e100, 200)])
    assert_allclose(Euler(0.5, -0.5).exp(y), np.exp(2 * np.arcsinh(y / 2)), rtol=1e-12)


@pytest.mark.parametrize(
    ("link", "law"),
    [
        (Natural(), lambda u, v: u + v),
        (Tsallis(0.25), lambda u, v: u + v + 0.75 * u * v),
        (Kaniadakis(0.4), lambda u, v: u * np.hypot(1, 0.4 * v) + v * np.hypot(1, 0.4 * u)),
        (Stretched(0.3, 2.0), np.hypot),
    ],
)
def test_closed_form_group_law(link, law):
    x, y = np.random.default_rng(0).choice(grid(link), (2, 40))
    assert_allclose(link.log(x * y), law(link.log(x), link.log(y)), rtol=1e-10, atol=1e-12)


@each_link
def test_group_law_is_associative_with_identity_zero(link):
    def law(u, v):
        return link.log(link.exp(u) * link.exp(v))

    u, v, w = np.random.default_rng(1).uniform(0.05, 0.5, (3, 20))
    assert_allclose(law(u, law(v, w)), law(law(u, v), w), rtol=1e-10)
    assert_allclose(law(u, 0.0), u, rtol=1e-10)


@pytest.mark.parametrize("size", [1e-3, 1e-9, 0.0])
@pytest.mark.parametrize(
    "family",
    [
        lambda e: Tsallis(1 - e),
        lambda e: Kaniadakis(e),
        lambda e: Euler(e, -e / 2),
        lambda e: Kaniadakis3(e + 1e-15, e / 2, 2.0),
        lambda e: Stretched(0.3, 1 + e),
        lambda e: Chain(Tsallis(1 - e), Kaniadakis(e)),
    ],
)
def test_limit_is_ln(family, size):
    link = family(size)
    x = grid(link)
    assert_allclose(link.log(x), np.log(x), rtol=6 * size + 1e-13)
    assert_allclose(link.exp(np.log(x)), x, rtol=60 * size + 1e-13)


@pytest.mark.parametrize(
    ("link", "low"),
    [
        (Stretched(0.3, 2.0), 1.0),
        (SuperExponential(0.5, 1.0), math.exp(-1 / math.e)),
        (Chain(Kaniadakis(0.3), Tsallis(0.5)), math.exp(-2)),
        (Custom(lambda x: np.log(2 * x - 1), domain=(0.5, math.inf)), 0.5),
    ],
)
def test_erratum_10_some_logarithms_do_not_cover_the_unit_interval(link, low):
    assert link.domain == (pytest.approx(low), math.inf)
    assert np.isfinite(link.log(low * 1.001))
    with pytest.raises(ValueError, match="outside the domain"):
        link.log([2.0, low * 0.999])


def test_tsallis_exponential_is_exactly_zero_below_the_range():
    assert Tsallis(0.5).log(0.0) == -2
    assert Tsallis(0.5).exp([-2.0, -7.0]).tolist() == [0, 0]
    assert Euler(0.5, 0).exp([-2.0, -7.0]).tolist() == [0, 0]


@pytest.mark.parametrize(
    ("family", "parameters", "message"),
    [
        (Tsallis, (0,), "q > 0"),
        (Tsallis, (math.nan,), "finite real number"),
        (Tsallis, ("0.5",), "finite real number"),
        (Kaniadakis, (1.1,), "kappa <= 1"),
        (Euler, (0.5, 0.2), "at most 0"),
        (Euler, (1.5, -0.2), "from 0 to 1"),
        (Euler, (1, 0), "not the pair"),
        (Kaniadakis3, (0.5, 0.5, 1), r"\|r\| < \|kappa\|"),
        (Kaniadakis3, (0.5, 0.1, 0), "lam > 0"),
        (Stretched, (1, 2), "alpha < 1"),
        (Stretched, (0.5, 0), "gamma > 0"),
        (SuperExponential, (1, 2), "alpha != 1"),
        (SuperExponential, (0.5, 0.5), "gamma >= 1"),
        (Chain, (Natural(),), "even number"),
        (Custom, (lambda x: 1 - x,), "increasing"),
        (Custom, (np.sqrt,), "is 1 at x = 1"),
        (Custom, (lambda x: np.log(2 * x - 1),), "narrow `domain`"),
        (Custom, (lambda x: np.log(x).sum(),), "each entry"),
    ],
)
def test_invalid_links_are_refused(family, parameters, message):
    with pytest.raises(ValueError, match=message):
        family(*parameters)


def test_a_wrong_custom_derivative_is_refused():
    with pytest.raises(ValueError, match="not the slope"):
        Custom(np.log, derivative=lambda x: 2 / x)


def test_bad_arguments_are_named():
    with pytest.raises(ValueError, match="outside the domain"):
        Natural().log(-1.0)
    with pytest.raises(ValueError, match="NaN"):
        Natural().exp([math.nan])
    with pytest.raises(ValueError, match="no derivative at 0"):
        Tsallis(0.5).derivative([0.0, 1.0])
    with pytest.raises(TypeError, match="takes links"):
        Chain(np.log, np.exp)
