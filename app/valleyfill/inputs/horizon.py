"""Chooses the slots to plan, from the flags, the base load and the fleet."""

import math
from collections.abc import Sequence
from datetime import datetime

from valleyfill.errors import InputError
from valleyfill.inputs.series.reader import SeriesFile
from valleyfill.inputs.times.timeline import usual_step_s
from valleyfill.inputs.wording import count, duration, instant
from valleyfill_core.grid import MAX_SLOTS, Grid
from valleyfill_core.request import Request
from valleyfill_core.series import DAY_S, Series

_WHOLE_FILE_S = 2 * DAY_S
"""A base file up to this long is planned whole."""
_MAX_HOURS = 24 * 366 * 10


def choose_horizon(
    base: SeriesFile,
    requests: Sequence[Request],
    start: datetime | None,
    hours: float | None,
    slot_minutes: int,
    replay: bool = False,
) -> tuple[Grid, list[str]]:
    """The horizon, and warnings about it. Only what no flag fixes is cut to the data."""
    if slot_minutes < 1 or (slot_minutes > 60 and 1440 % slot_minutes):
        raise InputError(f"--slot-minutes must be 1 to 60, or divide a day, not {slot_minutes}")
    if hours is not None and not 0 < hours <= _MAX_HOURS:
        raise InputError(f"--hours must be above 0 and at most {_MAX_HOURS:,}, not {hours:g}")
    slot_s, warnings = 60 * slot_minutes, list[str]()
    first_s, last_s = _span_s(base)
    whole = last_s - first_s <= _WHOLE_FILE_S and not (replay and requests)

    if start is not None:
        origin_s = math.floor(start.timestamp())
        if not first_s <= origin_s < last_s:
            raise InputError(f"--start {instant(origin_s, base.zone)} lies outside {_cover(base)}")
    else:
        wanted_s = first_s if whole else _first_plug_in_s(base, requests, warnings)
        origin_s = _on_a_step(base, wanted_s, slot_s)

    if hours is not None:
        slots = math.floor(hours * 3600 / slot_s + 1e-9)
        if slots and not math.isclose(slots * slot_s, hours * 3600):
            warnings.append(f"--hours {hours:g} was cut to {count(slots, 'whole slot')}")
    else:
        end_s = last_s if whole else origin_s + DAY_S
        if replay and requests:
            end_s = max(request.deadline.timestamp() for request in requests)
        slots = max(1, math.ceil((end_s - origin_s) / slot_s))
        if origin_s + slots * slot_s > last_s:
            slots = math.floor((last_s - origin_s) / slot_s)
        warnings += _cut_short(base, requests, origin_s, None if whole else end_s)

    if slots < 1:
        raise InputError(
            f"the horizon from {instant(origin_s, base.zone)} is shorter than one slot of "
            f"{slot_minutes} min; change --start, --hours or --slot-minutes"
        )
    if slots * slot_s > _MAX_HOURS * 3600:
        raise InputError(
            "the horizon is longer than ten years; shorten it with --start and --hours"
        )
    if slots > MAX_SLOTS and not replay:
        raise InputError(
            f"the horizon has {slots:,} slots, and at most {MAX_SLOTS:,} can be planned at once; "
            "lower --hours, raise --slot-minutes, or use `valleyfill replay`"
        )
    return Grid(origin_s, slot_s, slots), warnings


def _span_s(base: SeriesFile) -> tuple[float, float]:
    if isinstance(base.series, Series):
        return float(base.series.edges_s[0]), float(base.series.edges_s[-1])
    return -math.inf, math.inf


def _cover(base: SeriesFile) -> str:
    first, last = (instant(edge_s, base.zone) for edge_s in _span_s(base))
    return f"{base.name}, which covers {first} to {last}"


def _first_plug_in_s(base: SeriesFile, requests: Sequence[Request], warnings: list[str]) -> float:
    first_s, last_s = _span_s(base)
    if not requests:
        if math.isinf(first_s):
            raise InputError(f"{base.name} has no dates; say when the horizon begins with --start")
        warnings.append(
            f"{base.name} covers {duration(last_s - first_s)}; the horizon begins with its first "
            f"row, at {instant(first_s, base.zone)}; choose another time with --start"
        )
        return first_s
    stays = [(request.plug_in.timestamp(), request.deadline.timestamp()) for request in requests]
    earliest_s = min(stays)[0]
    covered = [start_s for start_s, end_s in stays if end_s > first_s and start_s < last_s]
    if not covered:
        raise InputError(
            f"no EV is plugged in during {_cover(base)}; the plug-ins run from "
            f"{instant(earliest_s, base.zone)} to {instant(max(stays)[0], base.zone)}; "
            "give a base load for those days"
        )
    wanted_s = max(first_s, min(covered))
    if earliest_s < first_s:
        warnings.append(
            f"the first plug-in, at {instant(earliest_s, base.zone)}, lies before {_cover(base)}; "
            f"the horizon begins at {instant(wanted_s, base.zone)}, or where --start says"
        )
    return wanted_s


def _on_a_step(base: SeriesFile, time_s: float, slot_s: int) -> int:
    """The slot that holds this time, or the first that the data covers whole.

    Slots follow the file's own steps where those are no finer, else the round times of its clock.
    """
    first_s, _ = _span_s(base)
    if first_s % 60 == 0 and usual_step_s(base.series.edges_s) >= slot_s:
        anchor_s = int(first_s)
    else:
        local = datetime.fromtimestamp(time_s, base.zone)
        anchor_s = int(local.replace(hour=0, minute=0, second=0, microsecond=0).timestamp())
    steps = Grid(anchor_s, slot_s, 0)
    origin_s = steps.time_s(steps.floor(time_s))
    return origin_s if origin_s >= first_s else origin_s + slot_s


def _cut_short(
    base: SeriesFile, requests: Sequence[Request], origin_s: int, wanted_end_s: float | None
) -> list[str]:
    """A warning if the data ends before the horizon would, or while EVs are still plugged in."""
    _, last_s = _span_s(base)
    if wanted_end_s is not None and wanted_end_s <= last_s:
        return []
    staying = sum(r.plug_in.timestamp() < last_s < r.deadline.timestamp() for r in requests)
    if wanted_end_s is None and not staying:
        return []
    due = f"; {count(staying, 'EV')} due later must charge before then" if staying else ""
    return [
        f"{base.name} ends at {instant(last_s, base.zone)}, "
        f"so the horizon does too, after {duration(last_s - origin_s)}{due}"
    ]
