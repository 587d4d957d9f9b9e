"""Reads the sheets of a workbook as rows of text.

openpyxl reads .xlsx, as it streams rows and knows that an id is shown as 0071. calamine reads
.xls, .xlsb and .ods.
"""

import io
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import datetime, time, timedelta
from itertools import islice
from typing import Any

from valleyfill.errors import InputError
from valleyfill.inputs.tables.files import zipped_members
from valleyfill.inputs.tables.sheet import check_size
from valleyfill.inputs.wording import quote

WORKBOOK_MARKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")

Rows = Iterator[tuple[int, list[str]]]


def workbook_sheets(data: bytes, name: str, max_bytes: int) -> list[tuple[str, Rows]]:
    """Each visible sheet, with its name for messages. Rows are read as they are asked for."""
    members = zipped_members(data, name)
    if sum(member.file_size for member in members) > max_bytes:
        raise InputError(f"{name} unpacks to more than {max_bytes // 10**6} MB; save it as CSV")
    if not members and "EncryptedPackage".encode("utf-16-le") in data:
        raise InputError(f"{name} has a password; save it without one")
    is_xlsx = any(re.fullmatch(r"xl/workbook\w*\.xml", member.filename) for member in members)
    with _reading(name):
        sheets = _xlsx_sheets(data, name) if is_xlsx else _other_sheets(data, name)
    return [
        (f"{name}, sheet {quote(title)}" if len(sheets) > 1 else name, rows)
        for title, rows in sheets
    ]


def _xlsx_sheets(data: bytes, name: str) -> list[tuple[str, Rows]]:
    import openpyxl  # Slow to import, and most runs see no workbook.

    book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
    return [(s.title, _rows(s, name)) for s in book.worksheets if s.sheet_state == "visible"]


def _other_sheets(data: bytes, name: str) -> list[tuple[str, Rows]]:
    from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

    book = CalamineWorkbook.from_filelike(io.BytesIO(data))

    def rows(title: str) -> Rows:
        with _reading(name):
            sheet = book.get_sheet_by_name(title)
        check_size(name, sheet.total_height, sheet.total_width)
        with _reading(name):
            table = sheet.to_python(skip_empty_area=False)
        for number, values in enumerate(table, 1):
            # These formats keep all numbers as floats, and 7.0 is no id or hour.
            yield (
                number,
                [_text(int(v) if isinstance(v, float) and v.is_integer() else v) for v in values],
            )

    return [
        (sheet.name, rows(sheet.name))
        for sheet in book.sheets_metadata
        if sheet.visible == SheetVisibleEnum.Visible and sheet.typ == SheetTypeEnum.WorkSheet
    ]


@contextmanager
def _reading(name: str) -> Iterator[None]:
    try:
        with warnings.catch_warnings(action="ignore"):  # Of styles and extensions that it drops.
            yield
    except (KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # Whatever their parsers raise; a panic is no `Exception`.
        raise InputError(f"{name}: the workbook is damaged: {quote(str(error))}") from None


def _rows(sheet: Any, name: str) -> Rows:
    sheet.reset_dimensions()  # Some writers state a wrong size, which would cut the table short.
    rows = enumerate(sheet.iter_rows(), 1)
    while True:
        with _reading(name):
            batch = [(number, list(map(_cell_text, cells))) for number, cells in islice(rows, 500)]
        if not batch:
            return
        yield from batch


def _cell_text(cell: Any) -> str:
    if isinstance(cell.value, int) and set(cell.number_format) == {"0"}:
        return str(cell.value).zfill(len(cell.number_format))  # An id that is shown as 0071.
    return _text(cell.value)


def _text(value: object) -> str:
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
    return "" if value is None else str(value).strip()
