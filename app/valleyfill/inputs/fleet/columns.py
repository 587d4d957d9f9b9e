"""Picks the column for each field of a fleet, from `--fleet-column` or else from the headers."""

import re
from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import TypeVar

from valleyfill.errors import InputError
from valleyfill.inputs.cells.units import UNITS
from valleyfill.inputs.fleet import guesses
from valleyfill.inputs.settings import DateOrder, FleetOptions, Labels
from valleyfill.inputs.tables.headers import Column
from valleyfill.inputs.tables.table import Table
from valleyfill.inputs.tables.transformers import TRANSFORMER
from valleyfill.inputs.times.columns import Moment, find_moments, read_moments
from valleyfill.inputs.wording import first_few, quote
from valleyfill_core.request import THROTTLE_RANGES
from valleyfill_core.wiring import Place

FLEET_FIELDS = (
    "ev_id",
    "plug_in",
    "deadline",
    "energy_kwh",
    "power_kw",
    "curve",
    "transformer",
    *THROTTLE_RANGES,
    *Place._fields,
    "left",
    "duration",
    "meter_start",
    "meter_stop",
    "point",
)
_AMOUNT = r"\w+_kwh?|meter_\w+"

Choice = TypeVar("Choice", Column, Moment)


@dataclass(frozen=True)
class FleetColumns:
    ev_id: Column | None
    plug_in: Moment
    deadline: Moment | Column
    """A time, or a column of durations."""
    energy: list[Column]
    """One column, a meter's readings before and after, or none."""
    power: Column | None
    curve: Column | None
    transformer: Column | None
    point: list[Column]
    """Where the car stands."""
    throttling: dict[str, Column]
    """By field. These are never guessed: a file of the user's may have a "Priority" of its own."""
    place: dict[str, Column]
    """The circuit and the phases, likewise."""
    left: Column | None
    """When the EV really left, likewise."""
    units: dict[str, str]
    """Those that flags give, by field."""
    remarks: list[str]


def fleet_columns(table: Table, options: FleetOptions, order: DateOrder | None) -> FleetColumns:
    """A header that is one of the newer fields means that, unless the file can't do without it."""
    try:
        return _Picker(table, options, (*THROTTLE_RANGES, "left")).columns(order)
    except InputError:
        # As before there were such fields, when "min_power_kw" could be a file's only power.
        with suppress(InputError):
            return _Picker(table, options, ()).columns(order)
        raise


class _Picker:
    """Goes on past a field that it can't settle, so that one message can name them all."""

    def __init__(self, table: Table, options: FleetOptions, reserved: Collection[str]) -> None:
        self.table, self.power_kw = table, options.power_kw
        self.units: dict[str, str] = {}
        self.remarks: list[str] = []
        self.open: dict[str, str] = {}
        self.chosen = {field: self._find(field, text) for field, text in options.columns.items()}
        taken = [column for columns in self.chosen.values() for column in columns]
        exact = {c.header: c for c in table.columns if c.header in reserved and c not in taken}
        self.exact = self._overruled(exact, (*THROTTLE_RANGES, "left"))
        aside = [*exact.values(), *self.exact.values()]
        self.rest = [column for column in table.columns if column not in aside]
        self.free = [column for column in self.rest if column not in taken]

    def columns(self, order: DateOrder | None) -> FleetColumns:
        free = self.free
        plug_in, deadline = self._stay()
        ev_id = self._pick("ev_id", guesses.ids(free))
        curve = self._pick("curve", [guesses.named(free, "curve|curvefile|curvepath|powercurve")])
        energy = self._energy()
        power = self._pick("power_kw", guesses.powers(free, by_cells=not self.power_kw))
        transformer = self._pick("transformer", [guesses.named(free, TRANSFORMER)])
        if not (energy or curve or self.open.keys() & {"meter_start", "meter_stop"}):
            self._lacks("energy_kwh", ", or a meter's readings as meter_start and meter_stop")
        if not (curve or self.power_kw or (power and power.sample)):
            self._lacks("power_kw", ", or give one power for all with --power-kw")
        if self.open or not (plug_in and deadline):
            raise self._refusal([m for m in (plug_in, deadline) if isinstance(m, Moment)], order)
        place = {column.header: column for column in free if column.header in Place._fields}
        return FleetColumns(
            ev_id=ev_id,
            plug_in=plug_in,
            deadline=deadline,
            energy=energy,
            power=power,
            curve=curve,
            transformer=transformer,
            point=self.chosen.get("point", guesses.points(free)),
            throttling={field: c for field, c in self.exact.items() if field != "left"},
            place=self._overruled(place, Place._fields),
            left=self.exact.get("left"),
            units=self.units,
            remarks=self.remarks,
        )

    def _find(self, field: str, text: str) -> list[Column]:
        """An empty text names no column, `Date+Time` two, and `Energy:Wh` a unit as well."""
        if field not in FLEET_FIELDS:
            raise InputError(
                f"--fleet-column: {quote(field)} is not a field; they are {', '.join(FLEET_FIELDS)}"
            )
        parts = [text] if text.strip() else []
        if not any(column.header.casefold() == text.casefold() for column in self.table.columns):
            header, _, unit = text.rpartition(":")
            unit = unit.strip().lower()
            is_amount = re.fullmatch(_AMOUNT, field) and unit in UNITS
            if header and (is_amount or (field == "duration" and unit.isalpha())):
                parts, self.units[field] = [header], unit
            elif text.count("+") == 1:
                parts = text.split("+")
        return [self.table.find(part, f"--fleet-column {field}:") for part in parts]

    def _overruled(self, found: dict[str, Column], fields: Sequence[str]) -> dict[str, Column]:
        kept = {field: column for field, column in found.items() if field not in self.chosen}
        return kept | {field: self.chosen[field][0] for field in fields if self.chosen.get(field)}

    def _pick(self, field: str, ranks: guesses.Ranks) -> Column | None:
        return self._best(field, [self.chosen[field][:1]] if field in self.chosen else ranks)

    def _best(self, field: str, ranks: Sequence[Sequence[Choice]]) -> Choice | None:
        """The one candidate of the first rank that has any."""
        found = next(filter(None, ranks), ())
        if len(found) > 1:
            self.open[field] = (
                f"several columns could be {field}: {first_few(list(map(str, found)), ', ', 20)}; "
                f"choose one with --fleet-column {field}=HEADER"
            )
        return found[0] if len(found) == 1 else None

    def _energy(self) -> list[Column]:
        readings = {"meter_start", "meter_stop"}
        if "energy_kwh" in self.chosen or not any(map(self.chosen.get, readings)):
            energy = self._pick("energy_kwh", guesses.energies(self.free))
            if (energy and energy.sample) or "energy_kwh" in self.open:
                return [energy] if energy else []
        else:
            energy = None
        start = self._pick("meter_start", [guesses.readings(self.free, "start")])
        stop = self._pick("meter_stop", [guesses.readings(self.free, "end")])
        return [start, stop] if start and stop else [energy] if energy else []

    def _stay(self) -> tuple[Moment | None, Moment | Column | None]:
        timed = [*self.chosen.get("plug_in", ()), *self.chosen.get("deadline", ())]
        # A reading of 45000 looks like a spreadsheet's date, and a duration like a time of day.
        untimed = [
            *(c for f in ("duration", "meter_start", "meter_stop") for c in self.chosen.get(f, ())),
            *guesses.readings(self.free, "start"),
            *guesses.readings(self.free, "end"),
            *filter(guesses.is_span, self.free),
        ]
        columns = [column for column in self.rest if column not in untimed]
        moments = find_moments(replace(self.table, columns=columns), timed)
        plug_in = self._moment("plug_in", "start", moments)
        deadline: Moment | Column | None = None
        if self.chosen.get("deadline") or not self.chosen.get("duration"):
            deadline = self._moment("deadline", "end", moments)
        is_timed = isinstance(deadline, Moment) and deadline.has_clock
        if not (is_timed or self.chosen.get("deadline") or "deadline" in self.open):
            deadline = self._duration(plug_in) or deadline
        if deadline and not plug_in and "plug_in" not in {*self.open, *self.chosen}:
            plug_in = self._only_other(moments, deadline)
        if not plug_in:
            self._lacks("plug_in")
        if not deadline and "duration" not in self.open:
            self._lacks("deadline", ", or the stay's length as duration")
        return plug_in, deadline

    def _moment(self, field: str, side: Labels, moments: list[Moment]) -> Moment | None:
        match self.chosen.get(field):
            case None:
                clean = self.table.named(field.replace("_", ""))
                moment = self._best(field, guesses.moments(moments, side, clean))
                return moment and replace(moment, side=side)
            case [date, clock]:
                return Moment(clock, side, date=date)
            case [column]:
                found = [moment for moment in moments if column.header in moment.headers]
                found = [moment for moment in found if moment.side == side] or found
                return replace(found[0], side=side) if found else Moment(column, side)
        return None

    def _duration(self, plug_in: Moment | None) -> Column | None:
        free = [c for c in self.free if not (plug_in and c.header in plug_in.headers)]
        column = self._pick("duration", guesses.durations(free))
        if column and "duration" not in self.chosen and column.says(guesses.CHARGING):
            self.remarks.append(
                f"{self.table.name}: no column gives the departure, so {column} is taken as the "
                "stay, though a car may have stayed longer; --fleet-column duration=HEADER names it"
            )
        return column

    def _only_other(self, moments: list[Moment], deadline: Moment | Column) -> Moment | None:
        """A lone "Date" beside an end or a duration."""
        used = deadline.main.header if isinstance(deadline, Moment) else deadline.header
        others = [moment for moment in guesses.sideless(moments) if moment.main.header != used]
        if len(others) != 1:
            return None
        self.remarks.append(
            f"{self.table.name}: {others[0]} is assumed to be the plug-in time; "
            "--fleet-column plug_in=HEADER names it"
        )
        return replace(others[0], side="start")

    def _lacks(self, field: str, other_mend: str = "") -> None:
        text = f"no column gives {field}; name it with --fleet-column {field}=HEADER{other_mend}"
        self.open.setdefault(field, text)

    def _refusal(self, moments: list[Moment], order: DateOrder | None) -> InputError:
        name, causes = self.table.name, list(self.open.values())
        try:
            if moments:
                read_moments(self.table, moments, order)
        except InputError as error:
            causes.append(str(error).removeprefix(f"{name}, "))
        if len(causes) > 1:
            causes = [f"({number}) {cause}" for number, cause in enumerate(causes, 1)]
        return InputError(f"{name}: {'; '.join(causes)}; the columns are {self.table.listing()}")
