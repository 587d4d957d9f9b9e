"""A bridge and a real server in this process, on a clock that a test can set."""

from contextlib import AsyncExitStack, closing
from dataclasses import replace

from tests.street import at, clock_from, serving, until
from valleyfill_client import connect
from valleyfill_client.ocpp.bridge import Bridge
from valleyfill_client.ocpp.listener import listen
from valleyfill_client.ocpp.settings import ChargerSettings, Site
from valleyfill_client.ocpp.store import Store

USUAL = ChargerSettings(energy_kwh=22.08, power_kw=11.04, stay_hours=13)
"""From 18:00, two hours of charging by 07:00. The street's valley is from 02:00 to 04:00."""
VALLEY = at(26)


class Rig:
    def __init__(self):
        self.servers, self.bridges = AsyncExitStack(), AsyncExitStack()
        self.driver, self._clock, self.skipped_s = None, clock_from(18), 0.0

    def clock(self):
        return self._clock()

    def set_clock(self, hour):
        """Let the time until then pass."""
        self.skipped_s += at(hour).timestamp() - self.clock()
        self._clock = clock_from(hour)
        if self.driver:
            self.driver.wake()

    async def serve(self, address="127.0.0.1:0", **settings):
        server = serving(self.clock, address, **settings)
        self.driver, self.server = await self.servers.enter_async_context(server)

    async def bridge(self, state=None, tls=None, listed=None, **settings):
        """Start a bridge in place of any earlier one, and a server if none has been named."""
        await self.bridges.aclose()
        if not hasattr(self, "server"):
            await self.serve()
        self.gateway = await self.bridges.enter_async_context(
            connect(self.server, state_file=state and state / "gateway.json", clock=self.clock)
        )
        site = Site(replace(USUAL, **settings), listed or {})
        self.store = Store(state and state / "transactions.json")
        bridge = Bridge(site, self.gateway, self.store, self.clock)
        self.bridges.enter_context(closing(bridge))
        self.address = await self.bridges.enter_async_context(listen(bridge, "127.0.0.1:0", tls))

    @property
    def evs(self):
        """As the server knows them."""
        return {i: ev.declared for i, ev in self.driver.transformer.roster.evs.items()}

    async def until(self, condition):
        await until(self.driver, condition)

    async def acknowledged(self):
        """A test that sets the clock must first let the server hear what is on its way."""
        await self.until(lambda: not self.driver.transformer.roster.unacknowledged)

    async def counted_from(self, time, ev_id="cp/1"):
        """Wait until the server has this start, give or take the minute that a test may last."""

        def counted():
            start_s = self.evs[ev_id].start_s if ev_id in self.evs else None
            return start_s is not None and 0 <= start_s - time.timestamp() < 60

        await self.until(counted)
