"""How a gateway's connections end."""

import asyncio
import gc
import logging
import time

import psutil
import pytest

from tests.processes import address_of, started
from tests.street import clock_from, request, serving, until
from valleyfill_client import RefusedError, blocking, connect
from valleyfill_protos import limits


@pytest.fixture
def no_collector():
    gc.disable()
    yield
    gc.enable()


def sockets_to(address):
    """gRPC closes a socket on a thread of its own, and tells nobody, so this allows it a while."""
    port, until_s = int(address.rpartition(":")[2]), time.monotonic() + 5
    while True:
        found = [s for s in psutil.Process().net_connections() if s.raddr and s.raddr.port == port]
        if not found or time.monotonic() > until_s:
            return found
        time.sleep(0.01)


async def test_no_socket_outlasts_its_block(no_collector):
    clock, kept = clock_from(18), []
    async with serving(clock) as (_, address):
        for number in range(10):
            async with connect(address, clock=clock) as gateway:
                kept.append(gateway)
                await gateway.plug_in(request(str(number))).plan()
        assert await asyncio.to_thread(sockets_to, address) == []


async def test_no_socket_outlasts_a_block_that_is_left_at_any_moment(no_collector):
    clock = clock_from(18)
    async with serving(clock) as (_, address):
        for turns in range(0, 200, 5):
            async with connect(address, clock=clock) as gateway:
                gateway.plug_in(request())
                for _ in range(turns):
                    await asyncio.sleep(0)
        assert await asyncio.to_thread(sockets_to, address) == []


async def test_no_socket_outlasts_a_refused_session(no_collector, monkeypatch):
    monkeypatch.setattr(limits, "MAX_POWER_W", 1000)
    clock = clock_from(18)
    async with serving(clock) as (_, address), connect(address, clock=clock) as gateway:
        with pytest.raises(RefusedError):
            await gateway.plug_in(request()).plan()
        assert await asyncio.to_thread(sockets_to, address) == []


def test_no_socket_outlasts_a_blocking_block(no_collector, tmp_path):
    (base := tmp_path / "base.csv").write_text("time,kw\n00:00,10\n12:00,20\n")
    now = (time.time() - request(plug_in=0).plug_in.timestamp()) / 3600
    with started("serve", "--base", base, "--listen", "127.0.0.1:0") as server:
        address = address_of(server)
        for number in range(2):
            with blocking.connect(address) as gateway:
                gateway.plug_in(request(str(number), now, now + 8)).plan()
        assert sockets_to(address) == []


async def test_nobody_is_said_to_wait_for_a_horizon_that_has_finished(caplog):
    caplog.set_level(logging.INFO, "valleyfill_client")
    server = serving(time.time, live=False, expect=1)
    driver, address = await server.__aenter__()
    async with connect(address) as gateway:
        await gateway.plug_in(request()).plan()
        lost, on_loss = asyncio.Event(), gateway._runtime.on_loss
        gateway._runtime.on_loss = lambda refusal: (on_loss(refusal), lost.set())
        await until(driver, lambda: driver.transformer.finished)
        await server.__aexit__(None, None, None)
        await lost.wait()
        assert not gateway.connected
    assert "waiting" not in caplog.text
