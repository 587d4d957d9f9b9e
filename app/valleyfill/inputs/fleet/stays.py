"""Reads when each EV of a fleet is plugged in, and when it is due."""

import math
from dataclasses import replace
from datetime import UTC, datetime

import numpy as np

from valleyfill.errors import InputError
from valleyfill.inputs.settings import TimeOptions
from valleyfill.inputs.tables.headers import is_missing
from valleyfill.inputs.tables.table import Table
from valleyfill.inputs.times.columns import Moment, read_moments
from valleyfill.inputs.times.parsing import Times
from valleyfill.inputs.wording import quote
from valleyfill_core.series import DAY_S


class Stays:
    """`changed` gives the text of each time that a clock change skips or repeats, by its row."""

    def __init__(
        self, table: Table, arrival: Moment, departure: Moment, options: TimeOptions
    ) -> None:
        self._arrival, self._departure = arrival, departure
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
        start_s, start_after_s = starts.instants(zone or UTC)
        end_s, end_after_s = ends.instants(departure.named_zone(table) or zone or UTC)
        shifts_s = {departure: end_s - end_after_s, arrival: start_s - start_after_s}
        self.changed = {
            row: moment.text(row)
            for moment, shift_s in shifts_s.items()
            for row in np.flatnonzero(np.abs(shift_s) > 0).tolist()
        }
        # A stay from 02:40 to 02:10 spans the moment at which the clocks went back.
        self._end_s = np.where(end_s < start_s, np.maximum(end_s, end_after_s), end_s)
        self._start_s = start_s
        self.shown_zone = options.zone or named or starts.own_zone() or UTC
        self.understood = f"plug-in {arrival} and deadline {departure} {starts.describe_zone(zone)}"

    def of(self, row: int) -> tuple[datetime | None, datetime | None]:
        return _datetime(self._start_s[row]), _datetime(self._end_s[row])

    def fault(self, row: int) -> str:
        """Why a row lacks one of its two times."""
        moment, what = self._departure, "deadline"
        if math.isnan(self._start_s[row]):
            moment, what = self._arrival, "plug-in time"
        if is_missing(moment.main.cells[row]):
            return f"it has no {what}"
        return f"its {what}, {quote(moment.text(row))}, is not a date and time"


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
