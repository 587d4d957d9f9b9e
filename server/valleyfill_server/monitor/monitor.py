"""Look at a running transformer without holding up its rounds, however many are looking."""

import asyncio
import logging
import time
from collections.abc import Iterator

from valleyfill_server.driver import Driver
from valleyfill_server.monitor import meters
from valleyfill_server.monitor.census import Census
from valleyfill_server.monitor.status import NO_LIMIT, Status, fault_topic, status_of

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
        self._logged_limit = NO_LIMIT

    async def status(self) -> Status:
        if self._counting is None or self._counting.done():
            self._counting = asyncio.create_task(self._count())
        counting, last = self._counting, self._census
        await asyncio.wait([counting], timeout=PATIENCE_S if last else None)
        census = last if last and not counting.done() else counting.result()
        return await self.driver.do(lambda: status_of(self.driver, census))

    async def log_changes(self) -> None:
        """Log each warning that has appeared or cleared since the last call, and a new limit."""
        status = await self.status()
        warnings = status.warnings
        if status.limit != self._logged_limit:
            self._logged_limit = status.limit
            log.info(
                "the limit in force: %s", status.limit, extra={"fields": {"limit": status.limit}}
            )
        logged_by_driver = set(map(fault_topic, self.driver.faults))
        for topic, text in warnings.items():
            if topic not in self._logged and topic not in logged_by_driver:
                log.warning("%s", text, extra={"fields": {"warning": topic}})
        returns = {
            meters.topic(meter.circuit): f"{meters.title(meter.circuit)} gives readings again"
            for meter in status.meters
        }
        for topic, text in self._logged.items():
            if topic not in warnings:
                news = returns.get(topic, text)
                log.info("cleared: %s", news, extra={"fields": {"cleared": topic}})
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
        batches, cost_s = self._batches(), 0.0

        def count_some() -> Census | None:
            nonlocal cost_s
            began_s, census = time.thread_time(), next(batches)
            cost_s += time.thread_time() - began_s
            return census

        while not (census := await self.driver.do(count_some)):  # noqa: ASYNC110
            await asyncio.sleep(0)
        self._census, self._rested_s = census, time.monotonic() + cost_s / SHARE
        return census

    def _batches(self) -> Iterator[Census | None]:
        """None after each, and in the end the census."""
        transformer = self.driver.transformer
        now_s = self.driver.clock() if transformer.settings.live else None
        # The EVs change between two batches, so what they are now is noted first.
        census, evs = Census(transformer.ledger, now_s), transformer.roster.evs.values()
        declarations, offers = [ev.declared for ev in evs], [ev.offer for ev in evs]
        for first in range(0, len(offers), BATCH):
            census.add(declarations[first : first + BATCH], offers[first : first + BATCH])
            yield None
        if census.survey:
            yield from census.survey.conclude()
        yield census
