"""Reads the sheets of an .xlsx workbook as rows of text."""

import io
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import datetime, time, timedelta
from itertools import islice
from typing import Any

from valleyfill.errors import InputError
from valleyfill.inputs.wording import quote

Rows = Iterator[tuple[int, list[str]]]


def workbook_sheets(data: bytes, name: str, max_bytes: int) -> list[tuple[str, Rows]]:
    """Each visible sheet, with its name for messages. Rows are read as they are asked for."""
    import openpyxl  # Slow to import, and most runs see no workbook.

    with _reading(name):
        members = zipfile.ZipFile(io.BytesIO(data)).infolist()
    if not any(member.filename.startswith("xl/") for member in members):
        raise InputError(f"{name} is an archive but no .xlsx workbook; unpack it, or save as .xlsx")
    if sum(member.file_size for member in members) > max_bytes:
        raise InputError(f"{name} unpacks to more than {max_bytes // 10**6} MB; save it as CSV")
    with _reading(name):
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
    sheets = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
    return [
        (f"{name}, sheet {quote(sheet.title)}" if len(sheets) > 1 else name, _rows(sheet, name))
        for sheet in sheets
    ]


@contextmanager
def _reading(name: str) -> Iterator[None]:
    try:
        with warnings.catch_warnings(action="ignore"):  # Of styles and extensions that it drops.
            yield
    except Exception as error:  # openpyxl passes on whatever its zip and XML parsers raise.
        raise InputError(f"{name}: the workbook is damaged: {quote(str(error))}") from None


def _rows(sheet: Any, name: str) -> Rows:
    sheet.reset_dimensions()  # Some writers state a wrong size, which would cut the table short.
    rows = enumerate(sheet.iter_rows(), 1)
    while True:
        with _reading(name):
            batch = [(number, list(map(_text, cells))) for number, cells in islice(rows, 500)]
        if not batch:
            return
        yield from batch


def _text(cell: Any) -> str:
    value = cell.value
    if isinstance(value, datetime):
        # A workbook counts in days, so 00:15 dragged down a column drifts to 00:14:59.998.
        value = (value + timedelta(seconds=0.5)).replace(microsecond=0)
        if value.year > 1900:
            return str(value.isoformat())
        value = value - datetime(1899, 12, 31)  # noqa: DTZ001 - 24:00 is stored as day 1
    if isinstance(value, time):
        seconds = value.second + value.microsecond / 1e6
        value = timedelta(hours=value.hour, minutes=value.minute, seconds=seconds)
    if isinstance(value, timedelta):
        minutes, seconds = divmod(round(value.total_seconds()), 60)
        return f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"
    if isinstance(value, int) and set(cell.number_format) == {"0"}:
        return str(value).zfill(len(cell.number_format))  # An id that is shown as 0071.
    return "" if value is None else str(value).strip()
