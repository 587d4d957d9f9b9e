"""Many plans as columns, so that a million of them are measured and written at numpy's pace."""

from collections.abc import Iterable, Sequence, Set
from datetime import datetime
from typing import NamedTuple

import numpy as np

from valleyfill_client.plan import Plan, Status
from valleyfill_core.arrays import Bools, Floats, Ints


class Profiles(NamedTuple):
    """The kW that the EV in each of `rows` draws from a time on. Each EV's last entry has 0."""

    rows: Ints
    time_s: Floats
    kw: Floats


class Periods(NamedTuple):
    """Stretches in which the EV in each of `rows` draws one power."""

    rows: Ints
    from_s: Floats
    to_s: Floats
    kw: Floats

    def of(self, evs: Bools) -> "Periods":
        kept = evs[self.rows]
        return Periods(self.rows[kept], self.from_s[kept], self.to_s[kept], self.kw[kept])


class Charges:
    """Times are Unix seconds, and NaN for an EV that has no start."""

    def __init__(self, plans: Sequence[Plan], throttled: Set[str] = frozenset()) -> None:
        self.ev_ids = [plan.ev_id for plan in plans]
        # Nothing more will come for an EV that still waits when the results are written.
        self.statuses: list[Status] = [
            Status.DROPPED if plan.status is Status.WAITING else plan.status for plan in plans
        ]
        self.start_s = _seconds(plan.start for plan in plans)
        self.end_s = _seconds(plan.end for plan in plans)
        self.power_kw: Floats = np.fromiter((plan.power_kw for plan in plans), float)
        self.energy_kwh: Floats = np.fromiter((plan.energy_kwh for plan in plans), float)
        self.short_kwh: Floats = np.fromiter((plan.short_kwh for plan in plans), float)
        self.started: Bools = ~np.isnan(self.start_s)
        self.throttled: Bools = np.fromiter((ev_id in throttled for ev_id in self.ev_ids), bool)
        rows = np.flatnonzero(self.throttled)
        profiles = [plans[row].profile for row in rows.tolist()]
        self.profiles = Profiles(
            np.repeat(rows, np.fromiter(map(len, profiles), int)),
            _seconds(time for profile in profiles for time, _ in profile),
            np.fromiter((kw for profile in profiles for _, kw in profile), float),
        )
        """Of the throttled EVs."""

    def __len__(self) -> int:
        return len(self.ev_ids)

    def having(self, status: Status) -> Bools:
        return np.fromiter((own is status for own in self.statuses), bool)

    def periods(self) -> Periods:
        """Of all EVs. One that is not throttled has a single one, at its full power."""
        fixed, (rows, time_s, kw) = np.flatnonzero(self.started & ~self.throttled), self.profiles
        on = np.flatnonzero(kw)
        return Periods(
            np.r_[fixed, rows[on]],
            np.r_[self.start_s[fixed], time_s[on]],
            np.r_[self.end_s[fixed], time_s[on + 1]],
            np.r_[self.power_kw[fixed], kw[on]],
        )


def _seconds(times: Iterable[datetime | None]) -> Floats:
    return np.fromiter((np.nan if time is None else time.timestamp() for time in times), float)
