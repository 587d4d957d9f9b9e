"""A large fixed horizon is worked on by a thread, so that the event loop stays free."""

import asyncio
import threading
from contextlib import closing

import pytest
from grpc_health.v1.health_pb2 import HealthCheckRequest, HealthCheckResponse
from grpc_health.v1.health_pb2_grpc import HealthStub

from tests.street import clock_from, request, serving
from valleyfill_client import Status, connect
from valleyfill_protos.transport import open_channel
from valleyfill_protos.v1.operator_pb2 import GetStatusRequest
from valleyfill_protos.v1.operator_pb2_grpc import OperatorStub
from valleyfill_server import driver as driving
from valleyfill_server.machine.negotiation import Negotiation
from valleyfill_server.store import Store

FLEET = [request(f"ev{number}", energy_kwh=3 + number) for number in range(12)]


async def plans_of(address):
    async with connect(address) as one, connect(address) as other:
        evs = [(one, other)[n % 2].plug_in(each) for n, each in enumerate(FLEET)]
        return [await ev.plan() for ev in evs]


async def test_health_is_answered_in_the_midst_of_a_step(monkeypatch):
    loop, within, go_on = asyncio.get_running_loop(), asyncio.Event(), threading.Event()
    end_round = Negotiation.end_round

    def held(negotiation, now_s):
        loop.call_soon_threadsafe(within.set)
        assert go_on.wait(60), "the loop stood still"
        return end_round(negotiation, now_s)

    monkeypatch.setattr(driving, "MANY_EVS", 5)
    monkeypatch.setattr(Negotiation, "end_round", held)
    async with (
        serving(clock_from(12), live=False, expect=len(FLEET)) as (_, address),
        open_channel(address, None) as channel,
    ):
        planning = asyncio.create_task(plans_of(address))
        await within.wait()
        status = OperatorStub(channel).GetStatus(GetStatusRequest())
        health = await HealthStub(channel).Check(HealthCheckRequest())
        assert (health.status, status.done()) == (HealthCheckResponse.SERVING, False)
        go_on.set()
        assert sum((await status).evs.values()) == len(FLEET)
        assert {plan.status for plan in await planning} == {Status.SCHEDULED}


async def test_the_thread_gives_the_same_plans_and_stores_them(monkeypatch, tmp_path):
    found = []
    for many in (1000, 0):
        monkeypatch.setattr(driving, "MANY_EVS", many)
        with closing(Store(tmp_path / f"{many}.db", "a test")) as store:
            horizon = {"live": False, "expect": len(FLEET), "store": store}
            async with serving(clock_from(12), **horizon) as (driver, address):
                found.append(await plans_of(address))
            assert not driver.transformer.roster.sessions
            starts_s = {ev_id: ev.start_s for ev_id, ev in store.load().evs.items()}
        assert starts_s == {plan.ev_id: plan.start.timestamp() for plan in found[-1]}
    assert found[0] == found[1]


async def test_a_session_whose_caller_has_gone_is_closed(monkeypatch):
    monkeypatch.setattr(driving, "MANY_EVS", 0)
    async with serving(clock_from(12), live=False) as (driver, _):
        loop, transformer = asyncio.get_running_loop(), driver.transformer
        opened, go_on, open_ = asyncio.Event(), threading.Event(), transformer.open
        transformer.open = lambda name: (
            open_(name),
            loop.call_soon_threadsafe(opened.set),
            go_on.wait(60),
        )[0]
        opening = asyncio.create_task(driver.open("gone"))
        await opened.wait()
        opening.cancel()
        go_on.set()
        with pytest.raises(asyncio.CancelledError):
            await opening
        assert await driver.do(lambda: list(transformer.roster.sessions)) == []
