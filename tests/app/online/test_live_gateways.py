"""The real `serve` with gateways that lose it, or that can't keep up with it."""

import asyncio
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.app.online.rig import all_granted, daily, drawn_kw, plan_in, plans_of, plug_in
from valleyfill_client import Origin, Status
from valleyfill_protos import clocks


@pytest.fixture
def skip(rig, monkeypatch):
    """Lets seconds pass at once for the gateways, on both of their clocks."""

    def skip(seconds):
        rig.lead_s += seconds
        monotonic_s = clocks.monotonic_s
        monkeypatch.setattr(clocks, "monotonic_s", lambda: monotonic_s() + seconds)

    return skip


async def lost(gateway):
    """A gateway has no event for this, so it is asked at each turn of the loop."""
    while gateway.connected:  # noqa: ASYNC110
        await asyncio.sleep(0)


def all_start(plans):
    return all(plan.start for plan in plans)


async def test_evs_that_wait_as_the_server_dies_take_turns_in_the_last_known_room(
    rig, skip, caplog
):
    rig.write("base.csv", {0: 20, 12: 20})
    server, gateway = await rig.serve("--limit-kw", 45), await rig.gateway()
    evs = plug_in(gateway, 20, deadline=18 + 70 / 60)
    assert [plan.status for plan in await plans_of(evs)].count(Status.UNPLACED) == 18

    await server.kill()
    await lost(gateway)
    skip(20)
    plans = await plans_of(evs, all_start)
    assert 20 + drawn_kw(plans).max() == 42
    assert [plan.status for plan in plans].count(Status.SHORT) == 18
    assert caplog.text.count("within the room last known") == 18


async def test_evs_that_arrive_while_the_server_is_away_all_fit_the_last_known_room(rig, skip):
    rig.write("base.csv", base := {0: 60, 6: 120, 22: 90})
    server, gateway = await rig.serve("--limit-kw", 160), await rig.gateway()
    evs = plug_in(gateway, 1, "first")
    await plans_of(evs)

    await server.kill()
    await lost(gateway)
    evs += plug_in(gateway, 60, hours=1.25)
    skip(70)
    first, *plans = await plans_of(evs)
    assert {(plan.status, plan.origin) for plan in plans} == {(Status.SCHEDULED, Origin.FALLBACK)}
    assert max(daily(base) + drawn_kw([first, *plans])) <= 160


async def test_a_slow_gateway_is_served_and_nobody_waits_for_it(rig):
    rig.write("base.csv", base := {0: 40, 6: 90})
    flags = "--limit-kw", 150, "--slot-minutes", 1, "--hours", 14, "--round-timeout", 0.2
    server = await rig.serve(*flags, "--rounds", 10)
    # The gateway's rounds queue for the host's only thread, which is busy with something else.
    loop, done = asyncio.get_running_loop(), threading.Event()
    loop.set_default_executor(ThreadPoolExecutor(1))
    busy = loop.run_in_executor(None, done.wait)
    try:
        evs = plug_in(await rig.gateway(), 30)
        await server.says("1 slow gateway is being planned apart")
        code, printed = await (await rig.ev(18, 31)).result()
        assert (code, (await rig.status()).evs["waiting"]) == (0, 30)
    finally:
        done.set()
        await busy
    plans = [*await plans_of(evs), plan_in(printed)]
    assert all_granted(plans)
    assert max(daily(base) + drawn_kw(plans)) <= 150
