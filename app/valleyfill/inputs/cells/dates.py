"""The spellings of one date, time of day or interval in a cell.

A general date parser guesses cell by cell and fills in what is missing. Here a cell reports
only what it says, with both readings of 01/02/2024, so that its column can decide.
"""

import re
from contextlib import suppress
from datetime import date, datetime
from functools import lru_cache
from math import isnan, nan
from typing import NamedTuple

from valleyfill.inputs.cells.zones import EPOCH, cell_zone, offset_s
from valleyfill_core.series import DAY_S


class Stamp(NamedTuple):
    """Seconds: from 1970 to the date, since midnight, and ahead of UTC. NaN for what is absent."""

    dmy_s: float = nan
    mdy_s: float = nan
    clock_s: float = nan
    offset_s: float = nan

    @property
    def has_date(self) -> bool:
        return not (isnan(self.dmy_s) and isnan(self.mdy_s))

    @property
    def readable(self) -> bool:
        return self.has_date or not isnan(self.clock_s)


UNREADABLE = Stamp()

_MONTHS = [
    "jan", "feb|f[eé]v", "mar|mär|mrz", "apr|avr|abr", "ma[yi]", "jun|juin", "jul|juil",
    "aug|ao[uû]|ago", "sep", "o[ck]t", "nov", "d[eé][czs]|dic",
]  # fmt: skip
_MONTH = rf"(?:{'|'.join(_MONTHS)})[^\W\d]*\.?"
_YEAR = r"(?P<year>\d{4}|\d\d)"
_DATES = [
    re.compile(pattern)
    for pattern in (
        r"(?P<year>\d{4})[-/.年] ?(?P<month>\d\d?)[-/.月] ?(?P<day>\d\d?)[.日]?",
        r"(?P<year>\d{4})(?P<month>\d\d)(?P<day>\d\d)",
        rf"(?P<day>\d\d?)[-/.] ?(?P<either>\d\d?)[-/.] ?{_YEAR}\.?",
        rf"(?P<day>\d\d?)(?:st|nd|rd|th|\.)?[-/ ]?(?P<name>{_MONTH})[-/, ]*{_YEAR}",
        rf"(?P<name>{_MONTH})[-/ ](?P<day>\d\d?)(?:st|nd|rd|th)?[-/, ]+{_YEAR}",
        rf"(?P<year>\d{{4}})[-/ ](?P<name>{_MONTH})[-/ ](?P<day>\d\d?)",
    )
]
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? ")
_HALF = r" ?(?P<half>[ap])\.?m\.?"
_ZONE = r"(?: uhr| h)? ?(?P<zone>[a-z+(\[-].*)?"
_JOINT = r"(?:t|,? |_|:|,? (?:at|-|kl\.?) )"
_CLOCKS = [
    re.compile(pattern)
    for pattern in (
        rf"(?:(?P<date>.*?){_JOINT})??(?P<hour>\d\d?)[:h](?P<minute>[0-5]\d)"
        rf"(?::(?P<second>[0-5]\d(?:[.,]\d+)?))?(?:{_HALF})?{_ZONE}",
        rf"(?:(?P<date>.*?){_JOINT})??(?P<hour>\d\d?){_HALF}{_ZONE}",
        # Without a date, 18.30 is a number.
        rf"(?P<date>.*?){_JOINT}(?P<hour>\d\d?)\.(?P<minute>[0-5]\d)(?:\.(?P<second>[0-5]\d))?",
        rf"(?P<date>.*?)[t _](?P<hour>\d\d)(?P<minute>[0-5]\d)(?P<second>[0-5]\d)?{_ZONE}",
    )
]
_ISO = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d(?::\d\d){0,2}(?:Z|[+-](?:0\d|1[0-4]):\d\d)?")
_INTERVAL = re.compile(
    r"(.*\d:\d\d.*?)(?:\s-\s|\s?[–—~]\s?|\sto\s|\sbis\s|/(?=\d{4}-)|-(?=\d\d?\.\d\d?\.))(.*\d:\d\d.*)"
)
_TIGHT_INTERVAL = re.compile(r"(.*\d:\d\d)-(\d\d?:\d\d(?::\d\d)?)")
_HOUR_RANGE = re.compile(r"(.{6,}?),? (?:kl\.? ?)?(\d\d?)h? ?[-–] ?(\d\d?)(?: ?h| uhr)?", re.I)
_LONGEST = 100


def read_stamp(text: str) -> Stamp:
    if _ISO.fullmatch(text):
        with suppress(ValueError):  # 24:00, for one, is left to the patterns.
            return _of_datetime(datetime.fromisoformat(text))
    if len(text) > _LONGEST:
        return UNREADABLE
    text = _WEEKDAY.sub("", " ".join(text.lower().replace("−", "-").split()))
    for pattern in _CLOCKS:
        if (match := pattern.fullmatch(text)) and (stamp := _of_parts(match.groupdict())).readable:
            return stamp
    return UNREADABLE if text.isdigit() else Stamp(*_read_date(text))


def split_interval(text: str, tight: bool) -> tuple[str, str] | None:
    """The two ends of `start - end`. `tight` takes `00:00-01:00` for an interval, not an offset."""
    if len(text) > 2 * _LONGEST:
        return None
    text = " ".join(text.split())
    match = _INTERVAL.fullmatch(text) or (_TIGHT_INTERVAL.fullmatch(text) if tight else None)
    if match:
        return match[1].strip(), match[2].strip()
    hours = _HOUR_RANGE.fullmatch(text)
    # The hour of a clock change may run from 01 to 03, or from 02 to 02.
    if hours and (int(hours[3]) - int(hours[2])) % 24 <= 2:
        return f"{hours[1]} {hours[2]}:00", f"{hours[3]}:00"
    return None


def is_time(text: str) -> bool:
    ends = split_interval(text, tight=True)
    return read_stamp(ends[0] if ends else text).readable


def _of_datetime(time: datetime) -> Stamp:
    day_s, offset = _day_s(time.year, time.month, time.day), time.utcoffset()
    if isnan(day_s):
        return UNREADABLE
    clock_s = 3600 * time.hour + 60 * time.minute + time.second
    return Stamp(day_s, day_s, clock_s, nan if offset is None else offset.total_seconds())


def _of_parts(parts: dict[str, str | None]) -> Stamp:
    hour = int(parts["hour"] or 0)
    if half := parts.get("half"):
        if hour > 12:
            return UNREADABLE
        hour = hour % 12 + (12 if half == "p" else 0)
    second = float((parts.get("second") or "0").replace(",", "."))
    clock_s = 3600 * hour + 60 * int(parts.get("minute") or 0) + second
    dmy_s, mdy_s = _read_date(parts["date"] or "")
    stamp = Stamp(dmy_s, mdy_s, clock_s)
    if clock_s > DAY_S or (parts["date"] and not stamp.has_date):
        return UNREADABLE
    if not (name := parts.get("zone")):
        return stamp
    # After an offset, a name in brackets adds nothing: +01:00[Europe/Paris].
    zone = cell_zone(name) or cell_zone(re.sub(r"(?<=[\dzt]) ?[(\[][^|;\t]*$", "", name))
    if zone is None:
        return UNREADABLE
    wall_s = clock_s + next((day_s for day_s in (dmy_s, mdy_s) if not isnan(day_s)), 0)
    return stamp._replace(offset_s=offset_s(zone, wall_s))


@lru_cache(maxsize=4096)
def _read_date(text: str) -> tuple[float, float]:
    """The date if the day comes first, and if the month does."""
    match = next(filter(None, (pattern.fullmatch(text) for pattern in _DATES)), None)
    if match is None:
        return nan, nan
    parts = match.groupdict()
    year, day = int(parts["year"]), int(parts["day"])
    if len(parts["year"]) == 2:
        year += 2000 if year < 70 else 1900
    if either := parts.get("either"):
        return _day_s(year, int(either), day), _day_s(year, day, int(either))
    if name := parts.get("name"):
        month = next(n for n, start in enumerate(_MONTHS, 1) if re.match(start, name))
    else:
        month = int(parts["month"])
    return _day_s(year, month, day), _day_s(year, month, day)


@lru_cache(maxsize=4096)
def _day_s(year: int, month: int, day: int) -> float:
    # Exports write years such as 0001, 1900 and 9999 for "never".
    if not 1970 <= year < 3000:
        return nan
    try:
        return (date(year, month, day) - EPOCH.date()).total_seconds()
    except ValueError:
        return nan
