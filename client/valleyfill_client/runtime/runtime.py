"""Run a gateway's state machine on an event loop: its clock, its link and its state file."""

import asyncio
import logging
import math
from collections.abc import Callable
from contextlib import suppress
from random import Random
from typing import Any

from valleyfill_client.errors import ClosedError, GatewayError, RefusedError, StateFileError
from valleyfill_client.machine.job import Job
from valleyfill_client.machine.machine import GatewayMachine
from valleyfill_client.runtime import blas
from valleyfill_client.runtime.link import Link
from valleyfill_client.runtime.state_file import StateFile
from valleyfill_protos.clocks import Clocks
from valleyfill_protos.messages import Reply, View
from valleyfill_protos.transport import TlsFiles

log = logging.getLogger("valleyfill_client")

LONGEST_SLEEP_S = 5.0
"""So that a step of the wall clock is noticed."""
LEAST_STEP_S = 2.0
FAREWELL_S = 5.0
"""How long closing waits for the transformer to confirm the last news."""
WARNINGS_PER_TURN = 200


class Runtime:
    """`on_change` is told of each EV that has changed, once that is stored.

    The loop is the host's, so each turn is short. Long jobs and the disk are left to threads.
    """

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
        self._clocks, self._stepped_s = Clocks(clock), 0.0
        evs, left, setting = state_file.take_loaded() if state_file else ([], [], None)
        self.machine = GatewayMachine(Random(), clock(), evs, left, setting, probes)
        self.refusal: str | None = None
        """Why the transformer last refused this gateway, until it takes an update again."""
        self.closed = False
        self._loop = asyncio.get_running_loop()
        self._alarm: asyncio.TimerHandle | None = None
        self._alarm_s = math.inf
        self._turning = False
        self._unstored: dict[str, GatewayError | None] = {}
        self._storing: dict[str, GatewayError | None] = {}
        self._stored_setting = self.machine.setting
        self._writer: asyncio.Task[None] | None = None
        self._jobs: dict[asyncio.Task[None], Job[Any]] = {}
        self._quiet = asyncio.Event()
        self._link = Link(address, tls, self)
        self._task = self._loop.create_task(self._link.run())
        self.turn_soon()

    def clock(self) -> float:
        """The gateway's time. The machine hears of a step before it is given the time after it."""
        wall_s, steady_s = self._clocks.read()
        if abs(step_s := wall_s - steady_s - self._stepped_s) > LEAST_STEP_S:
            self._stepped_s += (step_s := round(step_s))
            log.warning("this clock was set by %+d s; plans keep their place in real time", step_s)
            self.machine.clock_stepped(step_s)
            self._alarm_s = math.inf
            self.turn_soon()
        return wall_s

    def check(self) -> None:
        """Raise if waiting for the transformer is of no use."""
        if self._task.done():
            raise ClosedError("the gateway is closed")
        if self.refusal:
            raise RefusedError(f"the transformer at {self._address} refused: {self.refusal}")

    def is_stored(self, ev_id: str) -> bool:
        return not (ev_id in self._unstored or ev_id in self._storing)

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
            for job in self._jobs.values():
                job.wanted = False
            self._store()
            await asyncio.wait([self._task, *self._jobs, *filter(None, [self._writer])])

    def on_view(self, view: View) -> None:
        if view.heard:
            self.refusal = None
        self.machine.receive(view, self.clock())
        self._turn_now()

    def on_loss(self, refusal: str | None) -> None:
        self.machine.lose_link(self.clock())
        self._turn_now()
        if refusal:
            self.refusal = refusal
            for ev_id in self.machine.evs:
                self._on_change(ev_id, None)

    def take_reply(self) -> Reply | None:
        if self._turning or self._writer:  # Nothing is sent before it is stored.
            return None
        reply = self.machine.take_reply(now_s := self.clock())
        self._set_alarm(now_s)
        return reply

    def _turn_now(self) -> None:
        if not self._turning:
            self._turn()

    def _turn(self) -> None:
        now_s, self._turning, machine = self.clock(), False, self.machine
        if self.closed:
            return
        machine.advance(now_s)
        if job := machine.take_long_job(now_s):
            self._jobs[task := self._loop.create_task(self._do(job))] = job
            task.add_done_callback(self._jobs.pop)
        for _ in range(min(len(machine.warnings), WARNINGS_PER_TURN)):
            log.warning("%s", machine.warnings.popleft())
        self._store()
        if machine.is_busy or machine.warnings:
            self.turn_soon()
            return
        self._link.wake()
        self._set_alarm(now_s)
        if (machine.settled or not machine.linked) and not self._writer:
            self._quiet.set()
        else:
            self._quiet.clear()

    async def _do(self, job: Job[Any]) -> None:
        try:
            job.finish(await asyncio.to_thread(blas.one_thread()(job.run)), self.clock())
        except Exception:  # Whatever it was, a new session begins afresh.
            log.exception("a job failed")
            self.machine.drop_job()
        self._turn_now()

    def _store(self) -> None:
        changed, machine = self.machine.take_changed(), self.machine
        if not self._state_file:
            self._announce(changed)
            return
        self._unstored |= changed
        news = self._unstored or machine.setting != self._stored_setting
        if news and not self._writer and (self.closed or not machine.is_busy):
            self._writer = self._loop.create_task(self._write(self._state_file))

    async def _write(self, state_file: StateFile) -> None:
        machine = self.machine
        while self._unstored or machine.setting != self._stored_setting:
            self._storing, self._unstored, self._stored_setting = (
                self._unstored,
                {},
                machine.setting,
            )
            evs = {ev_id: (ev := machine.evs.get(ev_id)) and ev.copy() for ev_id in self._storing}
            try:
                await asyncio.to_thread(state_file.save, evs, sorted(machine.left), machine.setting)
            except StateFileError as error:  # A full disk must not keep a car from charging.
                log.error("%s; the plans hold, but would not survive a restart", error)
            stored, self._storing = self._storing, {}
            self._announce(stored)
            if not self.closed:
                break  # What was stored is sent before more is written.
        self._writer = None
        self._turn_now()

    def _announce(self, changed: dict[str, GatewayError | None]) -> None:
        for ev_id, error in changed.items():
            self._on_change(ev_id, error)

    def _set_alarm(self, now_s: float) -> None:
        due_s = min(self.machine.due_s, now_s + LONGEST_SLEEP_S)
        if due_s < self._alarm_s:
            if self._alarm:
                self._alarm.cancel()
            self._alarm_s = due_s
            self._alarm = self._loop.call_later(max(0.01, due_s - now_s), self._ring)

    def _ring(self) -> None:
        self._alarm_s = math.inf
        self._turn_now()
