"""The S&P 500 reader: a re-saved file gives the same companies, or an error with the cause."""

import csv
import io
import os
import zipfile
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from sp500 import UniverseFileError, read_universe

SAMPLE = """\
Symbol,Name,Sector,Price,Dividend Yield,Earnings/Share,Market Cap,Price/Book
AAA,"Alpha, Inc.",Energy,50.0,0.025,2.5,1234567.5,4.0
BBB,Béta,Health Care,1250.0,,-25.0,2000,0.5
CCC,Gamma,Energy,20.0,0.01,1.0,300.25,0
"""
TABLE = list(csv.reader(io.StringIO(SAMPLE)))


def as_text(rows, **dialect):
    buffer = io.StringIO()
    csv.writer(buffer, **dialect).writerows(rows)
    return buffer.getvalue()


def as_workbook():
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        archive.writestr("xl/workbook.xml", "<workbook/>")
    return buffer.getvalue()


def edited(*pairs, text=SAMPLE):
    for old, new in pairs:
        assert old in text
        text = text.replace(old, new)
    return text


@pytest.fixture
def read(tmp_path):
    def read(content):
        path = tmp_path / "index.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_universe(path)

    return read


def assert_is_the_sample(universe):
    assert universe.symbols == ["AAA", "BBB", "CCC"]
    assert universe.sectors == ["Energy", "Health Care", "Energy"]
    assert_array_equal(universe.market_cap, [1234567.5, 2000, 300.25])
    assert list(universe.factors) == ["earnings yield", "book to price", "dividend yield"]
    assert_array_equal(universe.factors["earnings yield"], [0.05, -0.02, 0.05])
    assert_array_equal(universe.factors["book to price"], [0.25, 2, np.nan])
    assert_array_equal(universe.factors["dividend yield"], [0.025, np.nan, 0.01])


DECIMAL_COMMAS = as_text(TABLE, delimiter=";").replace(".", ",")
RESAVED = {
    "original": SAMPLE,
    **{
        encoding: SAMPLE.encode(encoding)
        for encoding in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252", "mac-roman")
    },
    "carriage returns": SAMPLE.replace("\n", "\r"),
    "tabs": as_text(TABLE, delimiter="\t"),
    "all quoted": as_text(TABLE, quoting=csv.QUOTE_ALL),
    "decimal commas": "sep=;\n" + DECIMAL_COMMAS,
    "thousands points": edited(("1234567", "1.234.567"), ("2000", "2.000"), text=DECIMAL_COMMAS),
    "thousands spaces": edited(("1234567", "1\u202f234\xa0567"), text=DECIMAL_COMMAS),
    "thousands commas": edited(("1234567.5", '"1,234,567.5"'), ("2000", '"2,000"')),
    "currency": edited((",50.0", ",$50.00"), ("1250.0", '" $1,250.00 "'), ("-25.0", "($25.00)")),
    "percent": edited(("0.025", "2.5%"), ("0.01", "1 %")),
    "unicode minus": edited(("-25.0", "\N{MINUS SIGN}25.0")),
    "error cell": edited((",,", ",#N/A,")),
    "infinity": edited((",,", ",Infinity,")),
    "title and blank rows": "Index, by Sector\n\n" + SAMPLE.replace("\n", "\n,,,,,,,\n\n"),
    "reordered columns": as_text(row[::-1] for row in TABLE),
    "empty columns": as_text(["", *row, "", ""] for row in TABLE),
    "delimiter after each row": as_text([TABLE[0], *([*row, ""] for row in TABLE[1:])]),
    "retyped header": edited(("Market Cap", " market_cap "), ("Price/Book", "PRICE / BOOK")),
    "repeated header": as_text([*TABLE[:2], TABLE[0], *TABLE[2:]]),
    "protected text": edited(("AAA", '="AAA"'), ("BBB", "'BBB")),
    "retyped sector": edited(("Gamma,Energy", "Gamma, energy.")),
}


@pytest.mark.parametrize("name", RESAVED)
def test_a_resaved_copy_gives_the_same_universe(read, name):
    universe = read(RESAVED[name])
    assert_is_the_sample(universe)
    assert universe.notes == [
        "No book to price for 1 of 3 companies.",
        "No dividend yield for 1 of 3 companies.",
    ]


def test_dropped_rows_are_counted_by_reason(read):
    universe = read(
        SAMPLE
        + "DDD,,Energy,1,1,1,,1\nEEE,,Energy,1,1,1,inf,1\nFFF,,Energy,1,1,1,-5,1\n"
        + "GGG,,,1,1,1,5,1\n,,Energy,1,1,1,5,1\nTotal,,All,,,,99,\n"
    )
    assert_is_the_sample(universe)
    assert universe.notes[:5] == [
        "Dropped 2 of 9 rows for no market cap: DDD, EEE.",
        "Dropped 1 of 9 rows for a market cap that is not positive: FFF.",
        "Dropped 1 of 9 rows for no sector: GGG.",
        "Dropped 1 of 9 rows for no symbol: line 9.",
        "Dropped 1 of 9 rows for being a total: line 10.",
    ]


def test_caps_that_a_spreadsheet_may_have_rounded_are_noted(read):
    universe = read(edited(("1234567.5", "1.23457E+06")))
    assert universe.market_cap[0] == 1234570
    assert "scientific notation for 1 of 3" in universe.notes[-1]


REFUSED = [
    (as_workbook(), "workbook.*CSV UTF-8"),
    ("<!DOCTYPE html><html></html>", "web page"),
    ("", "empty"),
    (edited(("Gamma", "Ga\0mma")), "line 4 has a NUL byte"),
    (as_text(TABLE[:1]), "no usable row"),
    (as_text(TABLE[1:]), "no line is a header"),
    (edited(("Market Cap", "Size")), "line 1 lacks Market Cap"),
    (edited(("Name", "Price")), "line 1 repeats Price"),
    (edited(('"Alpha, Inc."', "Alpha, Inc.")), "line 2 has 9 cells, but the header has 8"),
    (edited(("2000", "2,000")), "line 3 has 9 cells"),
    (SAMPLE[:-8], "line 4 has 7 cells"),
    (edited(("Béta", '"Béta'), ("Gamma", 'Gamma"')), "line 3 opens a quote"),
    (edited(("Health Care", "Santé")).encode("cp1252"), "line 3 .* encoding other than UTF-8"),
    (edited(("300.25", "300.25B")), "line 4 has '300.25B' under Market Cap, which is not a number"),
    (edited((",2.5,", ",02-May,")), "line 2 .* made a date"),
    (edited(("300.25", '"300,25"')), "decimal commas are mixed: line 2 .* but line 4"),
    (as_text([TABLE[0], ["A", "", "Energy", 5, 1, 1, "1.234", 1]]), "thousands or decimals"),
    (edited(("0.025", "2.5%")), "units are mixed.*'2.5%'"),
    (edited(("2000", "€2000"), ("300.25", "$300.25")), "units are mixed.*€2000"),
    (edited((",50.0", ",50%")), "cannot be a percentage"),
    (edited(("CCC", "AAA")), "line 4 has 'AAA' under Symbol, as line 2 does"),
]


@pytest.mark.parametrize(("content", "message"), REFUSED, ids=[message for _, message in REFUSED])
def test_a_doubtful_file_is_refused_with_its_cause(read, content, message):
    with pytest.raises(UniverseFileError, match=rf"index\.csv: .*{message}"):
        read(content)


def test_a_missing_file_is_named(tmp_path):
    with pytest.raises(UniverseFileError, match=r"absent\.csv: No such file"):
        read_universe(tmp_path / "absent.csv")


@pytest.mark.skipif("CVXKL_DATA" not in os.environ, reason="CVXKL_DATA names no data folder")
@pytest.mark.parametrize(
    ("date", "count"),
    [("2016-02-26", 503), ("2017-03-08", 503), ("2018-02-08", 505), ("2025-01-01", 501)],
)
def test_published_files_agree_with_pandas(date, count):
    pandas = pytest.importorskip("pandas")
    path = Path(os.environ["CVXKL_DATA"], "sp500", f"financials-{date}.csv")
    universe, frame = read_universe(path), pandas.read_csv(path).dropna(subset="Market Cap")
    assert len(universe.symbols) == count
    assert universe.symbols == frame["Symbol"].tolist()
    assert universe.sectors == frame["Sector"].tolist()
    assert_allclose(universe.market_cap, frame["Market Cap"], rtol=1e-14)
    for name, expected in [
        ("earnings yield", frame["Earnings/Share"] / frame["Price"]),
        ("book to price", 1 / frame["Price/Book"]),
        ("dividend yield", frame["Dividend Yield"]),
    ]:
        assert_allclose(universe.factors[name], expected.where(np.isfinite(expected)), rtol=1e-14)
