"""Finds the columns that tell a time, and joins those that tell one together."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta, tzinfo
from math import isnan
from zoneinfo import ZoneInfo

import numpy as np

from valleyfill.inputs.cells.dates import is_time, read_stamp, split_interval
from valleyfill.inputs.cells.units import spaced
from valleyfill.inputs.cells.zones import EPOCH, cell_zone, header_zone, offset_s
from valleyfill.inputs.settings import DateOrder, Labels
from valleyfill.inputs.tables.headers import Column
from valleyfill.inputs.tables.table import Table
from valleyfill.inputs.times.parsing import Times, read_times

ARRIVAL = r"plug(ged)? ?in\w*|connect(ed|ion)?(time)?|arriv\w+|ankunft\w*|eingesteckt|ankomst"
DEPARTURE = (
    r"deadline|plug(ged)? ?out\w*|unplug\w*|disconnect\w*|depart\w*|leaves?|due|ready"
    r"|abfahrt\w*|ausgesteckt|avreise"
)
_START = rf"{ARRIVAL}|\w*start\w*|\w*begin\w*|from|von|ab|anfang|debut|inicio|inizio|fra|van"
_END = (
    rf"{DEPARTURE}|end(e|ed|ing|time|date|zeit\w*|datum)?|ladeende|stop\w*|finish\w*|to|until|bis"
    r"|fin|fine|slutt?|til|tot|eind\w*|he"
)
_TIME = r"\w*time\w*|date\w*|datum|\w*zeit\w*|ts|t|epoch|unix\w*|utc|tid|dato|fecha"
_COMPACT_DAY = re.compile(r"20\d\d[01]\d[0-3]\d")
_ZONE = r"time ?zone|tz|zeitzone|utc offset|^offset$"
_DURATION = r"\w*duration|\w*dauer|total|length|elapsed|charging time|idle"


@dataclass(frozen=True, eq=False)
class Moment:
    """One time in each row: `main` gives it, with the day from `date` if that stands apart."""

    main: Column
    side: Labels | None
    date: Column | None = None
    zone: Column | None = None

    def __str__(self) -> str:
        return f"{self.date} + {self.main}" if self.date else str(self.main)

    @property
    def headers(self) -> list[str]:
        return [column.header for column in (self.date, self.main) if column]

    @property
    def has_date(self) -> bool:
        return bool(self.date) or self.main.mostly(lambda cell: read_stamp(cell).has_date)

    @property
    def has_clock(self) -> bool:
        return self.main.mostly(lambda cell: not isnan(read_stamp(cell).clock_s))

    @property
    def knows_zone(self) -> bool:
        has_offsets = self.main.mostly(lambda cell: not isnan(read_stamp(cell).offset_s))
        return has_offsets or bool(header_zone(spaced(self.main.header)))

    @property
    def borrows_date(self) -> bool:
        """An end whose date is that of its start, so that it may lie on the next day."""
        return self.side == "end" and not (
            _side(self.date) == "end" if self.date else self.has_date
        )

    def writes_clock(self, table: Table) -> bool:
        """Whether the table itself spells times of day here, and not dates or numbers of hours."""
        if self.date:
            return any(c.header == self.main.header and c.mostly(is_time) for c in table.columns)
        return not _only_dates(self.main)

    def text(self, row: int) -> str:
        return " ".join(column.cells[row] for column in (self.date, self.main) if column).strip()

    def named_zone(self, table: Table) -> tzinfo | None:
        """The zone that the headers, a column or the title name for all rows."""
        names = set(self.zone.sample) if self.zone else set()
        if len(names) == 1 and isinstance(zone := cell_zone(names.pop()), ZoneInfo):
            return zone
        title = table.title_about(r"time ?zone|zeitzone|(?:times|timestamps|zeiten)(?: are)? in")
        texts = [*self.headers, *map(spaced, self.headers), title]
        return next(filter(None, map(header_zone, texts)), None)


def find_moments(table: Table, chosen: Sequence[Column] = ()) -> list[Moment]:
    """All the times in a row. A `chosen` column is taken for a time whatever its header says."""
    found = [moment for column in table.columns for moment in _moments_in(column, column in chosen)]
    if not any(moment.has_date for moment in found):
        found += _date_in_parts(table)
    dates = [moment for moment in found if _only_dates(moment.main)]
    clocks = [moment for moment in found if not moment.has_date]
    if dates and not clocks:
        found += (clocks := _clock_in_parts(table))
    joined = [_with_date(moment, dates, clocks) if moment in clocks else moment for moment in found]
    used = {moment.date for moment in joined}
    return [_with_zone(moment, table) for moment in joined if moment.main not in used]


def read_moments(table: Table, moments: Sequence[Moment], order: DateOrder | None) -> list[Times]:
    columns = [column for moment in moments for column in (moment.date, moment.main) if column]
    read = iter(read_times([column.cells for column in columns], order, table.where))
    result = []
    for moment in moments:
        times = next(read)
        if moment.date:
            clock = next(read)
            times = replace(clock, day_s=np.where(np.isnan(clock.clock_s), np.nan, times.day_s))
        if moment.zone and not isinstance(moment.named_zone(table), ZoneInfo):
            _add_offsets(times, moment.zone)
        result.append(times)
    return result


def _add_offsets(times: Times, zones: Column) -> None:
    wall_s = times.wall_s
    for row in np.flatnonzero(np.isnan(times.offset_s) > np.isnan(wall_s)).tolist():
        if zone := cell_zone(zones.cells[row]):
            times.offset_s[row] = offset_s(zone, wall_s[row])


def _side(column: Column) -> Labels | None:
    start, end = column.says(_START), column.says(_END)
    return None if start == end else "start" if start else "end"


def _moments_in(column: Column, chosen: bool) -> list[Moment]:
    # The tail of 00:00-01:00 may be an offset, but a column has no more than two of those.
    halves = [ends for cell in column.sample if (ends := split_interval(cell, tight=True))]
    tight = len({end for _, end in halves}) > 2 or any(len(start) <= 8 for start, _ in halves)
    tight = tight and not any(re.search(r"\dT\d", start) for start, _ in halves)
    if column.mostly(lambda cell: split_interval(cell, tight) and is_time(cell)):
        pairs = [split_interval(cell, tight) or (cell, "") for cell in column.cells]
        starts, ends_ = zip(*pairs, strict=True)
        return [
            Moment(Column(column.header, starts), "start"),
            Moment(Column(column.header, ends_), "end"),
        ]
    if column.mostly(is_time):
        is_span = column.says(_DURATION) and not (chosen or _side(column))
        return [] if is_span else [Moment(column, _side(column))]
    # "Data" is a date in some languages, and any value in others.
    is_day = column.is_named("data|day|dag|tag|jour|dia|giorno") and column.mostly(
        _COMPACT_DAY.fullmatch
    )
    if chosen or is_day or column.says(f"{_TIME}|{_START}|{_END}") or column.header == "column 1":
        spell = None if column.unit else _numeric_spelling(column)
        if spell:
            return [Moment(Column(column.header, list(map(spell, column.cells))), _side(column))]
    return []


def _numeric_spelling(column: Column) -> Callable[[str], str] | None:
    """How to spell out a column of times that are written as numbers."""

    def compact(cell: str) -> str:
        day = f"{cell[:4]}-{cell[4:6]}-{cell[6:8]}"
        return f"{day}T{cell[8:10]}:{cell[10:12] or '00'}:{cell[12:] or '00'}" if cell[8:] else day

    def unix(cell: str) -> str:
        if not (match := re.fullmatch(r"([0-9]{9,10})(?:[0-9]{3}){0,3}(?:[.,][0-9]*)?", cell)):
            return cell
        return datetime.fromtimestamp(int(match[1]), UTC).isoformat()

    def serial(cell: str) -> str:
        if not re.fullmatch(r"[3-6][0-9]{4}(?:[.,][0-9]+)?", cell):
            return cell
        days = float(cell.replace(",", ".")) - 25_569  # A spreadsheet's number for 1970-01-01.
        return (EPOCH + timedelta(seconds=round(days * 86_400))).isoformat()

    def is_compact(cell: str) -> bool:
        return bool(re.fullmatch(r"(199|20\d)\d(\d\d){2,5}", cell)) and is_time(compact(cell))

    if column.mostly(is_compact):
        return compact
    if column.mostly(lambda cell: unix(cell) != cell):
        return unix
    is_serial = column.mostly(lambda cell: serial(cell) != cell) and not column.says(
        "meter|odo\\w*"
    )
    return serial if is_serial and column.header != "column 1" else None


def _only_dates(column: Column) -> bool:
    """A workbook writes a date as its midnight."""
    stamps = [stamp for stamp in map(read_stamp, column.sample) if stamp.has_date]
    return bool(stamps) and not any(stamp.clock_s > 0 for stamp in stamps)


def _date_in_parts(table: Table) -> list[Moment]:
    parts = [table.named(name) for name in ("year|jahr", "month|monat", "day|tag")]
    columns = [part for part in parts if part]
    if len(columns) < 3:
        return []
    cells = list(map("-".join, zip(*(column.cells for column in columns), strict=True)))
    return [Moment(Column("-".join(column.header for column in columns), cells), None)]


def _clock_in_parts(table: Table) -> list[Moment]:
    hours = table.named(r"(hour|hr)(ofday|ending|end|beginning|start)?|he|stunde|hora|heure|ora")
    if hours is None:
        return []
    minutes = table.named("minutes?|min")
    pairs = zip(hours.cells, minutes.cells if minutes else ["0"] * len(hours.cells), strict=True)
    cells = [f"{hour}:{minute.zfill(2)}" for hour, minute in pairs]
    return [Moment(Column(hours.header, cells), _side(hours))]


def _with_date(clock: Moment, dates: list[Moment], clocks: list[Moment]) -> Moment:
    """A time of day takes the date of its own side, else a date that has no clock of its own."""
    own = [date for date in dates if date.side == clock.side]
    shared = [date for date in dates if date.side is None]
    if clock.side is None:
        shared = [date for date in dates if all(other.side != date.side for other in clocks)]
    elif clock.side == "end":
        shared += [date for date in dates if date.side == "start"]
    fitting = own or shared
    if not fitting:
        return clock
    # Where several fit, as in Date,Time,Date,Time, they come in the order of their clocks.
    turn = [other for other in clocks if other.side == clock.side].index(clock)
    date = fitting[min(turn, len(fitting) - 1)]
    return replace(clock, date=date.main, side=clock.side or date.side)


def _with_zone(moment: Moment, table: Table) -> Moment:
    zones = [column for column in table.columns if column.says(_ZONE) and column.mostly(cell_zone)]
    own = [column for column in zones if _side(column) == moment.side]
    if not zones or header_zone(spaced(moment.main.header)):
        return moment
    return replace(moment, zone=(own or zones)[0])
