"""The transport's floor: a bare grpc.aio server sends one signal to each connection, and waits
for an answer on a client stream. Neither side parses or computes anything.

The processes, the event loop and the channel options are those of `valleyfill loadtest`.
"""

import asyncio
import time
from dataclasses import dataclass
from statistics import mean
from typing import Any

import grpc
import psutil

from valleyfill import process
from valleyfill.gateways import together
from valleyfill.workers import in_worker
from valleyfill_protos.transport import SERVER_OPTIONS, open_channel

Context = grpc.aio.ServicerContext[Any, Any]

SIGNAL = bytes(96 * 8)
ANSWER = bytes(16)


@dataclass(frozen=True)
class Floor:
    connections: int
    rounds_s: list[float]
    server_bytes: int
    """What all the connections added to the server's memory."""

    @property
    def connection_s(self) -> float:
        """The mean time of a round, for each connection."""
        return mean(self.rounds_s) / self.connections


class _Server:
    def __init__(self, connections: int) -> None:
        self._connections = self._awaited = connections
        self._writers: list[asyncio.Event] = []
        self._over = False
        self.answered = asyncio.Event()
        """Set once every connection has joined, and then after each round."""

    def handler(self) -> grpc.GenericRpcHandler:
        methods: dict[str, grpc.RpcMethodHandler[Any, Any]] = {
            "Broadcast": grpc.unary_stream_rpc_method_handler(self._broadcast),
            "Report": grpc.stream_unary_rpc_method_handler(self._report),
        }
        return grpc.method_handlers_generic_handler("Floor", methods)

    def signal(self, over: bool = False) -> None:
        self._awaited, self._over = self._connections, over
        self.answered.clear()
        for writer in self._writers:
            writer.set()

    async def _broadcast(self, _: bytes, context: Context) -> None:
        self._writers.append(due := asyncio.Event())
        while not self._over:
            await context.write(SIGNAL)
            await due.wait()
            due.clear()

    async def _report(self, _: object, context: Context) -> bytes:
        while await context.read() is not grpc.aio.EOF:
            self._awaited -= 1
            if not self._awaited:
                self.answered.set()
        return b""


async def measure(connections: int, rounds: int) -> Floor:
    """This process is the server, and should be a fresh one."""
    floor, rounds_s, memory = _Server(connections), [], psutil.Process().memory_info
    server = grpc.aio.server(handlers=[floor.handler()], options=SERVER_OPTIONS)
    address = f"127.0.0.1:{server.add_insecure_port('127.0.0.1:0')}"
    await server.start()
    idle_bytes = memory().rss

    async def play() -> int:
        await floor.answered.wait()
        for _ in range(rounds):
            began_s = time.monotonic()
            floor.signal()
            await floor.answered.wait()
            rounds_s.append(time.monotonic() - began_s)
        floor.signal(over=True)
        return memory().rss - idle_bytes

    workers = process.cores()
    shares = (len(range(worker, connections, workers)) for worker in range(workers))
    clients: list[Any] = [in_worker(_be_clients, address, share) for share in shares]
    try:
        server_bytes, *_ = await together([play(), *clients])
    finally:
        await server.stop(None)
    return Floor(connections, rounds_s, server_bytes)


async def _be_clients(address: str, connections: int) -> None:
    await together(_be_client(address) for _ in range(connections))


async def _be_client(address: str) -> None:
    async with open_channel(address, None) as channel:
        calls: Any = channel
        signals = calls.unary_stream("/Floor/Broadcast")(b"", wait_for_ready=True)
        report = calls.stream_unary("/Floor/Report")(wait_for_ready=True)
        while await signals.read() is not grpc.aio.EOF:
            await report.write(ANSWER)
