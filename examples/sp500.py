"""Read a table of S&P 500 financials, as published or as a spreadsheet saves it again.

The layout is that of constituents-financials.csv in the GitHub repository
datasets/s-and-p-500-companies-financials. What could be read in two ways is refused.
"""

import codecs
import csv
import io
import math
import os
import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

NUMBER_COLUMNS = ("Market Cap", "Price", "Earnings/Share", "Price/Book", "Dividend Yield")
COLUMNS = ("Symbol", "Sector", *NUMBER_COLUMNS)

_SAVE_AS_CSV = 'Save the sheet as "CSV UTF-8" and pass that file.'
_OTHER_FORMATS = {
    b"PK\x03\x04": "a workbook (.xlsx, .ods) or a zip archive",
    b"\xd0\xcf\x11\xe0": "an Excel workbook (.xls)",
    b"\x1f\x8b": "a gzip archive",
    b"%PDF": "a PDF document",
}
_BYTE_ORDER_MARKS = {  # UTF-32's mark begins with UTF-16's, so it comes first
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_UNDECODED = "\N{REPLACEMENT CHARACTER}"
_CURRENCY = re.compile(r"US\$|USD|EUR|GBP|[$€£¥]")
_NO_VALUE = re.compile(
    r"|-+|\N{EM DASH}|n/?a|n\.a\.|nan|null|none|[+-]?(inf|infinity|∞)"
    r"|#(n/a|div/0!|value!|num!|ref!)",
    re.IGNORECASE,
)


class UniverseFileError(ValueError):
    """The file cannot be read with certainty. The message gives the cause and a remedy."""


@dataclass(frozen=True)
class Universe:
    """The usable companies, in the order of the file.

    Market caps and dividend yields keep the units of the file, which differ between snapshots; a
    yield written with a percent sign becomes a fraction. A factor is NaN where it is unknown.
    `notes` holds sentences that count what was dropped or is missing.
    """

    symbols: list[str]
    sectors: list[str]
    market_cap: np.ndarray
    factors: dict[str, np.ndarray]
    notes: list[str]


@dataclass(frozen=True)
class _Row:
    line: int
    cells: dict[str, str]

    def quote(self, column: str) -> str:
        return f"line {self.line} has {self.cells[column]!r} under {column}"


def read_universe(path: str | os.PathLike[str]) -> Universe:
    """Read the file at `path`, or raise `UniverseFileError`."""
    try:
        return _build_universe(_read_rows(_read_text(Path(path))))
    except UniverseFileError as error:
        raise UniverseFileError(f"{path}: {error}") from None


# From bytes to text


def _read_text(path: Path) -> str:
    try:
        data = path.read_bytes()
    except OSError as error:
        raise UniverseFileError(f"{error.strerror}. Give the path of a CSV file.") from None
    for signature, kind in _OTHER_FORMATS.items():
        if data.startswith(signature):
            raise UniverseFileError(f"this is {kind}, not CSV text. {_SAVE_AS_CSV}")
    # A code page cannot be identified, but it seldom touches more than the company names, which
    # are not used. Bytes that do not decode are refused only in a cell that is used.
    text = data.decode(_encoding(data), errors="replace").rstrip("\x1a\x00")
    if "\x00" in text:
        line = text.count("\n", 0, text.index("\x00")) + 1
        raise UniverseFileError(
            f"line {line} has a NUL byte, so the file is damaged or is not text. {_SAVE_AS_CSV}"
        )
    if re.match(r"\s*<(!doctype|html|\?xml|table)", text, re.IGNORECASE):
        raise UniverseFileError("this is a web page or XML. Download the raw CSV file instead.")
    if not text.strip():
        raise UniverseFileError("the file is empty. Download or save it again.")
    return text


def _encoding(data: bytes) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if data.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows as a zero beside each ASCII byte.
    for offset, encoding in [(1, "utf-16-le"), (0, "utf-16-be")]:
        if data[offset::2].count(0) > len(data) / 4:
            return encoding
    return "utf-8-sig"


# From text to rows


def _read_rows(text: str) -> list[_Row]:
    delimiter, header_line, header = _find_header(text)
    positions = _column_positions(header, header_line)
    records = [(line, cells) for line, cells in _records(text, delimiter) if line > header_line]
    # Some programs end every row but the header with a delimiter.
    padded = all(len(cells) == len(header) + 1 and not cells[-1] for _, cells in records)
    rows = []
    for line, cells in records:
        if cells == header:  # repeated at a page break
            continue
        if len(cells) == 1:  # a footnote, to be dropped and counted as a row with no figures
            cells = cells + [""] * (len(header) - 1)
        elif len(cells) != len(header) + padded:
            raise UniverseFileError(
                f"line {line} has {len(cells)} cells, but the header has {len(header)}. Complete "
                f"the row if it was cut short, and put quotes round any cell with {delimiter!r}."
            )
        if any(cell.count(delimiter) >= len(header) - 1 for cell in cells):
            raise UniverseFileError(
                f"line {line} opens a quote that takes in whole rows. Close it, or remove it."
            )
        row = _Row(line, {column: cells[position] for column, position in positions.items()})
        for column, cell in row.cells.items():
            if _UNDECODED in cell:
                raise UniverseFileError(
                    f"{row.quote(column)}, in an encoding other than UTF-8. {_SAVE_AS_CSV}"
                )
        rows.append(row)
    return rows


def _records(text: str, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """The first line and the tidied cells of each record that is not blank."""
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True)
    line = 1
    try:
        for record in reader:
            cells = [_tidy(cell) for cell in record]
            if any(cells):
                yield line, cells
            line = reader.line_num + 1
    except csv.Error as error:
        raise UniverseFileError(
            f"line {line} is not valid CSV ({error}). Look there for a quote that is not closed."
        ) from None


def _tidy(cell: str) -> str:
    if not cell.isascii():
        visible = (character for character in cell if unicodedata.category(character) != "Cf")
        cell = unicodedata.normalize("NFKC", "".join(visible))
    cell = re.sub(r" +", " ", cell.replace("\n", " ")).strip()
    # Spreadsheets protect text from conversion as ="text" or 'text.
    return re.sub(r"""^="(.*)"$|^'(.*?)'?$""", r"\1\2", cell)


def _key(name: str) -> str:
    return re.sub(r"[\W_]", "", name).casefold()


def _find_header(text: str) -> tuple[str, int, list[str]]:
    """The delimiter, line and cells of the first record that names the most of our columns."""
    wanted = set(map(_key, COLUMNS))
    best_count, best = 0, None
    for delimiter in ",;\t|":
        for line, cells in _records(text, delimiter):
            count = len(wanted.intersection(map(_key, cells)))
            if count == len(wanted):
                return delimiter, line, cells
            if count > best_count:
                best_count, best = count, (delimiter, line, cells)
    if best is None:
        raise UniverseFileError(
            f"no line is a header. Put a row with {', '.join(COLUMNS)} above the data, "
            "separated by commas, semicolons or tabs."
        )
    return best


def _column_positions(header: list[str], line: int) -> dict[str, int]:
    keys = [_key(name) for name in header]
    missing = [column for column in COLUMNS if _key(column) not in keys]
    if missing:
        raise UniverseFileError(
            f"the header on line {line} lacks {', '.join(missing)}. "
            "Add or rename those columns, or use the file of financials."
        )
    for column in COLUMNS:
        if keys.count(_key(column)) > 1:
            raise UniverseFileError(f"the header on line {line} repeats {column}. Keep only one.")
    return {column: keys.index(_key(column)) for column in COLUMNS}


# From cells to numbers


def _parse_number(cell: str, decimal_mark: str) -> float | None:
    """The value, NaN for a marker of no value, or None if it is no number with this mark."""
    text = _CURRENCY.sub("", cell, count=1).strip()
    text = re.sub("[\N{MINUS SIGN}\N{EN DASH}]", "-", text)
    if _NO_VALUE.fullmatch(text):
        return math.nan
    text = re.sub(r"^\((.*)\)$|^(.*)-$", r"-\1\2", text)  # an accountant's negatives
    point = re.escape(decimal_mark)
    separator = f"[ '\N{RIGHT SINGLE QUOTATION MARK}{',' if decimal_mark == '.' else '.'}]"
    grouped = rf"[1-9]\d{{0,2}}(?:{separator}\d{{2,3}})*{separator}\d{{3}}"
    match = re.fullmatch(
        rf"([+-]?) ?({grouped}|\d+|(?={point}\d))(?:{point}(\d*))?(?:[eE]([+-]?\d+))? ?(%?) ?", text
    )
    if match is None:
        return None
    sign, whole, fraction, exponent, percent = match.groups(default="")
    digits = re.sub(separator, "", whole)
    return float(f"{sign}0{digits}.{fraction}e{int(exponent or 0) - 2 * len(percent)}")


def _decimal_mark(rows: list[_Row]) -> str:
    """The one decimal mark under which every cell is a number."""
    witnesses: dict[str, str] = {}
    ambiguous = ""
    for row in rows:
        for column in NUMBER_COLUMNS:
            by_point, by_comma = (_parse_number(row.cells[column], mark) for mark in ".,")
            if by_point is None and by_comma is None:
                raise UniverseFileError(
                    f"{row.quote(column)}, which is not a number. Correct or clear the cell. If a "
                    "spreadsheet made a date of it or shortened it, start from the original file."
                )
            if by_point is None or by_comma is None:
                witnesses.setdefault("," if by_point is None else ".", row.quote(column))
            elif by_point != by_comma and not math.isnan(by_point):
                ambiguous = ambiguous or row.quote(column)
    if len(witnesses) == 2:
        raise UniverseFileError(
            f"decimal points and decimal commas are mixed: {witnesses['.']}, but "
            f"{witnesses[',']}. Use one decimal mark throughout."
        )
    if ambiguous and not witnesses:
        raise UniverseFileError(
            f"{ambiguous}, and no cell shows whether that mark separates thousands or decimals. "
            "Save the numbers with no thousands separators and with two or four decimals."
        )
    return next(iter(witnesses), ".")


def _read_column(rows: list[_Row], column: str, decimal_mark: str) -> np.ndarray:
    values = np.array([_parse_number(row.cells[column], decimal_mark) for row in rows], dtype=float)
    values[~np.isfinite(values)] = np.nan
    _require_one_unit([row for row, value in zip(rows, values) if abs(value) > 0], column)
    return values


def _require_one_unit(rows: list[_Row], column: str) -> None:
    percents = {"%" in row.cells[column]: row for row in reversed(rows)}
    if True in percents and column != "Dividend Yield":
        raise UniverseFileError(
            f"{percents[True].quote(column)}, which cannot be a percentage. "
            "Format the column as plain numbers."
        )
    currencies = {
        sign.replace("USD", "$").replace("US$", "$"): row
        for row in reversed(rows)
        for sign in _CURRENCY.findall(row.cells[column])
    }
    for units in (percents, currencies):
        if len(units) > 1:
            first, second, *_ = (row.quote(column) for row in units.values())
            raise UniverseFileError(
                f"units are mixed: {first}, but {second}. Write the whole column in one unit."
            )


# From numbers to companies


def _build_universe(rows: list[_Row]) -> Universe:
    decimal_mark = _decimal_mark(rows)
    numbers = {column: _read_column(rows, column, decimal_mark) for column in NUMBER_COLUMNS}
    usable, notes = _select_rows(rows, numbers["Market Cap"])
    companies = [rows[i] for i in usable]
    _require_distinct_symbols(companies)
    cap, price, earnings, price_to_book, dividend = (numbers[c][usable] for c in NUMBER_COLUMNS)
    factors = {
        "earnings yield": _ratio(earnings, np.where(price > 0, price, np.nan)),
        "book to price": _ratio(1.0, price_to_book),
        "dividend yield": dividend,
    }
    for name, values in factors.items():
        if missing := np.count_nonzero(np.isnan(values)):
            notes.append(f"No {name} for {missing} of {len(companies)} companies.")
    if rounded := sum(bool(re.search(r"\d[eE]", row.cells["Market Cap"])) for row in companies):
        notes.append(
            f"The market cap is in scientific notation for {rounded} of {len(companies)} "
            "companies, so a spreadsheet may have rounded it."
        )
    symbols = [row.cells["Symbol"] for row in companies]
    return Universe(symbols, _sectors(companies), cap, factors, notes)


def _select_rows(rows: list[_Row], caps: np.ndarray) -> tuple[list[int], list[str]]:
    """The indices of the usable rows, and a sentence for each reason to drop the others."""
    usable, dropped = [], defaultdict(list)
    for i, (row, cap) in enumerate(zip(rows, caps)):
        symbol = row.cells["Symbol"]
        if not symbol:
            dropped["no symbol"].append(f"line {row.line}")
        elif _key(symbol) in ("total", "totals", "subtotal", "grandtotal"):
            dropped["being a total"].append(f"line {row.line}")
        elif np.isnan(cap):
            dropped["no market cap"].append(symbol)
        elif cap <= 0:
            dropped["a market cap that is not positive"].append(symbol)
        elif _NO_VALUE.fullmatch(row.cells["Sector"]):
            dropped["no sector"].append(symbol)
        else:
            usable.append(i)
    notes = [
        f"Dropped {len(names)} of {len(rows)} rows for {reason}: {', '.join(names[:5])}"
        + (f" and {len(names) - 5} more." if len(names) > 5 else ".")
        for reason, names in dropped.items()
    ]
    if not usable:
        remedy = "Each company needs a symbol, a sector and a positive market cap."
        raise UniverseFileError(" ".join(["no usable row follows the header.", *notes, remedy]))
    return usable, notes


def _require_distinct_symbols(rows: list[_Row]) -> None:
    first_lines: dict[str, int] = {}
    for row in rows:
        first = first_lines.setdefault(row.cells["Symbol"].casefold(), row.line)
        if first != row.line:
            raise UniverseFileError(f"{row.quote('Symbol')}, as line {first} does. Delete one row.")


def _sectors(rows: list[_Row]) -> list[str]:
    """Each row's sector, with variants in case or punctuation merged into the commonest."""
    names = [row.cells["Sector"] for row in rows]
    usual = {_key(name): name for name, _ in reversed(Counter(names).most_common())}
    return [usual[_key(name)] for name in names]


def _ratio(numerator: np.ndarray | float, denominator: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):
        ratio = numerator / denominator
    return np.where(np.isfinite(ratio), ratio, np.nan)
