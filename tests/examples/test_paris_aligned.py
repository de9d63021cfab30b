import csv
from dataclasses import replace

import numpy as np
import pytest

import paris_aligned
from support import data_path
from tilt_index import synthetic_universe

pandas = pytest.importorskip("pandas")


def test_the_real_index_is_relaxed_and_saved(capsys, tmp_path):
    file, saved = data_path("sp500/financials-2025-01-01.csv"), tmp_path / "weights.csv"
    paris_aligned.main([str(file), "--csv", str(saved)])
    printed = capsys.readouterr().out
    assert all(words in printed for words in ("Infeasible", "Relaxed", "CVXKL_"))
    table = pandas.read_csv(saved, index_col="symbol")
    assert table.weight.sum() == pytest.approx(1)
    assert table.weight["XOM"] == pytest.approx(0, abs=1e-12)
    kept = table[table.weight > 1e-12]
    assert kept.weight.min() == pytest.approx(paris_aligned.MINIMUM_HOLDING)
    tilts = kept.filter(like="tilt: ").sum(axis=1)
    np.testing.assert_allclose(tilts, np.log(kept.weight / kept.benchmark), atol=1e-6)


def test_text_stays_text_in_a_spreadsheet(tmp_path):
    universe, risky = synthetic_universe(60), ["=1+1", "@A1", "-2", "0700", "TRUE", "MAR1", " +A1"]
    symbols, sectors = [*risky, *universe.symbols[7:]], ["a;=cmd", *universe.sectors[1:]]
    universe = replace(universe, symbols=symbols, sectors=sectors)
    paris_aligned.write_csv(paris_aligned.rebalance(universe), universe, tmp_path / "out.csv")
    with (tmp_path / "out.csv").open(encoding="utf-8-sig", newline="") as file:
        rows = list(csv.reader(file))[1:]
    assert [row[0] for row in rows] == [f"'{name}" for name in risky] + symbols[7:]
    assert rows[0][1] == "a;'=cmd"
    assert not any("inf" in cell for row in rows for cell in row)
