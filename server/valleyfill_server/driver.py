"""Run a transformer on the real clock: advance it, store what changed, and wake the writers."""

import asyncio
import logging
import time
from collections.abc import Callable

from valleyfill_server.machine.outcome import Outcome, RoundRecord
from valleyfill_server.machine.roster import Session
from valleyfill_server.machine.transformer import Transformer
from valleyfill_server.store import Store, StoreError

log = logging.getLogger(__name__)

LONGEST_SLEEP_S = 1.0
"""So that a step of the wall clock is noticed, and a store that failed is tried again."""


class Driver:
    def __init__(
        self,
        transformer: Transformer,
        store: Store | None = None,
        clock: Callable[[], float] = time.time,
    ) -> None:
        self.transformer, self.clock, self._store = transformer, clock, store
        self.writers: dict[Session, asyncio.Event] = {}
        """Each is set when its session's view has changed."""
        self.observers: list[Callable[[RoundRecord | Outcome], None]] = []
        self.faults: dict[str, str] = {}
        """What is wrong just now outside the transformer, by where."""
        self.stopping = False
        self._work = asyncio.Event()

    def wake(self) -> None:
        self._work.set()

    def stop(self) -> None:
        self.stopping = True
        self.wake()

    async def run(self) -> None:
        """Until the transformer has finished, or `stop`. A fixed horizon raises `StoreError`."""
        loop = asyncio.get_running_loop()
        while True:
            self._work.clear()
            self.turn()
            if self.stopping or self.transformer.finished:
                return
            sleep_s = min(LONGEST_SLEEP_S, self.transformer.due_s - self.clock())
            alarm = loop.call_later(max(0.001, sleep_s), self.wake)
            try:
                await self._work.wait()
            finally:
                alarm.cancel()

    def turn(self) -> None:
        transformer = self.transformer
        transformer.advance(self.clock())
        try:
            if self._store and (change := transformer.unsaved()):
                self._store.save(change)
        except StoreError as error:
            if not transformer.settings.live:
                raise
            self.set_fault("store", f"{error}; no plan is announced until that mends")
        else:
            self.set_fault("store", None)
            transformer.saved()
        for session in transformer.take_stale():
            if writer := self.writers.get(session):
                writer.set()
        while transformer.news:
            news = transformer.news.popleft()
            for observer in self.observers:
                observer(news)

    def set_fault(self, where: str, fault: str | None) -> None:
        if fault is None:
            self.faults.pop(where, None)
        elif fault != self.faults.get(where):
            self.faults[where] = fault
            log.warning("%s", fault)
