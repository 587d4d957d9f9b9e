"""Run a transformer on the real clock: advance it, store what changed, and wake the writers."""

import asyncio
import logging
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple, TypeVar

from valleyfill_protos.clocks import Clocks
from valleyfill_server.machine.outcome import Outcome, RoundRecord
from valleyfill_server.machine.roster import Session
from valleyfill_server.machine.transformer import Transformer
from valleyfill_server.store import Store, StoreError

log = logging.getLogger(__name__)
T = TypeVar("T")

LONGEST_SLEEP_S = 1.0
"""So that a step of the wall clock is noticed, and a store that failed is tried again."""
MANY_EVS = 20_000
"""With more in one negotiation, a single step could keep a health check waiting."""


class Turn(NamedTuple):
    stale: list[Session]
    news: list[RoundRecord | Outcome]
    due_s: float
    fault: str | None
    """The store's."""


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
        self._thread: ThreadPoolExecutor | None = None

    def clock(self) -> float:
        """The transformer's."""
        return self._clocks.read().steady_s + self._stepped_s

    def wake(self) -> None:
        self._work.set()

    def stop(self) -> None:
        self.stopping = True
        self.wake()

    async def do(self, work: Callable[[], T]) -> T:
        """Work on the transformer, in the order of asking. It must not touch the event loop.

        That happens at once, until a fixed horizon has `MANY_EVS`. From then on a thread does it.
        """
        if self._thread is None:
            if self.transformer.settings.live or len(self.transformer.roster.evs) < MANY_EVS:
                return work()
            self._thread = ThreadPoolExecutor(1, "transformer")
        return await asyncio.wrap_future(self._thread.submit(work))

    async def open(self, name: str) -> Session:
        try:
            session = await self.do(lambda: self.transformer.open(name))
        except asyncio.CancelledError:
            if self._thread:  # Which may have opened it all the same.
                self._thread.submit(self._close, name)
            raise
        self.writers[session] = asyncio.Event()
        self.wake()
        return session

    def close(self, session: Session) -> None:
        if self._thread:
            self._thread.submit(self._close, session.name)
        else:
            self._close(session.name)
        self.writers.pop(session).set()
        self.wake()

    async def run(self) -> None:
        """Until the transformer has finished, or `stop`. A fixed horizon raises `StoreError`."""
        loop = asyncio.get_running_loop()
        while True:
            self._work.clear()
            self.announce(turn := await self.do(self._advance))
            if self.stopping or self.transformer.finished:
                return
            sleep_s = min(LONGEST_SLEEP_S, turn.due_s - self.clock())
            alarm = loop.call_later(max(0.001, sleep_s), self.wake)
            try:
                await self._work.wait()
            finally:
                alarm.cancel()

    def turn(self) -> None:
        """One, at once. Only for a live transformer, which has no thread."""
        self.announce(self._advance())

    def announce(self, turn: Turn) -> None:
        self.set_fault("store", turn.fault)
        for session in turn.stale:
            if writer := self.writers.get(session):
                writer.set()
        for news in turn.news:
            for observer in self.observers:
                observer(news)

    def _close(self, name: str) -> None:
        if session := self.transformer.roster.sessions.get(name):
            self.transformer.close(session)

    def _advance(self) -> Turn:
        transformer, fault = self.transformer, None
        self._keep_time()
        transformer.advance(self.clock())
        try:
            if self._store and (change := transformer.unsaved()):
                self._store.save(change)
        except StoreError as error:
            if not transformer.settings.live:
                raise
            fault = f"{error}; no plan is announced until that mends"
        else:
            transformer.saved()
        news = list(transformer.news)
        transformer.news.clear()
        return Turn(transformer.take_stale(), news, transformer.due_s, fault)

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
