"""The phi-logarithm against equations 11 to 13 as printed."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

from cvxkl import MirrorResult
from cvxkl.mirror import Kaniadakis3, Phi, Tsallis, minimize

FUNCTIONS = {
    "exp": (np.exp, np.exp, np.exp),
    "sin": (np.sin, np.cos, lambda z: -np.sin(z)),
    "cubic": (lambda z: 2 * z**3, lambda z: 6 * z**2, lambda z: 12 * z),
}
X = np.geomspace(0.1, 50, 40)


def distance(x):
    miss = x - [0.7, 0.5, -0.4]
    return miss @ miss, 2 * miss


@pytest.mark.parametrize("name", ["exp", "sin"])
def test_it_is_equation_12(name):
    phi, slope, _ = FUNCTIONS[name]
    link = Phi(phi, slope, a=0.3, sigma=0.5)
    printed = ((phi(0.3 * X**-0.5) - X**-0.5) / 0.5 + (1 - phi(0.3)) / 0.5) / (1 - 0.3 * slope(0.3))
    assert_allclose(link.log(X), printed, rtol=1e-12)
    assert_allclose(link.exp(printed), X, rtol=1e-11)
    differences = (link.log(X * (1 + 1e-6)) - link.log(X * (1 - 1e-6))) / (2e-6 * X)
    assert_allclose(link.derivative(X), differences, rtol=1e-7)


def test_it_has_the_named_families_as_cases():
    def phi(z):
        return 2**0.5 * z**0.7 - 2**-0.5 * z**-0.3 + z

    def slope(z):
        return 0.7 * 2**0.5 * z**-0.3 + 0.3 * 2**-0.5 * z**-1.3 + 1

    assert_allclose(Phi(phi, slope, 1, -1).log(X), Kaniadakis3(0.5, 0.2, 2.0).log(X), rtol=1e-11)
    zero = np.zeros_like
    assert_allclose(Phi(zero, zero, 0.5, 0.25).log(X), Tsallis(1.25).log(X), rtol=1e-11)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_it_is_admissible_just_where_equation_11_holds(name):
    phi, slope, curvature = FUNCTIONS[name]
    verdicts = set()
    for a in np.linspace(0.05, 0.95, 10):
        for sigma in (0.1, 0.5, 0.9):
            z = a * np.linspace(0, 1, 2001)
            top = 1 - a * slope(z) - a * z * sigma / (1 + sigma) * curvature(z)
            holds = bool(np.all(top / (1 - a * slope(a)) > 0))
            verdicts.add(holds)
            if holds:
                assert Phi(phi, slope, a, sigma).derivative(1.0) == pytest.approx(1)
            else:
                with pytest.raises(ValueError, match="not admissible"):
                    Phi(phi, slope, a, sigma)
    assert verdicts == ({True} if name == "sin" else {True, False})


def test_an_admissible_logarithm_can_stop_increasing_below_one():
    link = Phi(np.exp, np.exp, a=0.3, sigma=0.5)
    assert link.domain[0] == pytest.approx((np.log(1 / 0.3) / 0.3) ** -2, rel=1e-10)
    with pytest.raises(ValueError, match="Use rule='dmd'"):
        minimize(distance, np.full(3, 1 / 3), rule="geg", link=link)


@pytest.mark.parametrize(
    ("name", "rule"), [("exp", "dmd"), ("exp", "dual-mmd"), ("sin", "dmd"), ("sin", "geg")]
)
def test_it_serves_as_a_link_and_pickles_with_the_result(name, rule):
    link = pickle.loads(pickle.dumps(Phi(*FUNCTIONS[name][:2], a=0.3, sigma=0.25)))
    result = minimize(distance, np.full(3, 1 / 3), rule=rule, link=link, tol=1e-6)
    result = pickle.loads(pickle.dumps(result))
    assert isinstance(result, MirrorResult) and result.converged
    assert_allclose(result.x, [0.6, 0.4, 0], atol=1e-5)


@pytest.mark.parametrize(
    ("arguments", "error", "words"),
    [
        ((np.sin, 0.5, 0.5, 0.5), TypeError, "a function and its slope"),
        ((np.sin, np.cos, 0, 0.5), ValueError, "a > 0"),
        ((np.sin, np.cos, 0.5, 0), ValueError, "sigma != 0"),
        ((np.sin, np.cos, np.nan, 0.5), ValueError, "finite"),
        ((np.sin, np.sin, 0.3, 0.5), ValueError, "`derivative`"),
        ((np.positive, np.ones_like, 1, 0.5), ValueError, "not admissible"),
    ],
)
def test_bad_arguments_are_named(arguments, error, words):
    with pytest.raises(error, match=words):
        Phi(*arguments)
