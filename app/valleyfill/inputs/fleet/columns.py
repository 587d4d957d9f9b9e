"""Picks the column for each field of a fleet, from `--fleet-column` or else from the headers."""

from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import TypeVar

from valleyfill.errors import InputError
from valleyfill.inputs.cells.numbers import is_number
from valleyfill.inputs.settings import FleetOptions, Labels
from valleyfill.inputs.tables.headers import Column
from valleyfill.inputs.tables.table import Table
from valleyfill.inputs.tables.transformers import TRANSFORMER
from valleyfill.inputs.times.columns import ARRIVAL, DEPARTURE, Moment, find_moments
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
)

# Best first. A user or a charge point may charge two cars at once, so neither names an EV.
_IDS = [
    "evid",
    r"(charg(e|ing)|plugin)?(session|transaction|event)(id|no|nr|number)?|ladevorgang(id|nr)?",
    "id",
    r"(ev|vehicle|car|fahrzeug|auto)(id|name|no|nr|number)?|vin|(licen[cs]e)?plate|kennzeichen",
    "name",
]
_ENERGY = r"\w*energ(y|ie|i|ia)\w*|verbrauch|consumption|lademenge"
_NOT_CHARGED = r"battery|capacity|meter|soc|per|start|end|stop|initial|final|source|type"
_POWER = r"power|\w*leistung|puissance|effekt|potencia|vermogen"

Choice = TypeVar("Choice", Column, Moment)


@dataclass(frozen=True)
class FleetColumns:
    ev_id: Column | None
    plug_in: Moment
    deadline: Moment
    energy: Column | None
    power: Column | None
    curve: Column | None
    transformer: Column | None
    throttling: dict[str, Column]
    """By field. These are never guessed: a file of the user's may have a "Priority" of its own."""
    place: dict[str, Column]
    """The circuit and the phases, likewise."""
    left: Column | None
    """When the EV really left, likewise."""


def fleet_columns(table: Table, options: FleetOptions) -> FleetColumns:
    """A header that is one of the newer fields means that, unless the file can't do without it."""
    try:
        return _columns(table, options, (*THROTTLE_RANGES, "left"))
    except InputError:
        # As before there were such fields, when "min_power_kw" could be a file's only power.
        with suppress(InputError):
            return _columns(table, options, ())
        raise


def _columns(table: Table, options: FleetOptions, reserved: Collection[str]) -> FleetColumns:
    given = options.columns
    for field in given:
        if field not in FLEET_FIELDS:
            raise InputError(
                f"--fleet-column: {quote(field)} is not a field; they are {', '.join(FLEET_FIELDS)}"
            )
    chosen = {
        field: [table.find(part, f"--fleet-column {field}:") for part in _parts(table, header)]
        for field, header in given.items()
    }
    taken = [column for columns in chosen.values() for column in columns]
    throttling = {c.header: c for c in table.columns if c.header in reserved and c not in taken}
    aside = [*throttling.values()]
    throttling |= {f: chosen[f][0] for f in (*THROTTLE_RANGES, "left") if f in chosen}
    rest = [c for c in table.columns if c not in (*aside, *throttling.values())]
    left = throttling.pop("left", None)
    timed = [*chosen.get("plug_in", ()), *chosen.get("deadline", ())]
    moments = find_moments(replace(table, columns=rest), timed)
    free = [column for column in rest if column not in taken]
    amounts = [c for c in free if not c.is_price and (c.mostly(is_number) or not c.sample)]
    energies = [c for c in amounts if (c.unit.is_energy if c.unit else c.says(_ENERGY))]
    powers = [c for c in amounts if (not c.unit.is_energy if c.unit else c.says(_POWER))]

    def pick(field: str, *ranks: Sequence[Column]) -> Column | None:
        return chosen[field][0] if field in chosen else _best(table, field, ranks)

    def named(pattern: str) -> list[Column]:
        return [column for column in free if column.is_named(rf"(?:{pattern})\d?")]

    columns = FleetColumns(
        plug_in=_moment(table, "plug_in", "start", moments, chosen.get("plug_in")),
        deadline=_moment(table, "deadline", "end", moments, chosen.get("deadline")),
        ev_id=pick("ev_id", *([c for c in named(ids)[:1] if c.sample] for ids in _IDS)),
        energy=pick(
            "energy_kwh", named("energykwh"), [c for c in energies if not c.says(_NOT_CHARGED)]
        ),
        power=pick("power_kw", named("powerkw"), [c for c in powers if not c.says("factor")]),
        curve=pick("curve", named("curve|curvefile|curvepath|powercurve")),
        transformer=pick("transformer", named(TRANSFORMER)),
        throttling=throttling,
        place={column.header: column for column in free if column.header in Place._fields}
        | {field: chosen[field][0] for field in Place._fields if field in chosen},
        left=left,
    )
    if not (columns.energy or columns.curve):
        raise _no_column(table, "energy_kwh")
    if not (columns.curve or options.power_kw or (columns.power and columns.power.sample)):
        raise _no_column(table, "power_kw", ", or give one power for all with --power-kw")
    return columns


def _no_column(table: Table, field: str, other_mend: str = "") -> InputError:
    return InputError(
        f"{table.name}: no column gives {field}; name it with --fleet-column {field}=HEADER"
        f"{other_mend}; the columns are {table.listing()}"
    )


def _parts(table: Table, header: str) -> list[str]:
    """`Date+Time` names two columns, unless one has that very header."""
    whole = any(column.header.casefold() == header.casefold() for column in table.columns)
    return [header] if whole or header.count("+") != 1 else header.split("+")


def _best(table: Table, field: str, ranks: Sequence[Sequence[Choice]]) -> Choice | None:
    """The one candidate of the first rank that has any."""
    found = next(filter(None, ranks), ())
    if len(found) > 1:
        raise InputError(
            f"{table.name}: several columns could be {field}: "
            f"{first_few(list(map(str, found)), ', ', 20)}; "
            f"choose one with --fleet-column {field}=HEADER"
        )
    return found[0] if found else None


def _moment(
    table: Table, field: str, side: Labels, moments: list[Moment], chosen: list[Column] | None
) -> Moment:
    if chosen and len(chosen) == 2:
        moment: Moment | None = Moment(chosen[1], side, date=chosen[0])
    elif chosen:
        found = [moment for moment in moments if chosen[0].header in moment.headers]
        found = [moment for moment in found if moment.side == side] or found
        moment = replace(found[0], side=side) if found else Moment(chosen[0], side)
    else:
        sided = [moment for moment in moments if moment.side == side]
        sided = [moment for moment in sided if moment.has_date and moment.has_clock] or sided
        # The stay counts, not the hours in which the car happened to charge.
        stays = [m for m in sided if m.main.says(ARRIVAL if side == "start" else DEPARTURE)]
        likely = stays or sided
        if len({_without_zone(moment) for moment in likely}) == 1:
            likely = [moment for moment in likely if moment.knows_zone] or likely
        clean = table.named(field.replace("_", ""))
        exact = [moment for moment in sided if clean and moment.main.header == clean.header]
        moment = _best(table, field, [exact, likely]) or (Moment(clean, side) if clean else None)
    if moment is None:
        raise _no_column(table, field)
    return moment


def _without_zone(moment: Moment) -> frozenset[str]:
    """The words of a header, less those by which a time in UTC differs from its local twin."""
    return frozenset(moment.main.words.split()) - {"utc", "gmt", "local", "time"}
