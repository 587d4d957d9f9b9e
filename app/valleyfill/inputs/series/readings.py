"""Reads the cells of a series, with all that must be decided for the file as a whole."""

from dataclasses import dataclass, replace
from datetime import UTC, tzinfo
from typing import Literal, NamedTuple

import numpy as np

from valleyfill.errors import InputError
from valleyfill.inputs.cells.units import KW, KWH, UNITS, Unit
from valleyfill.inputs.quantity import Quantity, read_quantity
from valleyfill.inputs.series.columns import Kind, time_columns, value_column, value_columns
from valleyfill.inputs.series.phases import is_phase, phase_columns
from valleyfill.inputs.settings import BaseOptions, TimeOptions
from valleyfill.inputs.tables.headers import Column
from valleyfill.inputs.tables.table import Table
from valleyfill.inputs.tables.transformers import TRANSFORMER
from valleyfill.inputs.times.columns import Moment, find_moments, read_moments
from valleyfill.inputs.times.parsing import Times
from valleyfill.inputs.times.timeline import stated_lengths_s, usual_step_s
from valleyfill.inputs.wording import quote
from valleyfill_core.arrays import Floats
from valleyfill_core.series import DAY_S

_REGISTER = r"readings?|register|cumul\w+|counter|odometer|total|index|\w*stand"


class Fault(NamedTuple):
    """Something wrong between two Unix times. An open gap is one that was not filled."""

    start_s: float
    end_s: float
    outcome: Literal["open", "filled", "cut off", "left out", "guessed"]
    text: str


@dataclass(frozen=True, eq=False)
class Readings:
    """A time and a value for each row of a table, in the file's order."""

    table: Table
    kind: Kind
    label: Moment
    times: Times
    lengths_s: Floats
    """As the file states them, else NaN."""
    marks_end: bool
    zone: tzinfo
    """That of the times that carry no offset."""
    shown_zone: tzinfo
    quantity: Quantity
    values: Floats
    """Scaled to kW, to kWh if `is_energy`, or to a price per kWh."""
    is_energy: bool
    is_register: bool
    """A meter's running total, of which each row's energy is the rise to the next."""
    understood: str
    remarks: tuple[str, ...]


def take_readings(
    table: Table,
    kind: Kind,
    time_options: TimeOptions,
    options: BaseOptions,
    label: Moment | None = None,
) -> Readings:
    """`label` tells the time of each row, if the table's own columns should not."""
    transformers = table.named(TRANSFORMER)
    # A name such as T0075 looks like a time, and is none.
    pairs = kind == "limit" and transformers and len(table.columns) == 2
    if pairs and all(moment.main is transformers for moment in find_moments(table)):
        label = Moment(Column("all day", ["00:00"] * len(table.lines)), None)
    label, end = (label, None) if label else time_columns(table)
    moments = [label, end] if end else [label]
    times, *ends = read_moments(table, moments, time_options.date_order)
    lengths = np.full(len(table.lines), np.nan)
    if end:
        day_s = ends[0].day_s + (np.nan if end.borrows_date else 0)
        lengths = stated_lengths_s(times, Times(day_s, ends[0].clock_s, ends[0].offset_s))

    if options.column is None:
        quantity = read_quantity(table, value_column(table, kind, _taken(table, moments)))
    else:
        quantity = read_quantity(table, table.find(options.column, "--base-column"))
    if np.isnan(quantity.values).all():
        raise InputError(f"{table.where(0)}: {quantity.fault(0)}, and no other row has one")

    remarks = list(table.warnings)
    if quantity.doubt:
        remarks.append(quantity.doubt + ("; --base-scale can mend that" if kind == "base" else ""))
    unit = _unit(table, kind, quantity, options, remarks)
    is_energy = unit.is_energy and kind != "prices"
    is_register = is_energy and _is_register(table, quantity, remarks)
    marks_end = not (end or is_register) and _marks_end(table, kind, label, times, options, remarks)
    named = label.named_zone(table)
    meaning = _meaning(kind, quantity, unit, is_register)
    return Readings(
        table=table,
        kind=kind,
        label=label,
        times=times,
        lengths_s=lengths,
        marks_end=marks_end,
        zone=named or time_options.zone or UTC,
        shown_zone=time_options.zone or named or times.own_zone() or UTC,
        quantity=quantity,
        values=quantity.values * options.scale * unit.kilo ** (-1 if kind == "prices" else 1),
        is_energy=is_energy,
        is_register=is_register,
        understood=(
            f"{quantity.column}{meaning}{f' × {options.scale:g}' if options.scale != 1 else ''}; "
            f"{'end ' if marks_end else ''}times from {label} "
            f"{times.describe_zone(named or time_options.zone)}"
        ),
        remarks=tuple(remarks),
    )


def take_lines(
    table: Table, kind: Kind, time_options: TimeOptions, options: BaseOptions, by_phase: bool
) -> tuple[Readings | None, list[Readings]]:
    """The readings of the total, of the three phases, or of both.

    The phases are read if they are all that the table has, or if `by_phase` asks for them.
    """
    columns = phase_columns(table) if kind in ("base", "load") else []
    total = None
    if not columns or (kind == "base" and not _has_only(table, columns, options)):
        total = take_readings(table, kind, time_options, options)
        if not by_phase:
            return total, []
        if is_phase(column := total.quantity.column):
            raise InputError(
                f"{table.name}: {column} is the load of one phase, and a network needs all three: "
                "give l1_kw, l2_kw and l3_kw, with 0 where there is none, and choose no column"
            )
    chosen = (replace(options, column=column.header) for column in columns)
    return total, [take_readings(table, kind, time_options, each) for each in chosen]


def _has_only(table: Table, phases: list[Column], options: BaseOptions) -> bool:
    """Whether no other column could be the base load."""
    if options.column is not None:
        return False
    found = value_columns(table, "base", _taken(table, []))
    return len(found) > 1 and set(found) <= set(phases)


def _taken(table: Table, moments: list[Moment]) -> list[str]:
    """The headers of the columns that hold no values."""
    taken = [header for moment in [*moments, *find_moments(table)] for header in moment.headers]
    transformers = table.named(TRANSFORMER)
    return [*taken, transformers.header] if transformers else taken


def _meaning(kind: Kind, quantity: Quantity, unit: Unit, is_register: bool) -> str:
    if kind == "prices":
        return " per kWh" if unit == KWH else f" per {unit.name}, turned into per kWh"
    if is_register:
        return f" as a meter's running total in {unit.name}"
    return f" in {unit.name}{' per row' if unit.is_energy else ''}"


def _unit(
    table: Table, kind: Kind, quantity: Quantity, options: BaseOptions, remarks: list[str]
) -> Unit:
    stated = quantity.unit
    if kind == "prices":
        return stated if stated and stated.is_energy else KWH
    if options.unit is not None:
        given = UNITS.get(options.unit.lower())
        if given is None:
            raise InputError(
                f"--base-unit must be kW, MW, W, kWh, MWh or Wh, not {quote(options.unit)}"
            )
        if stated and stated != given:
            remarks.append(
                f"{table.name}: {quantity.column} is marked as {stated.name}, "
                f"but was read in {given.name}, as --base-unit says"
            )
        return given
    if stated or kind == "limit":  # Its flag, --limit-kw, names the unit.
        return stated or KW
    mend = (
        "give it with --base-unit kW, MW or W, or for energy per row kWh, MWh or Wh"
        if kind == "base"
        else f"put it in the header, as in {quote(quantity.column.header + ' (kW)')}"
    )
    raise InputError(f"{table.name}: {quantity.column} names no unit; {mend}")


def _is_register(table: Table, quantity: Quantity, remarks: list[str]) -> bool:
    rises = np.diff(quantity.values[~np.isnan(quantity.values)])
    rises = rises[rises != 0]
    if len(rises) < 3 or abs(np.sign(rises).mean()) < 0.95:
        return False
    if quantity.column.says(_REGISTER):
        return True
    if len(rises) >= 20:
        remarks.append(
            f"{table.name}: {quantity.column} moves only one way, but was read as energy per row; "
            'if it is a meter\'s running total, put "cumulative" in its header'
        )
    return False


def _marks_end(
    table: Table, kind: Kind, label: Moment, times: Times, options: BaseOptions, remarks: list[str]
) -> bool:
    if options.labels or label.side:
        return (options.labels or label.side) == "end"
    labels_s = np.unique(np.nan_to_num(times.day_s) + times.clock_s)
    labels_s = labels_s[~np.isnan(labels_s)]
    if len(labels_s) < 4 or labels_s[-1] % DAY_S or labels_s[0] % DAY_S != usual_step_s(labels_s):
        return False
    # Whole days that begin one step after midnight, and close at midnight.
    written_24 = bool((times.clock_s == DAY_S).any())
    if kind != "base" and written_24:
        return True
    sign = f"{table.name}: the times run from one step after midnight to midnight"
    if written_24:
        raise InputError(
            f"{sign}, as if each marked the end of its interval; "
            "say which it marks with --base-labels end or start"
        )
    mend = "give --base-labels end" if kind == "base" else 'put "end" in their header'
    remarks.append(f"{sign}; if each marks the end of its interval, {mend}")
    return False
