"""The index example, run as its users run it."""

import csv
import re
import sys

import pytest

import tilt_index
from support import data_path

FILES = ["2016-02-26", "2017-03-08", "2018-02-08", "2025-01-01"]


@pytest.fixture
def run(monkeypatch, capsys):
    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["tilt_index.py", *map(str, arguments)])
        tilt_index.main()
        return capsys.readouterr().out

    return run


@pytest.mark.parametrize("date", [None, *FILES])
def test_every_kind_of_constraint_binds(run, monkeypatch, date):
    for extra in ("pandas", "matplotlib.pyplot"):
        monkeypatch.setitem(sys.modules, extra, None)
    text = run(data_path(f"sp500/financials-{date}.csv")) if date else run()
    assert "by CVXKL_" in text
    assert len(re.findall(r"active exposure .* 0\.15 +== +0\.15 ", text)) == 3
    assert re.search(r"sector band .* yes", text)
    assert re.search(r"turnover .* yes", text)
    assert re.search(r"cap .* [1-9]\d* of 50\d", text)
    assert float(re.search(r"differ by at most (\S+)\.", text)[1]) < 1e-4


def test_a_sorted_copy_with_semicolons_gives_the_same_report(run, tmp_path):
    original = data_path("sp500/financials-2016-02-26.csv")
    header, *rows = csv.reader(original.read_text("utf-8").splitlines())
    with open(tmp_path / "copy.csv", "w", encoding="utf-16", newline="") as file:
        csv.writer(file, delimiter=";").writerows([header, *rows[::-1]])
    first, second = (run(path).split("cvxkl took")[0] for path in (original, tmp_path / "copy.csv"))
    assert "Dropped 1 of 504 rows" in first
    assert first == second


def test_too_small_a_budget_is_diagnosed_and_the_remedy_works(run):
    with pytest.raises(SystemExit) as stop:
        run("--turnover", 0.1)
    needed = re.search(r"turnover: raise the ceiling from 0.1 to (\S+)", str(stop.value))[1]
    assert "(optimal," in run("--turnover", needed)


def test_a_bad_file_gives_a_message(run, tmp_path):
    (tmp_path / "empty.csv").write_text("")
    with pytest.raises(SystemExit, match="is empty"):
        run(tmp_path / "empty.csv")


def test_the_plot_is_saved_on_request(run, tmp_path):
    pytest.importorskip("matplotlib").use("Agg")
    run("--plot", tmp_path / "report.png")
    assert (tmp_path / "report.png").read_bytes().startswith(b"\x89PNG")


def test_either_or_rules_on_the_real_index(run):
    file = data_path("sp500/financials-2025-01-01.csv")
    text = run(file, "--min-holding", 2e-4, "--most-names", 450, "--ucits")
    assert "optimal" in text and int(re.search(r"(\d+) names are held", text)[1]) <= 450
    assert re.search(r"minimum (sale|purchase) .* of 501", run(file, "--min-trade", 2e-4))
