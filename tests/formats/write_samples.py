"""Write a sample of the present formats: `python -m tests.formats.write_samples`.

A real server and a real gateway store a small synthetic evening. Run it again when a format that
is not yet released gains a field. The samples of released versions are never written again.
"""

import asyncio
import shutil
import tempfile
from contextlib import closing
from dataclasses import replace
from datetime import timedelta, timezone
from pathlib import Path
from random import Random
from zoneinfo import ZoneInfo

import numpy as np

from tests.site import car
from tests.street import HOUR_S, at, clock_from, request, serving, until
from valleyfill_client import Curve, connect
from valleyfill_client.machine.machine import GatewayMachine
from valleyfill_client.runtime import state_file
from valleyfill_core.series import Daily, Series
from valleyfill_server import store
from valleyfill_server.machine.layers import Layer, Source
from valleyfill_server.machine.metering.history import History
from valleyfill_server.machine.state import NetworkFiles

HERE = Path(__file__).parent
ODD_ID = "'; DROP TABLE records; -- é"
THROTTLED = car("throttled", 18, 31, 20, max_pauses=1, first_kwh=3, finish_early=0.1, priority=2)


def series(hours, values):
    return Series(np.array([at(hour).timestamp() for hour in hours]), np.array(values, dtype=float))


def network_files():
    text = '[circuits.main]\n[circuits.garage]\nparent = "main"\namps = 32\nbase = "garage.csv"\n'
    text += '[wiring]\n"g-*" = { circuit = "garage", phases = "L2" }\n'
    garage = Layer(series([0, 24, 48], [1, 2]), Source("garage.csv"))
    phases = tuple(Layer(Daily.constant(kw), Source("base.csv")) for kw in (4, 5, 6))
    return NetworkFiles(text, {"garage.csv": (garage,)}, phases)


def histories():
    """Three phases with feed-in and a gap, and a total whose error is not known."""
    site = History.empty(3).with_bin(int(at(17).timestamp()), np.array([1.5, -2, 3]), 0.25)
    site = site.with_bin(int(at(17.5).timestamp()), np.array([4.0, 5, 6]), -1)
    garage = History.empty(1).with_bin(int(at(18).timestamp()), np.array([7.0]), np.nan)
    return {"": site, "garage": garage}


def set_forecasts(driver):
    transformer, now_s, vienna = driver.transformer, driver.clock(), ZoneInfo("Europe/Vienna")
    base = Daily(np.array([0.0, 3, 5, 24]) * HOUR_S, np.array([20.0, 5, 20]), vienna)
    transformer.set_given("base", base, Source("base.csv", vienna), now_s)
    source = Source("limit.csv", timezone(timedelta(hours=-5)), ends_line=False)
    transformer.set_given("limit", series([0, 24, 25, 72], [60, np.nan, 50]), source, now_s)
    transformer.set_ordered({"limit": (series([20, 21], [40]), at(22).timestamp())}, now_s)
    transformer.keep_network("network.toml", network_files())
    driver.wake()


async def leave_an_offer_open(driver):
    """A second gateway answers rounds for a throttled EV, and is gone before it acknowledges."""
    server, gateway = driver.transformer, GatewayMachine(Random(0), driver.clock())
    session = server.open("second")
    gateway.plug_in(car("offered", 25, 29, 5), driver.clock())
    while not (view := server.view(session, driver.clock())).offers:
        gateway.receive(view, driver.clock())
        gateway.work(driver.clock())
        if reply := gateway.take_reply(driver.clock()):
            server.receive(session, reply, driver.clock())
        server.advance(driver.clock())
        await asyncio.sleep(0.001)


async def write(store_path, state_path):
    street, behind_s = clock_from(18), 0

    def clock():
        return street() - behind_s

    with closing(store.Store(store_path, "sample")) as stored:
        async with (
            serving(street, store=stored) as (driver, address),
            connect(address, state_file=state_path, clock=clock) as gateway,
        ):
            set_forecasts(driver)
            evs = driver.transformer.roster.evs
            planned = gateway.plug_in(request(ODD_ID))
            await planned.plan()
            planned.pin()
            curve = Curve((3, 7, 7, 2), 1800)
            gateway.plug_in(request("hurried", curve=curve, start_delay_s=60)).charge_now()
            await gateway.plug_in(request("too big", 20, 21, 50, 50)).plan()
            (gone := gateway.plug_in(request("gone"))).charge_now()
            await until(driver, lambda: "gone" in evs)
            gone.unplug()
            await until(driver, lambda: "gone" not in evs)
            throttled = gateway.plug_in(THROTTLED)
            await throttled.plan()
            behind_s = 600
            await planned.plan()
            await until(driver, lambda: driver.transformer.timekeeper.dissent_s)
            await leave_an_offer_open(driver)
        stored.save(replace(stored.load(), histories=histories()))
    # With the server away, a departure stays in the file.
    async with connect(address, state_file=state_path, clock=clock) as gateway:
        gateway.plug_in(request("left")).unplug()
        gateway.evs["throttled"].meter(power_kw=1, energy_kwh=0.5)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        names = f"store-{store.FORMAT_VERSION}.sqlite", f"gateway-{state_file.FORMAT_VERSION}.json"
        asyncio.run(write(*(Path(folder, name) for name in names)))
        for name in names:
            print(shutil.copyfile(Path(folder, name), HERE / name))
