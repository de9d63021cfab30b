"""From text to rows, whatever the delimiter and wherever the header."""

import csv
import io
import re
import unicodedata
from collections.abc import Iterator
from dataclasses import dataclass

from sp500.text import SAVE_AS_CSV, UNDECODED, UniverseFileError

NUMBER_COLUMNS = ("Market Cap", "Price", "Earnings/Share", "Price/Book", "Dividend Yield")
COLUMNS = ("Symbol", "Sector", *NUMBER_COLUMNS)


@dataclass(frozen=True)
class Row:
    line: int
    cells: dict[str, str]

    def quote(self, column: str) -> str:
        return f"line {self.line} has {self.cells[column]!r} under {column}"


def read_rows(text: str) -> list[Row]:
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
        row = Row(line, {column: cells[position] for column, position in positions.items()})
        for column, cell in row.cells.items():
            if UNDECODED in cell:
                raise UniverseFileError(
                    f"{row.quote(column)}, in an encoding other than UTF-8. {SAVE_AS_CSV}"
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


def plain(name: str) -> str:
    """A name without its case, spaces and punctuation."""
    return re.sub(r"[\W_]", "", name).casefold()


def _find_header(text: str) -> tuple[str, int, list[str]]:
    """The delimiter, line and cells of the first record that names the most of our columns."""
    wanted = set(map(plain, COLUMNS))
    best_count, best = 0, None
    for delimiter in ",;\t|":
        for line, cells in _records(text, delimiter):
            count = len(wanted.intersection(map(plain, cells)))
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
    keys = [plain(name) for name in header]
    missing = [column for column in COLUMNS if plain(column) not in keys]
    if missing:
        raise UniverseFileError(
            f"the header on line {line} lacks {', '.join(missing)}. "
            "Add or rename those columns, or use the file of financials."
        )
    for column in COLUMNS:
        if keys.count(plain(column)) > 1:
            raise UniverseFileError(f"the header on line {line} repeats {column}. Keep only one.")
    return {column: keys.index(plain(column)) for column in COLUMNS}
