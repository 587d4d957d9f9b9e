"""Reads how long each EV stayed, for a fleet that gives no departures."""

import math
import re
from dataclasses import dataclass

import numpy as np

from valleyfill.errors import InputError
from valleyfill.inputs.cells.numbers import is_number
from valleyfill.inputs.quantity import read_quantity
from valleyfill.inputs.tables.headers import Column
from valleyfill.inputs.tables.table import Table
from valleyfill.inputs.wording import quote
from valleyfill_core.arrays import Floats

_UNITS = {
    "ms": (0.001, r"ms|msecs?|millis\w*"),
    "s": (1, r"s|se[ck]s?|se[ckg][ou]nd\w*"),
    "min": (60, r"m|mn|mins?|minut\w*"),
    "h": (3600, r"h|hrs?|hours?|std|stunden?|heures?|horas?|uur|timer"),
    "d": (86_400, r"d|days?|tage?|jours?"),
}
_USUAL_S = 4 * 3600
"""A number without a unit is read in the one that brings the median stay nearest to this."""
_LONGEST_S = 366 * 86_400

_NUMBER = r"[0-9]{1,12}(?:[.,][0-9]+)?"
_CLOCK = re.compile(
    r"(?:([0-9]{1,3})(?: ?d(?:ays?)?,? ?|[.: ](?=\d+:\d+:)))?"
    r"([0-9]{1,4}):([0-5]?[0-9])(?::([0-5]?[0-9](?:[.,][0-9]+)?))?(?: ?h(?:rs?)?)?"
)
_PART = re.compile(rf"({_NUMBER}) ?([a-z]*)[.,:]? ?")


@dataclass(frozen=True, eq=False)
class Durations:
    """`lengths_s` has NaN for a cell that is no duration. `doubt` is a warning."""

    column: Column
    lengths_s: Floats
    form: str
    doubt: str | None = None

    def __str__(self) -> str:
        return f"{self.column}{self.form}"


def is_duration(cell: str) -> bool:
    return is_number(cell) or not math.isnan(_spelled_s(cell))


def read_durations(table: Table, column: Column, given: str | None) -> Durations:
    """`given` is the unit from `--fleet-column duration=HEADER:UNIT`."""
    if given and given not in _UNITS:
        raise InputError(f"--fleet-column duration: the unit must be one of {', '.join(_UNITS)}")
    unit = given or _named_unit(column)
    if not column.mostly(is_number):
        in_minutes = unit == "min" or (column.says("mm ss") and not column.says("hh?"))
        lengths_s = np.array([_spelled_s(cell, in_minutes) for cell in column.cells])
        form = ""
        if not unit and not column.says("mm") and column.mostly(lambda c: c.count(":") == 1):
            form = f" as h:mm (assumed; {_flag(column, 'min')} reads mm:ss)"
        return Durations(column, _bounded(lengths_s), form)
    quantity = read_quantity(table, column)
    if unit:
        lengths_s = _bounded(quantity.values * _UNITS[unit][0])
        return Durations(column, lengths_s, f" in {unit}", quantity.doubt)
    positive = quantity.values[quantity.values > 0]
    median = np.median(positive) if len(positive) else 1
    unit = min(("ms", "s", "min", "h"), key=lambda u: abs(np.log(median * _UNITS[u][0] / _USUAL_S)))
    doubt = (
        f"{table.name}: {column} names no unit, and by its size was read in {unit}; "
        f"say which of {', '.join(_UNITS)} it is, as in {_flag(column, unit)}"
    )
    lengths_s = _bounded(quantity.values * _UNITS[unit][0])
    return Durations(column, lengths_s, f" in {unit} (assumed)", doubt)


def _flag(column: Column, unit: str) -> str:
    return f"--fleet-column {quote(f'duration={column.header}:{unit}')}"


def _bounded(lengths_s: Floats) -> Floats:
    return np.where((lengths_s >= 0) & (lengths_s <= _LONGEST_S), lengths_s.round(), np.nan)


def _named_unit(column: Column) -> str | None:
    named = [unit for unit, (_, words) in _UNITS.items() if column.says(words)]
    return named[0] if len(named) == 1 else None


def _spelled_s(cell: str, in_minutes: bool = False) -> float:
    """Of `2:15`, `1 day, 2:15:00`, `2h 15m` or `PT2H15M`. With `in_minutes`, 2:15 is mm:ss."""
    text = cell.lower()
    if len(text) > 60:
        return math.nan
    if clock := _CLOCK.fullmatch(text):
        days, hours, minutes, seconds = (_float(part) for part in clock.groups("0"))
        length_s = 86_400 * days + 3600 * hours + 60 * minutes + seconds
        return length_s / 60 if in_minutes and clock[4] is None else length_s
    if iso := re.fullmatch(r"p(?:0y)?(?:0m)?([\d.,]+d)?(?:t(.+))?", text):
        text = "".join(iso.groups(""))
    if not text or _PART.sub("", text):
        return math.nan
    length_s, unit = 0.0, None
    for number, word in _PART.findall(text):
        spelled = word or ("min" if unit == "h" else "")  # 2h15
        unit = next((u for u, (_, words) in _UNITS.items() if re.fullmatch(words, spelled)), None)
        if unit is None:
            return math.nan
        length_s += _float(number) * _UNITS[unit][0]
    return length_s


def _float(number: str) -> float:
    return float(number.replace(",", "."))
