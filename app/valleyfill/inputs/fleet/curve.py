"""Reads one measured charge as a power curve."""

from datetime import timedelta
from pathlib import Path

import numpy as np

from valleyfill.errors import InputError
from valleyfill.inputs.cells.zones import EPOCH
from valleyfill.inputs.quantity import read_quantity
from valleyfill.inputs.series.columns import time_columns, value_columns
from valleyfill.inputs.series.reader import SeriesFile
from valleyfill.inputs.series.readings import take_readings
from valleyfill.inputs.series.tracing import trace
from valleyfill.inputs.settings import BaseOptions, TimeOptions
from valleyfill.inputs.tables.headers import Column
from valleyfill.inputs.tables.table import Table, read_table
from valleyfill.inputs.times.columns import Moment, find_moments, read_moments
from valleyfill.inputs.times.timeline import usual_step_s
from valleyfill.inputs.wording import quote_all
from valleyfill_core.arrays import Floats
from valleyfill_core.grid import Grid
from valleyfill_core.request import Curve
from valleyfill_core.series import DAY_S, Series

_ELAPSED_S = {"s|secs?|seconds?": 1, "mins?|minutes?": 60, "h|hours?": 3600}
_LONGEST_S = 7 * DAY_S
_IDLE = 0.01
"""Below this share of its peak, a car at either end of the log is not charging."""


def read_curve(path: Path, time_options: TimeOptions) -> tuple[Curve, list[str]]:
    """The curve, and the warnings about its file."""
    table = read_table(path)
    label = _label(table)
    columns = value_columns(table, "target", label.headers)
    columns = [column for column in columns if column.says("avg|average|mean")] or columns
    columns = [column for column in columns if column.unit and not column.unit.is_energy] or columns
    if len(columns) != 1:
        raise InputError(
            f"{table.name}: no single column holds the power; "
            f"name one of {quote_all(column.header for column in columns or table.columns)} kw"
        )
    options = BaseOptions(column=columns[0].header, labels="start")
    readings = take_readings(table, "target", time_options, options, label)
    traced = trace(readings, np.arange(len(table.lines)))
    if not isinstance(traced.series, Series):
        raise InputError(f"{table.name}: no row has both a date and a time of day")
    edges_s = traced.series.edges_s
    if edges_s[-1] - edges_s[0] > _LONGEST_S:
        raise InputError(f"{table.name} spans more than 7 days; a curve is one charge")
    step_s = max(1, round(usual_step_s(edges_s)))
    origin_s = int(np.ceil(edges_s[0]))
    grid = Grid(origin_s, step_s, max(1, int(edges_s[-1] - origin_s) // step_s))
    file = SeriesFile(table.name, traced.series, faults=traced.faults, remarks=readings.remarks)
    try:
        power_kw, warnings = file.on(grid)
    except InputError as error:  # Its advice is about the horizon, which a curve has not.
        raise InputError(str(error).partition("; ")[0]) from None
    charging = np.flatnonzero(power_kw >= _IDLE * max(0, power_kw.max()))
    power_kw = power_kw[charging[0] : charging[-1] + 1] if len(charging) else power_kw
    try:
        # A meter at rest reads a little below zero.
        return Curve(tuple(np.maximum(power_kw, 0).tolist()), step_s), warnings
    except ValueError as error:
        raise InputError(f"{table.name}: {error}") from None


def _label(table: Table) -> Moment:
    """The log's own dates, else made-up ones: only the time since the start matters."""
    if not find_moments(table):
        for words, unit_s in _ELAPSED_S.items():
            for column in table.columns:
                if column.says(words) and not column.unit:
                    return _dated(column, read_quantity(table, column).values * unit_s)
    label, _ = time_columns(table)
    if label.has_date:
        return label
    clock_s = read_moments(table, [label], None)[0].clock_s
    known = ~np.isnan(clock_s)
    clock_s[known] = np.unwrap(clock_s[known], period=DAY_S)
    return _dated(label.main, clock_s)


def _dated(column: Column, elapsed_s: Floats) -> Moment:
    cells = [
        f"{EPOCH + timedelta(days=30, seconds=seconds)}Z"
        if abs(seconds) <= 2 * _LONGEST_S
        else cell
        for seconds, cell in zip(elapsed_s.tolist(), column.cells, strict=True)
    ]
    if not any(cell.endswith("Z") for cell in cells):
        cells[0] = f"{EPOCH}Z"
    return Moment(Column(column.header, cells), None)
