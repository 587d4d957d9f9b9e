"""Joins the readings of one transformer into a series, and notes each fault with its time."""

import math
from dataclasses import dataclass

import numpy as np

from valleyfill.errors import InputError
from valleyfill.inputs.series.readings import Fault, Readings
from valleyfill.inputs.series.totals import believed
from valleyfill.inputs.times import timeline
from valleyfill.inputs.times.timeline import SHORT_GAP_S, Pieces
from valleyfill.inputs.wording import duration, instant, quote
from valleyfill_core.arrays import Floats, Ints
from valleyfill_core.series import DAY_S, Daily, Series


@dataclass(frozen=True, eq=False)
class Traced:
    series: Series | Daily
    extent: str
    """Its step and span, in words."""
    faults: tuple[Fault, ...]
    remarks: tuple[str, ...]


def trace(readings: Readings, rows: Ints) -> Traced:
    return _Tracer(readings, rows).trace()


class _Tracer:
    """`rows` are those of the table that are still in use, and `labels_s` their times."""

    def __init__(self, readings: Readings, rows: Ints) -> None:
        self.readings, self.table = readings, readings.table
        self.times = readings.clock.times.take(rows)
        self.daily = bool(np.isnan(self.times.day_s).all())
        self.rows, self.labels_s = rows, self.times.clock_s % DAY_S
        self.faults: list[Fault] = []
        self.remarks: list[str] = []
        self.clashes: dict[int, int] = {}
        """A row, and another that gives a different value for the same time."""

    def trace(self) -> Traced:
        self._place_rows()
        self._merge_repeats()
        if self.daily:
            self._surround_day()
        starts_s, lengths_s = self._spans() if self.readings.is_register else self._intervals()
        pieces = timeline.lay_out(starts_s, lengths_s)
        values = np.where(pieces.rows >= 0, self._values(lengths_s)[pieces.rows], np.nan)
        series = self._fill_gaps(pieces, values)
        usual = float(np.median(lengths_s))
        even = np.mean(np.abs(lengths_s - usual) <= 0.1 * usual) > 0.95
        step = f"step {duration(usual)}" if even else "uneven steps"
        if self.daily:
            return self._middle_day(series, step)
        first, last = (self._time(edge_s) for edge_s in series.edges_s[[0, -1]])
        return Traced(series, f"{step}, {first} to {last}", tuple(self.faults), tuple(self.remarks))

    def _place_rows(self) -> None:
        """Gives each row its Unix time, drops those that have none, and sorts the rest."""
        readings, clock = self.readings, self.readings.clock
        skipped = np.zeros(len(self.rows), bool)
        if not self.daily:
            placed = timeline.place(self.times, clock.zone, readings.marks_end)
            self.labels_s, skipped = placed.instants_s, placed.skipped
            for row, time_s in zip(
                self.rows[placed.guessed], self.labels_s[placed.guessed], strict=True
            ):
                text = f"{self.table.place(row)}: its hour occurs twice, and the rows have no order"
                self.faults.append(Fault(time_s, time_s + 1, "guessed", text))
        elif (self.times.clock_s == 0).any():
            skipped = self.times.clock_s == DAY_S  # It only closes the day.
        readable = np.flatnonzero(~np.isnan(self.labels_s))
        if not len(readable):
            raise InputError(f"{self.table.where(self.rows[0])}: {self._not_a_time(self.rows[0])}")
        for index in np.flatnonzero(np.isnan(self.labels_s)).tolist():
            near_s = self.labels_s[readable[max(0, int(readable.searchsorted(index)) - 1)]]
            self._leave_out(self.rows[index], near_s, self._not_a_time(self.rows[index]))
        in_use = self.rows[skipped & (np.nan_to_num(readings.values[self.rows]) != 0)]
        if len(in_use) and not self.daily:
            self.remarks.append(
                f"{self.table.where(in_use[0])}: left out {quote(clock.label.text(in_use[0]))}, "
                f"which a clock change in {clock.zone} skips; if the file's clock never "
                "changes, give its offset as the zone, as in --tz +01:00"
            )
        kept = readable[~skipped[readable]]
        if not len(kept):
            raise InputError(f"{self.table.where(self.rows[0])}: a clock change skips every time")
        kept = kept[np.argsort(self.labels_s[kept], kind="stable")]
        self.rows, self.labels_s = self.rows[kept], self.labels_s[kept]

    def _merge_repeats(self) -> None:
        """Keeps one row for each time. Where repeats disagree, neither is believed."""
        values, rows = self.readings.values, self.rows.copy()
        new = np.r_[True, np.diff(self.labels_s) > 0]
        firsts = np.maximum.accumulate(np.where(new, np.arange(len(new)), 0))
        for index in np.flatnonzero(~new).tolist():
            kept, repeat = int(rows[firsts[index]]), int(rows[index])
            if np.isnan(values[kept]):
                rows[firsts[index]] = repeat
            elif values[repeat] == values[kept]:
                self._leave_out(repeat, self.labels_s[index], f"repeats {self.table.place(kept)}")
            elif not np.isnan(values[repeat]):
                self.clashes.setdefault(kept, repeat)
        self.rows, self.labels_s = rows[new], self.labels_s[new]
        if 2 * len(self.clashes) > len(self.rows):
            raise InputError(
                f"{self.table.name}, {self._clash(min(self.clashes))}, and so it goes on; "
                "keep the rows of one meter, each with a date and a time of day"
            )

    def _surround_day(self) -> None:
        """Yesterday and tomorrow give the first and last rows of a day their neighbours."""
        self.labels_s = np.concatenate([self.labels_s + day * DAY_S for day in range(3)])
        self.rows = np.tile(self.rows, 3)

    def _spans(self) -> tuple[Floats, Floats]:
        """From each good reading of a running total to the next, which tells a gap's energy."""
        good = np.logical_and.reduce([believed(part[self.rows]) for part in self.readings.parts])
        if good.sum() < 2:
            raise InputError(
                f"{self.table.where(self.rows[0])}: a running total needs two readings"
            )
        usual_s = timeline.usual_step_s(self.labels_s)
        expected_s = timeline.lengths_s(self.labels_s, holds=False)[good]
        self.rows = self.rows[good]
        self.labels_s = self.labels_s[good] + usual_s * self.readings.marks_end
        lengths_s = np.append(np.diff(self.labels_s), usual_s)
        for index in np.flatnonzero(lengths_s[:-1] > expected_s[:-1] + 1).tolist():
            start_s, length_s = self.labels_s[index], lengths_s[index]
            if length_s > DAY_S:
                lengths_s[index] = expected_s[index]
                continue
            text = (
                f"after {self.table.place(self.rows[index])}: no good reading for "
                f"{duration(length_s)} from {self._time(start_s)}, so the rise was spread evenly"
            )
            self.faults.append(Fault(start_s, start_s + length_s, "filled", text))
        return self.labels_s, lengths_s

    def _intervals(self) -> tuple[Floats, Floats]:
        labels_s, stated_s = self.labels_s, self.readings.clock.lengths_s[self.rows]
        if len(labels_s) == 1:
            if np.isnan(stated_s[0]):
                raise InputError(
                    f"{self.table.where(self.rows[0])}: one row gives no step; add the next row"
                )
            return labels_s, stated_s
        holds = self.readings.kind in ("limit", "prices")
        holds = holds or (self.daily and len(labels_s) < 3 * 12)  # A day in a few bands.
        if self.readings.marks_end:
            lengths_s = timeline.lengths_s(-labels_s[::-1], holds)[::-1]
            return labels_s - lengths_s, lengths_s
        lengths_s = timeline.lengths_s(labels_s, holds)
        if self.daily and len(labels_s) < 3 * 12:
            lengths_s[:-1] = np.diff(labels_s)
        fits = stated_s <= np.r_[np.diff(labels_s), np.inf]
        return labels_s, np.where(fits, stated_s, lengths_s)

    def _values(self, lengths_s: Floats) -> Floats:
        values = self.readings.values[self.rows]
        values[np.isin(self.rows, list(self.clashes))] = np.nan
        if self.readings.is_register:
            falls = (np.diff(self.readings.parts[:, self.rows]) < 0).any(axis=0)  # As at a reset.
            power = np.diff(values) / np.diff(self.labels_s) * 3600
            return np.append(np.where(falls, np.nan, power), np.nan)
        return values / lengths_s * 3600 if self.readings.is_energy else values

    def _fill_gaps(self, pieces: Pieces, values: Floats) -> Series:
        """Fills the short gaps, and cuts off the long ones at either end."""
        edges_s = pieces.edges_s
        if np.isnan(values).all():
            raise InputError(f"{self.table.name}, {self._cause(pieces, 0, len(values))}")
        if self.readings.is_register:  # Its last reading only closes the row before.
            values = values[:-1]
        for first, end in timeline.gaps(values):
            fault = self._judge_gap(pieces, first, end, at_rim=first == 0 or end == len(values))
            if fault.outcome == "filled":
                timeline.fill(edges_s, values, (first, end), self.readings.kind == "limit")
            self.faults.append(fault)
        first, last = np.flatnonzero(~np.isnan(values))[[0, -1]]
        return Series(edges_s[first : last + 2], values[first : last + 1])

    def _judge_gap(self, pieces: Pieces, first: int, end: int, at_rim: bool) -> Fault:
        start_s, end_s = float(pieces.edges_s[first]), float(pieces.edges_s[end])
        indices = pieces.rows[first:end]
        for row in self.rows[indices[indices >= 0]].tolist():
            if row in self.clashes:
                mend = "give --tz if a clock change repeats it, or remove one"
                return Fault(start_s, end_s, "open", f"{self._clash(row)}; {mend}")
        extent = f"{duration(end_s - start_s)} from {self._time(start_s)}"
        gap = f"{self._cause(pieces, first, end)} ({extent})"
        if end_s - start_s <= SHORT_GAP_S:
            return Fault(start_s, end_s, "filled", gap)
        if at_rim and not self.daily:
            # It concerns a horizon that only touches it, as that may have been cut to fit.
            return Fault(start_s - 1, end_s + 1, "cut off", gap)
        mend = "mend it, or plan other hours with --start and --hours"
        return Fault(start_s, end_s, "open", f"{gap}, a gap too long to fill; {mend}")

    def _middle_day(self, series: Series, step: str) -> Traced:
        faults = [
            fault._replace(start_s=-math.inf, end_s=math.inf)
            for fault in self.faults
            if fault.outcome == "left out" or DAY_S <= fault.start_s < 2 * DAY_S
        ]
        for fault in faults:
            if fault.outcome == "open":
                text = fault.text.partition("; ")[0]
                raise InputError(f"{self.table.name}, {text}; a daily profile must cover the day")
        edges_s = series.edges_s - DAY_S
        edges_s = np.r_[0, edges_s[(edges_s > 0) & (edges_s < DAY_S)], DAY_S]
        values = series.values[np.searchsorted(series.edges_s, edges_s[:-1] + DAY_S, "right") - 1]
        daily = Daily(edges_s, values, self.times.own_zone() or self.readings.clock.zone)
        return Traced(daily, f"{step}, the same every day", tuple(faults), tuple(self.remarks))

    def _cause(self, pieces: Pieces, first: int, end: int) -> str:
        rows = pieces.rows[first:end]
        if (rows < 0).all():
            return f"after {self.table.place(self.rows[pieces.rows[first - 1]])}: rows are missing"
        row = int(self.rows[rows[rows >= 0][0]])
        if row in self.table.overlong:
            return f"{self.table.place(row)}: it has more cells than the header"
        if not np.isnan(self.readings.values[row]):
            return f"{self.table.place(row)}: the next meter reading is missing or lower"
        lacking = self.readings.terms[int(np.isnan(self.readings.parts[:, row]).argmax())]
        return f"{self.table.place(row)}: {lacking.quantity.fault(row)}"

    def _clash(self, row: int) -> str:
        other, label = self.clashes[row], self.readings.clock.label
        return (
            f"{self.table.place(other)}: {quote(label.text(other))} is also the "
            f"time of {self.table.place(row)}, with another value"
        )

    def _not_a_time(self, row: int) -> str:
        return f"{quote(self.readings.clock.label.text(row))} is not a date and time"

    def _leave_out(self, row: int, near_s: float, cause: str) -> None:
        text = f"{self.table.place(row)}: {cause}"
        self.faults.append(Fault(near_s, near_s + 1, "left out", text))

    def _time(self, time_s: float) -> str:
        if self.daily:
            return f"{int(time_s) % DAY_S // 3600:02}:{int(time_s) % 3600 // 60:02}"
        return instant(time_s, self.readings.clock.shown_zone)
