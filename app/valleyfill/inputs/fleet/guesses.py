"""Which columns could hold each field of a fleet, by the headers that charging backends write.

A guess is a list of ranks, best first. The first rank that has any column counts.
"""

import re
from collections.abc import Sequence

from valleyfill.inputs.cells.numbers import is_number
from valleyfill.inputs.cells.units import Unit
from valleyfill.inputs.fleet.amounts import cell_unit
from valleyfill.inputs.fleet.durations import is_duration
from valleyfill.inputs.settings import Labels
from valleyfill.inputs.tables.headers import Column
from valleyfill.inputs.times.columns import ARRIVAL, DEPARTURE, Moment

Ranks = list[list[Column]]

# A user or a charge point may charge two cars at once, so neither names an EV.
_IDS = [
    "evid",
    r"(charg(e|ing)|plugin)?(session|transaction|event)(id|no|nr|number)?|ladevorgang(id|nr)?",
    "id",
    r"(ev|vehicle|car|fahrzeug|auto)(id|name|no|nr|number)?|vin|(licen[cs]e)?plate|kennzeichen",
    "name",
]
_POINT = (
    r"((charg(e|ing)|load)?(point|station|box|port)|charger|connector|evse|cp|socket|outlet|wallbox"
    r"|space|bay|lade(punkt|station|saule)|laadpunt|laadpaal|borne|pointdecharge)"
    r"(id|name|no|nr|number|pk)?"
)

_ENERGY = r"\w*energ(y|ie|i|ia)\w*|verbrauch|consumption|lademenge"
_ENERGY_ELSEWHERE = r"consum\w+|usage|forbruk|verbruik|volume|charged|geladen|delivered"
_NOT_CHARGED = (
    r"battery|capacity|meter|soc|per|start|end|stop|initial|final|source|type"
    r"|efficiency|km|100km|mi|miles?|\w*zahler\w*|\w*stand|readings?|register|cumul\w+|lifetime"
)
_SHARE = r"solar|pv|sonne\w*|green|grid|netz\w*|peak|offpeak|loss\w*|discharg\w+|export\w*|reactive"
_POWER = r"power|\w*leistung|puissance|effekt|potencia|vermogen"
_NOT_POWER = rf"{_ENERGY}|{_ENERGY_ELSEWHERE}|used|total|type|level|id|source"
MOST = r"p?max\w*|peak|rated|nominal|nenn\w*"

_METER = rf"meter\w*|value|readings?|register|counter|index|\w*zahler\w*|\w*stand|{_ENERGY}"
_NOT_METER = r"soc|battery|odo\w*|km|kilometer\w*|mileage|range|time\w*|date\w*"
_READING = {
    "start": r"start\w*|\w*start|begin\w*|anfang\w*|initial|before|first|debut|inicial",
    "end": r"stop\w*|\w*stop|end|ende|endzahler\w*|endstand|eind\w*|final|after|last|fin",
}

_DURATION = r"\w*duration|\w*dauer|duree|durata|duracion|duracao|\w*duur|varighet|elapsed"
_SPAN = r"time|length|hours|hrs|minutes|mins?|seconds|secs?|ladezeit|standzeit|parkzeit|\w*tijd"
_STAY = r"plug\w*|connect\w*|park\w*|stay|dwell|stand\w*|session|occup\w+|\w*steck\w*"
_TOTAL = r"total|gesamt\w*"
CHARGING = r"charg\w+|lade\w*|laad\w*|a[ck]tive?r?"
_NOT_STAY = r"idle|block\w*|remaining|wait\w*|paus\w+|start\w*|end|stop|zone|of day"

_LOOSE_SIDE = {
    "start": "created?|opened|began|erstellt",
    "end": r"closed|complet\w+|beendet|slut\w+|loppu\w*|koniec|fim",
}


def named(columns: Sequence[Column], pattern: str) -> list[Column]:
    return [column for column in columns if column.is_named(rf"(?:{pattern})\d?")]


def ids(columns: Sequence[Column]) -> Ranks:
    return [[c for c in named(columns, pattern)[:1] if c.sample] for pattern in _IDS]


def points(columns: Sequence[Column]) -> list[Column]:
    """All that tell where a car stands, such as a station and its connector."""
    return named(columns, _POINT)


def energies(columns: Sequence[Column]) -> Ranks:
    amounts = [c for c in _amounts(columns) if not c.says(_NOT_CHARGED)]
    found = [c for c in amounts if (unit.is_energy if (unit := _unit(c)) else c.says(_ENERGY))]
    whole = [c for c in found if not c.says(_SHARE)]
    loose = [c for c in amounts if not _unit(c) and c.says(_ENERGY_ELSEWHERE) and c.sample]
    loose = [c for c in loose if not c.says(f"{_SPAN}|{_DURATION}|amount")]
    headed = [c for c in whole if c.sample and (c.unit or c.says(_ENERGY))]
    return [named(columns, "energykwh"), headed, whole, found, loose]


def powers(columns: Sequence[Column], by_cells: bool) -> Ranks:
    """Without a unit, "PowerConsumption" is an energy. `by_cells` lets a `22 kW` alone tell."""
    found = [
        c
        for c in _amounts(columns)
        if not c.says("factor")
        and (
            not unit.is_energy if (unit := _unit(c)) else c.says(_POWER) and not c.says(_NOT_POWER)
        )
    ]
    headed = [c for c in found if c.unit or c.says(_POWER)]
    most = [c for c in headed if c.says(MOST) and not c.says(r"p?req\w*")]
    return [named(columns, "powerkw"), most, headed, found if by_cells else []]


def readings(columns: Sequence[Column], side: Labels) -> list[Column]:
    """Of a meter, at one end of a charge."""
    return [
        c
        for c in _amounts(columns)
        if c.sample and c.says(_READING[side]) and not c.says(_NOT_METER)
        if (unit.is_energy if (unit := _unit(c)) else c.says(_METER))
    ]


def is_span(column: Column) -> bool:
    """Whether its 02:15 is surely no time of day."""
    return column.says(_DURATION) and column.mostly(is_duration)


def durations(columns: Sequence[Column]) -> Ranks:
    """The stay counts, not the hours in which the car happened to charge."""
    found = [
        c
        for c in columns
        if c.says(_DURATION)
        or (c.says(_SPAN) and c.says(f"{_STAY}|{_TOTAL}|{CHARGING}"))
        or c.is_named("hours|minutes|seconds|stay|dwell")
        if not (c.says(_NOT_STAY) or c.is_price or c.unit) and c.mostly(is_duration)
    ]
    idling = [c for c in found if not c.says(CHARGING)]
    return [[c for c in idling if c.says(f"{_STAY}|{_TOTAL}")], idling, found]


def moments(found: Sequence[Moment], side: Labels, clean: Column | None) -> list[list[Moment]]:
    """`clean` is the column that has the field's own name."""
    sided = [moment for moment in found if moment.side == side]
    sided = [moment for moment in sided if moment.has_date and moment.has_clock] or sided
    stays = [m for m in sided if m.main.says(ARRIVAL if side == "start" else DEPARTURE)]
    stays = stays or [m for m in sided if m.main.says(_STAY)]
    likely = stays or [m for m in sided if not m.main.says("active")] or sided
    if len({_without_zone(moment) for moment in likely}) == 1:
        likely = [moment for moment in likely if moment.knows_zone] or likely
    if len({_minutes(moment) for moment in likely}) == 1:
        likely = likely[:1]
    return [
        [moment for moment in sided if clean and moment.main.header == clean.header],
        likely,
        [Moment(clean, side)] if clean else [],
        [moment for moment in sideless(found) if moment.main.says(_LOOSE_SIDE[side])],
    ]


def sideless(found: Sequence[Moment]) -> list[Moment]:
    return [m for m in found if m.side is None and m.has_date and m.has_clock]


def _without_zone(moment: Moment) -> frozenset[str]:
    """The words of a header, less those by which a time in UTC differs from its local twin."""
    return frozenset(moment.main.words.split()) - {"utc", "gmt", "local", "time"}


def _minutes(moment: Moment) -> tuple[str, ...]:
    """Some of its rows without their seconds. An export may give one time in two ways."""
    rows = range(0, len(moment.main.cells), len(moment.main.cells) // 200 + 1)
    return tuple(re.sub(r"(?<=\d:\d\d):\d\d$", "", moment.text(row)) for row in rows)


def _amounts(columns: Sequence[Column]) -> list[Column]:
    return [c for c in columns if not c.is_price and (c.mostly(is_number) or not c.sample)]


def _unit(column: Column) -> Unit | None:
    return column.unit or (cell_unit(column.sample[0]) if column.sample else None)
