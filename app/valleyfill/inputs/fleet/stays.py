"""Reads when each EV of a fleet is plugged in, and when it is due."""

import math
import re
from dataclasses import replace
from datetime import UTC, datetime, tzinfo

import numpy as np

from valleyfill.errors import InputError
from valleyfill.inputs.fleet.durations import Durations
from valleyfill.inputs.settings import TimeOptions
from valleyfill.inputs.tables.headers import Column, is_missing
from valleyfill.inputs.tables.table import Table
from valleyfill.inputs.times.columns import Moment, read_moments
from valleyfill.inputs.times.parsing import Times
from valleyfill.inputs.wording import quote
from valleyfill_core.arrays import Floats
from valleyfill_core.series import DAY_S


class Stays:
    """`changed` gives the text of each time that a clock change skips or repeats, by its row."""

    def __init__(
        self, table: Table, arrival: Moment, departure: Moment | Durations, options: TimeOptions
    ) -> None:
        self._arrival, self._departure = arrival, departure
        self.changed: dict[int, str] = {}
        if isinstance(departure, Durations):
            (starts,) = read_moments(table, [arrival], options.date_order)
            starts, named = _timed(table, arrival, starts), arrival.named_zone(table)
            self._start_s, _ = self._place(arrival, starts, named or options.zone)
            self._end_s = self._start_s + departure.lengths_s
            until = f"for the duration {departure}, with plug-in times"
        else:
            starts, named = self._read_both(table, arrival, departure, options)
            until = f"and deadline {departure}"
        self.shown_zone = options.zone or named or starts.own_zone() or UTC
        self.understood = f"plug-in {arrival} {until} {starts.describe_zone(named or options.zone)}"

    def _read_both(
        self, table: Table, arrival: Moment, departure: Moment, options: TimeOptions
    ) -> tuple[Times, tzinfo | None]:
        """Gives the plug-in times as written, and the zone that the file names."""
        starts, ends = read_moments(table, [arrival, departure], options.date_order)
        shares_date = departure.date is not None and departure.headers[0] == arrival.headers[0]
        if shares_date or (departure.date is None and np.isnan(ends.day_s).all()):
            # One date serves both, so an end that is earlier in the day lies on the next.
            day_s = starts.day_s + DAY_S * (ends.clock_s < starts.clock_s)
            ends = replace(ends, day_s=np.where(np.isnan(ends.clock_s), np.nan, day_s))
        starts, ends = _timed(table, arrival, starts), _timed(table, departure, ends)
        # A zone that is named once, as in "Start (UTC),End", holds for both.
        named = arrival.named_zone(table) or departure.named_zone(table)
        zone = named or options.zone
        end_s, end_after_s = self._place(departure, ends, departure.named_zone(table) or zone)
        self._start_s, _ = self._place(arrival, starts, zone)
        # A stay from 02:40 to 02:10 spans the moment at which the clocks went back.
        self._end_s = np.where(end_s < self._start_s, np.maximum(end_s, end_after_s), end_s)
        return starts, named

    def _place(self, moment: Moment, times: Times, zone: tzinfo | None) -> tuple[Floats, Floats]:
        before_s, after_s = times.instants(zone or UTC)
        rows = np.flatnonzero(np.abs(before_s - after_s) > 0).tolist()
        self.changed |= {row: moment.text(row) for row in rows}
        return before_s, after_s

    def of(self, row: int) -> tuple[datetime | None, datetime | None]:
        return _datetime(self._start_s[row]), _datetime(self._end_s[row])

    def fault(self, row: int) -> str:
        """Why a row lacks one of its two times."""
        moment, what = self._departure, "deadline"
        if math.isnan(self._start_s[row]):
            moment, what = self._arrival, "plug-in time"
        if isinstance(moment, Durations):
            if is_missing(cell := moment.column.cells[row]):
                return "it has no duration"
            return f"its duration, {quote(cell)}, is not a length of time up to a year"
        if is_missing(moment.main.cells[row]):
            return f"it has no {what}"
        return f"its {what}, {quote(moment.text(row))}, is not a date and time"


def with_centuries(table: Table) -> Table:
    """Statistics programs write a year that was typed as 14 as 0014."""
    short = re.compile(r"^00(?=\d\d-\d\d-\d\d[ T]\d)")
    found = [column for column in table.columns if column.mostly(short.match)]
    if not found:
        return table
    columns = [
        Column(c.header, [short.sub("20", cell) for cell in c.cells]) if c in found else c
        for c in table.columns
    ]
    year = found[0].sample[0][:4]
    warning = f"{table.name}: the year {year} in {found[0]} is assumed to be 20{year[2:]}"
    return replace(table, columns=columns, warnings=[*table.warnings, warning])


def _timed(table: Table, moment: Moment, times: Times) -> Times:
    """Refuses a column in which no row has both a date and a time of day."""
    if moment.main.sample and np.isnan(times.day_s + times.clock_s).all():
        row = moment.main.cells.index(moment.main.sample[0])
        field = "plug_in" if moment.side == "start" else "deadline"
        raise InputError(
            f"{table.where(row)}: {quote(moment.text(row))} in {moment} is not a date with a time "
            f"of day; name other columns with --fleet-column {field}=HEADER or {field}=DATE+TIME"
        )
    if moment.has_clock:
        return replace(times, day_s=np.where(np.isnan(times.clock_s), np.nan, times.day_s))
    return times


def _datetime(time_s: float) -> datetime | None:
    return None if math.isnan(time_s) else datetime.fromtimestamp(time_s, UTC)
