"""Many plans as columns, so that a million of them are measured and written at numpy's pace."""

from collections.abc import Iterable, Sequence
from datetime import datetime

import numpy as np

from valleyfill_client.plan import Plan, Status
from valleyfill_core.arrays import Bools, Floats


class Charges:
    """Times are Unix seconds, and NaN for an EV that has no start."""

    def __init__(self, plans: Sequence[Plan]) -> None:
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

    def __len__(self) -> int:
        return len(self.ev_ids)

    def having(self, status: Status) -> Bools:
        return np.fromiter((own is status for own in self.statuses), bool)


def _seconds(times: Iterable[datetime | None]) -> Floats:
    return np.fromiter((np.nan if time is None else time.timestamp() for time in times), float)
