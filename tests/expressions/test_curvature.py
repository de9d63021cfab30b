"""Our pass of the DCP rules says what CVXPY says."""

import cvxpy as cp
import pytest

import cvxkl
from cvxkl._expressions.curvature import Curvature
from models.random_trees import RandomModel


def test_random_expressions_and_constraints_get_cvxpys_verdict():
    seen = set()
    for seed in range(40):
        model = RandomModel(seed, parameters=seed % 2)
        outer = model.pick([cp.abs, cp.square, cp.pos, cp.entr, cp.max, cp.min, cp.sum])
        expression = cp.sum(model.mix(outer(model.mix(model.convex(1), "any")), "any"))
        verdict = Curvature().of(expression)
        assert verdict == (expression.is_convex(), expression.is_concave())
        seen.add(verdict)
        for constraint in (
            expression <= 1,
            expression >= 1,
            expression == 1,
            cp.NonNeg(expression),
        ):
            assert Curvature().holds_for(constraint) == constraint.is_dcp()
    assert len(seen) >= 3


def test_the_error_names_the_smallest_culprit():
    w = cp.Variable(3, name="w")
    rows = [cp.sum(w) == 1, cp.sum(cp.entr(cp.abs(w))) >= 0.1, cp.sum_largest(w, 2) >= 0.9]
    with pytest.raises(cp.DCPError) as caught:
        cp.Problem(cp.Minimize(cvxkl.kl(w, 1.0)), rows).solve(method="cvxkl")
    lines = str(caught.value).splitlines()
    assert lines[1].startswith("Constraint 1") and lines[2] == "|--  entr(abs(w))"
    assert lines[3].startswith("Constraint 2") and "wrong way" in lines[3]
