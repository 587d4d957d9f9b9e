"""A backend and a charger that do only what a test tells them, and keep each message's text."""

import asyncio
import json
from base64 import b64encode
from collections import defaultdict
from contextlib import suppress

from websockets.asyncio.client import connect
from websockets.asyncio.server import serve
from websockets.exceptions import ConnectionClosed

ACCEPTED = {"status": "Accepted"}


def basic(name, password):
    return "Basic " + b64encode(f"{name}:{password}".encode()).decode()


class End:
    """One side of a connection. Calls with an entry in `answers` are answered, and set apart."""

    def __init__(self, socket, answers):
        self.socket, self.answers, self.texts = socket, answers, []
        self.calls, self.replies = asyncio.Queue(), asyncio.Queue()
        self.answered = defaultdict(asyncio.Queue)
        self.reading = asyncio.create_task(self._read())

    async def _read(self):
        with suppress(ConnectionClosed):
            async for text in self.socket:
                self.texts.append(text)
                kind, unique_id, *rest = frame = json.loads(text)
                if kind == 2 and rest[0] in self.answers:
                    await self.send(3, unique_id, self.answers[rest[0]])
                    self.answered[rest[0]].put_nowait(rest[1])
                else:
                    (self.calls if kind == 2 else self.replies).put_nowait(frame)

    async def send(self, *frame):
        await self.socket.send(json.dumps(frame))

    async def call(self, action, payload, unique_id="1"):
        await self.send(2, unique_id, action, payload)
        return await self.reply(unique_id)

    async def reply(self, unique_id):
        kind, given_id, *rest = await self.replies.get()
        assert given_id == unique_id
        return rest[0] if kind == 3 else rest

    async def expect(self, action, payload, answer=None):
        _, unique_id, *said = await self.calls.get()
        assert said == [action, payload]
        if answer is not None:
            await self.send(3, unique_id, answer)
        return unique_id

    async def close(self):
        await self.socket.close()
        await self.reading


class Backend:
    def __init__(self):
        self.is_down, self.password, self.answers = False, "secret", {"BootNotification": ACCEPTED}
        self.ends, self._open = asyncio.Queue(), []

    async def __aenter__(self):
        self._server = await serve(
            self._handle,
            "127.0.0.1",
            0,
            subprotocols=["ocpp1.6"],
            process_request=self._screen,
        )
        self.url = f"ws://127.0.0.1:{next(iter(self._server.sockets)).getsockname()[1]}/ocpp"
        return self

    async def __aexit__(self, *_):
        self._server.close()
        await self._server.wait_closed()

    async def go_down(self):
        self.is_down = True
        while self._open:
            await self._open.pop().close()

    def _screen(self, socket, request):
        if self.is_down:
            return socket.respond(502, "")
        name = request.path.removeprefix("/ocpp/")
        if request.headers.get("Authorization") != basic(name, self.password):
            return socket.respond(401, "")
        return None

    async def _handle(self, socket):
        self._open.append(end := End(socket, self.answers))
        self.ends.put_nowait(end)
        await end.reading


async def charger_at(address, name="cp", password="secret"):
    socket = await connect(
        f"ws://{address}/{name}",
        subprotocols=["ocpp2.0.1", "ocpp1.6"],
        additional_headers={"Authorization": basic(name, password)},
        proxy=None,
    )
    answers = {"SetChargingProfile": ACCEPTED, "GetConfiguration": {}, "GetCompositeSchedule": {}}
    return End(socket, answers)
