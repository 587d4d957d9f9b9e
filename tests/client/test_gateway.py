"""The public client API against a real server."""

import asyncio
import json
import shutil
import threading
from datetime import timedelta
from pathlib import Path

import grpc
import pytest

from tests.processes import free_address
from tests.street import at, clock_from, request, serving, until
from valleyfill_client import (
    ClosedError,
    Origin,
    OutsideHorizonError,
    RefusedError,
    StateFileError,
    Status,
    SupersededError,
    blocking,
    connect,
)
from valleyfill_protos import limits
from valleyfill_protos.v1 import transformer_pb2 as pb

SAMPLE = Path(__file__).parents[1] / "formats" / "gateway-1.json"


async def test_an_ev_follows_its_plan_until_it_is_unplugged():
    clock = clock_from(18)
    async with serving(clock) as (driver, address), connect(address, clock=clock) as gateway:
        ev = gateway.plug_in(request())
        changes = ev.changes()
        assert (await anext(changes)).start == at(26)
        ev.update(request(deadline=27))
        assert (await anext(changes)).status == Status.WAITING
        assert (await anext(changes)).start == at(25)
        ev.charge_now()
        assert (await anext(changes)).origin == Origin.IMMEDIATE
        ev.unplug()
        assert [plan async for plan in changes] == []
        await until(driver, lambda: not driver.transformer.roster.evs)
        with pytest.raises(ClosedError, match="unplugged"):
            await ev.plan()


async def test_a_gateway_waits_for_its_server_and_outlasts_it():
    clock, address = clock_from(18), free_address()
    async with connect(address, clock=clock) as gateway:
        ev = gateway.plug_in(request())
        async with serving(clock, address):
            assert (await ev.plan()).start == at(26)
        async with serving(clock, address) as (driver, _):
            evs = driver.transformer.roster.evs
            await until(driver, lambda: "a" in evs)
            assert evs["a"].start_s == at(26).timestamp()


async def test_without_a_server_evs_choose_random_starts_say_so_and_report_them(caplog):
    now_s, address = [at(18).timestamp()], free_address()
    async with connect(address, clock=lambda: now_s[0]) as gateway:
        evs = [gateway.plug_in(request(f"ev{n}")) for n in range(20)]
        now_s[0] += 61
        plans = [await ev.plan() for ev in evs]
        assert {plan.origin for plan in plans} == {Origin.FALLBACK}
        assert all(at(18) < plan.start <= at(29) for plan in plans)
        assert len({plan.start for plan in plans}) > 5
        assert caplog.text.count("chose its own start") == 20
        async with serving(lambda: now_s[0], address, gather_s=100) as (driver, _):
            evs = driver.transformer.roster.evs
            await until(driver, lambda: evs)
            assert [evs[p.ev_id].start_s for p in plans] == [p.start.timestamp() for p in plans]


@pytest.mark.parametrize("hours_off", [-1, 3])
async def test_a_clock_that_is_off_still_hits_the_valley(hours_off):
    async with (
        serving(clock_from(18)) as (driver, address),
        connect(address, clock=clock_from(18 + hours_off)) as gateway,
    ):
        plan = await gateway.plug_in(
            request(plug_in=18 + hours_off, deadline=31 + hours_off)
        ).plan()
        assert abs(plan.start - at(26 + hours_off)) <= timedelta(seconds=2)
        assert driver.transformer.roster.evs["a"].start_s == at(26).timestamp()


async def test_each_error_has_its_type(monkeypatch):
    clock = clock_from(18)
    async with serving(clock, live=False) as (_, address), connect(address) as gateway:
        with pytest.raises(OutsideHorizonError):
            await gateway.plug_in(request(plug_in=50, deadline=60)).plan()
    async with serving(clock) as (_, address), connect(address, clock=clock) as gateway:
        ev = gateway.plug_in(request())
        await ev.plan()
        async with connect(address, clock=clock) as newer:
            await newer.plug_in(request()).plan()
        with pytest.raises(SupersededError):
            [plan async for plan in ev.changes()]
        monkeypatch.setattr(limits, "MAX_EVS_PER_SERVER", 1)
        with pytest.raises(RefusedError, match="2 EVs on one server"):
            await gateway.plug_in(request("b")).plan()
    with pytest.raises(ClosedError):
        gateway.plug_in(request())


@pytest.mark.parametrize(
    ("round_", "fault"),
    [
        ({"load_w": [1, float("nan")]}, "not finite"),
        ({"load_w": [1]}, "one entry for each slot"),
        ({"load_w": [1, 2], "crowd": 0}, "crowd"),
    ],
)
async def test_a_gateway_checks_what_its_server_sends(round_, fault):
    async def broadcast(hello, context):
        grid = pb.Grid(origin_s=0, slot_s=900, slots=2)
        yield pb.View(session="s", sequence=1, grid=grid, round={"grid": grid, "crowd": 1} | round_)

    method = grpc.unary_stream_rpc_method_handler(broadcast, None, pb.View.SerializeToString)
    handler = grpc.method_handlers_generic_handler(
        "valleyfill.v1.Transformer", {"Broadcast": method}
    )
    server = grpc.aio.server(handlers=[handler])
    address = f"127.0.0.1:{server.add_insecure_port('127.0.0.1:0')}"
    await server.start()
    async with connect(address) as gateway:
        with pytest.raises(RefusedError, match=fault):
            await gateway.plug_in(request()).plan()
    await server.stop(None)


async def test_closing_ends_all_waits_and_leaves_no_task():
    before = asyncio.all_tasks()
    async with connect(free_address()) as gateway:
        waiting = asyncio.ensure_future(gateway.plug_in(request()).plan())
    with pytest.raises(ClosedError):
        await waiting
    assert asyncio.all_tasks() == before


async def test_plain_text_off_loopback_must_be_asked_for():
    with pytest.raises(ValueError, match="needs TLS"):
        async with connect("transformer.invalid:50051"):
            pass


async def test_a_state_file_keeps_a_plan_through_a_power_cut(tmp_path):
    clock, path = clock_from(18), tmp_path / "state.json"
    async with (
        serving(clock) as (_, address),
        connect(address, state_file=path, clock=clock) as gateway,
    ):
        plan = await gateway.plug_in(request()).plan()
        at_the_cut = shutil.copy(path, tmp_path / "cut.json")
        with pytest.raises(StateFileError, match="in use"):
            async with connect(address, state_file=path):
                pass
    async with connect(address, state_file=at_the_cut, clock=clock_from(23)) as gateway:
        assert await gateway.evs["a"].plan() == plan
        assert await gateway.plug_in(request()).plan() == plan


async def test_a_state_file_of_format_1_opens_whole(tmp_path):
    path, clock = tmp_path / SAMPLE.name, clock_from(19)
    shutil.copy(SAMPLE, path)
    async with connect(free_address(), state_file=path, clock=clock) as gateway:
        a, b = [await gateway.evs[ev_id].plan() for ev_id in "ab"]
        assert (a.start, b.start, b.end, b.origin) == (at(26), at(18), at(20.5), Origin.IMMEDIATE)
        assert gateway.evs["b"].request.curve.power_kw == (3, 7, 7, 2)
        gateway.evs["a"].pin()  # As it was, but now it is written anew.
    old = json.loads(SAMPLE.read_text())
    throttling = {"min_power_kw": None, "power_step_kw": 0, "max_pauses": 0, "first_kwh": 0}
    for ev in old["cars"]:
        ev["request"] |= throttling | {
            "finish_early": 0,
            "priority": 1,
            "circuit": None,
            "phases": None,
        }
    assert json.loads(path.read_text()) == old | {
        "version": 2,
        "setting": old["setting"] | {"room": None, "room_origin_s": 0, "throttles": True},
        "cars": [ev | {"stepped_s": 0, "cause": ""} for ev in old["cars"]],
    }


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda text: text[:200], "damaged"),
        (lambda text: "[]", "damaged"),
        (lambda text: text.replace('"offset_s": 0.0', '"offset_s": NaN'), "offset_s is nan"),
        (lambda text: text.replace('"revision": 5', '"revision": 5.0'), "revision is 5.0"),
        (lambda text: text.replace('"slot_s": 900', '"slot_s": "900"'), "slot_s is '900'"),
        (lambda text: text.replace("[7.0, 9000.0]", "[7.0]"), "metered is"),
        (lambda text: text.replace('["gone"]', '"gone"'), "left is 'gone'"),
        (lambda text: text.replace('"ev_id": "a"', '"ev_id": 1'), "damaged"),
        (lambda text: text.replace('"version": 1', '"version": 3'), "format version 3"),
    ],
)
async def test_a_state_file_that_cannot_be_used_is_refused_and_kept(tmp_path, damage, message):
    path = tmp_path / "state.json"
    path.write_text(text := damage(SAMPLE.read_text()))
    with pytest.raises(StateFileError, match=message):
        async with connect(free_address(), state_file=path):
            pass
    assert path.read_text() == text


def test_the_blocking_twin_times_out_ends_its_followers_and_leaves_no_thread():
    with blocking.connect(free_address()) as gateway:
        ev = gateway.plug_in(request())
        with pytest.raises(TimeoutError):
            ev.plan(timeout_s=0)
        ev.charge_now()
        changes = ev.changes()
        assert next(changes).origin == Origin.IMMEDIATE
        follower = threading.Thread(target=lambda: list(changes))
        follower.start()
    follower.join()
    assert "valleyfill" not in [thread.name for thread in threading.enumerate()]
    with pytest.raises(ClosedError):
        ev.plan()
