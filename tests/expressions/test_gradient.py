"""The reverse pass through CVXPY expressions, against differences of CVXPY's own values."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

from cvxkl._expressions.gradient import Differentiated

RNG = np.random.default_rng(0)
A, C, V = RNG.normal(size=(5, 6)), RNG.normal(size=(2, 3)), RNG.normal(size=6)
SIGMA = A.T @ A + np.eye(6)

OF_A_VECTOR = {
    "products": lambda w: (V @ w) * (A[0] @ w) + w @ w + cp.multiply(w, w[::-1]) @ V,
    "quotients": lambda w: V @ (w / (1 + w[::-1])) + 1 / cp.sum(w[:2]) + cp.sum(w / w[0]),
    "sharpe": lambda w: V @ w / cp.sqrt(cp.quad_form(w, SIGMA, assume_PSD=True)),
    "indefinite": lambda w: cp.quad_form(w, SIGMA - 3 * np.eye(6)) + w @ SIGMA @ w,
    "skewness": lambda w: w @ cp.power(V - V @ w, 3) / cp.power(w @ cp.square(V - V @ w), 1.5),
    "sparse": lambda w: cp.sum_squares(sp.csr_matrix(A) @ w) + cp.sum(w @ sp.csc_matrix(A.T)),
    "entropies": lambda w: cp.sum(cp.entr(w) + cp.kl_div(w, w[::-1]) + cp.rel_entr(0.3, w)),
    "logs": lambda w: cp.sum(cp.log(w) + cp.log1p(w) + cp.logistic(w) + cp.exp(w) + cp.xexp(w)),
    "powers": lambda w: cp.sum(cp.inv_pos(w) + cp.sqrt(w) + w**4 + cp.huber(w, 0.5)),
    "means": lambda w: cp.geo_mean(w) + cp.harmonic_mean(w) + cp.log_sum_exp(w) + cp.prod(w),
    "norms": lambda w: cp.norm(A @ w) + cp.pnorm(A @ w, 3) + cp.norm1(w) + cp.norm_inf(A @ w),
    "indexing": lambda w: cp.sum_squares(cp.hstack([w[[0, 0, 3]], w[V > 0], 2.0, w[1]])),
    "cumulative": lambda w: V @ cp.square(cp.cumsum(w)) + V @ cp.cumprod(w) + cp.tv(w),
    "over a variable": lambda w: cp.quad_over_lin(A @ w, w[0]),
    "matrices": lambda w: cp.log_det(A @ cp.diag(w) @ A.T) + cp.trace(cp.diag(w) @ SIGMA),
    "inverse": lambda w: cp.matrix_frac(A[:, 0], A @ cp.diag(w) @ A.T),
    "outer": lambda w: cp.sum(cp.multiply(SIGMA, cp.outer(w, w))),
    "statistics": lambda w: cp.var(w) * cp.mean(w) + cp.std(w) + cp.scalar_product(V, w),
    "constant": lambda w: cp.Constant(2.0),
}
OF_A_MATRIX = {
    "squares": lambda m: cp.sum_squares(m - C) + cp.norm(m - C, "fro"),
    "products": lambda m: cp.sum(cp.square(m @ m.T)) + cp.sum(cp.exp(C.T @ m)) + C[:, 0] @ m @ C[0],
    "axes": lambda m: C[0] @ cp.log(cp.sum(m, axis=0)) + C[:, 0] @ cp.norm(m, axis=1),
    "soft maxima": lambda m: C[0] @ cp.log_sum_exp(m, axis=0) + C[:, 1] @ cp.max(m, axis=1),
    "broadcasting": lambda m: cp.sum(cp.multiply(C, m / cp.sum(m, axis=1, keepdims=True))),
    "reshaping": lambda m: (
        V @ cp.square(cp.vec(m, "F")) + cp.sum(cp.vstack([m, m[:1]])[1:, 1:] ** 3)
    ),
    "entry by entry": lambda m: cp.sum(cp.multiply(C, cp.logistic(m) + cp.huber(m, 0.5))),
}


@pytest.mark.parametrize(
    ("shape", "build"),
    [pytest.param((6,), build, id=name) for name, build in OF_A_VECTOR.items()]
    + [pytest.param((2, 3), build, id=f"matrix {name}") for name, build in OF_A_MATRIX.items()],
)
def test_the_gradient_is_that_of_cvxpys_value(shape, build):
    variable, x = cp.Variable(shape), np.random.default_rng(1).uniform(0.1, 1, 6)
    expression = build(variable)
    value, gradient = Differentiated(expression)(x)
    assert variable.value is None

    def at(point):
        variable.value = point.reshape(shape)
        return np.ravel(expression.value)[0]

    assert value == pytest.approx(at(x), rel=1e-13)
    differences = [(at(x + step) - at(x - step)) / 2e-6 for step in 1e-6 * np.eye(6)]
    assert_allclose(gradient, differences, rtol=1e-6, atol=1e-7)


@pytest.mark.parametrize("atom", [cp.inv_pos, cp.sqrt, cp.log, lambda e: cp.quad_over_lin(e, e)])
def test_a_point_outside_the_domain_is_not_finite(atom):
    with np.errstate(all="ignore"):
        value, gradient = Differentiated(atom(cp.Variable(1)[0] - 1))(np.array([0.5]))
    assert not np.isfinite(value + gradient[0])
