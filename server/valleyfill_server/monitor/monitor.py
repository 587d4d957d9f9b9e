"""Look at a running transformer without holding up its rounds, however many are looking."""

import asyncio
import logging
import time

from valleyfill_server.driver import Driver
from valleyfill_server.monitor.census import Census
from valleyfill_server.monitor.status import Status, fault_topic, status_of

log = logging.getLogger(__name__)

SHARE = 0.03
"""The most of the server's time that counting EVs may take."""
BATCH = 500
"""So many EVs are counted before the rounds get their turn."""
PATIENCE_S = 1.0
"""A caller waits this long for a fresh census. Then it gets the last one."""
LOG_EVERY_S = 1.0


class Monitor:
    """It does nothing until it is asked."""

    def __init__(self, driver: Driver) -> None:
        self.driver = driver
        self._census: Census | None = None
        self._counting: asyncio.Task[Census] | None = None
        self._rested_s = 0.0
        self._logged: dict[str, str] = {}

    async def status(self) -> Status:
        if self._counting is None or self._counting.done():
            self._counting = asyncio.create_task(self._count())
        counting, last = self._counting, self._census
        await asyncio.wait([counting], timeout=PATIENCE_S if last else None)
        return status_of(self.driver, last if last and not counting.done() else counting.result())

    async def log_changes(self) -> None:
        """Log each warning that has appeared or cleared since the last call."""
        warnings = (await self.status()).warnings
        logged_by_driver = set(map(fault_topic, self.driver.faults))
        for topic, text in warnings.items():
            if topic not in self._logged and topic not in logged_by_driver:
                log.warning("%s", text, extra={"fields": {"warning": topic}})
        for topic, text in self._logged.items():
            if topic not in warnings:
                log.info("cleared: %s", text, extra={"fields": {"cleared": topic}})
        self._logged = warnings

    async def keep_logging(self) -> None:
        """Until cancelled."""
        while True:
            await self.log_changes()
            await asyncio.sleep(LOG_EVERY_S)

    def close(self) -> None:
        if self._counting:
            self._counting.cancel()

    async def _count(self) -> Census:
        await asyncio.sleep(self._rested_s - time.monotonic())
        transformer, began_s = self.driver.transformer, time.thread_time()
        now_s = self.driver.clock() if transformer.settings.live else None
        census = Census(transformer.outlook, now_s)
        evs, cost_s = list(transformer.roster.evs.values()), 0.0
        for first in range(0, len(evs), BATCH):
            census.add(evs[first : first + BATCH])
            cost_s += time.thread_time() - began_s
            await asyncio.sleep(0)
            began_s = time.thread_time()
        self._census, self._rested_s = census, time.monotonic() + cost_s / SHARE
        return census
