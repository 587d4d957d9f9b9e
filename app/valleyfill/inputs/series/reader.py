"""Reads a base load, target, limit or prices, and says which of its faults touch a horizon."""

import math
from dataclasses import dataclass, replace
from datetime import UTC, tzinfo
from pathlib import Path

import numpy as np

from valleyfill.errors import InputError
from valleyfill.inputs.series.inquiry import Inquiry, Kind
from valleyfill.inputs.series.phases import summed
from valleyfill.inputs.series.readings import Fault, Readings, take_lines
from valleyfill.inputs.series.rows import chosen_rows
from valleyfill.inputs.series.tracing import trace
from valleyfill.inputs.settings import BaseOptions, TimeOptions
from valleyfill.inputs.tables.table import read_table
from valleyfill.inputs.tables.transformers import TRANSFORMER, refuse_several, rows_by_transformer
from valleyfill.inputs.wording import count, first_few, instant, quote
from valleyfill_core.arrays import Floats, Ints
from valleyfill_core.grid import Grid
from valleyfill_core.series import Daily, Series

_NO_OPTIONS = BaseOptions()
_SUMMARIES = {
    "open": ("has no data in", "gap"),
    "filled": ("filled", "short gap"),
    "cut off": ("cut off", "empty end"),
    "left out": ("left out", "row"),
    "guessed": ("guessed the time of", "row"),
}


@dataclass(frozen=True, eq=False)
class SeriesFile:
    """`series` is in kW, or in the file's currency per kWh. `zone` is the one for results."""

    name: str
    series: Series | Daily
    zone: tzinfo = UTC
    understood: str = ""
    faults: tuple[Fault, ...] = ()
    remarks: tuple[str, ...] = ()
    """Warnings that hold for any horizon."""
    phases: tuple[Series | Daily, ...] = ()
    """Of a load that was read line by line."""

    @property
    def lines(self) -> tuple[Series | Daily, ...]:
        """As a network takes a load."""
        return self.phases or (self.series,)

    @property
    def warnings(self) -> list[str]:
        """For those who use the whole series."""
        return self._summed_up(list(self.faults))

    def on(self, grid: Grid) -> tuple[Floats, list[str]]:
        """The mean in each slot, and the warnings that concern these slots."""
        faults = [f for f in self.faults if f.start_s < grid.end_s and f.end_s > grid.origin_s]
        for fault in faults:
            if fault.outcome == "open":
                raise InputError(f"{self.name}, {fault.text}")
        values = self.series.on(grid)
        for series in (self.series, *self.phases):
            if isinstance(series, Daily) or not np.isnan(series.on(grid)).any():
                continue
            first, last = (instant(edge, self.zone) for edge in series.edges_s[[0, -1]])
            empty = "".join(f" ({fault.text})" for fault in faults if fault.outcome == "cut off")
            raise InputError(
                f"{self.name} covers {first} to {last}{empty}, but the horizon runs from "
                f"{instant(grid.origin_s, self.zone)} to {instant(grid.end_s, self.zone)}; "
                "move it with --start and --hours"
            )
        return values, self._summed_up(faults)

    def _summed_up(self, faults: list[Fault]) -> list[str]:
        warnings = list(self.remarks)
        for outcome, (verb, noun) in _SUMMARIES.items():
            if texts := [fault.text for fault in faults if fault.outcome == outcome]:
                warnings.append(
                    f"{self.name}: {verb} {count(len(texts), noun)}: {first_few(texts)}"
                )
        return warnings


def read_series(
    path: Path | str,
    kind: Kind,
    time_options: TimeOptions,
    base_options: BaseOptions = _NO_OPTIONS,
    by_phase: bool = False,
) -> SeriesFile:
    """`by_phase` is for a network, which needs a load's phases even beside its total."""
    table = chosen_rows(Inquiry(read_table(Path(path), is_series=True), kind, base_options))
    refuse_several(table, table.named(TRANSFORMER))
    total, phases = take_lines(table, kind, time_options, base_options, by_phase)
    return _series_file(total, phases, np.arange(len(table.lines)), table.name)


def read_series_by_transformer(
    path: Path | str, kind: Kind, time_options: TimeOptions, base_options: BaseOptions = _NO_OPTIONS
) -> dict[str, SeriesFile]:
    """A transformer whose rows can't be used fails alone, when its `on` is called."""
    table = chosen_rows(Inquiry(read_table(Path(path), is_series=True), kind, base_options))
    groups = rows_by_transformer(table, table.named(TRANSFORMER))
    total, phases = take_lines(table, kind, time_options, base_options, by_phase=False)
    files = {}
    for transformer, rows in groups.items():
        name = f"{table.name}, transformer {quote(transformer)}"
        try:
            if total and len(table.columns) > 3:  # With fewer, none is left to name a meter.
                total.refuse_mixed(rows)
            files[transformer] = _series_file(total, phases, rows, name)
        except InputError as error:
            fault = Fault(-math.inf, math.inf, "open", str(error).removeprefix(f"{table.name}, "))
            files[transformer] = SeriesFile(name, Daily.constant(math.nan), faults=(fault,))
    return files


def _series_file(
    total: Readings | None, phases: list[Readings], rows: Ints, name: str
) -> SeriesFile:
    files = [_column_file(readings, rows, name) for readings in filter(None, [total, *phases])]
    if not phases:
        return files[0]
    lines = tuple(file.series for file in files[-3:])
    series = files[0].series if total else summed(lines)
    if np.isnan(series.values).all():
        raise InputError(f"{name} has no time for which all three phases have a value")
    others = " and ".join(str(each.quantity.column) for each in phases[0 if total else 1 :])
    return replace(
        files[0],
        series=series,
        phases=lines,
        understood=f"{files[0].understood}; {'by phase' if total else 'plus'} {others}",
        faults=tuple(dict.fromkeys(fault for file in files for fault in file.faults)),
        remarks=tuple(dict.fromkeys(remark for file in files for remark in file.remarks)),
    )


def _column_file(readings: Readings, rows: Ints, name: str) -> SeriesFile:
    traced = trace(readings, rows)
    understood = f"{name}: {readings.understood}; {count(len(rows), 'row')}, {traced.extent}"
    understood = "; ".join([understood, *readings.table.notes])
    remarks = (*readings.remarks, *traced.remarks)
    return SeriesFile(
        name, traced.series, readings.clock.shown_zone, understood, traced.faults, remarks
    )
