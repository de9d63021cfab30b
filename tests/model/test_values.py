"""An `optimal` value is right even where the data share a large offset, as dates do."""

import cvxpy as cp
import numpy as np
import pytest
from scipy.optimize import brentq

import cvxkl
from support import solve_natively

DAYS, PRIOR = np.arange(1.0, 32.0), np.full(31, 1 / 31)
MONTH = 20240100
DIVERGENCES = {
    "kl": lambda w: cvxkl.kl(w, PRIOR),
    "reverse": lambda w: cp.sum(cp.rel_entr(PRIOR, w)),
    "chi-square": lambda w: cp.sum(cp.square(w - PRIOR) / PRIOR),
}
PENALTIES = {"square": cp.square, "abs": cp.abs, "linear": lambda miss: miss}


def soft_mean_date(divergence, penalty, month, day, **options):
    w = cp.Variable(len(DAYS))
    miss = (month + DAYS) @ w - (month + day)
    objective = cp.Minimize(DIVERGENCES[divergence](w) + 0.01 * PENALTIES[penalty](miss))
    return solve_natively(cp.Problem(objective, [cp.sum(w) == 1]), **options)


@pytest.mark.parametrize("algorithm", ["auto", "interior"])
@pytest.mark.parametrize("day", [18, 20, 22])
def test_a_soft_mean_date_has_the_value_of_its_exponential_tilt(day, algorithm):
    def tilt(price):
        return np.exp(-price * DAYS) / np.exp(-price * DAYS).sum()

    w = tilt(brentq(lambda price: price - 0.02 * (tilt(price) @ DAYS - day), -2, 2, xtol=1e-15))
    exact = w @ np.log(w / PRIOR) + 0.01 * (w @ DAYS - day) ** 2
    value = soft_mean_date("kl", "square", MONTH, day, algorithm=algorithm)
    assert value == pytest.approx(exact, abs=1e-7)


@pytest.mark.parametrize("day", [17, 18, 22])
@pytest.mark.parametrize("penalty", PENALTIES)
@pytest.mark.parametrize("divergence", DIVERGENCES)
def test_the_origin_of_the_dates_does_not_change_the_value(divergence, penalty, day):
    centred = soft_mean_date(divergence, penalty, 0, day)
    assert soft_mean_date(divergence, penalty, MONTH, day) == pytest.approx(centred, abs=1e-7)


@pytest.mark.parametrize("divergence", DIVERGENCES)
def test_a_slack_does_not_hide_a_floor_on_a_raw_cube(divergence):
    skewed = np.exp(0.5 * ((DAYS - 16) / 15) ** 3)

    def value(years):
        w, slack, powers = cp.Variable(31), cp.Variable(nonneg=True), np.vander(years, 4).T
        targets = powers @ skewed / skewed.sum()
        rows = [powers[0] @ w - slack == targets[0], powers[1:] @ w == targets[1:]]
        return solve_natively(cp.Problem(cp.Minimize(DIVERGENCES[divergence](w)), rows))

    assert value(2015 + DAYS / 3) == pytest.approx(value(DAYS / 3), rel=1e-3)
