"""Turns a file of delimited text, JSON or a workbook into numbered rows of text."""

import codecs
import csv
import io
import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

from valleyfill.errors import InputError
from valleyfill.inputs.cells.dates import is_time
from valleyfill.inputs.cells.numbers import is_number
from valleyfill.inputs.tables.records import is_json, json_rows
from valleyfill.inputs.tables.workbook import workbook_sheets
from valleyfill.inputs.wording import printable

MAX_BYTES = 200_000_000
MAX_ROWS = 3_000_000

Row = tuple[int, list[str]]

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old or encrypted Excel file; save it as .xlsx or CSV",
    b"\x1f\x8b": "compressed; unpack it first",
    b"%PDF": "a PDF; export the table as CSV",
    b"PAR1": "a Parquet file; export it as CSV",
}
_STRAY_BYTES = {
    0xDC00 + byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(128, 256)
}
_PADDING = " \t\r\n\0\x1a\xa0\u200b\u202f\u3000\ufeff"


@dataclass(frozen=True)
class Sheet:
    """`row_noun` is what a row's number counts. `separator` is empty where cells have types."""

    name: str
    rows: Iterator[Row]
    row_noun: str = "line"
    separator: str = ""
    warnings: tuple[str, ...] = ()


def read_sheets(path: Path) -> list[Sheet]:
    name = printable(str(path))
    data = _read_bytes(path, name)
    if data.startswith(b"PK\x03\x04"):
        sheets = workbook_sheets(data, name, 2 * MAX_BYTES)
        return [Sheet(title, rows, "row") for title, rows in sheets]
    for mark, advice in _OTHER_FORMATS.items():
        if data.startswith(mark):
            raise InputError(f"{name} is {advice}")
    text, warnings = _decode(data, name)
    if is_json(text):
        return [Sheet(name, enumerate(json_rows(text, name)), "record", "", warnings)]
    if re.match(r"\s*<[?!a-zA-Z]", text):
        raise InputError(f"{name} is XML or a web page; export the table as CSV or .xlsx")
    if max(text.count("\n"), text.count("\r")) > MAX_ROWS + 1000:
        raise too_many_rows(name)
    separator = max("\t;,|", key=lambda separator: _count_values(text[:50_000], separator))
    return [Sheet(name, _text_rows(text, separator, name), "line", separator, warnings)]


def too_many_rows(name: str) -> InputError:
    return InputError(f"{name} has more than {MAX_ROWS:,} rows; cut it to the days that you need")


def _read_bytes(path: Path, name: str) -> bytes:
    try:
        too_large = path.stat().st_size > MAX_BYTES
        with path.open("rb") as file:
            data = b"" if too_large else file.read(MAX_BYTES + 1)  # A pipe tells no size.
    except (OSError, ValueError) as error:
        raise InputError(f"{name}: {getattr(error, 'strerror', None) or error}") from None
    if too_large or len(data) > MAX_BYTES:
        raise InputError(
            f"{name} is larger than {MAX_BYTES // 10**6} MB; cut it to the days that you need"
        )
    return data


def _decode(data: bytes, name: str) -> tuple[str, tuple[str, ...]]:
    encoding = next((encoding for mark, encoding in _MARKS if data.startswith(mark)), None)
    even, odd = data[:400:2].count(0), data[1:400:2].count(0)
    if encoding is None and 4 * abs(even - odd) > len(data[:400]):
        encoding = "utf-16-be" if even > odd else "utf-16-le"
    try:
        return data.decode(encoding or "utf-8-sig"), ()
    except UnicodeDecodeError as error:
        if encoding:
            raise InputError(f"{name} is damaged: it is not {encoding} throughout") from None
        line = data.count(b"\n", 0, error.start) + 1
    # No file says which code page it uses, and a few names are too little to tell from. All of
    # them agree on digits and separators, so only names can come out wrong.
    text = data.decode("utf-8-sig", "surrogateescape").translate(_STRAY_BYTES)
    return text, (
        f"{name}, line {line}: the encoding is not UTF-8, so it was read as Windows-1252; "
        "if names look wrong, save the file as UTF-8",
    )


def _count_values(text: str, separator: str) -> int:
    """The right separator cuts the most cells that are times or numbers."""
    try:
        rows = csv.reader(
            io.StringIO(text, newline=None), delimiter=separator, skipinitialspace=True
        )
        cells = [cell.strip() for row in islice(rows, 200) if len(row) > 1 for cell in row]
    except csv.Error:
        return 0
    return sum(is_number(cell) or 2 * is_time(cell) for cell in cells)


def _text_rows(text: str, separator: str, name: str) -> Iterator[Row]:
    lines = (match[0] for match in re.finditer(r"[^\r\n]*(?:\r\n?|\n)|[^\r\n]+", text))
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    line = 1
    try:
        for cells in reader:
            if reader.line_num > line and any(_holds_rows(cell, separator) for cell in cells):
                raise csv.Error
            yield line, [cell.strip(_PADDING) for cell in cells]
            line = reader.line_num + 1
    except csv.Error:
        raise InputError(
            f"{name}, line {line}: a quotation mark is not closed, or this is not a table"
        ) from None


def _holds_rows(cell: str, separator: str) -> bool:
    """Whether a cell of several lines has swallowed the rows after it."""
    later = (line.split(separator) for line in cell.splitlines()[1:])
    return any(len(row) > 1 and any(is_time(part.strip()) for part in row) for row in later)
