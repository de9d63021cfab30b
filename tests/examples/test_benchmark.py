"""The benchmark's models can be built, and its races say what happened."""

import math

import cvxpy as cp
import pytest

import benchmark
from benchmarks import mixed, mixed_race, rulebooks
from benchmarks.divergences import DIVERGENCES, TERMS, tilt
from benchmarks.models import Index
from benchmarks.results import show
from benchmarks.shape_races import at_defaults
from benchmarks.shapes import CASES, records_by_states
from benchmarks.timing import Stopwatch
from support import solve_natively


def test_every_model_is_convex():
    problems = [make().build() for make in CASES + DIVERGENCES]
    problems += [book(500).problem for book in rulebooks.BOOKS]
    problems += [tilt(term, Index(20, 2)) for term in TERMS]
    assert all(problem.is_dcp() for problem in problems)


def test_the_hand_written_dual_has_the_models_value():
    shape = records_by_states(60, 4)
    value, residual = shape.dual.solve()
    assert residual < 1e-6
    assert solve_natively(shape.build()) == pytest.approx(value, rel=1e-6)


def test_a_model_that_is_declined_is_shown_as_such(capsys):
    def build():
        x = cp.Variable((2, 2), PSD=True)
        return cp.Problem(cp.Minimize(cp.trace(x)), [x[0, 1] == 1])

    show(at_defaults(Stopwatch(0.0), "Declined", build, least=3), judged=True)
    printed = capsys.readouterr().out
    assert "not solved natively" in printed and "not measured: times as fast" in printed


def test_the_mixed_race_catches_wrong_answers():
    problem = mixed.build(3)
    value = solve_natively(problem)
    assert mixed_race.fault(problem, value) == ""
    assert "Clarabel's is" in mixed_race.fault(problem, value - 1e-4)
    (w,) = problem.variables()
    w.value = w.value * (1 + 1e-5)
    assert "is off by" in mixed_race.fault(problem, math.inf)


def test_the_mixed_race_takes_seeds_and_plots_its_ratios(tmp_path, capsys):
    pytest.importorskip("matplotlib")
    benchmark.main(["mixed", "--seeds", "3", "1", "--ratio-plot", str(tmp_path / "ratios.png")])
    assert "seed 3: " in capsys.readouterr().out
    assert (tmp_path / "ratios.png").read_bytes().startswith(b"\x89PNG")
