"""By how much a transformer is too small for what is asked of it.

No grant breaks the limit, so a plan's load says little: a transformer that refuses half its EVs
may look as good as one that has room for all. What remains after planning is the base load above
the limit, and the charging that the limit shut out. Both are energies, so they add up.
"""

from dataclasses import dataclass

import numpy as np

from valleyfill.outputs.assessment import Assessment
from valleyfill_core.arrays import Floats


@dataclass(frozen=True, kw_only=True)
class Overload:
    overload_kwh: float
    """The sum of the next two."""
    over_limit_kwh: float
    unplaced_kwh: float
    """What would have fitted the EVs' windows, and is not in the plan."""
    headroom_kw: float
    """The least distance from the load up to the limit. Negative where the load is above."""
    arrival_overload_kwh: float
    arrival_headroom_kw: float


def overload_of(assessment: Assessment) -> Overload | None:
    """None where there is no limit."""
    outlook, baselines = assessment.outlook, assessment.baselines
    if outlook.limit_kw is None:
        return None
    assert baselines
    room_kw = outlook.limit_kw - outlook.base_kw
    planned_kw, arrival_kw = room_kw - assessment.result.ev_kw, room_kw - baselines.on_arrival_kw

    def above_kwh(headroom_kw: Floats) -> float:
        return _rounded(np.maximum(0, -headroom_kw).sum() * outlook.grid.slot_hours)

    unplaced_kwh = _rounded(assessment.denied_kwh.sum())
    return Overload(
        overload_kwh=_rounded(above_kwh(planned_kw) + unplaced_kwh),
        over_limit_kwh=above_kwh(planned_kw),
        unplaced_kwh=unplaced_kwh,
        headroom_kw=_rounded(planned_kw.min()),
        arrival_overload_kwh=above_kwh(arrival_kw),
        arrival_headroom_kw=_rounded(arrival_kw.min()),
    )


def _rounded(value: float) -> float:
    """To the watt or watt-hour, so that the noise of a sum is no overload."""
    return round(float(value), 3) + 0.0
