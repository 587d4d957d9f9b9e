"""Turns times that run across the columns into a row for each time."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import groupby, pairwise
from math import isnan

from valleyfill.errors import InputError
from valleyfill.inputs.cells.dates import Stamp, is_time, read_stamp, split_interval
from valleyfill.inputs.cells.numbers import is_number
from valleyfill.inputs.cells.units import unit_in
from valleyfill.inputs.tables.headers import Column, is_missing
from valleyfill.inputs.tables.sheet import check_size
from valleyfill.inputs.wording import quote_all

_CLOCK = re.compile(r"([^\d]*?)(\d\d?:\d\d(?::00)?(?: ?- ?\d\d?:\d\d)?)([^\d]*)")
_NUMBERED = re.compile(r"(\D{0,20}?)(\d{1,3})(?:Q([1-4]))?([AB*]?)(\D{0,10})", re.I)
_PERIODS = r"h|hh|he|hr|hour( ending)?|hora|ora|heure|stunde|p|sp|period|int(erval)?|value|q|v|t|"
_KEYS = r"date|datum|year|month|day|transformer|id|meter|customer|mpan|nmi|zone|site|channel"


@dataclass(frozen=True)
class Across:
    """The columns that are times, their labels, and the header that those get as a column."""

    indices: list[int]
    labels: list[str]
    header: str
    unit: str = ""
    per_hour: int = 0
    """How many make an hour, if the labels are the numbers of periods."""


def find_across(rows: list[list[str]]) -> tuple[int, int, Across] | None:
    """The row of times that stands over rows of numbers, and the first of those."""
    for top, cells in enumerate(rows[:-1]):
        if len(cells) < 3 or not (across := _dates(cells) or _clocks(cells) or _periods(cells)):
            continue
        body = top + 1
        units = set(_under(across, rows[body : body + 1]))
        if len(units) == 1 and not is_number(unit := units.pop()) and unit_in(unit):
            body, across = body + 1, replace(across, unit=f" ({unit.strip('()[]')})")
        first, below = (_under(across, rows[body : body + n]) for n in (1, 5))
        above = _under(across, rows[top - 1 : top])
        is_over_numbers = all(2 * sum(map(is_number, row)) >= len(row) for row in (first, below))
        if below and is_over_numbers and sum(map(is_number, above)) < 3:
            return top, body, across
    return None


def _under(across: Across, rows: list[list[str]]) -> list[str]:
    cells = (row[n] for row in rows for n in across.indices if n < len(row))
    return [cell for cell in cells if not is_missing(cell)]


def _stamp(label: str) -> Stamp:
    return read_stamp((split_interval(label, tight=False) or [label])[0])


def _dates(cells: list[str]) -> Across | None:
    runs = groupby(range(len(cells)), lambda n: _stamp(cells[n]).has_date)
    run = max((list(run) for is_dated, run in runs if is_dated), key=len, default=[])
    labels = [cells[n] for n in run]
    if len(set(labels)) < 3:
        return None
    return Across(run, labels, "time" if any(_stamp(t).clock_s > 0 for t in labels) else "date")


def _clocks(cells: list[str]) -> Across | None:
    """Times of day, bare or as in `kWh ending 00:30`. Other columns may stand between them."""
    found = {n: cell for n, cell in enumerate(cells) if is_time(cell) and not _stamp(cell).has_date}
    affix = ""
    if len(found) < 12:
        matches = {n: match for n, cell in enumerate(cells) if (match := _CLOCK.fullmatch(cell))}
        affix = next((match[1] + match[3] for match in matches.values()), "")
        found = {n: match[2] for n, match in matches.items() if match[1] + match[3] == affix}
    if len(labels := list(found.values())) < 12:
        return None
    if read_stamp(labels[-1]).clock_s == 0:
        labels[-1] = "24:00"
    ending = " ending" if re.search(r"\bend|\bhe\b", affix, re.I) else ""
    return Across(list(found), labels, f"time of day{ending}", _unit(affix))


def _periods(cells: list[str]) -> Across | None:
    """A whole day, numbered from 0 or 1: `7`, `H7`, `hh_7`, `H7Q2`, and `3B` for a repeat."""
    matches = list(map(_NUMBERED.fullmatch, cells))
    runs = groupby(enumerate(matches), lambda pair: pair[1] and pair[1][1].lower())
    run = max(([(n, m) for n, m in run if m] for _, run in runs), key=len)
    if len(run) < 23:
        return None
    match = run[0][1]
    prefix = match[1].lower().strip(" _-.")
    numbers = [4 * int(m[2]) + int(m[3]) - 4 if m[3] else int(m[2]) for _, m in run]
    steps = [after - before for before, after in pairwise(numbers)]
    size = len(set(numbers))
    per_hour = next((n for n in (1, 2, 4, 6, 12) if size in (23 * n, 24 * n, 25 * n)), 0)
    is_day = per_hour and numbers[0] < 2 and set(steps) <= {0, 1} and steps.count(0) < 2
    if not is_day or not (re.fullmatch(_PERIODS, prefix) or unit_in(prefix)):
        return None
    labels = [str(number + 1 - numbers[0]) for number in numbers]
    return Across([n for n, _ in run], labels, "period", _unit(match[0]), per_hour)


def _unit(label: str) -> str:
    return f" ({unit.name})" if (unit := unit_in(label)) else ""


def unfold(
    columns: list[Column], across: Across, titles: list[list[str]], name: str
) -> tuple[list[Column], Sequence[int], list[str]]:
    """The new columns, the old row of each new one, and notes."""
    spread = [columns[n] for n in across.indices]
    taken = set(spread)
    others = [c for c in columns if c not in taken and c.sample and _is_key(c)]
    check_size(name, len(spread) * len(spread[0].cells), len(others) + 2)
    days = list(zip(*(column.cells for column in spread), strict=True))
    header, labels, notes = _clock(across, days)
    is_dated = any(c.mostly(is_time) or c.says("date|day") for c in others)
    is_dated = is_dated or across.header in ("time", "date")
    if not is_dated and len(others) == 1 and any(map(unit_in, others[0].cells)):
        # Each row is a quantity of its own, with its unit in its name.
        rows = [0] * len(labels)
        unfolded = [Column(header, labels), *map(Column, others[0].cells, days)]
    else:
        # The columns for a repeated hour are empty on all other days.
        firsts = {label: n for n, label in reversed(list(enumerate(labels)))}
        spare = [
            firsts[label] < n or (header == "period" and n >= 23 * across.per_hour)
            for n, label in enumerate(labels)
        ]
        cells = [
            (row, label, cell)
            for row, day in enumerate(days)
            for label, cell, is_spare in zip(labels, day, spare, strict=True)
            if not (is_spare and is_missing(cell))
        ]
        rows = [row for row, _, _ in cells]
        unfolded = [
            *(Column(other.header, [other.cells[row] for row in rows]) for other in others),
            Column(header, [label for _, label, _ in cells]),
            Column(f"value{across.unit}", [cell for _, _, cell in cells]),
        ]
    if across.per_hour and not is_dated and (date := _title_date(titles, name)):
        unfolded.insert(0, Column("date", [date] * len(rows)))
        notes.append(f"the date {date} is from the title")
    return unfolded, rows, notes


def _is_key(column: Column) -> bool:
    """Numbers beside the times are mostly the day's total, mean or peak."""
    return not column.mostly(is_number) or (column.says(_KEYS) and not column.unit)


def _clock(across: Across, days: list[tuple[str, ...]]) -> tuple[str, list[str], list[str]]:
    """Numbers follow the clock, unless a day of 23 or 25 hours shows that they count on."""
    if not (per_hour := across.per_hour):
        return across.header, across.labels, []
    minutes = 60 // per_hour
    notes = [f"the numbered columns are periods of {minutes} min, the first from midnight"]
    sizes = {
        max((n for n, cell in enumerate(day, 1) if not is_missing(cell)), default=0) for day in days
    }
    repeats = len(set(across.labels)) < len(across.labels)
    if not repeats and (sizes & {23 * per_hour} or len(across.labels) > 24 * per_hour):
        return "period", across.labels, notes
    starts = (divmod((int(label) - 1) * minutes, 60) for label in across.labels)
    return "start", [f"{hour:02}:{minute:02}" for hour, minute in starts], notes


def _title_date(titles: list[list[str]], name: str) -> str | None:
    """A date with a time of day is when the report was made."""
    texts = (re.sub(r"^[^\d:]*: *", "", cell) for cells in titles for cell in cells)
    stamps = {text: read_stamp(text) for text in texts}
    dates = [text for text, stamp in stamps.items() if stamp.has_date and isnan(stamp.clock_s)]
    if len(dates) > 1:
        raise InputError(
            f"{name}: the rows have no date, and the title has several: {quote_all(dates)}"
        )
    return dates[0] if dates else None
