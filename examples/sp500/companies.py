"""From numbers to companies."""

import re
from collections import Counter, defaultdict
from dataclasses import dataclass

import numpy as np

from sp500.cells import NO_VALUE, decimal_mark_of, read_column
from sp500.rows import NUMBER_COLUMNS, Row, plain
from sp500.text import UniverseFileError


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


def build_universe(rows: list[Row]) -> Universe:
    decimal_mark = decimal_mark_of(rows)
    numbers = {column: read_column(rows, column, decimal_mark) for column in NUMBER_COLUMNS}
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


def _select_rows(rows: list[Row], caps: np.ndarray) -> tuple[list[int], list[str]]:
    """The indices of the usable rows, and a sentence for each reason to drop the others."""
    usable, dropped = [], defaultdict(list)
    for i, (row, cap) in enumerate(zip(rows, caps)):
        symbol = row.cells["Symbol"]
        if not symbol:
            dropped["no symbol"].append(f"line {row.line}")
        elif plain(symbol) in ("total", "totals", "subtotal", "grandtotal"):
            dropped["being a total"].append(f"line {row.line}")
        elif np.isnan(cap):
            dropped["no market cap"].append(symbol)
        elif cap <= 0:
            dropped["a market cap that is not positive"].append(symbol)
        elif NO_VALUE.fullmatch(row.cells["Sector"]):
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


def _require_distinct_symbols(rows: list[Row]) -> None:
    first_lines: dict[str, int] = {}
    for row in rows:
        first = first_lines.setdefault(row.cells["Symbol"].casefold(), row.line)
        if first != row.line:
            raise UniverseFileError(f"{row.quote('Symbol')}, as line {first} does. Delete one row.")


def _sectors(rows: list[Row]) -> list[str]:
    """Each row's sector, with variants in case or punctuation merged into the commonest."""
    names = [row.cells["Sector"] for row in rows]
    usual = {plain(name): name for name, _ in reversed(Counter(names).most_common())}
    return [usual[plain(name)] for name in names]


def _ratio(numerator: np.ndarray | float, denominator: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):
        ratio = numerator / denominator
    return np.where(np.isfinite(ratio), ratio, np.nan)
