"""Times of day that a series gives as numbers: hours, ranges of hours, and counted periods."""

import re
from dataclasses import dataclass
from datetime import tzinfo

import numpy as np

from valleyfill.errors import InputError
from valleyfill.inputs.cells.zones import localise
from valleyfill.inputs.tables.headers import Column
from valleyfill.inputs.tables.table import Table
from valleyfill.inputs.times.parsing import Times
from valleyfill_core.arrays import Bools, Floats
from valleyfill_core.series import DAY_S

_HOUR = (
    r"(delivery|trading|trade|opr|operating)?(hours?|hr)(ofday|ending|end|no|number)?|he|h|stunde"
    r"|hora|heure|ora|uur|godzina|godz|hodina|tunti|timme|time|t|tid|zeit|uhrzeit"
)
_HALF_HOUR = r"sett(lement)?period(no|id|number)?|sp|tradingperiod|tp|halfhour(no|number)?|hh"
_QUARTER = r"quarter(hour)?|viertelstunde|kwartier|ptu|pte|isp|qh"
_PERIOD = r"(delivery|trading|time)?(period[eo]?|interval|slot|block)(id|no|nr|number)?|position"
_RANGE = re.compile(r"(?:kl\.? ?)?(\d\d?) ?h?\s?[-–]\s?(\d\d?)(?: ?h| uhr)?", re.I)
_COUNT = re.compile(r"(?:he? ?)?([0-9]{1,4})(?:\.0|[abx*])?", re.I)


@dataclass(frozen=True, eq=False)
class Periods:
    """`numbers` count each day's periods from 1, with NaN for a cell that holds none."""

    column: Column
    numbers: Floats
    length_s: int

    def as_clocks(self) -> Column:
        """The end of each period, for a day without a date."""
        return _clocks(self.column, self.numbers * self.length_s // 60)

    def ends(self, day_s: Floats, zone: tzinfo) -> tuple[Times, Bools]:
        """The end of each period, and the rows for which their day is too short.

        On the day of a clock change, most markets count on from midnight, to 46 or 50 half hours.
        Others number by the clock, so that they skip or repeat a number and end as on any day.
        """
        clock_s = np.where(np.isnan(day_s), np.nan, self.numbers * self.length_s)
        days, day_of = np.unique(np.nan_to_num(day_s), return_inverse=True)
        midnight_s = localise(days, zone)[0]
        length_s = localise(days + DAY_S, zone)[0] - midnight_s
        last_s = np.zeros(len(days))
        np.fmax.at(last_s, day_of, clock_s)
        counted = (length_s != DAY_S) & (last_s != DAY_S)
        beyond = clock_s > np.where(counted, length_s, DAY_S)[day_of]
        clock_s[beyond] = np.nan
        offset_s = np.where(counted, days - midnight_s, np.nan)[day_of]
        return Times(np.where(np.isnan(clock_s), np.nan, day_s), clock_s, offset_s), beyond


def find_periods(table: Table) -> Periods | None:
    """A column that numbers the parts of a day. Hours count only if they run from 1 to 24."""
    hours, parts = _counts(table, _HOUR), _counts(table, f"{_HALF_HOUR}|{_QUARTER}|{_PERIOD}")
    if hours and parts and np.nanmax(parts[1]) in (2, 4, 12) and np.nanmin(parts[1]) == 1:
        each = int(np.nanmax(parts[1]))  # They count within the hour.
        whole = hours[1] - (np.nanmin(hours[1]) > 0)
        return Periods(hours[0], whole * each + parts[1], 3600 // each)
    if parts and (not hours or np.nanmax(parts[1]) > 25):
        column, numbers = parts[0], parts[1] + (np.nanmin(parts[1]) == 0)
        return Periods(column, numbers, _length_s(table, column, int(np.nanmax(numbers))))
    if hours and not table.named("minutes?|min"):
        first, last = int(np.nanmin(hours[1])), int(np.nanmax(hours[1]))
        if first > 0 and (last in (24, 25) or (first, last) == (1, 23)):
            return Periods(*hours, 3600)
    return None


def spell_hours(table: Table) -> Column | None:
    """A column of hours such as 18, 1830 or 18-19, written as times of day."""
    for column in table.columns:
        if column.mostly(_is_range):
            cells = [
                f"{match[1]}:00 - {match[2]}:00" if (match := _RANGE.fullmatch(cell)) else cell
                for cell in column.cells
            ]
            return Column(column.header, cells)
    if not (found := _counts(table, f"{_HOUR}|hhmm|hour(beginning|start)")):
        return None
    column, numbers = found
    if np.nanmax(numbers) <= 24:
        minutes = _counts(table, "minutes?|min")
        return _clocks(column, 60 * numbers + (minutes[1] if minutes else 0))
    if 100 <= np.nanmax(numbers) <= 2400 and np.nanmax(numbers % 100) < 60:
        return _clocks(column, numbers // 100 * 60 + numbers % 100)
    return None


def _is_range(cell: str) -> bool:
    return bool((match := _RANGE.fullmatch(cell)) and max(map(int, match.groups())) <= 24)


def _counts(table: Table, name: str) -> tuple[Column, Floats] | None:
    """A column whose cells are all the same counts nothing: it may give the rows' length."""
    for column in table.columns:
        if column.is_named(name) and column.mostly(_COUNT.fullmatch):
            found = {cell: _COUNT.fullmatch(cell) for cell in set(column.cells)}
            numbers = {cell: int(match[1]) for cell, match in found.items() if match}
            if len(numbers) > 1:
                return column, np.array([numbers.get(cell, np.nan) for cell in column.cells], float)
    return None


def _length_s(table: Table, column: Column, last: int) -> int:
    if column.is_named(_HALF_HOUR) and last <= 50:
        return 1800
    if column.is_named(_QUARTER) and last <= 100:
        return 900
    for length_s in (3600, 1800, 900, 600, 300):
        if abs(last * length_s - DAY_S) in (0, 3600):
            return length_s
    raise InputError(
        f"{table.name}: no column holds times of day, and {column} counts only to {last}, which "
        "does not tell how long a period is; give a whole day, of 24, 48, 96 or 288"
    )


def _clocks(column: Column, minutes: Floats) -> Column:
    pairs = zip(minutes.tolist(), column.cells, strict=True)
    cells = [f"{m // 60:02.0f}:{m % 60:02.0f}" if m >= 0 else cell for m, cell in pairs]
    return Column(column.header, cells)
