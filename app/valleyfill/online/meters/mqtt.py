"""Subscribe to a meter's topic. Connecting blocks, so each meter has a thread."""

import asyncio
import secrets
import selectors
import ssl
import threading
from collections import deque
from collections.abc import AsyncGenerator, Callable
from contextlib import suppress

from paho.mqtt.client import Client, MQTTMessage
from paho.mqtt.enums import CallbackAPIVersion
from paho.mqtt.reasoncodes import ReasonCode

from valleyfill.inputs import Meter
from valleyfill.inputs.meter import PORTS
from valleyfill.online.meters.access import MeterFault, News, login, unreachable

RETRY_S = 2.0
KEEPALIVE_S = 10
BACKLOG = 8
"""Of a flood of messages, only the newest are read."""


async def payloads(meter: Meter, trust: ssl.SSLContext) -> AsyncGenerator[News, None]:
    loop, arrived, inbox = asyncio.get_running_loop(), asyncio.Event(), deque[News](maxlen=BACKLOG)

    def post(news: News) -> None:
        inbox.append(news)
        with suppress(RuntimeError):  # The loop has closed.
            loop.call_soon_threadsafe(arrived.set)

    subscriber = _Subscriber(meter, trust, post)
    threading.Thread(target=subscriber.run, name="meter", daemon=True).start()
    try:
        while True:
            await arrived.wait()
            arrived.clear()
            for _ in range(len(inbox)):
                yield inbox.popleft()
    finally:
        subscriber.ended.set()


class _Subscriber:
    def __init__(self, meter: Meter, trust: ssl.SSLContext, post: Callable[[News], None]) -> None:
        self._meter, self._trust, self._post = meter, trust, post
        self.ended = threading.Event()

    def run(self) -> None:
        while not self.ended.is_set():
            try:
                self._listen()
            except MeterFault as fault:
                self._post(fault)
            except Exception as error:  # What is no broker can trip the library in any way.
                self._post(unreachable(error))
            self.ended.wait(RETRY_S)

    def _listen(self) -> None:
        """For one connection. The library's own loop fails in a process with 1,024 files open."""
        client, url = self._client(), self._meter.url
        client.connect(url.hostname or "", url.port or PORTS[url.scheme], KEEPALIVE_S)
        if (link := client.socket()) is None:
            raise unreachable()
        try:
            with selectors.DefaultSelector() as selector:
                selector.register(link, selectors.EVENT_READ)
                while not self.ended.is_set():
                    is_ready = isinstance(link, ssl.SSLSocket) and link.pending()
                    failed = (is_ready or selector.select(1)) and client.loop_read()
                    if failed or client.loop_write() or client.loop_misc():
                        raise unreachable()
            client.disconnect()
        finally:
            link.close()

    def _client(self) -> Client:
        name = f"valleyfill{secrets.token_hex(6)}"
        client = Client(CallbackAPIVersion.VERSION2, name, reconnect_on_failure=False)
        if pair := login(self._meter):
            client.username_pw_set(pair[0], pair[1] or None)
        if self._meter.is_tls:
            client.tls_set_context(self._trust)
        client.on_connect = lambda client, _, __, code, ___: self._connected(client, code)
        client.on_subscribe = lambda _, __, ___, codes, ____: self._subscribed(codes[0])
        client.on_message = lambda _, __, message: self._received(message)
        return client

    def _connected(self, client: Client, code: ReasonCode) -> None:
        if code.is_failure:
            raise MeterFault(f"the broker refuses the login ({str(code).lower()})")
        client.subscribe(self._meter.topic)

    def _subscribed(self, code: ReasonCode) -> None:
        if code.is_failure:
            raise MeterFault("the broker refuses the subscription")
        self._post(None)

    def _received(self, message: MQTTMessage) -> None:
        """A broker sets `retain` only on what it had kept from before the subscription."""
        old = MeterFault("it has sent only a retained message, which may be old and is not used")
        self._post(old if message.retain else bytes(message.payload))
