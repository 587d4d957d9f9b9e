"""Both APIs share a limit on a real `valleyfill serve`."""

import asyncio
from dataclasses import replace
from datetime import UTC, datetime, timedelta

from tests.app.online.rig import Rig, plans_of
from tests.site import AMP_KW, car
from valleyfill_client import Origin, Status, blocking, connect


def now():
    return datetime.now(UTC)


def arriving(ev_id):
    return replace(car(ev_id), plug_in=now(), deadline=now() + timedelta(hours=4))


def amps(plan):
    return round(next((kw for time, kw in reversed(plan.profile) if time <= now()), 0) / AMP_KW)


async def first(ev, condition):
    """The first such plan of a blocking EV. Closing its gateway ends the wait."""
    waiting = asyncio.to_thread(lambda: next(filter(condition, ev.changes()), None))
    return await asyncio.wait_for(waiting, 60)


async def test_a_running_car_makes_way_and_gets_its_room_back_after_a_restart(tmp_path):
    async with Rig(tmp_path) as rig:
        rig.lead_s = 0  # The blocking API knows only the real clock.
        rig.set_server_clock(0)
        rig.write("base.csv", {0: 10, 12: 10})
        await rig.serve("--limit-kw", 14.6)
        address, path = rig.address, tmp_path / "gateway.json"
        with blocking.connect(address) as other:
            async with connect(address, state_file=path) as gateway:
                a = gateway.plug_in(arriving("a"))
                assert amps(alone := await a.plan()) == 16
                b = other.plug_in(arriving("b"))
                granted = await first(b, lambda plan: plan.profile)
                a.pin()
                before = await a.plan()
                assert amps(granted) + amps(before) <= 20 and before.status == Status.CURTAILED
                assert before.energy_kwh < alone.energy_kwh
            async with connect(address, state_file=path) as gateway:
                a = gateway.evs["a"]
                assert await a.plan() == before
                a.pin(False)
                b.update(replace(b.request, energy_kwh=1))
                b.charge_now()
                b.meter(power_kw=3.68, energy_kwh=0)
                hurried = b.plan()
                assert (hurried.origin, amps(hurried)) == (Origin.IMMEDIATE, 16)
                await plans_of([a], lambda plans: amps(plans[0]) == 0)
                b.unplug()
                await plans_of([a], lambda plans: amps(plans[0]) == 16)
