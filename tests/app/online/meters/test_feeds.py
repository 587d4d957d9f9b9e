"""Which meters are followed, and how their faults show."""

import asyncio
from contextlib import closing

from tests.street import at, transformer
from valleyfill.case import Sources
from valleyfill.online.meters.feeds import Feeds
from valleyfill.online.reloading import Reloader
from valleyfill_core.grid import Grid
from valleyfill_server.driver import Driver
from valleyfill_server.machine.metering.meters import ROOT
from valleyfill_server.machine.state import NetworkFiles

NOW_S = at(18).timestamp()
STORED = """[circuits.main]
kw = 10
meter = "http://withheld:withheld@127.0.0.1:1/"
meter_unit = "W"
"""


async def test_a_stored_url_that_lost_its_query_is_not_read_and_a_meter_can_come_and_go(tmp_path):
    path = tmp_path / "n.toml"
    path.write_text("[circuits")
    stored = {str(path): NetworkFiles(STORED, {})}
    reloader = Reloader(Sources(network=path), Grid(int(NOW_S), 900, 8), {}, stored)
    driver = Driver(transformer(NOW_S, reloader.forecast, metering=reloader.metering))
    with closing(Feeds(driver, None)) as feeds:
        feeds.follow({**reloader.meters, "garage": reloader.meters[ROOT]})
        await asyncio.sleep(0)
        assert driver.transformer.meters.by_circuit.keys() == {ROOT, "garage"}
        assert '"garage" at http://127.0.0.1:1: its secrets' in driver.faults["meter garage"]
        feeds.follow(reloader.meters)
        assert driver.transformer.meters.by_circuit.keys() == {ROOT}
        assert driver.faults.keys() == {"meter"}
