"""The async API: a gateway, and a handle for each EV that is plugged in at it."""

import asyncio
import math
import time
from collections.abc import AsyncIterator, Callable, Iterable, Mapping
from contextlib import asynccontextmanager
from datetime import datetime
from pathlib import Path
from types import MappingProxyType

from valleyfill_client.errors import ClosedError, GatewayError
from valleyfill_client.machine.machine import GatewayMachine
from valleyfill_client.plan import Plan, Status
from valleyfill_client.runtime.runtime import Runtime
from valleyfill_client.runtime.state_file import StateFile
from valleyfill_core.request import Request
from valleyfill_protos.transport import TlsFiles, check_plain_text


@asynccontextmanager
async def connect(
    address: str = "127.0.0.1:50051",
    *,
    tls: Path | str | None = None,
    insecure: bool = False,
    state_file: Path | str | None = None,
    answer_probes: bool = True,
    clock: Callable[[], float] = time.time,
) -> AsyncIterator["Gateway"]:
    """Open a gateway. It works at once, and finds its transformer whenever that is there.

    `tls` is a folder made by `valleyfill certs`. Without it, only a loopback address is allowed,
    unless `insecure`. With a `state_file`, EVs and plans outlast the process. Leaving the block
    withdraws no EV: their plans stand.
    """
    check_plain_text(address, tls is not None, insecure)
    files = None if tls is None else TlsFiles.read(tls)
    state = None if state_file is None else StateFile(Path(state_file))
    try:
        if state:
            await asyncio.to_thread(state.load)
        gateway = Gateway(address, files, state, answer_probes, clock)
        try:
            yield gateway
        finally:
            await gateway._close()
    finally:
        if state:
            state.close()


class Gateway:
    """One connection, and any number of EVs. Made by `connect`; not thread-safe."""

    def __init__(
        self,
        address: str,
        tls: TlsFiles | None,
        state_file: StateFile | None,
        probes: bool,
        clock: Callable[[], float],
    ) -> None:
        self._runtime = Runtime(address, tls, state_file, probes, clock, self._on_change)
        self._evs = {ev_id: Ev(self, ev_id) for ev_id in self._runtime.machine.evs}

    @property
    def connected(self) -> bool:
        return self._runtime.machine.linked and not self._runtime.closed

    @property
    def evs(self) -> Mapping[str, "Ev"]:
        """The EVs that are plugged in, by id. That includes those from the state file."""
        return MappingProxyType(self._evs)

    def plug_in(self, request: Request) -> "Ev":
        """Begin a stay, which ends any other under that id. The same request resumes it."""
        runtime, ev_id = self._runtime, request.ev_id
        if runtime.closed:
            raise ClosedError("the gateway is closed")
        if (ev := self._evs.get(ev_id)) and ev.request == request:
            return ev
        runtime.machine.plug_in(request, runtime.clock())
        runtime.turn_soon()
        if ev:
            ev._end(ClosedError(f"{ev_id!r} was plugged in anew"))
        self._evs[ev_id] = Ev(self, ev_id)
        return self._evs[ev_id]

    def _on_change(self, ev_id: str, error: GatewayError | None) -> None:
        if ev := self._evs.get(ev_id):
            ev._end(error) if error else ev._notify()

    async def _close(self) -> None:
        try:
            await self._runtime.close()
        finally:
            closed = ClosedError("the gateway is closed")
            for ev in list(self._evs.values()):
                ev._end(closed)


class Ev:
    """One stay of one EV. Once that has ended, each method raises the error that ended it."""

    __slots__ = ("_changed", "_error", "_ev_id", "_gateway")

    def __init__(self, gateway: Gateway, ev_id: str) -> None:
        self._gateway, self._ev_id = gateway, ev_id
        self._error: GatewayError | None = None
        self._changed: asyncio.Event | None = None

    @property
    def request(self) -> Request:
        return self._machine().evs[self._ev_id].request

    async def plan(self) -> Plan:
        """The present plan, after waiting for one if there is none.

        Raises `RefusedError` while the transformer refuses the gateway. The gateway keeps trying,
        and the EV still falls back in good time; `changes` shows that.
        """
        while (plan := self._plan()) is None or plan.status == Status.WAITING:
            if plan:
                self._gateway._runtime.check()
            await self._change()
        return plan

    async def changes(self) -> AsyncIterator[Plan]:
        """The first plan, and each later one, until the EV is unplugged or the gateway closed.

        A slow reader skips to the newest. The status is `WAITING` when a plan is withdrawn.
        """
        last: Plan | None = None
        while not isinstance(self._error, ClosedError):
            plan = self._plan()
            if plan and plan != last and (last or plan.status != Status.WAITING):
                yield (last := plan)
            else:
                await self._change()

    def update(self, request: Request) -> None:
        """Change the request. A charge under way goes on; `energy_kwh` counts from its start."""
        if request.ev_id != self._ev_id:
            raise ValueError(f"the request is for {request.ev_id!r}, not for {self._ev_id!r}")
        self._changing().update(request, self._now_s())

    def charge_now(self) -> None:
        """Start at once, whatever the limit. The transformer plans around it."""
        self._changing().charge_now(self._ev_id, self._now_s())

    def meter(self, power_kw: float, energy_kwh: float) -> None:
        """Give a reading: the power now, and the energy of this stay so far.

        An EV that has not started is planned again. One that runs long or ends early is counted so.
        """
        if not (math.isfinite(power_kw) and math.isfinite(energy_kwh)):
            raise ValueError("a meter reading must be finite")
        self._changing().meter(self._ev_id, power_kw, energy_kwh, self._now_s())

    def pin(self, pinned: bool = True) -> None:
        """Keep the start from being moved, as when the charger could not be told of a new one."""
        self._changing().pin(self._ev_id, pinned)

    def unplug(self) -> None:
        """End the stay, and free its slots. Does nothing if it has already ended."""
        if not self._error:
            self._changing().unplug(self._ev_id)
            self._end(ClosedError(f"{self._ev_id!r} is unplugged"))

    def _confirm(self, profile: Iterable[tuple[datetime, float]]) -> None:
        """For a throttled EV: its charger has taken this profile, which is like a plan's.

        From the first call on, room counts as given up only once this has said so.
        """
        taken = [(time.timestamp(), round(kw * 1000)) for time, kw in profile]
        self._changing().confirm(self._ev_id, taken, self._now_s())

    def _machine(self) -> GatewayMachine:
        if self._error:
            raise self._error.with_traceback(None)
        return self._gateway._runtime.machine

    def _changing(self) -> GatewayMachine:
        self._gateway._runtime.turn_soon()
        return self._machine()

    def _now_s(self) -> float:
        return self._gateway._runtime.clock()

    def _plan(self) -> Plan | None:
        """None while it is being stored."""
        runtime = self._gateway._runtime
        runtime.clock()  # It may have been set.
        if not (self._error or runtime.is_stored(self._ev_id)):
            return None
        return self._machine().plan(self._ev_id)

    async def _change(self) -> None:
        self._changed = self._changed or asyncio.Event()
        await self._changed.wait()

    def _notify(self) -> None:
        if self._changed:
            self._changed.set()
            self._changed = None

    def _end(self, error: GatewayError) -> None:
        self._error = error
        del self._gateway._evs[self._ev_id]
        self._notify()
