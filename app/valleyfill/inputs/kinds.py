"""Tells a fleet, prices and a load apart, for a file that no flag gives a part."""

import math
from collections import Counter
from typing import Literal

from valleyfill.inputs.cells.dates import read_stamp
from valleyfill.inputs.cells.numbers import is_number
from valleyfill.inputs.fleet import guesses
from valleyfill.inputs.tables.table import Table
from valleyfill.inputs.times.columns import ARRIVAL, DEPARTURE, find_moments
from valleyfill_core.series import DAY_S

_OF_A_FLEET = (
    rf"{ARRIVAL}|{DEPARTURE}|ev id|session|transaction|vehicle|fahrzeug|charg(er|ing)|connector"
    r"|evse|rfid|lade(punkt|vorgang|dauer)"
)


def likely_kind(table: Table) -> Literal["base", "prices", "fleet"]:
    numeric = [column for column in table.columns if column.mostly(is_number)]
    hints = sum(column.says(_OF_A_FLEET) for column in table.columns)
    has_energy = any(guesses.energies(table.columns))
    if hints > 1 or (has_energy and _has_stays(table, hinted=hints > 0)):
        return "fleet"
    priced = any(column.is_price for column in numeric)
    if any(column.unit and not column.is_price for column in numeric):
        return "base"
    names = [table.name.rpartition("/")[2], *table.titles]
    said = any(word in name.lower() for name in names for word in ("price", "preis", "pris"))
    return "prices" if priced or said else "base"


def _has_stays(table: Table, hinted: bool) -> bool:
    """A load's rows may have a start and an end too, but they are all of one length."""
    if any(guesses.durations(table.columns)):
        column = next(filter(None, guesses.durations(table.columns)))[0]
        return hinted or _vary(column.sample)
    sides = {m.side: m.main.cells[:200] for m in find_moments(table) if m.has_clock}
    if "end" not in sides or len(sides) < 2:
        return False
    pairs = zip(sides.get("start") or sides[None], sides["end"], strict=True)
    lengths_s = [
        (read_stamp(end).clock_s - read_stamp(start).clock_s) % DAY_S for start, end in pairs
    ]
    return hinted or _vary([str(length_s) for length_s in lengths_s if not math.isnan(length_s)])


def _vary(lengths: list[str]) -> bool:
    return 2 * max(Counter(lengths).values(), default=1) <= len(lengths)
