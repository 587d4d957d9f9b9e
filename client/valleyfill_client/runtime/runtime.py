"""Run a gateway's state machine on an event loop: its clock, its link and its state file."""

import asyncio
import logging
import math
from collections.abc import Callable
from contextlib import suppress
from random import Random

from valleyfill_client.errors import ClosedError, GatewayError, RefusedError, StateFileError
from valleyfill_client.machine.machine import GatewayMachine
from valleyfill_client.runtime.link import Link
from valleyfill_client.runtime.state_file import StateFile
from valleyfill_protos.messages import Reply, View
from valleyfill_protos.transport import TlsFiles

log = logging.getLogger("valleyfill_client")

LONGEST_SLEEP_S = 30.0
"""So that a step of the wall clock is noticed."""
FAREWELL_S = 5.0
"""How long closing waits for the transformer to confirm the last news."""


class Runtime:
    """`on_change` is told of each EV that has changed, once that is stored."""

    def __init__(
        self,
        address: str,
        tls: TlsFiles | None,
        state_file: StateFile | None,
        probes: bool,
        clock: Callable[[], float],
        on_change: Callable[[str, GatewayError | None], None],
    ) -> None:
        self._address, self._state_file, self._on_change = address, state_file, on_change
        evs, left, setting = state_file.load() if state_file else ([], [], None)
        self.machine = GatewayMachine(Random(), clock(), evs, left, setting, probes)
        self.clock = clock
        self.refusal: str | None = None
        """Why the transformer last refused this gateway, until it takes an update again."""
        self.closed = False
        self._loop = asyncio.get_running_loop()
        self._alarm: asyncio.TimerHandle | None = None
        self._alarm_s = math.inf
        self._turning = False
        self._quiet = asyncio.Event()
        self._link = Link(address, tls, self)
        self._task = self._loop.create_task(self._link.run())
        self.turn_soon()

    def check(self) -> None:
        """Raise if waiting for the transformer is of no use."""
        if self._task.done():
            raise ClosedError("the gateway is closed")
        if self.refusal:
            raise RefusedError(f"the transformer at {self._address} refused: {self.refusal}")

    def turn_soon(self) -> None:
        """Changes made in one go share one write and one update."""
        self._quiet.clear()
        if not self._turning:
            self._turning = True
            self._loop.call_soon(self._turn)

    async def close(self) -> None:
        try:
            self._turn()
            with suppress(TimeoutError):
                async with asyncio.timeout(FAREWELL_S):
                    await self._quiet.wait()
        finally:
            self.closed = True
            self._task.cancel()
            if self._alarm:
                self._alarm.cancel()
            await asyncio.wait([self._task])

    def on_view(self, view: View) -> None:
        if view.heard:
            self.refusal = None
        self.machine.receive(view, self.clock())
        self._turn()

    def on_loss(self, refusal: str | None) -> None:
        self.machine.lose_link(self.clock())
        self._turn()
        if refusal:
            self.refusal = refusal
            for ev_id in self.machine.evs:
                self._on_change(ev_id, None)

    def take_reply(self) -> Reply | None:
        if self._turning:  # Nothing is sent before it is stored.
            return None
        reply = self.machine.take_reply(self.clock())
        self._set_alarm()
        return reply

    def _turn(self) -> None:
        self._turning = False
        if self.closed:
            return
        machine = self.machine
        machine.advance(self.clock())
        while machine.warnings:
            log.warning("%s", machine.warnings.popleft())
        if changed := machine.take_changed():
            self._store()
            for ev_id, error in changed.items():
                self._on_change(ev_id, error)
        self._link.wake()
        self._set_alarm()
        if machine.settled or not machine.linked:
            self._quiet.set()
        else:
            self._quiet.clear()

    def _store(self) -> None:
        if self._state_file:
            machine = self.machine
            try:
                self._state_file.save(
                    [*machine.evs.values()], sorted(machine.left), machine.setting
                )
            except StateFileError as error:  # A full disk must not keep a car from charging.
                log.error("%s; the plans hold, but would not survive a restart", error)

    def _set_alarm(self) -> None:
        due_s = self.machine.due_s
        if due_s < self._alarm_s:
            if self._alarm:
                self._alarm.cancel()
            self._alarm_s = due_s
            sleep_s = min(LONGEST_SLEEP_S, max(0.01, due_s - self.clock()))
            self._alarm = self._loop.call_later(sleep_s, self._ring)

    def _ring(self) -> None:
        self._alarm_s = math.inf
        self._turn()
