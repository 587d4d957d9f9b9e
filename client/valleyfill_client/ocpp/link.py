"""OCPP-J's calls, results and errors on one WebSocket.

The `ocpp` library gives the frames and the schemas. Its `ChargePoint` is not used: that refuses
what breaks a schema, and queues results that nobody asked for without bound.
"""

import asyncio
import json
import time
import uuid
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

from ocpp.messages import Call, CallError, CallResult
from websockets.asyncio.server import ServerConnection
from websockets.exceptions import ConnectionClosed

from valleyfill_client.ocpp.quirks.advice import Advice
from valleyfill_client.ocpp.quirks.payloads import mend, same, schema_of

Payload = dict[str, Any]
Handlers = Mapping[str, Callable[[Payload], Payload]]
Hearer = Callable[[str, Payload, Payload], None]
"""Is told each action, with its call and its answer."""

ANSWER_TIMEOUT_S = 15.0
PONG_TIMEOUT_S = 10.0
PING_S = 30.0
LONGEST_SILENCE_S = 750.0
"""For a charger that answers no ping: two and a half heartbeats."""

_CODES_IN_16 = {"FormatViolation": "FormationViolation", "RpcFrameworkError": "ProtocolError"}


class CallFailedError(Exception):
    """The charger is there, but did not do as asked."""


class LinkLostError(Exception):
    """Whether the charger got the call is unknown."""


class Link:
    def __init__(self, socket: ServerConnection, version: str, advice: Advice) -> None:
        self.version, self.advice, self._socket = version, advice, socket
        self._heard_s = time.monotonic()
        self._pong: asyncio.Future[float] | None = None
        self._pongs = False
        self._turn = asyncio.Lock()
        self._open_call: tuple[str, asyncio.Future[list[Any]]] | None = None

    async def serve(self, handlers: Handlers, hear: Hearer) -> None:
        """Answer the charger until the connection ends."""
        watch = asyncio.create_task(self._watch())
        try:
            with suppress(ConnectionClosed):
                while True:
                    # As bytes, since text that is not UTF-8 would end the connection.
                    data = await self._socket.recv(decode=False)
                    self._heard_s = time.monotonic()
                    if answer := self._receive(data, handlers, hear):
                        await self._socket.send(answer.to_json())
                    await asyncio.sleep(0)  # One that floods must leave the others their turn.
        finally:
            watch.cancel()
        if self._open_call:
            self._open_call[1].cancel()
        # An answer that came just before the end must reach its caller before the news of that.
        async with self._turn:
            pass

    def abort(self) -> None:
        self._socket.transport.abort()

    async def call(self, action: str, payload: Payload, patience_s: float | None = None) -> Payload:
        """`patience_s` is for a question that must not hold up the calls after it."""
        try:
            async with self._turn:
                call = Call(str(uuid.uuid4()), action, payload)
                frame = await self._exchange(call.unique_id, call.to_json(), patience_s)
                return self._result(action, frame)
        except ConnectionClosed:
            raise LinkLostError from None

    def _result(self, action: str, frame: list[Any]) -> Payload:
        match frame:
            case [CallResult.message_type_id, _, *rest]:
                schema = schema_of(CallResult.message_type_id, action, self.version)
                result = mend(rest[-1] if rest else None, schema)
                if result.keys() >= set(schema.get("required", ())):
                    return result
            case [CallError.message_type_id, _, code, *_]:
                raise CallFailedError(f"the error {code!r:.50}")
        raise CallFailedError("a malformed answer")

    async def _exchange(self, unique_id: str, text: str, patience_s: float | None) -> list[Any]:
        # Only one call may be open, even if its caller has since been cancelled.
        if self._open_call:
            await asyncio.wait([self._open_call[1]], timeout=ANSWER_TIMEOUT_S)
        answer: asyncio.Future[list[Any]] = asyncio.get_running_loop().create_future()
        self._open_call = unique_id, answer
        sent_s = time.monotonic()
        await self._socket.send(text)
        await asyncio.wait([answer], timeout=patience_s or ANSWER_TIMEOUT_S)
        self._open_call = None
        if answer.cancelled():
            raise LinkLostError
        if answer.done():
            return answer.result()
        # A silent charger ignores its profile. One behind a dead link still follows its last.
        if patience_s or await self._is_alive(sent_s, PONG_TIMEOUT_S):
            raise CallFailedError("no answer")
        self.abort()
        raise LinkLostError

    async def _watch(self) -> None:
        with suppress(ConnectionClosed):
            while await self._is_alive(time.monotonic() - PING_S, PING_S):  # noqa: ASYNC110
                await asyncio.sleep(PING_S)
            self.abort()

    async def _is_alive(self, since_s: float, timeout_s: float) -> bool:
        """A message is as good as a pong, and only a charger that gives pongs must give one."""
        if self._pong is None or self._pong.done():
            self._pong = asyncio.ensure_future(await self._socket.ping())
        pong = self._pong
        await asyncio.wait([pong], timeout=timeout_s)
        if pong.done():
            self._pongs, self._heard_s = True, time.monotonic()
            return not (pong.cancelled() or pong.exception())
        if self._heard_s > since_s:
            self._pongs = False
        return not self._pongs and time.monotonic() < self._heard_s + LONGEST_SILENCE_S

    def _receive(
        self, data: bytes, handlers: Handlers, hear: Hearer
    ) -> CallResult | CallError | None:
        try:
            frame = json.loads(data.decode("utf-8-sig", "replace").rstrip("\0"), strict=False)
        except (ValueError, RecursionError):
            frame = None
        match frame:
            case [Call.message_type_id, str() | int() as unique_id, str(said), *rest]:
                action = (
                    said if said in handlers else next((a for a in handlers if same(a, said)), "")
                )
                if not action:
                    return self._error(unique_id, "NotImplemented", f"{said} is unknown")
                schema = schema_of(Call.message_type_id, action, self.version)
                payload = mend(rest[0] if rest else None, schema)
                answer = handlers[action](payload)
                hear(action, payload, answer)
                return CallResult(unique_id, answer)
            case [CallResult.message_type_id | CallError.message_type_id, unique_id, *_]:
                call = self._open_call
                if call and call[0] == unique_id and not call[1].done():
                    call[1].set_result(frame)
                return None
            case [_, str(unique_id), *_]:
                return self._error(unique_id, "RpcFrameworkError", "this is not a call")
        return self._error("-1", "RpcFrameworkError", "this is not an OCPP message")

    def _error(self, unique_id: str | int, code: str, cause: str) -> CallError:
        if self.version == "1.6":
            code = _CODES_IN_16.get(code, code)
        self.advice.give(
            code,
            f"was answered with {code}: {cause[:200]!r}. If it speaks another version than "
            f"{self.version}, set its version in --chargers",
        )
        return CallError(unique_id, code, cause[:200], {})
