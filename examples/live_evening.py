"""Watch a synthetic evening on the live page, sped up.

The transformer and the EVs are the real state machines, on a virtual clock. It ends by itself.
"""

import argparse
import asyncio
import sys
import time
from contextlib import closing, suppress
from random import Random

from valleyfill import example
from valleyfill.offline.virtual import Street
from valleyfill_core.grid import Grid
from valleyfill_core.series import Daily
from valleyfill_server.driver import Driver
from valleyfill_server.machine.forecast import Forecast
from valleyfill_server.machine.settings import Settings
from valleyfill_server.machine.transformer import Transformer
from valleyfill_server.monitor.monitor import Monitor
from valleyfill_server.monitor.web import listen_http
from valleyfill_server.sockets import ListenError

HOMES = 100
LIMIT_KW = 150
DAY = Grid(0, 900, 96)
NOON_S = int(example.START.timestamp())
TIMES_S = range(NOON_S + 3 * 3600, NOON_S + 23 * 3600, 300)
"""From 15:00 until the last EV has left, in steps of five minutes."""


async def show_evening(address: str, seconds: float) -> None:
    base = Daily(DAY.edges_s(), HOMES * example.household_kw(DAY))
    forecast = Forecast({"base": base, "limit": Daily.constant(LIMIT_KW)})
    transformer = Transformer(Settings(live=True, seed=0), DAY, forecast, TIMES_S[0])
    street = Street(transformer, TIMES_S[0], Random(0))
    driver = Driver(transformer, clock=lambda: street.now_s)
    with closing(Monitor(driver)) as monitor:
        async with listen_http(monitor, {}, address) as address:
            print(f"Open http://{address}/ to see the night pass in {seconds:g} s.", flush=True)
            await pass_night(street, driver, seconds)


async def pass_night(street: Street, driver: Driver, seconds: float) -> None:
    requests, began_s, plans = example.street(HOMES)[2], time.monotonic(), []
    for step, time_s in enumerate(TIMES_S, 1):
        for request in requests:
            if street.now_s <= max(TIMES_S[0], request.plug_in.timestamp()) < time_s:
                street.plug_in(request)
            if street.now_s <= request.deadline.timestamp() < time_s:
                plans.append(street.unplug(request.ev_id))
        street.run_until(time_s)
        driver.turn()  # Tells the metrics of the rounds.
        await asyncio.sleep(began_s + seconds * step / len(TIMES_S) - time.monotonic())
    charged = sum(plan.status == "scheduled" for plan in plans)
    print(f"{charged} of {len(requests)} EVs left with all the energy that they asked for.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--port", type=int, default=8080, help="on loopback; 0 takes a free one")
    parser.add_argument("--seconds", type=float, default=120, help="how long the night takes")
    flags = parser.parse_args()
    try:
        with suppress(KeyboardInterrupt):
            asyncio.run(show_evening(f"127.0.0.1:{flags.port}", flags.seconds))
    except ListenError as error:
        sys.exit(f"{error}; choose another with --port")
