"""The metamorphic family's planted answers are right, and its judge catches wrong ones."""

import cvxpy as cp
import numpy as np
import pytest

import stress
from benchmarks.judge import broken_constraint, misreported_value
from benchmarks.metamorphic import CHANGES, Variant
from benchmarks.planted import KL_DIVERGENCES, OTHER_DIVERGENCES
from benchmarks.stress_run import NAMES, models
from support import solve_natively, solve_tightly


def plant(variant):
    for parameter, value in variant.moves:
        parameter.value = value
    for block in variant.blocks:
        block.variable.value = block.expected


@pytest.mark.parametrize("divergences", [KL_DIVERGENCES, OTHER_DIVERGENCES], ids=["kl", "others"])
def test_clarabel_finds_the_planted_weights(divergences):
    variants = (Variant(seed, ("permute",), divergences) for seed in range(40))
    tame = [v for v in variants if v.model.total == 1 and not v.model.small.any()]
    tame = [v for v in tame if "controls" not in str(v) and "excess" not in str(v)]
    assert len(tame) >= 8
    for variant in tame:
        solve_tightly(variant.problem)
        (block,) = variant.blocks
        np.testing.assert_allclose(block.variable.value, block.expected, rtol=1e-2)


@pytest.mark.parametrize("seed", range(3 * len(CHANGES)))
def test_the_planted_answer_meets_the_changed_constraints(seed):
    variant = Variant(seed)
    assert CHANGES[seed % len(CHANGES)] in variant.changes
    assert variant.problem.is_dcp()
    plant(variant)
    assert broken_constraint(variant.problem) == ""


def test_each_weight_is_judged_relative_to_itself():
    variant = Variant(0, ("rescale variable",))
    (block,) = variant.blocks
    shares = np.geomspace(1e-14, 1, len(block.expected))
    block.expected = shares / block.unit
    least_judged = np.flatnonzero(shares > 1e-12 * shares.sum())[0]
    for i, error, caught in [(0, 1, False), (least_judged, 2e-6, True), (-1, 5e-7, False)]:
        block.variable.value = block.expected * (1 + error * np.eye(len(shares))[i])
        assert bool(block.disagreement()) == caught


def test_no_entry_borrows_a_scale():
    w, dollars = cp.Variable(3, value=[0.5, 0.3, 0.2]), cp.Variable(value=1e13)

    def broken(constraint):
        return broken_constraint(cp.Problem(cp.Minimize(0), [dollars == 1e13, constraint]))

    assert not broken(cp.sum(w) == 1 + 1e-8)
    assert "entry 0 of constraint 1" in broken(cp.sum(w) == 1 + 1e-6)
    assert "entry 1" in broken(cp.multiply([1e9, 1e-9], w[:2]) <= [1e9, 0.29999e-9])
    assert not broken(cp.sum(cp.pos(w - [0.4, 1e7, 1e7])) <= 0.1)
    assert broken(cp.sum(cp.pos(w - [0.4, 1e7, 1e7])) <= 0.09999)


def test_a_misreported_value_is_caught():
    w = cp.Variable(2)
    problem = cp.Problem(cp.Minimize(-cp.sum(cp.entr(w))), [cp.sum(w) == 1])
    solve_natively(problem)
    assert misreported_value(problem) == ""
    w.value = w.value * 1.0001
    assert "the value is given as" in misreported_value(problem)


def test_one_family_can_be_run_without_clarabel(capsys):
    assert models("raw_units", 5, 2) == [("raw_units", 13), ("raw_units", 25)]
    assert stress.main(["--family", "tiny", "--count", "3", "--no-clarabel"]) == 0
    assert capsys.readouterr().out.splitlines()[-1].split() == ["all", "3", "0", "0", "0"]


def test_the_default_run_takes_every_family_and_the_next_run_repeats_no_model():
    count = 3 * len(NAMES)
    first = models(None, 0, count)
    assert [family for family, _ in first] == 3 * NAMES
    assert len({*first, *models(None, count, count)}) == 2 * count
