"""Small synthetic results, negotiated for real."""

from dataclasses import replace
from datetime import UTC, datetime, timedelta

import numpy as np

from valleyfill.offline.planning import negotiate
from valleyfill.result import Result
from valleyfill_core.grid import Grid
from valleyfill_core.request import Request
from valleyfill_core.series import Series
from valleyfill_server.machine.forecast import Forecast
from valleyfill_server.machine.settings import Settings

MIDNIGHT = datetime(2025, 3, 1, tzinfo=UTC)


def at(hours: float) -> datetime:
    return MIDNIGHT + timedelta(hours=hours)


def ev(ev_id="a", plug_in_h=0.0, deadline_h=2.0, energy_kwh=1.0, power_kw=4.0) -> Request:
    return Request(ev_id, at(plug_in_h), at(deadline_h), energy_kwh, power_kw)


def planned(base_kw, requests, *, start=MIDNIGHT, weight=0.5, settings=None, **parts) -> Result:
    """In quarter hours. The parts are `limit`, `target` and `prices`."""
    grid = Grid(int(start.timestamp()), 900, len(base_kw))
    series = {
        part: Series(grid.edges_s(), np.broadcast_to(np.asarray(values, float), grid.slots))
        for part, values in {"base": base_kw, **parts}.items()
    }
    return negotiate(settings or Settings(seed=1), grid, Forecast(series, weight), requests)


def replayed(days: int) -> Result:
    """Each day a 4 kW EV comes at 18:00 for 1 h of charge, on top of that hour's 10 kW.

    With hindsight it charges in an empty hour. The replay left the first day's on arrival.
    """
    base_kw = np.tile(np.where(np.arange(96) // 4 == 18, 10.0, 0.0), days)
    hindsight = planned(base_kw, [ev(f"d{d}", 24 * d + 18, 24 * d + 24, 4) for d in range(days)])
    ev_kw = hindsight.ev_kw.copy()
    ev_kw[:96] = 0.4 * base_kw[:96]
    plans = [replace(hindsight.plans[0], start=at(18), end=at(19)), *hindsight.plans[1:]]
    changes = {"outcome": None, "hindsight": hindsight, "negotiations": days}
    return replace(hindsight, plans=plans, ev_kw=ev_kw, **changes)
