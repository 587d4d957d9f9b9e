"""Reads a list of charges into requests, and sets aside the rows that can't be used."""

import math
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, replace
from datetime import UTC, datetime, tzinfo
from pathlib import Path

import numpy as np

from valleyfill.errors import InputError
from valleyfill.inputs.curve import read_curve
from valleyfill.inputs.fleet_columns import FleetColumns, fleet_columns, no_column
from valleyfill.inputs.headers import Column, is_missing
from valleyfill.inputs.moments import Moment, read_moments
from valleyfill.inputs.quantity import Quantity, read_quantity
from valleyfill.inputs.settings import FleetOptions, TimeOptions
from valleyfill.inputs.table import Table, read_table
from valleyfill.inputs.times import Times
from valleyfill.inputs.transformers import refuse_several, rows_by_transformer
from valleyfill.inputs.units import KW, KWH, Unit
from valleyfill.inputs.wording import count, first_few, quote
from valleyfill_core.request import Curve, Request
from valleyfill_core.series import DAY_S

_USUAL = (0.5, 500.0)
"""The kWh of a charge and the kW of a charger both lie within a factor of 1,000."""


@dataclass(frozen=True, slots=True)
class InvalidRow:
    """`line` is the row of a workbook, or the record of a JSON file."""

    ev_id: str
    line: int
    cause: str
    plug_in: datetime | None = None
    deadline: datetime | None = None


@dataclass(frozen=True)
class FleetFile:
    """No id occurs twice among `requests` and `invalid`. Their times are in UTC."""

    name: str
    requests: list[Request]
    invalid: list[InvalidRow]
    zone: tzinfo
    understood: str
    remarks: list[str]
    """The warnings that are not about invalid rows."""
    row_noun: str = "line"

    @property
    def warnings(self) -> list[str]:
        return self.warnings_for(self.invalid)

    def warnings_for(self, invalid: Iterable[InvalidRow]) -> list[str]:
        """The warnings if only these invalid rows matter, such as those in a horizon."""
        causes = [f"{self.row_noun} {row.line}: {row.cause}" for row in invalid]
        summary = f"{self.name}: {count(len(causes), 'invalid row')}: {first_few(causes, most=10)}"
        return [*self.remarks, summary] if causes else list(self.remarks)


def read_fleet(
    path: Path | str, time_options: TimeOptions, fleet_options: FleetOptions
) -> FleetFile:
    charges = _Charges(Path(path), time_options, fleet_options)
    table = charges.table
    refuse_several(table, charges.columns.transformer)
    return charges.fleet(range(len(table.lines)), table.name)


def read_fleet_by_transformer(
    path: Path | str, time_options: TimeOptions, fleet_options: FleetOptions
) -> dict[str, FleetFile]:
    """An id need be unique only within its transformer."""
    charges = _Charges(Path(path), time_options, fleet_options)
    table = charges.table
    return {
        transformer: charges.fleet(rows.tolist(), f"{table.name}, transformer {quote(transformer)}")
        for transformer, rows in rows_by_transformer(table, charges.columns.transformer).items()
    }


class _Charges:
    """The columns of a fleet file, each read whole."""

    def __init__(self, path: Path, time_options: TimeOptions, options: FleetOptions) -> None:
        self.folder, self.time_options, self.default_kw = (
            path.parent,
            time_options,
            options.power_kw,
        )
        self.table = table = read_table(path)
        self.columns = columns = fleet_columns(table, options.columns)
        if not (columns.energy or columns.curve):
            raise no_column(table, "energy_kwh")
        if not (columns.curve or options.power_kw or (columns.power and columns.power.sample)):
            raise no_column(table, "power_kw", ", or give one power for all with --power-kw")
        self.remarks = list(table.warnings)
        self.curves: dict[str, Curve | str] = {}
        self.energy = _Amount.read(table, columns.energy, KWH, self.remarks)
        self.power = _Amount.read(table, columns.power, KW, self.remarks)
        self.stays = _Stays(table, columns, time_options)

    def fleet(self, rows: Iterable[int], name: str) -> FleetFile:
        rows = list(rows)
        typed = [self._id(row) for row in rows]
        ids = _unique(typed)
        charges = [self._charge(row, ev_id) for row, ev_id in zip(rows, ids, strict=True)]
        if ids != typed:
            self._refuse_overlaps(rows, typed, charges)
        remarks = list(self.remarks)
        column = self.columns.ev_id
        for cases, what in (
            (
                [(row, new) for row, old, new in zip(rows, typed, ids, strict=True) if old != new],
                "with the id of an earlier row, and so renamed",
            ),
            (
                [(row, self._id(row)) for row in rows if column and not column.cells[row]],
                "without an id, and so named",
            ),
            (
                [(row, self.stays.changed[row]) for row in rows if row in self.stays.changed],
                "in an hour that a clock change skips or repeats, read by the clock before it",
            ),
        ):
            if cases:
                examples = [f"{self.table.place(row)}: {quote(text)}" for row, text in cases]
                remarks.append(f"{name}: {count(len(cases), 'row')} {what}: {first_few(examples)}")
        return FleetFile(
            name,
            [charge for charge in charges if isinstance(charge, Request)],
            [charge for charge in charges if isinstance(charge, InvalidRow)],
            self.stays.shown_zone,
            f"{name}: {self._understood()}; {count(len(rows), 'row')}",
            remarks,
            self.table.row_noun,
        )

    def _understood(self) -> str:
        columns = self.columns
        powers = [str(self.power)] if self.power else []
        powers += [f"{self.default_kw:g} kW"] if self.default_kw else []
        parts = [
            f"id {columns.ev_id or 'by ' + self.table.row_noun}",
            f"plug-in {columns.plug_in} and deadline {columns.deadline} {self.stays.zone_words}",
            f"energy {self.energy or 'from the curves'}",
            f"power {', else '.join(powers) or 'from the curves'}",
        ]
        return "; ".join([*parts, f"curve {columns.curve}"] if columns.curve else parts)

    def _id(self, row: int) -> str:
        typed = self.columns.ev_id.cells[row] if self.columns.ev_id else ""
        return typed or f"{self.table.row_noun}-{self.table.lines[row]}"

    def _charge(self, row: int, ev_id: str) -> Request | InvalidRow:
        plug_in, deadline = self.stays.of(row)
        try:
            if row in self.table.overlong:
                raise ValueError("it has more cells than the header")
            if plug_in is None:
                raise ValueError(_no_time(self.columns.plug_in, row, "plug-in time"))
            if deadline is None:
                raise ValueError(_no_time(self.columns.deadline, row, "deadline"))
            curve = self._curve(row)
            energy_kwh = self.energy.at(row) if self.energy else None
            power_kw = self.power.at(row) if self.power else None
            if energy_kwh is None and curve:
                energy_kwh = curve.energy_kwh
            if power_kw is None:
                power_kw = max(curve.power_kw) if curve else self.default_kw
            if energy_kwh is None:
                raise ValueError("it gives no energy")
            if power_kw is None:
                raise ValueError("it gives no power (--power-kw supplies one)")
            return Request(ev_id, plug_in, deadline, energy_kwh, power_kw, curve)
        except ValueError as error:
            return InvalidRow(ev_id, self.table.lines[row], str(error), plug_in, deadline)

    def _curve(self, row: int) -> Curve | None:
        name = self.columns.curve.cells[row] if self.columns.curve else ""
        if is_missing(name):
            return None
        if name not in self.curves:
            try:
                path = self.folder / name.replace("\\", "/")  # As a list made on Windows has it.
                self.curves[name], warnings = read_curve(path, self.time_options)
                self.remarks += warnings
            except InputError as error:
                self.curves[name] = f"its curve can't be used: {error}"
        if isinstance(curve := self.curves[name], str):
            raise ValueError(curve)
        return curve

    def _refuse_overlaps(
        self, rows: list[int], typed: list[str], charges: list[Request | InvalidRow]
    ) -> None:
        """One car may come back, but it can't be plugged in twice at once."""
        stays = [(c.plug_in, index, c) for index, c in enumerate(charges) if isinstance(c, Request)]
        latest: dict[str, tuple[Request, int]] = {}
        for _, index, request in sorted(stays):
            earlier, row = latest.get(typed[index], (None, 0))
            if earlier and (
                request.plug_in < earlier.deadline or request.plug_in == earlier.plug_in
            ):
                cause = f"{quote(typed[index])} is still plugged in from {self.table.place(row)}"
                line = self.table.lines[rows[index]]
                charges[index] = InvalidRow(
                    request.ev_id, line, cause, request.plug_in, request.deadline
                )
            else:
                latest[typed[index]] = request, rows[index]


class _Stays:
    """Each row's plug-in time and deadline."""

    def __init__(self, table: Table, columns: FleetColumns, options: TimeOptions) -> None:
        arrival, departure = columns.plug_in, columns.deadline
        starts, ends = read_moments(table, [arrival, departure], options.date_order)
        if departure.borrows_date:
            overnight = ends.clock_s < starts.clock_s
            day_s = np.where(np.isnan(ends.day_s), starts.day_s + DAY_S * overnight, ends.day_s)
            if departure.date and arrival.date and departure.date.header == arrival.date.header:
                day_s = starts.day_s + DAY_S * overnight
            ends = replace(ends, day_s=day_s)
        starts, ends = _timed(table, arrival, starts), _timed(table, departure, ends)
        # A zone that is named once, as in "Start (UTC),End", holds for both.
        first, second = arrival.named_zone(table), departure.named_zone(table)
        named = first or second
        start_s, start_after_s = starts.instants(named or options.zone or UTC)
        end_s, end_after_s = ends.instants(second or named or options.zone or UTC)
        self.changed = {
            row: moment.text(row)
            for moment, moved in (
                (departure, end_s - end_after_s),
                (arrival, start_s - start_after_s),
            )
            for row in np.flatnonzero(np.abs(moved) > 0).tolist()
        }
        end_s = np.where(end_s < start_s, np.maximum(end_s, end_after_s), end_s)
        self.start_s, self.end_s = start_s.tolist(), end_s.tolist()
        self.shown_zone = options.zone or named or starts.own_zone() or UTC
        self.zone_words = starts.describe_zone(named or options.zone)

    def of(self, row: int) -> tuple[datetime | None, datetime | None]:
        return _datetime(self.start_s[row]), _datetime(self.end_s[row])


@dataclass(frozen=True)
class _Amount:
    """A column of energy or power."""

    quantity: Quantity
    unit: Unit

    def __str__(self) -> str:
        assumed = "" if self.quantity.unit else " (assumed)"
        return f"{self.quantity.column} in {self.unit.name}{assumed}"

    @staticmethod
    def read(
        table: Table, column: Column | None, usual: Unit, remarks: list[str]
    ) -> "_Amount | None":
        if column is None:
            return None
        quantity = read_quantity(table, column, _USUAL)
        unit = quantity.unit or usual
        if unit.is_energy != usual.is_energy:
            raise InputError(
                f"{table.name}: {column} is in {unit.name}, where {usual.name} are needed; "
                "name another column with --fleet-column"
            )
        known = quantity.values[~np.isnan(quantity.values)]
        if not quantity.unit and len(known) and np.median(known) > _USUAL[1]:
            raise InputError(
                f"{table.name}: {column} names no unit, and its values are too large for "
                f"{usual.name}; put the unit in the header, as in "
                f"{quote(f'{column.header} ({usual.name[1:]})')}"
            )
        return _Amount(quantity, unit)

    def at(self, row: int) -> float | None:
        """In kWh or kW; None for an empty cell."""
        value = float(self.quantity.values[row])
        if not math.isnan(value):
            return value * self.unit.kilo if self.unit.kilo >= 1 else value / 1000
        if is_missing(self.quantity.column.cells[row]):
            return None
        raise ValueError(self.quantity.fault(row))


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


def _no_time(moment: Moment, row: int, what: str) -> str:
    if is_missing(moment.main.cells[row]):
        return f"it has no {what}"
    return f"its {what}, {quote(moment.text(row))}, is not a date and time"


def _datetime(time_s: float) -> datetime | None:
    return None if math.isnan(time_s) else datetime.fromtimestamp(time_s, UTC)


def _unique(ids: list[str]) -> list[str]:
    """The second `car` becomes `car#2`, unless the file has an id of that name."""
    typed, seen, unique = set(ids), Counter[str](), []
    for ev_id in ids:
        seen[ev_id] += 1
        while seen[ev_id] > 1 and f"{ev_id}#{seen[ev_id]}" in typed:
            seen[ev_id] += 1
        unique.append(ev_id if seen[ev_id] == 1 else f"{ev_id}#{seen[ev_id]}")
    return unique
