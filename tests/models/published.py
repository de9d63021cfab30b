"""Published minimum-relative-entropy results, restated in CVXPY.

Each function in CASES returns (problem, check). After a solve, check() returns rows of
(label, value obtained, published value, absolute tolerance). A tolerance is half a unit of the
last printed digit unless a comment says otherwise.
"""

import cvxpy as cp
import numpy as np
import pytest

from support import data_path

BASIC = ["age", "education", "black", "hispanic", "married", "nodegree", "re74", "re75"]
TEN = BASIC + ["u74", "u75"]


def _closest(w, prior, constraints):
    return cp.Problem(cp.Minimize(cp.sum(cp.rel_entr(w, prior))), constraints)


def _lalonde(control_file):
    """Return (185 treated men, comparison group)."""

    def read(name):
        d = pytest.importorskip("pandas").read_stata(data_path(f"lalonde/{name}.dta"))
        d = d.drop(columns="data_id").astype(float)
        return d.assign(u74=1.0 * (d.re74 == 0), u75=1.0 * (d.re75 == 0))

    experiment = read("nsw_dw")
    return experiment[experiment.treat == 1], read(control_file)


def _balance(control_file, features):
    """Weight the controls to the treated means, in the file's own units (dollars, years)."""
    treated, control = _lalonde(control_file)
    X = np.asarray(features(control))
    target = np.asarray(features(treated)).mean(axis=0)
    n = len(X)
    w = cp.Variable(n, name="w")
    problem = _closest(w, np.full(n, 1 / n), [cp.sum(w) == 1, X.T @ w == target])

    def att():
        return treated.re78.mean() - control.re78.to_numpy() @ w.value

    return problem, w, att


def _kish(w):
    return w.sum() ** 2 / (w @ w)


def lalonde_weightit():
    """WeightIt and optweight vignettes: 429 controls, 8 means."""
    problem, w, att = _balance("cps_controls3", lambda d: d[BASIC])

    def check():
        g = np.sort(w.value) * w.size  # the vignettes scale the weights to mean one
        top = [7.127, 7.501, 8.0, 9.036, 9.42]
        return [
            ("ATT", att(), 1273, 0.5),
            ("effective sample size", _kish(g), 98.46, 0.005),
            ("smallest weight", g[0], 0.019, 5e-4),
            *[(f"largest weight no. {5 - i}", g[i - 5], v, 5e-4) for i, v in enumerate(top)],
            ("coefficient of variation", g.std(ddof=1), 1.834, 5e-4),
            ("mean absolute deviation", np.abs(g - 1).mean(), 1.287, 5e-4),
            ("relative entropy", problem.value, 1.101, 6e-4),  # widened: the optimum is 1.1014999
        ]

    return problem, check


def lalonde_psid():
    """Imbens and Xu (2024), LDW-PSID1: 2,490 controls, 10 means."""
    problem, _, att = _balance("psid_controls", lambda d: d[TEN])
    # Widened: the printed figure is not the optimum, which gives 2424.6607.
    return problem, lambda: [("ATT", att(), 2420.49, 5.0)]


def _kalton():
    """The 4 x 3 table of Kalton and Flores-Cervantes (2003), one weight per cell."""
    sample = np.array([[20, 40, 40], [50, 140, 310], [100, 50, 50], [30, 100, 70]], float)
    population = np.array([[80, 40, 55], [60, 150, 340], [170, 60, 200], [55, 165, 125]], float)
    w = cp.Variable((4, 3), name="w")
    margins = [cp.sum(w, axis=k) == population.sum(axis=k) for k in (0, 1)]

    def checker(table):
        return lambda: [
            (f"weight a={i + 1} b={j + 1}", w.value[i, j] / sample[i, j], v, 0.005)
            for (i, j), v in np.ndenumerate(table)
        ]

    return w, sample, margins, checker


def kalton_rake():
    """R survey, tests/kalton, table B. The variable is a matrix."""
    w, sample, margins, checker = _kalton()
    table = [[1.81, 1.45, 2.02], [1.08, 0.87, 1.21], [2.20, 1.76, 2.45], [1.83, 1.47, 2.04]]
    return _closest(w, sample, margins), checker(table)


def kalton_logit():
    """R survey, tests/kalton, logit calibration with weights held in (0.5, 2.2).

    This is not KL plus a box: the distance is one relative entropy measured from each bound.
    """
    w, sample, margins, checker = _kalton()
    low, high = 0.5, 2.2
    distance = cp.rel_entr(w - low * sample, (1 - low) * sample) + cp.rel_entr(
        high * sample - w, (high - 1) * sample
    )
    table = [[1.87, 1.46, 1.98], [1.08, 0.74, 1.27], [2.17, 2.09, 2.18], [1.89, 1.49, 1.99]]
    return cp.Problem(cp.Minimize(cp.sum(distance)), margins), checker(table)


def brandeis_dice():
    """Jaynes (1978), equations B12 to B14: a die that averages 4.5. Also checks a multiplier."""
    p = cp.Variable(6, name="p")
    average = np.arange(1, 7) @ p == 4.5
    problem = cp.Problem(cp.Maximize(cp.sum(cp.entr(p))), [cp.sum(p) == 1, average])
    printed = [0.05435, 0.07877, 0.11416, 0.16545, 0.23977, 0.34749]

    def check():
        return [
            *[(f"p{i + 1}", p.value[i], v, 5e-6) for i, v in enumerate(printed)],
            ("entropy", problem.value, 1.61358, 5e-6),
            ("multiplier of the mean", float(average.dual_value), -0.37105, 5e-6),
        ]

    return problem, check


CASES = [
    lalonde_weightit,
    lalonde_psid,
    kalton_rake,
    kalton_logit,
    brandeis_dice,
]
