"""From bytes to text."""

import codecs
import re
from pathlib import Path

SAVE_AS_CSV = 'Save the sheet as "CSV UTF-8" and pass that file.'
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
UNDECODED = "\N{REPLACEMENT CHARACTER}"


class UniverseFileError(ValueError):
    """The file cannot be read with certainty. The message gives the cause and a remedy."""


def read_text(path: Path) -> str:
    try:
        data = path.read_bytes()
    except OSError as error:
        raise UniverseFileError(f"{error.strerror}. Give the path of a CSV file.") from None
    for signature, kind in _OTHER_FORMATS.items():
        if data.startswith(signature):
            raise UniverseFileError(f"this is {kind}, not CSV text. {SAVE_AS_CSV}")
    # A code page cannot be identified, but it seldom touches more than the company names, which
    # are not used. Bytes that do not decode are refused only in a cell that is used.
    text = data.decode(_encoding(data), errors="replace").rstrip("\x1a\x00")
    if "\x00" in text:
        line = text.count("\n", 0, text.index("\x00")) + 1
        raise UniverseFileError(
            f"line {line} has a NUL byte, so the file is damaged or is not text. {SAVE_AS_CSV}"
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
