"""The transport's floor: a bare grpc.aio server sends one signal to each connection, and waits
for an answer on a client stream. Neither side parses or computes anything.

The processes and the event loop are those of `valleyfill loadtest`. So are the channel options and
the garbage collector's pace, unless it is asked for untuned: then they are the defaults.
"""

import asyncio
import gc
import time
from dataclasses import dataclass
from statistics import mean
from typing import Any

import grpc
import psutil

from valleyfill.processes import process
from valleyfill.processes.gateways import together
from valleyfill.processes.workers import in_worker
from valleyfill_protos.transport import SERVER_OPTIONS, open_channel

Context = grpc.aio.ServicerContext[Any, Any]

SIGNAL = bytes(96 * 8)
ANSWER = bytes(16)
_JOIN_AT_ONCE = [option for option in SERVER_OPTIONS if "pending" in option[0]]
_OWN_CONNECTION = [("grpc.use_local_subchannel_pool", 1), ("grpc.enable_http_proxy", 0)]
_PYTHONS_GC_THRESHOLD = 700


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


async def measure(connections: int, rounds: int, tuned: bool) -> Floor:
    """This process is the server, and should be a fresh one."""
    if not tuned:
        gc.set_threshold(_PYTHONS_GC_THRESHOLD)
    options = SERVER_OPTIONS if tuned else _JOIN_AT_ONCE
    floor, rounds_s, memory = _Server(connections), [], psutil.Process().memory_info
    server = grpc.aio.server(handlers=[floor.handler()], options=options)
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
    clients: list[Any] = [in_worker(_be_clients, address, share, tuned) for share in shares]
    try:
        server_bytes, *_ = await together([play(), *clients])
    finally:
        await server.stop(None)
    return Floor(connections, rounds_s, server_bytes)


async def _be_clients(address: str, connections: int, tuned: bool) -> None:
    if not tuned:
        gc.set_threshold(_PYTHONS_GC_THRESHOLD)
    await together(_be_client(address, tuned) for _ in range(connections))


async def _be_client(address: str, tuned: bool) -> None:
    async with (
        open_channel(address, None)
        if tuned
        else grpc.aio.insecure_channel(address, _OWN_CONNECTION)
    ) as channel:
        calls: Any = channel
        signals = calls.unary_stream("/Floor/Broadcast")(b"", wait_for_ready=True)
        report = calls.stream_unary("/Floor/Report")(wait_for_ready=True)
        while await signals.read() is not grpc.aio.EOF:
            await report.write(ANSWER)
