"""Run a transformer on the real clock: advance it, store what changed, and wake the writers."""

import asyncio
import logging
from collections.abc import Callable

from valleyfill_protos.clocks import Clocks
from valleyfill_server.machine.outcome import Outcome, RoundRecord
from valleyfill_server.machine.roster import Session
from valleyfill_server.machine.transformer import Transformer
from valleyfill_server.store import Store, StoreError

log = logging.getLogger(__name__)

LONGEST_SLEEP_S = 1.0
"""So that a step of the wall clock is noticed, and a store that failed is tried again."""


class Driver:
    """`clock` stands in for the machine's."""

    def __init__(
        self,
        transformer: Transformer,
        store: Store | None = None,
        clock: Callable[[], float] | None = None,
    ) -> None:
        self.transformer, self._store, self._clocks = transformer, store, Clocks(clock)
        self._stepped_s = 0
        self.writers: dict[Session, asyncio.Event] = {}
        """Each is set when its session's view has changed."""
        self.observers: list[Callable[[RoundRecord | Outcome], None]] = []
        self.faults: dict[str, str] = {}
        """What is wrong just now outside the transformer, by where."""
        self.stopping = False
        self._work = asyncio.Event()

    def clock(self) -> float:
        """The transformer's."""
        return self._clocks.read().steady_s + self._stepped_s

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
        self._keep_time()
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

    def _keep_time(self) -> None:
        wall_s, steady_s = self._clocks.read()
        if step_s := self.transformer.keep_time(wall_s, steady_s + self._stepped_s):
            self._stepped_s += step_s
            log.warning(
                "the transformer's clock stepped by %+d s; each plan keeps its place in real time",
                step_s,
                extra={"fields": {"step_s": step_s}},
            )
            for writer in self.writers.values():  # Their sessions are closed.
                writer.set()

    def set_fault(self, where: str, fault: str | None) -> None:
        if fault is None:
            self.faults.pop(where, None)
        elif fault != self.faults.get(where):
            self.faults[where] = fault
            log.warning("%s", fault)
