"""Reads a list of charges into requests, and sets aside the rows that can't be used."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime, tzinfo
from pathlib import Path

from valleyfill.errors import InputError
from valleyfill.inputs.cells.units import KW, KWH, Unit
from valleyfill.inputs.fleet.amounts import Amount
from valleyfill.inputs.fleet.columns import fleet_columns
from valleyfill.inputs.fleet.curve import read_curve
from valleyfill.inputs.fleet.departures import read_departures
from valleyfill.inputs.fleet.durations import read_durations
from valleyfill.inputs.fleet.guesses import MOST
from valleyfill.inputs.fleet.places import Places
from valleyfill.inputs.fleet.stays import Stays, with_centuries
from valleyfill.inputs.fleet.throttling import Throttling
from valleyfill.inputs.settings import FleetOptions, TimeOptions
from valleyfill.inputs.tables.headers import Column, is_missing
from valleyfill.inputs.tables.table import read_table
from valleyfill.inputs.tables.transformers import refuse_several, rows_by_transformer
from valleyfill.inputs.wording import count, first_few, quote
from valleyfill_core.request import Curve, Request
from valleyfill_core.transformer.network import Network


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
    renamed: Mapping[str, str] = field(default_factory=dict)
    """For each later stay of a car that comes back, the id that the file has."""
    left: Mapping[str, datetime] = field(default_factory=dict)
    """When EVs really left, by id."""
    left_warnings: Sequence[str] = ()

    @property
    def warnings(self) -> list[str]:
        return self.warnings_for(self.invalid)

    def warnings_for(self, invalid: Iterable[InvalidRow]) -> list[str]:
        """The warnings if only these invalid rows matter, such as those in a horizon."""
        causes = [f"{self.row_noun} {row.line}: {row.cause}" for row in invalid]
        summary = f"{self.name}: {count(len(causes), 'invalid row')}: {first_few(causes, most=10)}"
        return [*self.remarks, summary] if causes else list(self.remarks)


def read_fleet(
    path: Path | str,
    time_options: TimeOptions,
    fleet_options: FleetOptions,
    network: Network | None = None,
) -> FleetFile:
    charges = _Charges(Path(path), time_options, fleet_options, network)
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

    def __init__(
        self,
        path: Path,
        time_options: TimeOptions,
        options: FleetOptions,
        network: Network | None = None,
    ) -> None:
        self.folder, self.time_options = path.parent, time_options
        self.default_kw = options.power_kw
        self.table = table = with_centuries(read_table(path))
        self.columns = columns = fleet_columns(table, options, time_options.date_order)
        self.throttling = Throttling(table, columns.throttling, columns.units, options)
        self.places = Places(table, columns.place, network)
        self.remarks = [*table.warnings, *self.throttling.remarks(), *self.places.remarks()]
        self.curves: dict[str, Curve | str] = {}
        self.remarks += columns.remarks
        self.energy = self._amount(columns.energy, KWH, "energy_kwh", "meter_start", "meter_stop")
        self.power = self._amount([columns.power] if columns.power else [], KW, "power_kw")
        if "power_kw" not in options.columns:
            self._doubt_power()
        if isinstance(columns.deadline, Column):
            lengths = read_durations(table, columns.deadline, columns.units.get("duration"))
            self.remarks += filter(None, [lengths.doubt])
            self.stays = Stays(table, columns.plug_in, lengths, time_options)
        else:
            self.stays = Stays(table, columns.plug_in, columns.deadline, time_options)
        self.left, self.left_warnings = read_departures(
            table, columns.plug_in, columns.left, time_options
        )

    def _amount(self, columns: list[Column], usual: Unit, *fields: str) -> Amount | None:
        """The first of `fields` names one column, and the last the later of two."""
        if not columns:
            return None
        given = next(filter(None, map(self.columns.units.get, fields)), None)
        field = fields[0] if len(columns) == 1 else fields[-1]
        amount = Amount.read(self.table, field, columns, usual, given)
        self.remarks += amount.remarks
        return amount

    def _doubt_power(self) -> None:
        """Exports call all sorts of things "power", and a guessed column overrules --power-kw."""
        power = self.power
        if power is None or power.quantity.column.header == "power_kw":
            return
        if self.energy and power.follows(self.energy):
            cause = "holds much the same numbers as the energy"
        elif power.assumption and self.default_kw and not power.quantity.column.says(MOST):
            cause = "names no unit"
        else:
            return
        self.remarks.append(
            f"{self.table.name}: {power.quantity.column} {cause}, but is taken as the power; "
            "to use --power-kw instead, turn it off with --fleet-column power_kw="
        )

    def fleet(self, rows: Iterable[int], name: str) -> FleetFile:
        rows = list(rows)
        typed = [self._id(row) for row in rows]
        ids = _unique(typed)
        charges = [self._charge(row, ev_id) for row, ev_id in zip(rows, ids, strict=True)]
        if ids != typed:
            self._refuse_overlaps(rows, typed, charges)
        remarks = list(self.remarks)
        column = self.columns.ev_id
        throttled = [row for row in rows if self.throttling.rows[row]]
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
            (
                [(row, curve) for row in throttled if (curve := self._curve_name(row))],
                "with a curve that is dropped, since a throttled EV draws what it is told",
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
            {new: old for old, new in zip(typed, ids, strict=True) if old != new},
            {
                ev_id: self.left[row]
                for row, ev_id in zip(rows, ids, strict=True)
                if row in self.left
            },
            self.left_warnings,
        )

    def _understood(self) -> str:
        columns = self.columns
        powers = [str(self.power)] if self.power else []
        powers += [f"{self.default_kw:g} kW"] if self.default_kw else []
        parts = [
            f"id {columns.ev_id or 'by ' + self.table.row_noun}",
            self.stays.understood,
            f"energy {self.energy or 'from the curves'}",
            f"power {', else '.join(powers) or 'from the curves'}",
        ]
        parts += [f"point {' + '.join(map(str, columns.point))}"] if columns.point else []
        parts += [f"curve {columns.curve}"] if columns.curve else []
        parts += [f"left {columns.left}, for a replay"] if columns.left else []
        return "; ".join([*parts, *self.throttling.understood(), *self.places.understood()])

    def _id(self, row: int) -> str:
        typed = self.columns.ev_id.cells[row] if self.columns.ev_id else ""
        return typed or f"{self.table.row_noun}-{self.table.lines[row]}"

    def _charge(self, row: int, ev_id: str) -> Request | InvalidRow:
        plug_in, deadline = self.stays.of(row)
        try:
            if row in self.table.overlong:
                raise ValueError("it has more cells than the header")
            if plug_in is None or deadline is None:
                raise ValueError(self.stays.fault(row))
            throttling, curve = self.throttling.of(row), self._curve(row)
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
            keywords = throttling | self.places.of(row, self._id(row))
            return Request(ev_id, plug_in, deadline, energy_kwh, power_kw, curve, **keywords)
        except ValueError as error:
            return InvalidRow(ev_id, self.table.lines[row], str(error), plug_in, deadline)

    def _curve_name(self, row: int) -> str:
        name = self.columns.curve.cells[row] if self.columns.curve else ""
        return "" if is_missing(name) else name

    def _curve(self, row: int) -> Curve | None:
        if not (name := self._curve_name(row)):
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
        """One car may come back, but it can't be plugged in twice at once.

        Cars at different points are different cars, whatever their backend calls them.
        """
        stays = [(c.plug_in, index, c) for index, c in enumerate(charges) if isinstance(c, Request)]
        latest: dict[tuple[str, ...], tuple[Request, int]] = {}
        for _, index, request in sorted(stays):
            car = (typed[index], *(column.cells[rows[index]] for column in self.columns.point))
            earlier, row = latest.get(car, (None, 0))
            if earlier and (
                request.plug_in < min(earlier.deadline, self.left.get(row, earlier.deadline))
                or request.plug_in == earlier.plug_in
            ):
                cause = f"{quote(typed[index])} is still plugged in from {self.table.place(row)}"
                line = self.table.lines[rows[index]]
                charges[index] = InvalidRow(
                    request.ev_id, line, cause, request.plug_in, request.deadline
                )
            else:
                latest[car] = request, rows[index]


def _unique(ids: list[str]) -> list[str]:
    """The second `car` becomes `car#2`, unless the file has an id of that name."""
    typed, seen, unique = set(ids), Counter[str](), []
    if len(typed) == len(ids):
        return ids
    for ev_id in ids:
        seen[ev_id] += 1
        while seen[ev_id] > 1 and f"{ev_id}#{seen[ev_id]}" in typed:
            seen[ev_id] += 1
        unique.append(ev_id if seen[ev_id] == 1 else f"{ev_id}#{seen[ev_id]}")
    return unique
