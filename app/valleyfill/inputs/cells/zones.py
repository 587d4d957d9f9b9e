"""Time zones: their names in flags, headers and cells, and what a clock change does to a time."""

import re
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from functools import cache, lru_cache
from zoneinfo import ZoneInfo, available_timezones

import numpy as np

from valleyfill.errors import InputError
from valleyfill.inputs.wording import quote
from valleyfill_core.arrays import Floats
from valleyfill_core.series import DAY_S

EPOCH = datetime(1970, 1, 1)  # noqa: DTZ001 - the origin of clock readings, which have no zone

# Winter's name, summer's name, winter's offset in hours, and a place that keeps those clocks.
_SEASONS = [
    ("gmt", "bst", 0, "Europe/London"),
    ("wet", "west", 0, "Europe/Lisbon"),
    ("cet", "cest", 1, "Europe/Brussels"),
    ("mez", "mesz", 1, "Europe/Berlin"),
    ("eet", "eest", 2, "Europe/Athens"),
    ("est", "edt", -5, "America/New_York"),
    ("cst", "cdt", -6, "America/Chicago"),
    ("mst", "mdt", -7, "America/Denver"),
    ("pst", "pdt", -8, "America/Los_Angeles"),
    ("aest", "aedt", 10, "Australia/Sydney"),
    ("nzst", "nzdt", 12, "Pacific/Auckland"),
]
_HOURS = (
    {"z": 0, "utc": 0, "jst": 9, "kst": 9}
    | {winter: hours for winter, _, hours, _ in _SEASONS}
    | {summer: hours + 1 for _, summer, hours, _ in _SEASONS}
)
# Europe's portals write these for the local clock, all the year round.
_ALL_YEAR = {"wet", "cet", "mez", "eet"}
_SPELLED_OUT = {
    "eastern time": "America/New_York",
    "central time": "America/Chicago",
    "mountain time": "America/Denver",
    "pacific time": "America/Los_Angeles",
    "central european time": "Europe/Brussels",
}
_OFFSET = re.compile(r"(?:utc|gmt)? ?([+-])(\d\d?)(?::?([0-5]\d))?")
_NAME_AND_OFFSET = re.compile(r"[a-z/_ (\[]*([+-]\d\d?(?::?[0-5]\d)?)[a-z/_ ,()\[\]]*")


def parse_zone(text: str, flag: str = "--tz") -> tzinfo:
    """The zone of `--tz`: a name such as Europe/Oslo, UTC, or an offset such as +01:00."""
    zone = _place(text.strip()) if "/" in text else None
    zone = zone or (cell_zone(text) if _OFFSET.fullmatch(text.strip().lower()) else None)
    zone = zone or (header_zone(text) if re.fullmatch(r"[A-Za-z]+(/\w{3,4})?", text) else None)
    if zone := zone or _place(text.strip()):
        return zone
    raise InputError(
        f"{flag}: {quote(text)} is not a time zone; give a name such as Europe/Oslo, "
        "or an offset such as +01:00"
    )


@lru_cache(maxsize=1024)
def cell_zone(text: str) -> tzinfo | None:
    """The zone written beside one time. There an abbreviation stands for a fixed offset."""
    name = text.strip(" ()[]").lower()
    if name in _HOURS:
        return timezone(timedelta(hours=_HOURS[name]))
    if (match := _OFFSET.fullmatch(name)) and int(match[2]) <= 14:
        offset = timedelta(hours=int(match[2]), minutes=int(match[3] or 0))
        return timezone(-offset if match[1] == "-" else offset)
    if "/" in name and (place := _place(name)):
        return place
    # Beside a name, the offset is the surer of the two: CEST +02:00, or +02:00 Europe/Paris.
    both = _NAME_AND_OFFSET.fullmatch(name)
    return cell_zone(both[1]) if both and both[1] != name else None


def header_zone(text: str) -> tzinfo | None:
    """The zone that a header names for a whole column, as in `Time (CET/CEST)`."""
    text = text.lower().replace("−", "-")
    for name in re.findall(r"[a-z]{4,}/[a-z_/-]{4,}", text):
        if zone := _place(name):
            return zone
    if offset := re.search(r"(utc|gmt) ?[+-]\d[\d:]*|[+-]\d\d:\d\d", text):
        return cell_zone(offset[0])
    words = set(re.findall(r"[a-z]{3,}", text))
    for winter, summer, _, place in _SEASONS:
        if {winter, summer} <= words or words & {winter} & _ALL_YEAR:
            return ZoneInfo(place)
    for name, place in _SPELLED_OUT.items():
        if name in text:
            return ZoneInfo(place)
    if "bst" in words:
        return ZoneInfo("Europe/London")
    # "West" is more often a region, and "est" an estimate, unless it stands by itself.
    names = [word for word in _HOURS if word in words - {"west"}]
    if "est" in names and not re.search(r"(^|[(\[_]|time:? |zone:? )est\b(?![. ]+[a-z])", text):
        names.remove("est")
    return cell_zone(names[0]) if names else None


def offset_s(zone: tzinfo, wall_s: float, fold: int = 0) -> float:
    """The zone's offset when its clocks show `wall_s`, in seconds from 1970-01-01 00:00."""
    offset = zone.utcoffset((EPOCH + timedelta(seconds=wall_s)).replace(fold=fold))
    return offset.total_seconds() if offset else 0.0


def localise(wall_s: Floats, zone: tzinfo) -> tuple[Floats, Floats]:
    """Unix times for clock readings: by the offset before a clock change, and by that after it.

    The two differ only in the changed hour. The first is the earlier in a repeated hour, and the
    later in a skipped one.
    """
    known = np.flatnonzero(~np.isnan(wall_s))
    days, day_of = np.unique(wall_s[known] // DAY_S * DAY_S, return_inverse=True)
    mornings = np.array([offset_s(zone, day) for day in days.tolist()])
    nights = np.array([offset_s(zone, day + DAY_S, fold=1) for day in days.tolist()])
    before = wall_s.copy()
    before[known] -= mornings[day_of]
    after = before.copy()
    for row in known[(mornings != nights)[day_of]].tolist():
        before[row] = wall_s[row] - offset_s(zone, wall_s[row])
        after[row] = wall_s[row] - offset_s(zone, wall_s[row], fold=1)
    return before, after


def _place(name: str) -> tzinfo | None:
    key = _places().get(name.lower())
    return None if key is None else UTC if key == "UTC" else ZoneInfo(key)


@cache
def _places() -> dict[str, str]:
    # "localtime" is the host's zone, which must never decide a result.
    return {key.lower(): key for key in available_timezones() - {"localtime"}}
