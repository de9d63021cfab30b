"""The example that sets four distances side by side."""

import sys

import pytest

import compare_divergences
from sp500 import read_universe
from support import data_path


@pytest.mark.filterwarnings("error::cvxkl.FallbackWarning")
def test_each_distance_wins_on_its_own_terms():
    universe = read_universe(data_path("sp500/financials-2025-01-01.csv"))
    b, weights, figures = compare_divergences.tilts(universe)
    assert min(weights, key=lambda name: ((weights[name] - b) ** 2 / b).sum()) == "chi-square"
    assert min(figures, key=lambda name: figures[name][3]) == "tracking error"
    dropped = {name: row[2] for name, row in figures.items()}
    assert dropped["KL"] == dropped["reverse KL"] == 0 < dropped["tracking error"]


def test_it_prints_a_table_and_saves_a_plot(monkeypatch, capsys, tmp_path):
    pytest.importorskip("matplotlib")
    monkeypatch.setattr(sys, "argv", ["example", "--plot", str(tmp_path / "plot.png")])
    compare_divergences.main()
    assert "names dropped" in capsys.readouterr().out
    assert (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")
