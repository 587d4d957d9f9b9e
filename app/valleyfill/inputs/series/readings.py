"""Reads the cells of a series, with all that must be decided for the file as a whole."""

from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np

from valleyfill.errors import InputError
from valleyfill.inputs.cells.units import KWH, Unit
from valleyfill.inputs.quantity import Quantity
from valleyfill.inputs.series.clock import Clock, marks_end, read_clock
from valleyfill.inputs.series.columns import value_columns
from valleyfill.inputs.series.inquiry import Inquiry, Kind, refuse_all
from valleyfill.inputs.series.phases import is_phase, phase_columns
from valleyfill.inputs.series.rows import refuse_mixed
from valleyfill.inputs.series.terms import (
    Term,
    blanks_as_zero,
    read_terms,
    units_of,
    warn_of_others,
)
from valleyfill.inputs.series.totals import is_running_total, meter_behind
from valleyfill.inputs.settings import BaseOptions, TimeOptions
from valleyfill.inputs.tables.headers import Column
from valleyfill.inputs.tables.table import Table
from valleyfill.inputs.tables.transformers import TRANSFORMER
from valleyfill.inputs.times.columns import Moment, find_moments
from valleyfill.inputs.wording import quote
from valleyfill_core.arrays import Floats, Ints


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
    options: BaseOptions
    clock: Clock
    marks_end: bool
    terms: list[Term]
    parts: Floats
    """A row for each term, scaled to kW, to kWh if `is_energy`, or to a price per kWh."""
    values: Floats
    """Their sum, by their signs."""
    is_energy: bool
    is_register: bool
    """A meter's running total, of which each row's energy is the rise to the next."""
    understood: str
    remarks: tuple[str, ...]

    @property
    def quantity(self) -> Quantity:
        return self.terms[0].quantity

    def refuse_mixed(self, rows: Ints) -> None:
        """For the rows of one transformer among several."""
        inquiry = Inquiry(self.table, self.kind, self.options)
        taken = [*self.clock.headers, *_headers(self.terms)]
        refuse_mixed(inquiry, taken, self.clock.order_s, self.values, rows)


def take_readings(
    table: Table,
    kind: Kind,
    time_options: TimeOptions,
    options: BaseOptions,
    label: Moment | None = None,
) -> Readings:
    """`label` tells the time of each row, if the table's own columns should not."""
    inquiry = Inquiry(table, kind, options, list(table.warnings))
    clock, terms, units = None, list[Term](), list[Unit]()
    with inquiry.step():
        clock = read_clock(inquiry, time_options, label)
    taken = [*_taken(table), *(clock.headers if clock else ())]
    if clock or find_moments(table):  # Else the times may be among the numbers.
        with inquiry.step():
            terms = read_terms(inquiry, taken)
            units = units_of(inquiry, terms)
    taken += _headers(terms)
    transformers = table.named(TRANSFORMER)
    if clock and not label and not (transformers and len(set(transformers.cells)) > 1):
        with inquiry.step():
            values = terms[0].quantity.values if terms else None
            refuse_mixed(inquiry, taken, clock.order_s, values, np.arange(len(table.lines)))
    if clock and inquiry.unsettled and not options.cumulative:
        with inquiry.step():
            marks_end(inquiry, clock, None)
    refuse_all(inquiry.unsettled)
    assert clock
    return _readings(inquiry, clock, terms, units, taken)


def _readings(
    inquiry: Inquiry, clock: Clock, terms: list[Term], units: list[Unit], taken: list[str]
) -> Readings:
    table, kind, options = inquiry.table, inquiry.kind, inquiry.options
    main, power = terms[0].quantity, -1 if kind == "prices" else 1
    pairs = zip(terms, units, strict=True)
    parts = np.array([t.quantity.values * options.scale * unit.kilo**power for t, unit in pairs])
    is_energy = units[0].is_energy and kind != "prices"
    if options.cumulative and not is_energy:
        raise InputError(
            f"{table.name}: a running total is energy, but {main.column} is in {units[0].name}; "
            "give --base-unit kWh, MWh or Wh, or leave out --base-cumulative"
        )
    is_register = bool(options.cumulative)
    if is_energy and options.cumulative is None:
        whole = parts.sum(axis=0)
        is_register = is_running_total(inquiry, main.column, units[0], whole, clock.order_s)
    if is_register:
        at_end, side = _total_at_end(inquiry, clock), ""
    else:
        if len(terms) > 1:
            blanks_as_zero(inquiry, terms, parts)
        meter = meter_behind(table, main, taken, clock.order_s) if is_energy else None
        at_end, side = marks_end(inquiry, clock, meter)
    if kind in ("base", "load") and not is_phase(main.column):
        warn_of_others(inquiry, terms, taken, is_register)
    meaning = _meaning(inquiry, terms, units[0], is_register, taken)
    return Readings(
        table=table,
        kind=kind,
        options=options,
        clock=clock,
        marks_end=at_end,
        terms=terms,
        parts=parts,
        values=(parts * [[term.sign] for term in terms]).sum(axis=0),
        is_energy=is_energy,
        is_register=is_register,
        understood=f"{meaning}; {clock.understood}{side}",
        remarks=tuple(inquiry.remarks),
    )


def _total_at_end(inquiry: Inquiry, clock: Clock) -> bool:
    """Whether a running total stands at the end of a row that is labelled by its start."""
    if clock.label.side != "start":
        return False
    if inquiry.options.labels is None and inquiry.kind == "base":
        inquiry.warn(
            f"the running total was taken to stand at the time in {clock.label}; "
            "if it stands at the end of each row, give --base-labels end"
        )
    return inquiry.options.labels == "end"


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
    chosen = (replace(options, column=column.header, add=(), subtract=()) for column in columns)
    return total, [take_readings(table, kind, time_options, each) for each in chosen]


def _has_only(table: Table, phases: list[Column], options: BaseOptions) -> bool:
    """Whether no other column could be the base load."""
    if options.column is not None or options.add or options.subtract:
        return False
    found = value_columns(table, "base", _taken(table))
    return len(found) > 1 and set(found) <= set(phases)


def _taken(table: Table) -> list[str]:
    """The headers of the columns that hold no values."""
    taken = [header for moment in find_moments(table) for header in moment.headers]
    transformers = table.named(TRANSFORMER)
    return [*taken, transformers.header] if transformers else taken


def _headers(terms: list[Term]) -> list[str]:
    return [term.quantity.column.header for term in terms]


def _meaning(
    inquiry: Inquiry, terms: list[Term], unit: Unit, is_register: bool, taken: list[str]
) -> str:
    """What was read, and what of that was assumed."""
    options, main = inquiry.options, terms[0].quantity
    text = str(main.column)
    text += "".join(f" {'plus' if t.sign > 0 else 'less'} {t.quantity.column}" for t in terms[1:])
    notes = []
    flag = inquiry.flag("column")
    if flag and options.column is None and value_columns(inquiry.table, inquiry.kind, taken):
        notes.append(f"column chosen by its header; see {flag}")
    if inquiry.kind == "prices":
        text += " per kWh" if unit == KWH else f" per {unit.name}, turned into per kWh"
        if options.unit is None and main.unit != unit:
            notes.insert(0, "assumed; see --price-unit")
    elif is_register:
        text += f" as a meter's running total in {unit.name}"
        if options.cumulative is None and inquiry.kind == "base":
            notes.insert(0, "assumed; see --no-base-cumulative")
    else:
        text += f" in {unit.name}{' per row' if unit.is_energy else ''}"
    text += f" × {options.scale:g}" if options.scale != 1 else ""
    text += "".join(f" ({note})" for note in notes)
    return text + "".join(f", where {quote(f'{name}={value}')}" for name, value in options.where)
