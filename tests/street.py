"""Small synthetic streets, and real servers for them."""

import asyncio
import time
from contextlib import asynccontextmanager
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
import pytest

from valleyfill_core import Request
from valleyfill_core.grid import Grid
from valleyfill_core.series import Daily
from valleyfill_server.driver import Driver
from valleyfill_server.machine.forecast import Forecast
from valleyfill_server.machine.settings import Settings
from valleyfill_server.machine.transformer import Transformer
from valleyfill_server.server import listen

SHARED = Path(__file__).parents[2] / "shared"
needs_shared = pytest.mark.skipif(
    not SHARED.is_dir(), reason="the real data in ../shared is absent"
)

MIDNIGHT_S = int(datetime(2025, 1, 14, tzinfo=UTC).timestamp())
HOUR_S = 3600


def at(hour):
    """A time, in hours after the first midnight."""
    return datetime.fromtimestamp(MIDNIGHT_S + round(hour * HOUR_S), UTC)


def request(ev_id="a", plug_in=18, deadline=31, energy_kwh=14.0, power_kw=7.0, **more):
    return Request(ev_id, at(plug_in), at(deadline), energy_kwh, power_kw, **more)


def valley(limit_kw=None):
    """20 kW all day, but for 5 kW from 02:00 to 04:00."""
    edges_s = np.array([0.0, 2, 4, 24]) * HOUR_S
    parts = {"base": Daily(edges_s, np.array([20.0, 5, 20]))}
    return Forecast(parts if limit_kw is None else parts | {"limit": Daily.constant(limit_kw)})


def transformer(now_s, forecast=None, state=None, metering=None, **settings):
    """A live one sees 48 hours. A fixed horizon runs from the first noon to the next."""
    settings = Settings(**{"live": True, "seed": 1, "gather_s": 0} | settings)
    grid = Grid(MIDNIGHT_S + 12 * HOUR_S, 900, 192 if settings.live else 96)
    return Transformer(settings, grid, forecast or valley(), now_s, state=state, metering=metering)


def clock_from(hour):
    """A clock that runs at the real pace from this hour on."""
    lead_s = at(hour).timestamp() - time.time()
    return lambda: time.time() + lead_s


@asynccontextmanager
async def serving(clock, address="127.0.0.1:0", store=None, tls=None, **settings):
    """A real gRPC server in this process. Gives its driver and its address."""
    state = store.load() if store else None
    driver = Driver(transformer(clock(), state=state, **settings), store, clock)
    async with listen(driver, address, tls) as listening:
        running = asyncio.create_task(driver.run())
        try:
            yield driver, listening.address
        finally:
            driver.stop()
            await running


async def until(driver, condition):
    """Wait for a turn of the driver after which the condition holds."""
    met, announce = asyncio.Event(), driver.announce

    def watched(turn):
        announce(turn)
        if condition():
            met.set()

    driver.announce = watched
    driver.wake()
    try:
        await met.wait()
    finally:
        driver.announce = announce
