"""A virtual gateway: the real client, with faults between its state machine and its link."""

import asyncio
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from random import Random

from valleyfill.errors import RunError
from valleyfill.loadtest.checks import Course, offered
from valleyfill.loadtest.stays import successor
from valleyfill.processes.gateways import Server
from valleyfill_client import GatewayError, Request
from valleyfill_client.runtime.runtime import Runtime
from valleyfill_protos import wire
from valleyfill_protos.messages import Reply, View
from valleyfill_protos.transport import TlsFiles

STRIKE_ROUND = 2
"""Churn and the storm come in this round: every EV has a start by then, and none is final."""


@dataclass(frozen=True, kw_only=True)
class Faults:
    delay_s: float = 0.0
    """Added to every round trip."""
    loss: float = 0.0
    """The share of answers to rounds that are never sent."""
    churn: float = 0.0
    """The share of EVs that leave in mid-negotiation, each for a newcomer."""
    storm: bool = False
    """Whether every gateway hangs up in mid-negotiation, and reconnects at once."""


@dataclass
class Traffic:
    """What the gateways of one process have seen and done."""

    count_bytes: bool = False
    """Encoding each message again costs time, so this is for a server that can't be asked."""
    bytes_up: int = 0
    bytes_down: int = 0
    updates: int = 0
    """The proposals sent: one for each EV and round."""
    answers_lost: int = 0
    sessions: int = 0
    replaced: int = 0
    rounds_began_s: dict[tuple[int, int], float] = field(default_factory=dict)
    """When each round first arrived, by negotiation and number."""
    offered: dict[str, Course] = field(default_factory=dict)
    """What the server's offers add up to for each EV."""


class VirtualGateway(Runtime):
    """`number` seeds its faults."""

    def __init__(
        self,
        server: Server,
        requests: Iterable[Request],
        faults: Faults,
        traffic: Traffic,
        number: int = 0,
    ) -> None:
        tls = None if server.tls is None else TlsFiles.read(server.tls)
        super().__init__(server.address, tls, None, True, time.time, self._note_change)
        self.joined_s: float | None = None
        """When the server first confirmed all its EVs."""
        self._faults, self._traffic, self._random = faults, traffic, Random(number)
        self._waiting: set[str] = set()
        self._milestone = asyncio.Event()
        self._struck = False
        self._losses = 0
        for request in requests:
            self._plug_in(request)

    async def join(self) -> None:
        await self._until(lambda: self.joined_s is not None)

    async def finish(self) -> None:
        """Wait until each EV has its plan, and the server has heard so or has gone."""
        await self._until(lambda: not self._waiting)
        await self._quiet.wait()

    def unplug(self, ev_id: str) -> None:
        self.machine.unplug(ev_id)
        self._waiting.discard(ev_id)
        self.turn_soon()

    def on_view(self, view: View) -> None:
        traffic = self._traffic
        if round_ := view.round:
            traffic.rounds_began_s.setdefault((round_.negotiation, round_.number), time.monotonic())
        if traffic.count_bytes:
            traffic.bytes_down += len(wire.encode_view(view))
        if self._faults.delay_s:
            self._loop.call_later(self._faults.delay_s, self._deliver, view, self._losses)
        else:
            self._deliver(view, self._losses)

    def on_loss(self, refusal: str | None) -> None:
        self._losses += 1
        super().on_loss(refusal)
        self._milestone.set()

    def take_reply(self) -> Reply | None:
        reply, traffic = super().take_reply(), self._traffic
        if reply and (answer := reply.answer):
            if self._random.random() < self._faults.loss:
                traffic.answers_lost += 1
                reply = replace(reply, answer=None) if reply.update else None
            else:
                traffic.updates += len(answer.starts)
        if reply and traffic.count_bytes:
            traffic.bytes_up += wire.encode_reply(reply).ByteSize()
        return reply

    def _deliver(self, view: View, losses: int) -> None:
        if losses != self._losses or self.closed:
            return  # Its connection broke while it was delayed.
        self._traffic.sessions += not self.machine.linked
        self._note_offers(view)
        super().on_view(view)
        if self.joined_s is None and self.machine.settled:
            self.joined_s = time.monotonic()
            self._milestone.set()
        if view.round and view.round.number >= STRIKE_ROUND and not self._struck:
            self._struck = True
            self._strike()

    def _note_offers(self, view: View) -> None:
        courses, setting = self._traffic.offered, self.machine.setting
        now_s = self.clock() + setting.offset_s
        for offer in view.offers:
            ev = self.machine.evs.get(offer.ev_id)
            if ev and offer.number != ev.offer_seen:
                courses[offer.ev_id] = offered(courses.get(offer.ev_id), offer, ev, setting, now_s)

    def _strike(self) -> None:
        for ev in list(self.machine.evs.values()):
            if self._random.random() < self._faults.churn:
                self.unplug(ev.request.ev_id)
                self._plug_in(successor(ev.request))
                self._traffic.replaced += 1
        if self._faults.storm:
            self._task.cancel()
            self._task = self._loop.create_task(self._reconnect(self._task))

    async def _reconnect(self, hanging_up: asyncio.Task[None]) -> None:
        await asyncio.wait([hanging_up])
        self.on_loss(None)
        await self._link.run()

    def _plug_in(self, request: Request) -> None:
        self.machine.plug_in(request, self.clock())
        self._waiting.add(request.ev_id)

    def _note_change(self, ev_id: str, _: GatewayError | None) -> None:
        ev = self.machine.evs.get(ev_id)
        if ev is None or ev.verdict is not None or ev.start_s is not None:
            self._waiting.discard(ev_id)
            if not self._waiting:
                self._milestone.set()

    async def _until(self, reached: Callable[[], bool]) -> None:
        while not reached():
            try:
                self.check()
            except GatewayError as error:
                raise RunError(str(error)) from None
            self._milestone.clear()
            await self._milestone.wait()
