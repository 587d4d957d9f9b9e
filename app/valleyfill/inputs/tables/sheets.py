"""Tells a file's format by its content, and cuts delimited text into rows."""

import csv
import io
import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain, islice

from valleyfill.errors import InputError
from valleyfill.inputs.cells.dates import is_time
from valleyfill.inputs.cells.numbers import is_number
from valleyfill.inputs.tables.decoding import decode
from valleyfill.inputs.tables.files import MAX_BYTES
from valleyfill.inputs.tables.markup import has_readings, xml_sheet
from valleyfill.inputs.tables.nem12 import is_nem12, nem12_sheet
from valleyfill.inputs.tables.page import page_sheets
from valleyfill.inputs.tables.parquet import parquet_sheet
from valleyfill.inputs.tables.records import is_json, json_sheet
from valleyfill.inputs.tables.sheet import Row, Sheet, check_size
from valleyfill.inputs.tables.spaced import spaced_sheet
from valleyfill.inputs.tables.workbook import WORKBOOK_MARKS, workbook_sheets

_OTHER_FORMATS = {
    rb"%PDF": "a PDF; export the table as CSV",
    rb"BZh\d1AY|\xfd7zXZ|7z\xbc\xaf|Rar!\x1a|\x28\xb5\x2f\xfd|(?s:.{257})ustar[ \0]": (
        "an archive, but neither gzip nor zip; unpack it first"
    ),
    rb"100,NEM13": "NEM13, which has no readings by interval; ask for NEM12",
}
_PADDING = " \t\r\n\0\x1a\xa0\u200b\u202f\u3000\ufeff"
_OMIE_HEADER = ["year", "month", "day", "period", "Portugal (EUR/MWh)", "Spain (EUR/MWh)"]


def read_sheets(name: str, data: bytes, is_series: bool) -> list[Sheet]:
    if data.startswith(WORKBOOK_MARKS):
        titled = workbook_sheets(data, name, 2 * MAX_BYTES)
        return [Sheet(title, rows, "row") for title, rows in titled]
    if data.startswith(b"PAR1"):
        return [parquet_sheet(data, name, 2 * MAX_BYTES)]
    for mark, advice in _OTHER_FORMATS.items():
        if re.match(mark, data):
            raise InputError(f"{name} is {advice}")
    text, warnings = decode(data, name)
    sheets = _text_sheets(text, name, is_series)
    return [replace(sheet, warnings=warnings + sheet.warnings) for sheet in sheets]


def _text_sheets(text: str, name: str, is_series: bool) -> list[Sheet]:
    if is_json(text):
        return [json_sheet(text, name, is_series)]
    if re.match(r"\s*<[?!a-zA-Z]", text):
        is_page = not has_readings(text) and re.search(r"<t[dh][\s>]", text, re.I)
        return page_sheets(text, name) if is_page else [xml_sheet(text, name)]
    return [_delimited_sheet(text, name)]


def _delimited_sheet(text: str, name: str) -> Sheet:
    check_size(name, max(text.count("\n"), text.count("\r")) - 1000)
    cuts = {separator: _cells(text[:50_000], separator) for separator in "\t;,|"}
    # The right separator cuts the most cells that are times or numbers.
    separator = max(cuts, key=lambda s: sum(is_number(c) or 2 * is_time(c) for c in cuts[s]))
    if not any(map(is_time, cuts[separator])) and (spaced := spaced_sheet(text, name)):
        return spaced
    rows = _text_rows(text, separator, name)
    if is_nem12(text):
        return nem12_sheet(rows, name)
    if text.startswith("MARGINALPDBC;"):  # The Iberian market's prices have no header.
        prices = (row for row in islice(rows, 1, None) if len(row[1]) > 1)
        rows = chain([(1, ["Time zone: CET"]), (1, _OMIE_HEADER)], prices)
    elif text.startswith("OMIE - "):
        rows = chain([(1, ["Time zone: CET"])], rows)
    return Sheet(name, rows, "line", separator)


def _cells(text: str, separator: str) -> list[str]:
    """Of the first rows that it cuts at all."""
    try:
        rows = csv.reader(
            io.StringIO(text, newline=None), delimiter=separator, skipinitialspace=True
        )
        return [cell.strip() for row in islice(rows, 200) if len(row) > 1 for cell in row]
    except csv.Error:
        return []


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
