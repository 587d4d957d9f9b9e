"""The same API for firmware without an event loop. Any thread may call it.

The gateway must answer rounds while its caller sleeps, so it runs on a thread of its own.
"""

import asyncio
import threading
from collections.abc import Awaitable, Callable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager
from pathlib import Path
from typing import TypeVar

from valleyfill_client import gateway as aio
from valleyfill_client.errors import ClosedError
from valleyfill_client.plan import Plan
from valleyfill_core.request import Request

__all__ = ["Ev", "Gateway", "connect"]

T = TypeVar("T")


class _Loop:
    """One thread for all blocking gateways, as gRPC wants one loop. It ends with the last."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._running: tuple[asyncio.AbstractEventLoop, asyncio.Event, threading.Thread] | None = (
            None
        )

    @contextmanager
    def in_use(self) -> Iterator[None]:
        with self._lock:
            self._running = self._running or self._start()
            self._users += 1
        try:
            yield
        finally:
            with self._lock:
                self._users -= 1
                if not self._users:
                    (loop, done, thread), self._running = self._running, None
                    loop.call_soon_threadsafe(done.set)
                    thread.join()

    def wait(self, job: Callable[[], Awaitable[T]], timeout_s: float | None = None) -> T:
        async def bounded() -> T:
            async with asyncio.timeout(timeout_s):
                return await job()

        with self._lock:
            if self._running is None:
                raise ClosedError("the gateway is closed")
            future = asyncio.run_coroutine_threadsafe(bounded(), self._running[0])
        try:
            return future.result()
        finally:
            future.cancel()  # In case Ctrl-C has interrupted the wait.

    def call(self, job: Callable[[], T]) -> T:
        async def called() -> T:
            return job()

        return self.wait(called)

    @staticmethod
    def _start() -> tuple[asyncio.AbstractEventLoop, asyncio.Event, threading.Thread]:
        started: Future[asyncio.AbstractEventLoop] = Future()
        done = asyncio.Event()

        async def idle() -> None:
            started.set_result(asyncio.get_running_loop())
            await done.wait()

        thread = threading.Thread(
            target=lambda: asyncio.run(idle()), name="valleyfill", daemon=True
        )
        thread.start()
        return started.result(), done, thread


_loop = _Loop()


@contextmanager
def connect(
    address: str = "127.0.0.1:50051",
    *,
    tls: Path | str | None = None,
    insecure: bool = False,
    state_file: Path | str | None = None,
    answer_probes: bool = True,
) -> Iterator["Gateway"]:
    """As `valleyfill_client.connect`."""
    opening = aio.connect(
        address, tls=tls, insecure=insecure, state_file=state_file, answer_probes=answer_probes
    )
    with _loop.in_use():
        gateway = _loop.wait(opening.__aenter__)
        try:
            yield Gateway(gateway)
        finally:
            _loop.wait(lambda: opening.__aexit__(None, None, None))


class Gateway:
    """As `valleyfill_client.Gateway`."""

    def __init__(self, gateway: aio.Gateway) -> None:
        self._gateway = gateway

    @property
    def connected(self) -> bool:
        return self._gateway.connected

    @property
    def evs(self) -> dict[str, "Ev"]:
        return _loop.call(lambda: {ev_id: Ev(ev) for ev_id, ev in self._gateway.evs.items()})

    def plug_in(self, request: Request) -> "Ev":
        return Ev(_loop.call(lambda: self._gateway.plug_in(request)))


class Ev:
    """As `valleyfill_client.Ev`."""

    def __init__(self, ev: aio.Ev) -> None:
        self._ev = ev

    @property
    def request(self) -> Request:
        return _loop.call(lambda: self._ev.request)

    def plan(self, timeout_s: float | None = None) -> Plan:
        """Raises `TimeoutError` if there is none by then. The EV stays plugged in."""
        return _loop.wait(self._ev.plan, timeout_s)

    def changes(self) -> Iterator[Plan]:
        changes = self._ev.changes()
        try:
            while plan := _loop.wait(lambda: anext(changes, None)):
                yield plan
        except ClosedError:
            return

    def update(self, request: Request) -> None:
        _loop.call(lambda: self._ev.update(request))

    def charge_now(self) -> None:
        _loop.call(self._ev.charge_now)

    def meter(self, power_kw: float, energy_kwh: float) -> None:
        _loop.call(lambda: self._ev.meter(power_kw, energy_kwh))

    def pin(self, pinned: bool = True) -> None:
        _loop.call(lambda: self._ev.pin(pinned))

    def unplug(self) -> None:
        _loop.call(self._ev.unplug)
