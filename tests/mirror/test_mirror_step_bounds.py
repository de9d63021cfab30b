"""The mirror paper's bounds on a fixed step (Propositions 1 and 2), at a curvature of 1."""

import numpy as np
import pytest

from cvxkl import mirror

EVEN = np.full(100, 0.01)
UNEVEN = np.append(0.5, np.full(99, 0.5 / 99))
each_rule = pytest.mark.parametrize("rule", ["dmd", "geg"])
each_index = pytest.mark.parametrize("q", [0.1, 0.25])


def papers_bound(rule, q, w):
    return 2 / (2 - q) ** (q / (1 - q)) if rule == "dmd" else 2 * w.min() ** q


def true_bound(rule, q, w):
    """From the update linearised at its minimiser `w`, with the division by the sum."""
    curvature = (1 + (1 - q) * w) ** (q / (1 - q)) if rule == "dmd" else w**-q
    projection = np.eye(len(w)) - w[:, None]
    return 2 / np.linalg.eigvalsh(projection / curvature @ projection.T)[-1]


def converges(rule, q, minimiser, step):
    """Whether a small error has shrunk after 300 steps."""
    start = minimiser * (1 + 1e-6 * np.cos(np.arange(len(minimiser))))
    start /= start.sum()

    def distance(x):
        return (x - minimiser) @ (x - minimiser) / 2, x - minimiser

    link = mirror.Tsallis(q)
    result = mirror.minimize(distance, start, rule=rule, link=link, step=step, max_iters=300)
    return result.value < distance(start)[0] / 10


@pytest.mark.parametrize("q", [0.1, 0.25, 0.9])
def test_the_curvatures_behind_the_bounds_are_those_of_the_link(q):
    link, w = mirror.Tsallis(q), np.linspace(0, 1, 11)
    dual = 1 / link.derivative(link.exp(w))
    assert dual.min() == pytest.approx(1) and dual.max() < np.e
    assert 2 / dual.max() == pytest.approx(papers_bound("dmd", q, w))
    assert 2 / link.derivative(w[1:]).max() == pytest.approx(papers_bound("geg", q, w[1:]))


@each_rule
@each_index
def test_the_papers_bounds_are_safe_on_even_weights(rule, q):
    assert converges(rule, q, EVEN, papers_bound(rule, q, EVEN))


@each_rule
@each_index
def test_the_papers_bounds_are_not_safe_on_uneven_weights(rule, q):
    assert not converges(rule, q, UNEVEN, papers_bound(rule, q, UNEVEN))


@each_rule
@each_index
@pytest.mark.parametrize("w", [EVEN, UNEVEN], ids=["even", "uneven"])
def test_the_linearised_bound_is_sharp(rule, q, w):
    assert converges(rule, q, w, 0.97 * true_bound(rule, q, w))
    assert not converges(rule, q, w, 1.03 * true_bound(rule, q, w))


def test_a_fixed_step_of_geg_reaches_a_zero_where_its_bound_vanishes():
    target, start = np.array([0.7, 0.5, -0.4]), np.full(3, 1 / 3)
    result = mirror.minimize(
        lambda x: ((x - target) @ (x - target) / 2, x - target), start, rule="geg", step=1.0
    )
    assert result.converged and papers_bound("geg", 0.25, result.x) == 0
