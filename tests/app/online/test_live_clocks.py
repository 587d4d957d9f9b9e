"""With the real `serve`, plans keep their place in true time, whichever clock is wrong."""

import asyncio

from tests.app.online.rig import all_granted, daily, drawn_kw, plans_of, plug_in
from tests.site import amps, car
from tests.street import HOUR_S

BASE = {0: 95, 1: 10, 6: 95}
"""Under a limit of 100 kW, eight EVs fit at once from 01:00 to 06:00, and none at other times."""


def keep_the_limit(plans, clock_ahead_h=0):
    return all_granted(plans) and max(daily(BASE) + drawn_kw(plans, clock_ahead_h)) <= 100


async def test_linked_evs_stay_counted_and_in_place_as_the_server_s_clock_steps(rig):
    rig.write("base.csv", BASE)
    server = await rig.serve("--limit-kw", 100)
    evs = plug_in(await rig.gateway(), 18)
    assert keep_the_limit(await plans_of(evs))

    rig.set_server_clock(24)
    await server.says("clock is 1 day, 0:00:00 ahead")
    rig.set_server_clock(0)
    await server.says("cleared: .*clock")
    evs += plug_in(await rig.gateway(), 18, "later")
    assert keep_the_limit(await plans_of(evs, all_granted))

    rig.set_server_clock(2)
    await server.says("clock is 2:00:00 ahead")
    evs += plug_in(await rig.gateway(), 1, "last")
    assert keep_the_limit(await plans_of(evs, all_granted))


async def test_plans_keep_their_place_when_the_server_boots_two_hours_fast(rig):
    rig.write("base.csv", BASE)
    flags = "--limit-kw", 100, "--state", "state"
    server, gateway = await rig.serve(*flags), await rig.gateway()
    evs = plug_in(gateway, 18)
    assert keep_the_limit(await plans_of(evs))
    await server.kill()

    rig.set_server_clock(2)
    server = await rig.serve(*flags)
    await server.says("clock is 2:00:00 ahead")
    evs += plug_in(gateway, 1, "last")
    assert keep_the_limit(await plans_of(evs, all_granted))


async def test_plans_keep_their_place_when_a_gateway_s_slow_clock_is_set_right(rig):
    rig.write("base.csv", BASE)
    await rig.serve("--limit-kw", 100)
    ahead_h = -3
    gateway = await rig.gateway(clock=lambda: rig.clock() + ahead_h * HOUR_S)
    evs = plug_in(gateway, 12, plug_in=15)
    assert keep_the_limit(slow := await plans_of(evs), ahead_h)

    # The host only waits for changes, and the server is idle. The gateway must notice by itself.
    right = asyncio.create_task(plans_of(evs, keep_the_limit))
    while (await rig.status()).unacknowledged:
        pass
    ahead_h = 0
    assert all(drawn_kw(await right) == drawn_kw(slow, -3))


async def test_a_running_charge_stays_counted_when_its_gateway_boots_a_day_fast(rig):
    rig.write("base.csv", {0: 10, 12: 10})
    await rig.serve("--limit-kw", 14)
    path = rig.folder / "gateway.json"
    async with rig.connect(state_file=path) as gateway:
        running = gateway.plug_in(car("running", energy_kwh=7.36))
        await running.plan()
        running.charge_now()
        assert amps(await running.plan(), 19) == 16

    gateway = await rig.gateway(state_file=path, clock=lambda: rig.clock() + 24 * HOUR_S)
    later = await gateway.plug_in(car("later", 24 + 18, 24 + 22)).plan()
    assert (amps(later, 24 + 19), amps(later, 24 + 21)) == (0, 16)


async def test_ev_refuses_a_stay_that_ended_a_year_ago_and_nothing_is_counted(rig):
    rig.write("base.csv", BASE)
    await rig.serve()
    lapsed = await rig.ev(18 - 365 * 24, 31 - 365 * 24)
    assert await lapsed.result() == (2, "")
    await lapsed.says("is over")
    status = await rig.status()
    assert (sum(status.evs.values()), status.peak_kw) == (0, 95)
