"""Read a table of S&P 500 financials, as published or as a spreadsheet saves it again.

The layout is that of constituents-financials.csv in the GitHub repository
datasets/s-and-p-500-companies-financials. What could be read in two ways is refused.
"""

import os
from pathlib import Path

from sp500.companies import Universe, build_universe
from sp500.rows import read_rows
from sp500.text import UniverseFileError, read_text

__all__ = ["Universe", "UniverseFileError", "read_universe"]


def read_universe(path: str | os.PathLike[str]) -> Universe:
    """Read the file at `path`, or raise `UniverseFileError`."""
    try:
        return build_universe(read_rows(read_text(Path(path))))
    except UniverseFileError as error:
        raise UniverseFileError(f"{path}: {error}") from None
