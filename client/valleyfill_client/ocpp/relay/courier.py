"""Keeps one charger's line to the backend, and delivers its journal in order.

It stays for as long as the charger is connected, or has calls waiting.
"""

import asyncio
import hashlib
import hmac
import logging
import random
import secrets
import time
from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import Protocol

from valleyfill_client.ocpp.link import LinkLostError
from valleyfill_client.ocpp.quirks.payloads import same
from valleyfill_client.ocpp.relay.address import Backend
from valleyfill_client.ocpp.relay.frames import ERROR, RESULT, Frame
from valleyfill_client.ocpp.relay.journal import BILLS, Acquaintance, Entry, Journal, JournalError
from valleyfill_client.ocpp.relay.line import Line, RefusedError, UnreachableError, dial

log = logging.getLogger(__name__)

REDIAL_S, LONGEST_REDIAL_S = 0.25, 10.0
BOOT_S = 1.0
"""A backend takes no call before the BootNotification of a charger that has restarted."""
HANDSHAKE_S = 10.0
RETRIES_S = (1, 2, 5, 15, 60, 120, 400)
"""After each passing error for a call that the charger has already let go of."""
BOOT_RETRY_S = 30.0
NOTICE_S = 15.0
"""A backend may ignore a notification, which must not hold up the bills behind it."""
_PASSING = ("InternalError", "GenericError", "SecurityError")


class Client(Protocol):
    """The charger's connection."""

    async def obey(self, command: Frame) -> Frame | None: ...

    def abort(self) -> None: ...


async def prove(credentials: str, salt: bytes) -> bytes:
    secret = credentials.encode(errors="surrogateescape")
    return await asyncio.to_thread(hashlib.scrypt, secret, salt=salt, n=2**13, r=8, p=1)


async def is_known(journal: Journal, charger_id: str, credentials: str) -> bool:
    if not (known := journal.acquaintances.get(charger_id)):
        return False
    return hmac.compare_digest(known.proof, await prove(credentials, known.salt))


class Courier:
    def __init__(
        self,
        charger_id: str,
        credentials: str,
        version: str,
        backend: Backend,
        journal: Journal,
        line: Line | None,
        is_recognised: bool,
    ) -> None:
        self._id, self.credentials, self.version = charger_id, credentials, version
        self._backend, self._journal, self.line = backend, journal, line
        self.is_recognised = is_recognised
        """The backend has accepted these credentials, and not refused the charger since."""
        self.is_refused = False
        """Its last BootNotification was not accepted."""
        self.may_call = asyncio.Event()
        """Clear while the charger may be starting up, and until the backend has accepted that."""
        self.awaited: dict[int, Callable[[Frame], Awaitable[None]]] = {}
        """By their number, the entries whose reply the charger still waits for."""
        self._client: Client | None = None
        self._news = asyncio.Event()
        self._sent_s: float | None = None
        self._boot_wait: asyncio.TimerHandle | None = None
        self._stay_until_s = 0.0
        self.expect()
        self.task = asyncio.create_task(self._run())

    @property
    def lag_s(self) -> float:
        """For how long the backend has had the oldest entry."""
        return 0.0 if self._sent_s is None else time.monotonic() - self._sent_s

    def expect(self) -> None:
        """The charger is connecting."""
        self._stay_until_s = time.monotonic() + HANDSHAKE_S
        self.hold()
        self._boot_wait = asyncio.get_running_loop().call_later(BOOT_S, self.release)

    def hold(self) -> None:
        self.may_call.clear()
        if self._boot_wait:
            self._boot_wait.cancel()

    def release(self) -> None:
        if not self.is_refused:
            self.may_call.set()

    def attach(self, client: Client) -> None:
        self._client, self._stay_until_s = client, 0.0

    def detach(self, client: Client) -> None:
        if self._client is client:
            self._client = None
            self._news.set()

    async def keep(self, call: Frame) -> Entry:
        entry = await self._journal.keep(self._id, self.version, call)
        self._news.set()
        return entry

    async def judge(self, call: Frame, reply: Frame) -> None:
        """Learn what the backend thinks of the charger. Some accept any handshake."""
        if call.name == "BootNotification":
            self.is_refused = not reply.is_accepted and (
                reply.kind == RESULT or not self.is_recognised
            )
        try:
            if self.is_refused:
                self.is_recognised = False
                self.hold()
                await self._journal.forget(self._id)
            elif reply.kind == RESULT and not self.is_recognised:
                self.is_recognised, salt = True, secrets.token_bytes(16)
                known = Acquaintance(self.version, salt, await prove(self.credentials, salt))
                await self._journal.remember(self._id, known)
        except JournalError as error:
            log.error("%s; a restart would lose news of charger %r", error, self._id)

    async def _run(self) -> None:
        pause_s = REDIAL_S
        try:
            while True:
                if self.line:
                    began_s = time.monotonic()
                    await self._use(self.line)
                    if time.monotonic() > began_s + LONGEST_REDIAL_S:
                        pause_s = REDIAL_S
                if not (self.is_recognised and (self._is_wanted() or await self.has_backlog())):
                    return
                await asyncio.sleep(pause_s * random.uniform(0.5, 1))
                pause_s = min(2 * pause_s, LONGEST_REDIAL_S)
                with suppress(UnreachableError):
                    self.line = await dial(
                        self._backend, self._id, self.credentials, [self.version]
                    )
                    log.info("charger %r has its backend again", self._id)
        except RefusedError as error:
            log.warning("refused charger %r: %s", self._id, error)
            self.is_recognised = False
            with suppress(JournalError):
                await self._journal.forget(self._id)
        finally:
            if self.line:
                self.line.abort()
            if self._client:
                self._client.abort()

    def _is_wanted(self) -> bool:
        return self._client is not None or time.monotonic() < self._stay_until_s

    async def has_backlog(self) -> bool:
        with suppress(JournalError):
            return await self._journal.oldest(self._id, self.version) is not None
        return False

    async def _use(self, line: Line) -> None:
        helpers = [asyncio.create_task(work(line)) for work in (self._deliver, self._command)]
        try:
            await line.serve()
        except JournalError as error:
            log.error("%s; charger %r will repeat a call", error, self._id)
        finally:
            self.line = self._sent_s = None
            line.abort()
            for helper in helpers:
                helper.cancel()
        if self._client:
            log.warning("charger %r has lost its backend", self._id)

    async def _command(self, line: Line) -> None:
        while True:
            command = await line.commands.get()
            while not self._client and self._is_wanted():  # noqa: ASYNC110
                await asyncio.sleep(0.01)  # Its handshake ends just after the backend's.
            if not self._client:
                await line.send(command.failure("the charger is offline"))
            elif reply := await self._client.obey(command):
                await line.send(reply.under(command.id))

    async def _deliver(self, line: Line) -> None:
        try:
            while True:
                self._news.clear()
                entry = await self._journal.oldest(self._id, self.version)
                if entry and self.may_call.is_set():
                    await self._hand_over(line, entry)
                elif not (self._is_wanted() or (entry and not self.is_refused)):
                    self.line = None
                    await line.close()
                    return
                else:
                    if not self._is_wanted():
                        self.release()
                    with suppress(TimeoutError):
                        async with asyncio.timeout(BOOT_S if entry else HANDSHAKE_S):
                            await (self.may_call if entry else self._news).wait()
        except LinkLostError:
            line.abort()
        except JournalError as error:
            log.error("the calls of charger %r must wait: %s", self._id, error)
            line.abort()

    async def _hand_over(self, line: Line, entry: Entry) -> None:
        """Where the charger no longer waits, the courier tries again as the charger would have."""
        call = entry.call
        is_vital = any(same(action, call.name) for action in (*BILLS, "BootNotification"))
        retries_s = iter(RETRIES_S if is_vital else ())
        pause_s: float | None = 0.0

        async def take(reply: Frame) -> None:
            nonlocal pause_s
            pause_s = None
            if entry.number not in self.awaited:
                if call.name == "BootNotification" and reply.kind == RESULT:
                    pause_s = None if reply.is_accepted else BOOT_RETRY_S
                elif reply.name in _PASSING:
                    pause_s = next(retries_s, None)
                if reply.kind == ERROR and pause_s is None:
                    message = "the backend refuses a %s of charger %r with %.50r; it is call %d"
                    log.error(message, call.name, self._id, reply.name, entry.number)
            if pause_s is None:
                await self._journal.settle(self._id, entry, reply)
            await self.judge(call, reply)
            if call.name == "BootNotification":
                self.release()
            if pause_s is None and (answer := self.awaited.pop(entry.number, None)):
                await answer(reply)

        self._sent_s = time.monotonic()
        while pause_s is not None:
            await asyncio.sleep(pause_s)
            if not is_vital:
                if not await line.call(call, take, NOTICE_S):
                    await take(call.failure("the backend does not answer"))
            elif not await line.call(call, take):
                log.warning("the backend does not answer a %s of charger %r", call.name, self._id)
                raise LinkLostError
        self._sent_s = None
