"""The model is the problem as it stands now, whatever was copied, edited or solved before."""

import copy
import pickle

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from cvxpy.atoms.affine.affine_atom import AffAtom
from numpy.testing import assert_allclose

import cvxkl
from cvxkl._canon.cache import recognise
from support import solve_natively

PRIOR = np.array([0.1, 0.2, 0.3, 0.4])
CAPPED = [0.125, 0.25, 0.375, 0.25]


def tilt(w, *rows, penalty=0):
    """A Parameter makes the second solve a replay."""
    budget = cp.sum(w) == cp.Parameter(value=1.0)
    return cp.Problem(cp.Minimize(cvxkl.kl(w, PRIOR) + penalty), [budget, *rows])


def unpickled(node):
    return pickle.loads(pickle.dumps(node))


def test_a_constraint_that_shares_an_id_is_imposed_by_the_fallback():
    w = cp.Variable(4)
    cap = w[3] <= 0.35
    problem = tilt(w, cap, cap.copy([w[2], cp.Constant(0.25)]))
    with pytest.warns(cvxkl.FallbackWarning, match="shares its id with another constraint"):
        problem.solve(method="cvxkl")
    assert_allclose(w.value, [0.4 / 3, 0.8 / 3, 0.25, 0.35], atol=1e-4)


def test_leaves_that_share_an_id_are_declined():
    w, z, cap = cp.Variable(4), cp.Variable(nonneg=True), cp.Parameter(value=0.5)
    for noun, rows in (
        ("Variable", [z <= w[0], unpickled(z) <= w[1]]),
        ("Parameter", [w[0] <= cap, w[1] <= unpickled(cap)]),
    ):
        with pytest.raises(cvxkl.NotRecognizedError, match=f"id with another {noun}"):
            tilt(w, *rows).solve(method="cvxkl", fallback=False)


def test_a_deep_copy_can_stand_beside_its_original():
    w = cp.Variable(4)
    problem = tilt(w, w[3] <= 0.25)
    twin = copy.deepcopy(problem)
    twin.parameters()[0].value = 0.5
    solve_natively(problem + twin)
    assert_allclose(w.value, CAPPED)
    assert_allclose(twin.variables()[0].value, PRIOR / 2)


@pytest.mark.parametrize(
    "edit",
    [
        lambda w: w.bounds[1].put(3, 0.25),
        lambda w: w.bounds.__setitem__(1, np.array([1, 1, 1, 0.25])),
        lambda w: setattr(w, "bounds", [np.zeros(4), np.array([1, 1, 1, 0.25])]),
    ],
)
def test_edited_bounds_are_followed(edit):
    w = cp.Variable(4, bounds=[np.zeros(4), np.ones(4)])
    problem = tilt(w)
    solve_natively(problem)
    edit(w)
    solve_natively(problem)
    assert_allclose(w.value, CAPPED)


def test_an_attribute_counts_only_while_it_is_true():
    w, z = cp.Variable(4), cp.Variable(nonneg=np.False_)
    problem = tilt(w, penalty=cp.square(z + 1))
    solve_natively(problem)
    assert z.value == pytest.approx(-1)
    z.attributes["nonneg"] = True
    solve_natively(problem)
    assert z.value == 0


@pytest.mark.parametrize("storage", [np.array, sp.csc_array, sp.csr_matrix])
def test_the_array_of_a_constant_may_be_edited(storage):
    w, row = cp.Variable(4), cp.Constant(storage(np.array([[0, 0, 0, 1.0]])))
    problem = tilt(w, row @ w <= 0.5)
    solve_natively(problem)
    row.value[0, 3] = 2.0
    solve_natively(problem)
    assert_allclose(w.value, CAPPED)


def test_moving_a_sparse_entry_to_another_column_is_noticed():
    w, row = cp.Variable(4), cp.Constant(sp.csc_array(np.array([[0, 0, 1.0, 0]])))
    problem = tilt(w, row @ w <= 0.25)
    solve_natively(problem)
    row.value.indptr[3] = 0
    solve_natively(problem)
    assert_allclose(w.value, CAPPED)


@pytest.mark.parametrize(
    "edit",
    [
        lambda a: a.put(5, np.nextafter(a.flat[5], 9)),
        lambda a: a.put([5, 9], -a.take([5, 9])),
        lambda a: a.put([5, 9], a.take([9, 5])),
        lambda a: a.put(a.size - 1, 7.0),
        lambda a: np.negative(a, out=a),
    ],
)
def test_any_edit_of_a_large_matrix_is_noticed(edit):
    w, matrix = cp.Variable(4), cp.Constant(np.random.default_rng(0).normal(size=(3000, 4)))
    matrix.value[0, 0] = 1e12
    problem = tilt(w, matrix @ w <= 5)
    first = recognise(problem)
    assert recognise(problem) is first
    edit(matrix.value)
    assert recognise(problem) is not first


def test_an_edited_index_into_a_constant_is_followed():
    w, chosen = cp.Variable(4), np.array([0])
    problem = tilt(w, w[3] <= cp.Constant(np.array([1.0, 0.25]))[chosen])
    solve_natively(problem)
    chosen[0] = 1
    solve_natively(problem)
    assert_allclose(w.value, CAPPED)


def test_an_edited_series_is_read_as_the_tree_holds_it():
    caps = pytest.importorskip("pandas").Series(np.ones(4))
    w = cp.Variable(4)
    problem = tilt(w, w <= caps)
    solve_natively(problem)
    caps.iloc[3] = 0.25
    solve_natively(problem)
    held = problem.constraints[1].args[1].value
    assert_allclose(w.value, CAPPED if held[3] == 0.25 else PRIOR)


def test_unchanged_data_are_not_read_again():
    w = cp.Variable(4, bounds=[np.zeros(4), np.ones(4)])
    problem = tilt(w, sp.csc_array(np.eye(4)) @ w <= 0.5)
    first = recognise(problem)
    problem.parameters()[0].value = 0.9
    assert recognise(problem) is first


def test_a_parameter_edited_to_break_its_sign_is_an_error():
    w, fees = cp.Variable(4), cp.Parameter(4, nonneg=True, value=np.full(4, 0.1))
    problem = tilt(w, penalty=fees @ cp.abs(w - 0.25))
    solve_natively(problem)
    fees.value[0] = -1.0
    for _replayed_then_read_anew in range(2):
        with pytest.raises(ValueError, match=r"declared `nonneg`.*edited in place"):
            problem.solve(method="cvxkl")


def test_a_constant_edited_to_break_its_cached_sign_is_declined():
    w, fees = cp.Variable(4), cp.Constant(np.full(4, 0.1))
    problem = tilt(w, penalty=fees @ cp.abs(w - 0.25))
    solve_natively(problem)
    fees.value[0] = -1.0
    with pytest.raises(cvxkl.NotRecognizedError, match="wrong curvature"):
        problem.solve(method="cvxkl", fallback=False)


def test_a_callback_parameter_is_asked_at_each_solve():
    w, state = cp.Variable(4), {"cap": 1.0}
    problem = tilt(w, w[3] <= cp.CallbackParam(lambda: state["cap"]))
    for state["cap"], expected in ((1.0, PRIOR), (0.25, CAPPED)):
        solve_natively(problem)
        assert_allclose(w.value, expected)


def test_a_replay_declines_a_matrix_that_has_turned_indefinite():
    w, matrix = cp.Variable(4), cp.Parameter((4, 4), value=np.eye(4))
    problem = tilt(w, penalty=cp.quad_form(w, cp.psd_wrap(matrix)))
    solve_natively(problem)
    matrix.value = np.diag([1.0, 1, 1, -3])
    with pytest.raises(cvxkl.NotRecognizedError, match="not semidefinite"):
        problem.solve(method="cvxkl", fallback=False)


def test_a_parameter_matrix_may_mix_units():
    rng = np.random.default_rng(0)
    exposures, miss = rng.normal(size=(4, 4)), rng.normal(0, 0.1, 4)
    correlation, units = 0.5 * np.eye(4) + 0.5, np.array([1, 1e8, 1, 1e8])
    wanted = PRIOR * np.exp(-2 * miss @ correlation @ exposures)
    wanted /= wanted.sum()
    w, matrix = cp.Variable(4), cp.Parameter((4, 4), value=correlation * np.outer(units, units))
    active = (exposures / units[:, None]) @ w - (exposures @ wanted - miss) / units
    solve_natively(tilt(w, penalty=cp.quad_form(active, cp.psd_wrap(matrix))))
    assert_allclose(w.value, wanted, rtol=1e-6)


NONE = np.zeros(2, bool)


def empty_constraint(terms):
    try:
        return terms[NONE] <= 1
    except ValueError:
        pytest.skip("this CVXPY has no empty constraints")


@pytest.mark.parametrize(
    "unused",
    [
        lambda terms: (cp.sum(terms[NONE]), []),
        lambda terms: (2 * cp.sum(cp.sum(terms[NONE]) + np.ones(2)), []),
        lambda terms: (0, [empty_constraint(terms)]),
        lambda terms: (0 * cp.sum(terms), []),
        lambda terms: (terms[1] / 1e9, []),
    ],
)
def test_an_unused_entropy_keeps_its_domain(unused):
    w, z = cp.Variable(4), cp.Variable(2)
    term, rows = unused(cp.kl_div(z, 2))
    solve_natively(tilt(w, *rows, penalty=cp.sum_squares(z - [-1, 2]) + term))
    assert_allclose(z.value, [0, 2], atol=1e-7)


def test_an_unused_atom_with_no_rule_is_declined():
    w = cp.Variable(4)
    with pytest.raises(cvxkl.NotRecognizedError, match="exponential"):
        tilt(w, cp.sum(cp.exp(w[:2])[NONE]) <= 0).solve(method="cvxkl", fallback=False)


def test_a_concave_expression_that_is_always_zero_may_be_squared():
    w = cp.Variable(4, nonneg=True)
    solve_natively(tilt(w, cp.sum_squares(-cp.pos(-w)) <= 0.1))
    assert_allclose(w.value, PRIOR, atol=1e-8)


class Shifted(AffAtom):
    def shape_from_args(self):
        return self.args[0].shape

    def numeric(self, values):
        return values[0] + 1e17

    def is_incr(self, idx):
        return True

    def is_decr(self, idx):
        return False


def test_a_large_constant_does_not_hide_the_coefficients_of_a_users_atom():
    w = cp.Variable(4)
    solve_natively(tilt(w, (Shifted(w) - 1e17)[3] <= 0.0, w[0] >= 0))
    assert_allclose(w.value, np.r_[PRIOR[:3] / 0.6, 0], atol=1e-8)


def test_a_solve_does_not_change_what_cvxpy_accepts(monkeypatch):
    """CVXPY still runs its own test of definiteness afterwards, and abides by it."""
    w = cp.Variable(4)
    problem = tilt(w, cp.quad_form(w, np.eye(4) + 0.5) <= 1)
    monkeypatch.setattr(cp.Constant, "is_psd", lambda self: pytest.fail("the slow test ran"))
    solve_natively(problem)
    monkeypatch.undo()
    tests = cp.utilities.linalg
    name = "is_psd_within_tol" if hasattr(tests, "is_psd_within_tol") else "is_psd"
    monkeypatch.setattr(tests, name, lambda *_: False)
    assert not problem.is_dcp()


def test_products_of_sparse_constants_are_matrix_products():
    data, w = np.array([[1.0, 0, 2, 0], [0, 1, 1, 3]]), cp.Variable(4)
    matrix = cp.Constant(sp.csr_matrix(data))
    solve_natively(tilt(w, penalty=matrix[0] @ matrix.T @ matrix @ w))
    expected = PRIOR * np.exp(-data[0] @ data.T @ data)
    assert_allclose(w.value, expected / expected.sum(), rtol=1e-6)


def test_the_dual_of_a_zero_quadratic_form_has_cvxpys_shape():
    w, shapes = cp.Variable(4), []
    risk = cp.quad_form(w, np.zeros((4, 4))) <= 1
    for route in ({"solver": "CLARABEL"}, {"method": "cvxkl", "fallback": False}):
        tilt(w, risk).solve(**route)
        shapes.append(np.shape(risk.dual_value))
    assert shapes[0] == shapes[1]
