"""Node classes are told apart by what they compute, whatever they are called."""

import cvxpy as cp
import numpy as np
import pytest

from cvxkl._expressions.nodes import kind

X = cp.Variable(3)
NODES = {
    "huber": cp.huber(X),
    "rel_entr": cp.rel_entr(X, 1),
    "kl_div": cp.kl_div(X, 1),
    "sum": cp.sum(X),
    "multiply": 2 * X,
    "mulexpression": np.ones(3) @ X,
    "power": X**2,
    "pnorm": cp.norm(X),
    "norm1": cp.norm1(X),
    "quadform": cp.quad_form(X, np.eye(3)),
    "sum_largest": cp.sum_largest(X, 2),
    "hstack": cp.hstack([X, X]),
    "inequality": X <= 1,
    "equality": X == 1,
    "nonneg": cp.NonNeg(X),
}


def subclassed(node, **members):
    return object.__new__(type("Renamed", (type(node),), members))


@pytest.mark.parametrize("name", NODES)
def test_a_class_under_another_name_is_of_the_same_kind(name):
    assert kind(NODES[name]) == kind(subclassed(NODES[name])) == name


def test_a_subclass_that_computes_something_else_is_not():
    assert kind(subclassed(NODES["huber"], numeric=lambda self, values: values[0])) != "huber"
    assert kind(cp.log1p(X)) != kind(cp.log(X))
    assert kind(object.__new__(type("huber", (), {}))) != "huber"
