"""One connection to the backend, in a charger's name."""

import asyncio
import uuid
from collections import deque
from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress
from http import HTTPStatus

from websockets.asyncio.client import ClientConnection, connect
from websockets.exceptions import ConnectionClosed, InvalidStatus, WebSocketException
from websockets.typing import Subprotocol

from valleyfill_client.ocpp.link import LinkLostError
from valleyfill_client.ocpp.relay.address import Backend
from valleyfill_client.ocpp.relay.frames import CALL, Frame

DIAL_S = 5.0
"""A charger waits for its own handshake meanwhile."""
TURN_S = 5.0
"""How long a call waits for the one before it, which the backend may never answer."""
REPLY_S = 120.0
MOST_COMMANDS = 100
MAX_MESSAGE_BYTES = 16 << 20
"""A list of cards can be long."""
_REFUSALS = (HTTPStatus.UNAUTHORIZED, HTTPStatus.FORBIDDEN, HTTPStatus.NOT_FOUND)

Taker = Callable[[Frame], Awaitable[None]]


class RefusedError(Exception):
    def __init__(self, status: HTTPStatus, cause: str) -> None:
        super().__init__(cause)
        self.status = status


class UnreachableError(Exception):
    """The backend has said neither yes nor no."""


class _Connect(connect):
    def process_redirect(self, exc: Exception) -> Exception:
        """A charger's password goes only where the operator has said."""
        return exc


async def dial(
    backend: Backend, charger_id: str, credentials: str, versions: Sequence[str]
) -> "Line":
    """`credentials` is the charger's Authorization header, or empty."""
    try:
        socket = await _Connect(
            backend.url_of(charger_id),
            ssl=backend.tls,
            subprotocols=[Subprotocol(f"ocpp{version}") for version in versions],
            additional_headers={"Authorization": credentials} if credentials else {},
            proxy=None,
            compression=None,
            open_timeout=DIAL_S,
            close_timeout=2,
            ping_timeout=60,
            max_size=MAX_MESSAGE_BYTES,
        )
    except InvalidStatus as error:
        if (code := error.response.status_code) in _REFUSALS:
            raise RefusedError(HTTPStatus(code), f"the backend answers {code}") from None
        raise UnreachableError(f"it answers {code}") from None
    except (OSError, EOFError, WebSocketException) as error:
        raise UnreachableError(str(error) or "it does not answer") from None
    return Line(socket, (socket.subprotocol or versions[-1]).removeprefix("ocpp"))


class Line:
    def __init__(self, socket: ClientConnection, version: str) -> None:
        self.version, self._socket = version, socket
        self.commands: asyncio.Queue[Frame] = asyncio.Queue(MOST_COMMANDS)
        """The backend's calls."""
        self._turn = asyncio.Lock()
        self._open: dict[str, tuple[Taker, asyncio.Future[None]]] = {}
        self._given_up: deque[str] = deque(maxlen=256)

    async def serve(self) -> None:
        """Until the connection ends. A reply is dealt with before what follows it is read."""
        try:
            with suppress(ConnectionClosed):
                while True:
                    frame = Frame.read(await self._socket.recv(decode=False))
                    if frame and frame.kind == CALL:
                        if self.commands.full():
                            await self.send(frame.failure("too many calls are open"))
                        else:
                            self.commands.put_nowait(frame)
                    elif frame and (call := self._open.get(str(frame.id))):
                        take, done = call
                        await take(frame)
                        self._open.pop(str(frame.id), None)
                        done.set_result(None)
                    await asyncio.sleep(0)
        finally:
            for _, done in self._open.values():
                done.cancel()

    async def call(self, call: Frame, take: Taker, patience_s: float = REPLY_S) -> bool:
        """Tells whether a reply came, once that is taken. Raises `LinkLostError`."""
        done = asyncio.get_running_loop().create_future()
        async with self._turn:
            if self._open:
                await asyncio.wait([list(self._open.values())[-1][1]], timeout=TURN_S)
            if str(call.id) in self._open or str(call.id) in self._given_up:
                call = call.under(str(uuid.uuid4()))  # Else a late reply would pass for this one's.
            self._open[key := str(call.id)] = take, done
        try:
            await self._socket.send(call.text)
            await asyncio.wait([done], timeout=patience_s)
        except ConnectionClosed:
            raise LinkLostError from None
        finally:
            if not done.done():
                self._open.pop(key, None)
                self._given_up.append(key)
        if done.cancelled():
            raise LinkLostError
        return done.done()

    async def send(self, reply: Frame) -> None:
        with suppress(ConnectionClosed):
            await self._socket.send(reply.text)

    async def close(self) -> None:
        await self._socket.close()

    def abort(self) -> None:
        self._socket.transport.abort()
