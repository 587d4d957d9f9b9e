"""Reads NEM12, the interval data of Australian meters: a 200 record, and a 300 for each day."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime, timedelta

from valleyfill.errors import InputError
from valleyfill.inputs.cells.units import UNITS
from valleyfill.inputs.tables.sheet import Row, Sheet
from valleyfill.inputs.wording import count, quote, quote_all

_HEADER = ["NMI", "register", "start", "end", "value", "unit"]


@dataclass
class _Day:
    line: int
    midnight: datetime
    unit: str
    values: list[str]
    qualities: list[str]
    """A letter for each value: A is actual, N is none, and E, S and F are estimates."""
    updated: str


def is_nem12(text: str) -> bool:
    """Some portals leave the 100 record out."""
    return bool(re.match(r'\s*"?(100"?[,;]"?NEM12|200"?[,;].*\s+"?300"?[,;]"?\d{8})', text[:999]))


def nem12_sheet(rows: Iterator[Row], name: str) -> Sheet:
    read = _read_days(rows, name)
    days = {key: day for key, day in read.items() if day.unit.lower() in UNITS}
    if not days:
        raise InputError(f"{name}: the NEM12 file has no readings of active energy or power")
    registers = {register for _, register, _ in days}
    notes, warnings = ["NEM12, whose clock is +10:00 all year"], []
    if others := sorted({register for _, register, _ in read} - registers):
        notes.append(f"left out {quote_all(others)}, which is not active energy")
    if estimates := sum(letter in "ESF" for day in days.values() for letter in day.qualities):
        notes.append(f"{count(estimates, 'reading')} estimated by the provider")
    if all(register.startswith("B") for register in registers):
        warnings.append(f"{name} holds only energy that was fed in, which was read as load")
    return Sheet(name, _rows(days), warnings=tuple(warnings), notes=tuple(notes), is_plain=True)


def _read_days(rows: Iterator[Row], name: str) -> dict[tuple[str, str, str], _Day]:
    days: dict[tuple[str, str, str], _Day] = {}
    meter: list[str] = []
    day = None
    for line, cells in rows:
        try:
            if cells[:1] == ["200"]:
                meter, day = cells, None
            elif cells[:1] == ["300"]:
                day = _read_day(line, cells, meter)
                key = meter[1], meter[4], cells[1]
                if key not in days or day.updated >= days[key].updated:  # A day may be revised.
                    days[key] = day
            elif cells[:1] == ["400"] and day:
                for index in range(int(cells[1]) - 1, int(cells[2])):
                    day.qualities[index] = cells[3][0]
        except (ValueError, IndexError, ZeroDivisionError):
            raise InputError(
                f"{name}, line {line}: the NEM12 record {quote(','.join(cells))} is cut short, "
                "or does not fit the 200 record above it"
            ) from None
    return days


def _read_day(line: int, cells: list[str], meter: list[str]) -> _Day:
    size = 1440 // int(meter[8])
    values, (quality, *rest) = cells[2 : 2 + size], cells[2 + size :]
    if size < 1 or not re.fullmatch(r"[A-Z]\d*|", quality) or any(v[:1].isalpha() for v in values):
        raise ValueError
    midnight = datetime.strptime(cells[1] + "+1000", "%Y%m%d%z")
    return _Day(line, midnight, meter[7], values, [quality[:1] or "A"] * size, "".join(rest[2:3]))


def _rows(days: dict[tuple[str, str, str], _Day]) -> Iterator[Row]:
    yield 0, _HEADER
    for (nmi, register, _), day in days.items():
        step, unit = timedelta(days=1) / len(day.values), UNITS[day.unit.lower()].name
        edges = [(day.midnight + n * step).isoformat() for n in range(len(day.values) + 1)]
        for n, (value, quality) in enumerate(zip(day.values, day.qualities, strict=True)):
            yield day.line, [nmi, register, *edges[n : n + 2], value * (quality != "N"), unit]
