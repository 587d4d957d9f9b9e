"""The time of each row of a series: its columns, its zone, and which end of the row it marks."""

from dataclasses import dataclass, replace
from datetime import UTC, tzinfo
from functools import cached_property

import numpy as np

from valleyfill.errors import InputError
from valleyfill.inputs.series.columns import time_columns
from valleyfill.inputs.series.inquiry import Inquiry
from valleyfill.inputs.settings import TimeOptions
from valleyfill.inputs.tables.headers import Column
from valleyfill.inputs.tables.transformers import TRANSFORMER
from valleyfill.inputs.times.columns import Moment, find_moments, read_moments
from valleyfill.inputs.times.parsing import Times
from valleyfill.inputs.times.periods import Periods, find_periods, spell_hours
from valleyfill.inputs.times.timeline import stated_lengths_s, usual_step_s
from valleyfill.inputs.wording import duration, quote
from valleyfill_core.arrays import Floats
from valleyfill_core.series import DAY_S


@dataclass(frozen=True, eq=False)
class Clock:
    label: Moment
    end: Moment | None
    periods: Periods | None
    times: Times
    lengths_s: Floats
    """As the file states them, else NaN."""
    zone: tzinfo
    """That of the times that carry no offset."""
    shown_zone: tzinfo
    understood: str

    @property
    def headers(self) -> list[str]:
        return [*self.label.headers, *(self.end.headers if self.end else ())]

    @cached_property
    def order_s(self) -> Floats:
        """Times that sort and compare the rows, but for the hour that a clock change repeats."""
        times = self.times
        own_s = 0 if self.periods else np.nan_to_num(times.offset_s)
        return np.where(np.isnan(times.day_s), times.clock_s, times.wall_s - own_s)


def read_clock(inquiry: Inquiry, time_options: TimeOptions, label: Moment | None) -> Clock:
    table = inquiry.table
    label, end, periods = (label, None, None) if label else _columns(inquiry)
    read = Moment(label.date, None) if periods and label.date else label
    times, *ends = read_moments(table, [read, end] if end else [read], time_options.date_order)
    lengths_s = np.full(len(table.lines), np.nan)
    if end:
        day_s = ends[0].day_s + (np.nan if end.borrows_date else 0)
        lengths_s = stated_lengths_s(times, replace(ends[0], day_s=day_s))

    named, given = label.named_zone(table), inquiry.options.zone
    if named and given and named != given:
        flag = inquiry.flag("tz")
        inquiry.warn(f"{label} is marked as {named}, but was read in {given}, as {flag} says")
    zone = given or named or time_options.zone
    shown_zone = time_options.zone or zone or times.own_zone() or UTC
    how = times.describe_zone(zone)
    if periods:
        how = f"as periods of {duration(periods.length_s)} counted from midnight, {how}"
    if periods and label.date:
        zone = zone or times.own_zone()
        times, beyond = periods.ends(times.day_s, zone or UTC)
        if beyond.any():
            row = int(beyond.argmax())
            inquiry.warn(
                f"{table.place(row)}, {quote(label.text(row))}, lies beyond the end of that day in "
                f"{zone or UTC}; give the zone whose clocks change then with --tz"
            )
    understood = f"times from {label} {how}"
    return Clock(label, end, periods, times, lengths_s, zone or UTC, shown_zone, understood)


def _columns(inquiry: Inquiry) -> tuple[Moment, Moment | None, Periods | None]:
    table = inquiry.table
    moments, transformers = find_moments(table), table.named(TRANSFORMER)
    # A name such as T0075 looks like a time, and is none.
    pairs = inquiry.kind == "limit" and transformers and len(table.columns) == 2
    if pairs and all(moment.main is transformers for moment in moments):
        return Moment(Column("all day", ["00:00"] * len(table.lines)), None), None, None
    if any(moment.writes_clock(table) for moment in moments):
        return *time_columns(table), None
    date = time_columns(table)[0] if moments else None
    day = (date.date or date.main) if date else None
    if day and len(set(day.cells)) == len(day.cells) > 1:  # A row for each day.
        return *time_columns(table), None
    if periods := find_periods(table):
        main = periods.column if day else periods.as_clocks()
        return Moment(main, "end", day, date.zone if date else None), None, periods
    if hours := spell_hours(table):
        columns = [hours if each.header == hours.header else each for each in table.columns]
        table = replace(table, columns=columns)
    return *time_columns(table), None


def marks_end(inquiry: Inquiry, clock: Clock, meter: Column | None) -> tuple[bool, str]:
    """Whether a time marks the end of its row, and the words that say so.

    `meter` is a running total that has risen by each row's value when that row's time comes.
    """
    label, given, is_base = clock.label, inquiry.options.labels, inquiry.kind == "base"
    if clock.end or (clock.periods and not (given and clock.periods.length_s == 3600)):
        return clock.end is None, ""
    if side := given or label.side:
        return side == "end", f", each the {side} of its row"
    flag = "; see --base-labels" if is_base else ""
    if meter and meter.says(r"\w*stand|readings?|register|index"):
        return True, f", each the end of its row (as {meter} shows{flag})"
    if label.main.is_named("settlementdate") and inquiry.table.named("rrp|totaldemand"):
        return True, f", each the end of its row (as in AEMO's files{flag})"
    sign = ""
    if _closes_at_midnight(clock.times):
        sign = "the times run from one step after midnight to midnight"
        if (clock.times.clock_s == DAY_S).any():
            if not is_base:
                return True, ", each the end of its row (as they run to 24:00)"
            raise InputError(
                f"{inquiry.table.name}: {sign}, as if each marked the end of its interval; "
                "say which it marks with --base-labels end or start"
            )
    elif meter:
        sign = f"{meter} already includes each row's value at that row's time"
    elif label.date and label.main.says("hours?|hr") and np.nanmin(clock.times.clock_s) == 3600:
        sign = f"{label.main} counts from 1"
    elif label.main.says(r"ablese\w*|messzeitpunkt|horodate|read at|releve"):
        sign = f"{label} is when the meter was read"
    if sign:
        mend = "give --base-labels end" if is_base else 'put "end" in their header'
        inquiry.warn(f"{sign}; if each time marks the end of its interval, {mend}")
    return False, f", each the start of its row (assumed{flag})"


def _closes_at_midnight(times: Times) -> bool:
    """Whole days that begin one step after midnight, and close at midnight."""
    labels_s = np.unique(np.nan_to_num(times.day_s) + times.clock_s)
    labels_s = labels_s[~np.isnan(labels_s)]
    if len(labels_s) < 4 or labels_s[-1] % DAY_S:
        return False
    return bool(labels_s[0] % DAY_S == usual_step_s(labels_s))
