"""A charger's connection, when the backend answers it and the bridge only listens."""

import asyncio
import uuid
from collections.abc import Coroutine
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial

from ocpp.messages import CallError, CallResult
from websockets.asyncio.server import ServerConnection
from websockets.exceptions import ConnectionClosed

from valleyfill_client.ocpp.charger import Charger
from valleyfill_client.ocpp.link import (
    CallFailedError,
    Handlers,
    Hearer,
    Link,
    LinkLostError,
    Payload,
)
from valleyfill_client.ocpp.quirks.advice import Advice
from valleyfill_client.ocpp.quirks.payloads import mend, same, schema_of
from valleyfill_client.ocpp.relay.caps import Caps
from valleyfill_client.ocpp.relay.courier import Courier
from valleyfill_client.ocpp.relay.frames import CALL, RESULT, Frame
from valleyfill_client.ocpp.relay.journal import BILLS, JournalError

HEAR_S = 2.0
"""A slower backend does not keep the news from the planner."""
PATIENCE_S = 4.0
"""How long the backend gets before the bridge answers what it can."""
VERDICT_S = 20.0
"""The same, where the answer judges a card or the charger."""
COMMAND_S = 30.0
MOST_OPEN_CALLS = 256

_BOOT, _START = "BootNotification", "StartTransaction"
_KEPT = {*BILLS, "StatusNotification", "SecurityEventNotification", "NotifyEvent"}
_KEPT |= {f"{what}StatusNotification" for what in ("Firmware", "Diagnostics", "Log")}
"""The calls that reach the backend even after an outage."""
_ANSWERED_IN_OUTAGE = ("Heartbeat", "NotifyEVChargingNeeds", "NotifyEVChargingSchedule")
_REMOTE_STARTS = ("RemoteStartTransaction", "RequestStartTransaction")
_LEFT_TO_BACKEND = ("SetDisplayMessage", "ClearDisplayMessage", "TriggerMessage")


@dataclass(slots=True)
class _Asked:
    """A call of the charger."""

    call: Frame
    action: str
    """As the bridge spells it. Empty if it is unknown."""
    settled: asyncio.Event = field(default_factory=asyncio.Event)
    is_heard: bool = False

    async def wait(self, seconds: float) -> bool:
        with suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                await self.settled.wait()
        return self.settled.is_set()


class RelayedLink(Link):
    def __init__(
        self,
        socket: ServerConnection,
        advice: Advice,
        charger: Charger,
        courier: Courier,
        caps: Caps,
        is_durable: bool,
    ) -> None:
        super().__init__(socket, courier.version, advice)
        self._courier, self._caps, self._is_durable = courier, caps, is_durable
        self._withheld = _LEFT_TO_BACKEND + (
            () if charger.settings.remote_start else _REMOTE_STARTS
        )
        self._tasks: set[asyncio.Task[None]] = set()
        self._awaited: dict[int, _Asked] = {}
        self._last_bill: _Asked | None = None
        self._answer: Frame | None = None
        """To the call that is open toward the charger, as it was written."""
        self._has_spoken = False

    async def serve(self, handlers: Handlers, hear: Hearer) -> None:
        self._handlers, self._hearer = handlers, hear
        self._courier.attach(self)
        if self._courier.task.done():
            self.abort()
        try:
            await super().serve(handlers, hear)
        finally:
            self._courier.detach(self)
            for task in self._tasks:
                task.cancel()

    async def call(self, action: str, payload: Payload, patience_s: float | None = None) -> Payload:
        """The bridge's own calls wait until the backend has let the charger in."""
        if action in self._withheld:
            raise CallFailedError("NotSupported beside a backend")
        await self._courier.may_call.wait()
        return await super().call(action, payload, patience_s)

    async def obey(self, command: Frame) -> Frame | None:
        """The reply to a call of the backend. None if the charger gives none."""
        return await self._caps.take(command, self.version, self._forward)

    async def _forward(self, command: Frame) -> Frame | None:
        command = command.under(str(uuid.uuid4()))
        with suppress(CallFailedError, LinkLostError, ConnectionClosed):
            async with self._turn:
                await self._exchange(str(command.id), command.text, COMMAND_S)
                return self._answer
        return None

    def _receive(
        self, data: bytes, handlers: Handlers, hear: Hearer
    ) -> CallResult | CallError | None:
        frame = Frame.read(data)
        if frame and frame.kind == CALL:
            if len(self._tasks) >= MOST_OPEN_CALLS:
                return CallError(frame.id, "InternalError", "too many calls are open", {})
            action = next((known for known in handlers if same(known, frame.name)), "")
            if action == _BOOT:
                self._courier.hold()
            elif not self._has_spoken:
                self._courier.release()
            self._has_spoken = True
            self._spawn(self._relay(_Asked(frame, action)))
            return None
        if frame and self._open_call and frame.id == self._open_call[0]:
            self._answer = frame
        return super()._receive(data, {}, hear)

    def _spawn(self, work: Coroutine[None, None, None]) -> None:
        self._tasks.add(task := asyncio.create_task(work))
        task.add_done_callback(self._tasks.discard)

    async def _relay(self, asked: _Asked) -> None:
        courier = self._courier
        if asked.action in BILLS:
            self._last_bill = asked
        if asked.action in _KEPT and (not courier.is_refused or await courier.has_backlog()):
            await self._keep(asked)
        else:
            await self._pass(asked)

    async def _keep(self, asked: _Asked) -> None:
        """Into the journal, and from there to the backend."""
        courier, call = self._courier, asked.call
        try:
            entry = await courier.keep(call)
        except JournalError as error:
            # No answer, since a charger drops a call sooner for errors than for silence.
            self.advice.give("journal", f"must keep its calls itself for now: {error}")
            self._hear(asked, None)
            return
        if entry.reply:
            await self._reply(asked, entry.reply)
            return
        if earlier := self._awaited.get(entry.number):
            earlier.settled.set()
        self._awaited[entry.number] = asked
        courier.awaited[entry.number] = answer = partial(self._reply, asked)
        try:
            patience_s = VERDICT_S if "idToken" in call.payload else PATIENCE_S
            left_s = patience_s - courier.lag_s if courier.line else 0
            if await asked.wait(min(HEAR_S, left_s)):
                return
            self._hear(asked, None)
            is_safe = self._is_durable or asked.action not in BILLS
            if is_safe and asked.action != _START and courier.is_recognised:
                await asked.wait(left_s - HEAR_S)
                await self._reply(asked, call.result({}))
            await asked.settled.wait()
        finally:
            if self._awaited.get(entry.number) is asked:
                del self._awaited[entry.number]
            if courier.awaited.get(entry.number) is answer:
                del courier.awaited[entry.number]

    async def _pass(self, asked: _Asked) -> None:
        """Straight to the backend, since it is of no use later."""
        courier, call = self._courier, asked.call

        async def take(reply: Frame) -> None:
            await courier.judge(call, reply)
            await self._reply(asked, reply)

        if asked.action in _ANSWERED_IN_OUTAGE:
            self._spawn(self._stand_in(asked, PATIENCE_S))
        elif asked.action == _BOOT:
            self._spawn(self._stand_in(asked, VERDICT_S))
        if line := courier.line:
            with suppress(LinkLostError):
                await line.call(call, take)
        await self._stand_in(asked, 0)

    async def _stand_in(self, asked: _Asked, after_s: float) -> None:
        """The backend has not answered. No card is accepted in its name."""
        if await asked.wait(after_s):
            return
        courier, call = self._courier, asked.call
        if courier.is_recognised and asked.action in (_BOOT, *_ANSWERED_IN_OUTAGE):
            if asked.action == _BOOT:
                with suppress(JournalError):
                    await courier.keep(call)
            await self._reply(asked, call.result(self._handlers[asked.action]({})))
        elif not after_s:
            await self._reply(asked, call.failure("the backend is out of reach"))

    async def _reply(self, asked: _Asked, reply: Frame) -> None:
        if asked.settled.is_set():
            return
        asked.settled.set()
        # The id for a start is news, unless the charger has gone on without it.
        if not asked.is_heard or (asked.action == _START and self._last_bill is asked):
            self._hear(asked, reply)
        if asked.action == _BOOT:
            self._courier.release()
        with suppress(ConnectionClosed):
            await self._socket.send(reply.under(asked.call.id).text)

    def _hear(self, asked: _Asked, reply: Frame | None) -> None:
        if not (asked.action and self._courier.is_recognised):
            return
        asked.is_heard = True
        action, answer = asked.action, reply.payload if reply else {}
        try:
            call = mend(asked.call.payload, schema_of(CALL, action, self.version))
            self._hearer(action, call, mend(answer, schema_of(RESULT, action, self.version)))
        except Exception as error:  # Billing goes on, whatever becomes of planning.
            self.advice.give("hear", f"sent a {action} that the bridge failed on: {error!r}")
