"""OCPP-J's calls, results and errors on one WebSocket.

The `ocpp` library gives the frames and checks them against the schemas. Its `ChargePoint` is not
used: that leaves a broken frame unanswered, and queues results that nobody asked for without bound.
"""

import asyncio
import json
import logging
import uuid
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

from ocpp.exceptions import OCPPError
from ocpp.messages import Call, CallError, CallResult, validate_payload
from websockets.asyncio.server import ServerConnection
from websockets.exceptions import ConnectionClosed

log = logging.getLogger(__name__)

Payload = dict[str, Any]
Handlers = Mapping[str, Callable[[Payload], Payload]]

ANSWER_TIMEOUT_S = 15.0
PONG_TIMEOUT_S = 10.0

_CODES_IN_16 = {"FormatViolation": "FormationViolation", "RpcFrameworkError": "ProtocolError"}


class CallFailedError(Exception):
    """The charger is there, but did not do as asked."""


class LinkLostError(Exception):
    """Whether the charger got the call is unknown."""


class Link:
    def __init__(self, charger_id: str, socket: ServerConnection) -> None:
        self.version = str(socket.subprotocol).removeprefix("ocpp")
        self._charger_id, self._socket = charger_id, socket
        self._turn = asyncio.Lock()
        self._open_call: tuple[str, asyncio.Future[list[Any]]] | None = None

    async def serve(self, handlers: Handlers) -> None:
        """Answer the charger until the connection ends."""
        with suppress(ConnectionClosed):
            async for text in self._socket:
                if answer := await self._receive(text, handlers):
                    await self._socket.send(answer.to_json())
        if self._open_call:
            self._open_call[1].cancel()
        # An answer that came just before the end must reach its caller before the news of that.
        async with self._turn:
            pass

    def abort(self) -> None:
        self._socket.transport.abort()

    async def call(self, action: str, payload: Payload) -> Payload:
        try:
            async with self._turn:
                frame = await self._exchange(Call(str(uuid.uuid4()), action, payload))
                return await self._result(action, frame)
        except ConnectionClosed:
            raise LinkLostError from None

    async def _result(self, action: str, frame: list[Any]) -> Payload:
        match frame:
            case [CallResult.message_type_id, unique_id, dict(result)]:
                with suppress(OCPPError):
                    await validate_payload(CallResult(unique_id, result, action), self.version)
                    return result
            case [CallError.message_type_id, _, code, *_]:
                raise CallFailedError(f"the error {code!r:.50}")
        raise CallFailedError("a malformed answer")

    async def _exchange(self, call: Call) -> list[Any]:
        # Only one call may be open, even if its caller has since been cancelled.
        if self._open_call:
            await asyncio.wait([self._open_call[1]], timeout=ANSWER_TIMEOUT_S)
        answer: asyncio.Future[list[Any]] = asyncio.get_running_loop().create_future()
        self._open_call = call.unique_id, answer
        await self._socket.send(call.to_json())
        await asyncio.wait([answer], timeout=ANSWER_TIMEOUT_S)
        self._open_call = None
        if answer.cancelled():
            raise LinkLostError
        if answer.done():
            return answer.result()
        # A silent charger ignores its profile. One behind a dead link still follows its last.
        try:
            await asyncio.wait_for(await self._socket.ping(), PONG_TIMEOUT_S)
        except TimeoutError:
            self.abort()
            raise LinkLostError from None
        raise CallFailedError("no answer")

    async def _receive(
        self, text: str | bytes, handlers: Handlers
    ) -> CallResult | CallError | None:
        try:
            frame = json.loads(text)
        except (ValueError, RecursionError):
            frame = None
        match frame:
            case [Call.message_type_id, str(unique_id), str(action), payload]:
                return await self._answer(Call(unique_id, action, payload), handlers)
            case [CallResult.message_type_id | CallError.message_type_id, unique_id, *_]:
                call = self._open_call
                if call and call[0] == unique_id and not call[1].done():
                    call[1].set_result(frame)
                return None
            case [_, str(unique_id), *_]:
                return self._error(unique_id, "RpcFrameworkError", "this is not a call")
        return self._error("-1", "RpcFrameworkError", "this is not an OCPP message")

    async def _answer(self, call: Call, handlers: Handlers) -> CallResult | CallError:
        if call.action not in handlers:
            return self._error(call.unique_id, "NotImplemented", f"{call.action} is unknown")
        try:
            await validate_payload(call, self.version)
            return CallResult(call.unique_id, handlers[call.action](call.payload))
        except OCPPError as error:
            code, cause = error.code, error.details.get("cause")
        except (ValueError, OverflowError, RecursionError) as error:
            code, cause = "PropertyConstraintViolation", error
        return self._error(call.unique_id, code, f"{call.action}: {cause}")

    def _error(self, unique_id: str, code: str, cause: str) -> CallError:
        if self.version == "1.6":
            code = _CODES_IN_16.get(code, code)
        log.warning("charger %r was answered with %s: %r", self._charger_id, code, cause[:200])
        return CallError(unique_id, code, cause[:200], {})
