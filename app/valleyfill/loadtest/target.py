"""The server under test: one of our own in this process, or one that is already running."""

import asyncio
import logging
import math
import secrets
import time
from collections.abc import AsyncGenerator, AsyncIterator, Awaitable, Callable
from contextlib import aclosing, asynccontextmanager
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime
from typing import Any

import grpc
import psutil

from valleyfill.errors import RunError
from valleyfill.loadtest.checks import Course, booked
from valleyfill.loadtest.gateway import Faults, Traffic, VirtualGateway
from valleyfill.loadtest.gauge import Gauge, gauge_at
from valleyfill.loadtest.stays import Stays, successor
from valleyfill.processes.gateways import Server
from valleyfill_client import Request
from valleyfill_client.machine.ev import Setting
from valleyfill_core.arrays import Floats
from valleyfill_core.grid import Grid
from valleyfill_core.series import Series
from valleyfill_protos.limits import MAX_EVS_PER_GATEWAY
from valleyfill_protos.transport import TlsFiles, open_channel
from valleyfill_protos.v1.operator_pb2 import GetStatusRequest
from valleyfill_protos.v1.operator_pb2_grpc import OperatorStub
from valleyfill_server.driver import Driver
from valleyfill_server.machine.forecast import Forecast
from valleyfill_server.machine.outcome import Outcome, RoundRecord
from valleyfill_server.machine.settings import Settings
from valleyfill_server.machine.transformer import Transformer
from valleyfill_server.server import listen

log = logging.getLogger(__name__)

PATIENCE_S = 30.0
"""How long a running server has to answer, before the test and after it."""


@dataclass
class Books:
    """What only a server of our own can tell. It is complete once the server has stopped."""

    outcomes: list[Outcome] = field(default_factory=list)
    rounds: list[RoundRecord] = field(default_factory=list)
    courses: dict[str, Course] = field(default_factory=dict)
    bytes_up: int = 0
    bytes_down: int = 0


@dataclass(frozen=True)
class Target:
    server: Server
    stays: Stays | list[Request]
    doing: Callable[[], Awaitable[str]]
    """A few words on how far it has come."""
    gauge: Gauge | None
    books: Books | None = None


@asynccontextmanager
async def own_server(
    grid: Grid, base_kw: Floats, stays: Stays | list[Request], settings: Settings
) -> AsyncIterator[Target]:
    """It plans one horizon once all have joined, like `serve --once`."""
    settings = replace(
        settings, expect=len(stays), join_timeout_s=math.inf, acknowledge_timeout_s=math.inf
    )
    forecast = Forecast({"base": Series(grid.edges_s(), base_kw)})
    transformer = Transformer(settings, grid, forecast, time.time(), secrets.randbits(64))
    driver, books, evs = Driver(transformer), Books(), transformer.roster.evs

    def record(news: RoundRecord | Outcome) -> None:
        books.outcomes.append(news) if isinstance(news, Outcome) else books.rounds.append(news)
        gauge.read()

    async def doing() -> str:
        if books.rounds:
            return f"round {books.rounds[-1].number}: {books.rounds[-1].moved:,} moved"
        return f"{len(evs):,} of {len(stays):,} EVs have joined"

    driver.observers.append(record)
    async with listen(driver, "127.0.0.1:0") as listening:
        gauge, running = Gauge(psutil.Process()), asyncio.create_task(driver.run())
        try:
            yield Target(Server(listening.address), stays, doing, gauge, books)
        finally:
            driver.stop()
            await running
    counts = listening.streams.counts
    books.bytes_up, books.bytes_down = counts["received_bytes"], counts["sent_bytes"]
    books.courses = {ev_id: booked(ev, grid.slot_s) for ev_id, ev in evs.items()}


@asynccontextmanager
async def running_server(
    server: Server, stays: Stays, churn: bool, patience_s: float
) -> AsyncIterator[Target]:
    """The stays are fitted to its horizon. A live one is rid of them however the test ends."""
    setting = await _setting_of(server, patience_s)
    if stays.min_power_kw is not None and not setting.throttles:
        raise RunError(
            f"the transformer at {server.address} is too old to plan throttled EVs; upgrade it, "
            "or leave out --min-power-kw"
        )
    grid = setting.grid
    assert grid
    start = datetime.fromtimestamp(time.time() if setting.live else grid.origin_s, UTC)
    span_s = (grid.slots - setting.live) * grid.slot_s  # A live horizon's first slot has begun.
    # With a real EV's id, a virtual one would take that EV's place.
    stays = replace(stays, start=start, span_s=span_s, prefix=f"loadtest-{secrets.token_hex(3)}-")
    try:
        async with aclosing(_doings(server)) as doings:
            yield Target(server, stays, doings.__anext__, gauge_at(server.address))
    finally:
        if setting.live:
            await _withdraw(server, stays, churn)


async def _setting_of(server: Server, patience_s: float) -> Setting:
    scout = VirtualGateway(server, [], Faults(), Traffic())
    try:
        async with asyncio.timeout(patience_s):
            await scout.join()
    except TimeoutError:
        raise RunError(
            f"no transformer answers at {server.address}; start one with `valleyfill serve`, or "
            "leave out --server"
        ) from None
    finally:
        await scout.close()
    return scout.machine.setting


async def _doings(server: Server) -> AsyncGenerator[str]:
    tls = None if server.tls is None else TlsFiles.read(server.tls)
    async with open_channel(server.address, tls) as channel:
        stub: Any = OperatorStub(channel)
        while True:
            try:
                status = await stub.GetStatus(GetStatusRequest())
            except grpc.aio.AioRpcError:  # Only an operator's certificate may ask.
                break
            yield f"{status.phase}: {status.gateways:,} gateways, round {status.round}"
    while True:
        yield "the virtual EVs are negotiating"


async def _withdraw(server: Server, stays: Stays, churn: bool) -> None:
    """Claim each id, with no energy, and unplug it. So this needs nothing of the workers."""
    size = MAX_EVS_PER_GATEWAY // 2
    try:
        for first in range(0, len(stays), size):
            requests = [replace(stay, energy_kwh=0) for stay in stays[first : first + size]]
            requests += [successor(request) for request in requests if churn]
            async with asyncio.timeout(PATIENCE_S):
                await _unplug(server, requests)
    except (TimeoutError, RunError):
        log.warning("the EVs %s* could not be unplugged; they stay for their plans", stays.prefix)


async def _unplug(server: Server, requests: list[Request]) -> None:
    gateway = VirtualGateway(server, requests, Faults(), Traffic())
    try:
        await gateway.join()
        for ev_id in list(gateway.machine.evs):
            gateway.unplug(ev_id)
        await gateway.finish()
    finally:
        await gateway.close()
