"""From cells to numbers, in any locale."""

import math
import re

import numpy as np

from sp500.rows import NUMBER_COLUMNS, Row
from sp500.text import UniverseFileError

_CURRENCY = re.compile(r"US\$|USD|EUR|GBP|[$€£¥]")
NO_VALUE = re.compile(
    r"|-+|\N{EM DASH}|n/?a|n\.a\.|nan|null|none|[+-]?(inf|infinity|∞)"
    r"|#(n/a|div/0!|value!|num!|ref!)",
    re.IGNORECASE,
)


def _parse_number(cell: str, decimal_mark: str) -> float | None:
    """The value, NaN for a marker of no value, or None if it is no number with this mark."""
    text = _CURRENCY.sub("", cell, count=1).strip()
    text = re.sub("[\N{MINUS SIGN}\N{EN DASH}]", "-", text)
    if NO_VALUE.fullmatch(text):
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


def decimal_mark_of(rows: list[Row]) -> str:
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


def read_column(rows: list[Row], column: str, decimal_mark: str) -> np.ndarray:
    values = np.array([_parse_number(row.cells[column], decimal_mark) for row in rows], dtype=float)
    values[~np.isfinite(values)] = np.nan
    _require_one_unit([row for row, value in zip(rows, values) if abs(value) > 0], column)
    return values


def _require_one_unit(rows: list[Row], column: str) -> None:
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
