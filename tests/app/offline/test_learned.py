"""A replay that knows no base load ahead. The street is synthetic."""

import numpy as np

from tests.site import AMP_KW, car, power_kw
from tests.street import at
from valleyfill.case import Case
from valleyfill.offline.replay import replay
from valleyfill_core.grid import Grid
from valleyfill_core.series import Daily, Series
from valleyfill_server.machine.forecast import Forecast
from valleyfill_server.machine.settings import Settings

GRID = Grid(int(at(0).timestamp()), 3600, 96)


def test_a_surprise_is_cut_at_once_and_the_valley_is_learned():
    base_kw = np.tile(np.repeat([1.0, 4], [6, 18]), 4)
    base_kw[50] = 7.5  # In the third night, when the valley is trusted.
    parts = {"base": Series(GRID.edges_s(), base_kw), "limit": Daily.constant(35 * AMP_KW)}
    cars = [car(f"day {day}", 24 * day + 16, 24 * day + 31, 10) for day in range(3)]
    result = replay(
        Case(GRID, Forecast(parts), cars), Settings(seed=1), lambda _: None, learns=True
    )

    first, second, _ = result.plans
    assert result.total_kw.max() <= 8.05 and [plan.short_kwh for plan in result.plans] == [0, 0, 0]
    assert first.start >= at(24) and second.start >= at(48)
    assert power_kw(second, 49.5) > 0 == power_kw(second, 50) < power_kw(second, 54)
