"""Reads columns of times, with the order of day and month decided for all their rows at once."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from itertools import chain

import numpy as np

from valleyfill.errors import InputError
from valleyfill.inputs.cells.dates import read_stamp
from valleyfill.inputs.cells.zones import localise, offset_s
from valleyfill.inputs.settings import DateOrder, TimeOptions
from valleyfill.inputs.wording import quote
from valleyfill_core.arrays import Bools, Floats, Ints

ASSUMED_UTC = "in UTC (no --tz given)"
_DOTTED = re.compile(r"\d\d?\. ?\d\d?\. ?\d\d")


@dataclass(frozen=True, eq=False)
class Times:
    """A column of times as written, in seconds. NaN stands for a part that a row lacks."""

    day_s: Floats
    clock_s: Floats
    offset_s: Floats

    @property
    def wall_s(self) -> Floats:
        """What the calendar and clock showed. A date alone is its midnight."""
        return self.day_s + np.nan_to_num(self.clock_s)

    def take(self, rows: Ints) -> "Times":
        return Times(self.day_s[rows], self.clock_s[rows], self.offset_s[rows])

    def instants(self, zone: tzinfo) -> tuple[Floats, Floats]:
        """Unix times, as `localise` gives them. A row's own offset comes before the zone."""
        naive, exact = np.isnan(self.offset_s), self.wall_s - self.offset_s
        before, after = localise(np.where(naive, self.wall_s, np.nan), zone)
        return np.where(naive, before, exact), np.where(naive, after, exact)

    def own_zone(self) -> tzinfo | None:
        """The first offset that a row carries."""
        offsets = self.offset_s[~np.isnan(self.offset_s)]
        return timezone(timedelta(seconds=offsets[0])) if len(offsets) else None

    def describe_zone(self, zone: tzinfo | None) -> str:
        """How these times are placed, if those without an offset are in `zone`."""
        if not (np.isnan(self.offset_s) > np.isnan(self.clock_s)).any() and self.own_zone():
            return "with their own offsets"
        return f"in {zone}" if zone else ASSUMED_UTC


def read_times(
    columns: Sequence[Sequence[str]], order: DateOrder | None, where: Callable[[int], str]
) -> list[Times]:
    """Reads columns of equal length. `where` names a row in a message."""
    cells = list(chain.from_iterable(columns))
    parts = np.fromiter(chain.from_iterable(map(read_stamp, cells)), float, 4 * len(cells))
    dmy_s, mdy_s, clock_s, offsets_s = parts.reshape(-1, 4).T

    def first(rows: Bools) -> str:
        cell = int(rows.argmax())
        return f"{where(cell % len(columns[0]))}: {quote(cells[cell])}"

    day_first, month_first = np.isnan(mdy_s) > np.isnan(dmy_s), np.isnan(dmy_s) > np.isnan(mdy_s)
    either = np.abs(dmy_s - mdy_s) > 0
    if day_first.any() != month_first.any():
        # The flag may be meant for another file, but one odd date does not overrule it.
        proofs = np.unique(np.fmax(dmy_s, mdy_s)[day_first | month_first])
        if order is None or len(proofs) > 1 or not either.any():
            order = "dmy" if day_first.any() else "mdy"
    elif order is None and day_first.any():
        raise InputError(
            f"{first(month_first)} has the month first, but {quote(cells[day_first.argmax()])} "
            "has the day first; say which is right with --date-order dmy or mdy"
        )
    elif order is None and either.any() and not is_dotted(cells[either.argmax()]):
        raise InputError(
            f"{first(either)} could have the day or the month first; "
            "say which with --date-order dmy or mdy"
        )
    day_s, other_s = (mdy_s, dmy_s) if order == "mdy" else (dmy_s, mdy_s)
    clock_s[np.isnan(day_s) > np.isnan(other_s)] = np.nan
    split = (np.split(part, len(columns)) for part in (day_s, clock_s, offsets_s))
    return [Times(*column) for column in zip(*split, strict=True)]


def is_dotted(text: str) -> bool:
    """Whether a date is written as 31.12.2024, which always has the day first."""
    return bool(_DOTTED.match(text))


def parse_time(text: str, time_options: TimeOptions) -> datetime:
    """The time that a flag gives, at a fixed offset. In a repeated hour it is the first."""
    spelled = text.strip()
    if re.fullmatch(r"\d{9,10}", spelled):
        return datetime.fromtimestamp(int(spelled), UTC)
    (times,) = read_times([[spelled]], time_options.date_order, lambda _: "the time")
    wall_s = float(times.wall_s[0])
    if np.isnan(wall_s):
        raise InputError(
            f"{quote(text)} is not a date and time; "
            "write it as 2025-01-31T18:00 or 2025-01-31T18:00+01:00"
        )
    zone = times.own_zone() or time_options.zone or UTC
    ahead_s = offset_s(zone, wall_s)
    if ahead_s < offset_s(zone, wall_s, fold=1):
        raise InputError(f"{quote(text)} does not exist in {zone}: a clock change skips it")
    return datetime.fromtimestamp(wall_s - ahead_s, timezone(timedelta(seconds=ahead_s)))
