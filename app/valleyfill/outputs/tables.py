"""The text of `schedule.csv`, `profiles.csv` and `load.csv`."""

import math
import re
from collections.abc import Iterator, Sequence
from datetime import datetime, tzinfo
from typing import Any

import numpy as np

from valleyfill.inputs import InvalidRow
from valleyfill.outputs.charges import Charges
from valleyfill_client.plan import Plan
from valleyfill_core.arrays import Floats
from valleyfill_core.grid import Grid

SCHEDULE_COLUMNS = ("ev_id", "status", "start", "end", "power_kw", "energy_kwh", "short_kwh")
PROFILES_HEADER = "ev_id,time,kw\n"
_FORMULA_SIGNS = ("=", "+", "-", "@", "\r", "\n")
_CONTROLS = re.compile(r"(?![\r\n])[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069]")
"""What a terminal acts on, cuts a file short, or turns a line round. CSV can quote a line break."""
_NEEDS_QUOTES = re.compile('[",\r\n]')


def schedule_row(plan: Plan, zone: tzinfo, throttled: bool = False) -> dict[str, Any]:
    """The columns of `schedule.csv` for JSON: the id as typed, and None for a missing time."""
    charges = Charges([plan], {plan.ev_id} if throttled else set())
    row = dict(zip(SCHEDULE_COLUMNS, next(_rows(charges, zone)), strict=True))
    if throttled:
        row["profile"] = [{"time": time, "kw": kw} for _, time, kw in _entries(charges, zone)]
    return row


def schedule_csv(charges: Charges, invalid: Sequence[InvalidRow], zone: tzinfo) -> str:
    lines = [",".join(SCHEDULE_COLUMNS)]
    lines += (
        f"{text_cell(ev_id)},{status},{start or ''},{end or ''},{power_kw},{energy_kwh},{short_kwh}"
        for ev_id, status, start, end, power_kw, energy_kwh, short_kwh in _rows(charges, zone)
    )
    lines += (f"{text_cell(row.ev_id)},invalid,,,,0.0," for row in invalid)
    return "\n".join(lines) + "\n"


def profiles_csv(charges: Charges, zone: tzinfo) -> str | None:
    """None if no EV is throttled."""
    if not charges.throttled.any():
        return None
    cells = list(map(text_cell, charges.ev_ids))
    lines = (f"{cells[row]},{time},{kw}\n" for row, time, kw in _entries(charges, zone))
    return PROFILES_HEADER + "".join(lines)


def load_csv(grid: Grid, base_kw: Floats, ev_kw: Floats, zone: tzinfo) -> str:
    times = _iso(grid.edges_s()[:-1], zone)
    rows = zip(times, *map(_rounded, (base_kw, ev_kw, base_kw + ev_kw)), strict=True)
    return "time,base_kw,ev_kw,total_kw\n" + "".join(",".join(map(str, r)) + "\n" for r in rows)


def _entries(charges: Charges, zone: tzinfo) -> Iterator[tuple[int, str | None, float]]:
    rows, time_s, kw = charges.profiles
    return zip(rows.tolist(), _iso(time_s, zone, fine=True), _rounded(kw), strict=True)


def _rows(charges: Charges, zone: tzinfo) -> Iterator[tuple[Any, ...]]:
    fine = bool(charges.throttled.any())  # As in the profiles, and one form for a whole column.
    return zip(
        charges.ev_ids,
        map(str, charges.statuses),
        _iso(charges.start_s, zone, fine),
        _iso(charges.end_s, zone, fine),
        *map(_rounded, (charges.power_kw, charges.energy_kwh, charges.short_kwh)),
        strict=True,
    )


def text_cell(ev_id: str) -> str:
    ev_id = _CONTROLS.sub(lambda control: repr(control[0])[1:-1], ev_id)
    if ev_id.startswith(_FORMULA_SIGNS):  # A spreadsheet would run it.
        ev_id = f"'{ev_id}"
    # The csv module leaves a carriage return bare unless it ends the lines with one.
    return '"' + ev_id.replace('"', '""') + '"' if _NEEDS_QUOTES.search(ev_id) else ev_id


def _iso(times_s: Floats, zone: tzinfo, fine: bool = False) -> list[str | None]:
    """To the second, or if `fine` to the millisecond: a second at 350 kW is 0.1 kWh.

    A large fleet has few distinct times, and each is formatted once.
    """
    distinct_s, places = np.unique(np.round(times_s, 3 if fine else 0), return_inverse=True)
    unit = "milliseconds" if fine else "seconds"
    texts = [
        None if math.isnan(time_s) else datetime.fromtimestamp(time_s, zone).isoformat("T", unit)
        for time_s in distinct_s.tolist()
    ]
    return [texts[place] for place in places.tolist()]


def _rounded(values: Floats) -> list[float]:
    """Without the noise of binary fractions, and without a negative zero."""
    return list((np.round(values, 6) + 0.0).tolist())
