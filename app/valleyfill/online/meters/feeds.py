"""Keep a task for each meter, which hands its readings and faults to the transformer."""

import asyncio
import logging
import math
import ssl
import time
from collections.abc import Mapping
from contextlib import aclosing
from functools import cached_property
from pathlib import Path

from valleyfill.inputs import Meter
from valleyfill.inputs.network import USUAL_VOLTAGE_V
from valleyfill.inputs.wording import quote
from valleyfill.online.meters.access import MeterFault, trust
from valleyfill.online.meters.payload import reading_kw
from valleyfill_server.driver import Driver

log = logging.getLogger(__name__)

QUIET_S = 600.0
"""A fault that comes back within this time is shown again, but not logged again."""
LINGER_S = 10.0
"""It is then shown until it has stayed away for so long."""


class Feeds:
    def __init__(self, driver: Driver, ca: Path | None) -> None:
        self._driver, self._ca = driver, ca
        self._feeds: dict[str, _Feed] = {}

    def follow(self, meters: Mapping[str, Meter]) -> None:
        """These, by circuit, from now on. One that has not changed keeps its connection."""
        if meters == {circuit: feed.meter for circuit, feed in self._feeds.items()}:
            return
        for circuit, feed in list(self._feeds.items()):
            if feed.meter != meters.get(circuit):
                self._feeds.pop(circuit).close()
        for circuit, meter in meters.items():
            if circuit not in self._feeds:
                self._feeds[circuit] = _Feed(self._driver, circuit, meter, self._trust)
        self._driver.transformer.meters.set_circuits(meters, self._driver.clock())
        self._driver.wake()

    def close(self) -> None:
        for feed in self._feeds.values():
            feed.close()

    @cached_property
    def _trust(self) -> ssl.SSLContext:
        return trust(self._ca)


class _Feed:
    def __init__(self, driver: Driver, circuit: str, meter: Meter, trust: ssl.SSLContext) -> None:
        self._driver, self._circuit, self.meter = driver, circuit, meter
        self._alarm = _Alarm(driver, f"meter {circuit}".strip())
        self._name = f"the meter{f' of {quote(circuit)}' if circuit else ''} at {meter}"
        self._task = asyncio.create_task(self._run(trust))

    def close(self) -> None:
        self._task.cancel()
        self._alarm.clear()

    async def _run(self, trust: ssl.SSLContext) -> None:
        if self.meter.is_withheld:
            self._alarm.show(f"{self._name}: its secrets are not stored; mend the network file")
            return
        # A server is spared the memory of a library that it does not use.
        if self.meter.is_mqtt:
            from valleyfill.online.meters.mqtt import payloads
        else:
            from valleyfill.online.meters.http import payloads
        log.info("following %s, in %s", self._name, self.meter.unit)
        async with aclosing(payloads(self.meter, trust)) as stream:
            async for news in stream:
                if fault := self._read(news) if isinstance(news, bytes) else news:
                    self._alarm.show(f"{self._name}: {fault}")
                else:
                    self._alarm.mend()

    def _read(self, payload: bytes) -> MeterFault | None:
        driver, network = self._driver, self._driver.transformer.forecast.network
        try:
            kw = reading_kw(payload, self.meter, network.voltage_v if network else USUAL_VOLTAGE_V)
        except MeterFault as fault:
            return fault
        driver.transformer.read_meter(self._circuit, kw, driver.clock())
        driver.wake()
        return None


class _Alarm:
    """Shows a meter's fault. One that comes and goes must not flood the log."""

    def __init__(self, driver: Driver, where: str) -> None:
        self._driver, self._where = driver, where
        self._seen_s: dict[str, float] = {}
        self._has_come_back = False
        self._clearing: asyncio.TimerHandle | None = None

    def show(self, text: str) -> None:
        self._stop_clearing()
        faults, now_s = self._driver.faults, time.monotonic()
        if faults.get(self._where) != text:
            self._has_come_back = now_s < self._seen_s.get(text, -math.inf) + QUIET_S
        self._seen_s[text] = now_s
        if self._has_come_back:
            faults[self._where] = text
        else:
            self._driver.set_fault(self._where, text)

    def mend(self) -> None:
        if not self._has_come_back:
            self.clear()
        elif not self._clearing:
            self._clearing = asyncio.get_running_loop().call_later(LINGER_S, self.clear)

    def clear(self) -> None:
        self._stop_clearing()
        self._has_come_back = False
        self._driver.set_fault(self._where, None)

    def _stop_clearing(self) -> None:
        if self._clearing:
            self._clearing.cancel()
        self._clearing = None
