"""The real first release and the present code: each side with the other, and what it stored."""

import json
from dataclasses import replace
from datetime import datetime, timedelta

import pytest
import websockets

from tests.app.online.rig import Rig, all_granted, daily, drawn_kw, plans_of, plug_in
from tests.release import first_release_env
from tests.site import car
from tests.street import at, request
from valleyfill_client import Curve, Origin, Plan, Status

BASE = {0: 95, 1: 10, 6: 95}
FLAGS = "--limit-kw", 100, "--state", "state"
NETWORK = """
[circuits.root]
amps = 400
[circuits.hall]
parent = "root"
amps = 32
[wiring]
"old*" = { phases = "L1L2L3" }
"old1*" = { circuit = "hall", phases = "L1L2L3" }
"""

# A host's program, as written against the first release. It prints its plans when all have one.
HOST = """
import asyncio, json, sys, time
from datetime import datetime
from valleyfill_client import Curve, Request, connect

async def main(address, lead_s, plug_in, deadline):
    stay = datetime.fromisoformat(plug_in), datetime.fromisoformat(deadline)
    clock = lambda: time.time() + int(lead_s)
    async with connect(address, state_file="gateway.json", clock=clock) as gateway:
        evs = [gateway.plug_in(Request(f"old{n}", *stay, 11, 11)) for n in range(16)]
        tapering = gateway.plug_in(Request("tapering é", *stay, 9, 7, Curve((7, 7, 4), 1800)))
        hurried = gateway.plug_in(Request("hurried", *stay, 3, 3))
        hurried.charge_now()
        plans = [await ev.plan() for ev in [*evs, tapering, hurried]]
        plans = [
            (p.ev_id, p.status, (p.start, p.end), (p.power_kw, p.energy_kwh, p.short_kwh), p.origin)
            for p in plans
        ]
        print(json.dumps(plans, default=str))

asyncio.run(main(*sys.argv[1:]))
"""


@pytest.fixture
async def rig(tmp_path):
    async with Rig(tmp_path) as rig:
        rig.write("base.csv", BASE)
        yield rig


async def released_host(rig):
    words = rig.address, rig.lead_s, at(18).isoformat(), at(31).isoformat()
    host = await rig.python(HOST, *words, env=first_release_env())
    code, printed = await host.result()
    assert code == 0, "".join(host.log)
    return [
        Plan(ev_id, Status(status), *map(datetime.fromisoformat, times), *amounts, Origin(origin))
        for ev_id, status, times, amounts, origin in json.loads(printed)
    ]


def peak_kw(plans):
    return max(daily(BASE) + drawn_kw(plans))


async def test_the_released_client_shares_the_new_server_and_its_network_with_a_new_one(rig):
    """The wiring puts its one gateway at three places, of which it knows nothing."""
    (rig.folder / "network.toml").write_text(NETWORK)
    await rig.serve(*FLAGS, "--network", "network.toml")
    old = await released_host(rig)
    in_hall = [plan for plan in old if plan.ev_id.startswith("old1")]
    assert len(in_hall) == 7 and 0 < max(drawn_kw(in_hall)) / 3 / 0.23 <= 32
    assert all_granted(old[:-1]) and old[-1].origin == Origin.IMMEDIATE
    new = await plans_of(plug_in(await rig.gateway(), 18))
    assert all_granted(new) and peak_kw(old + new) <= 100
    assert sum((await rig.status()).evs.values()) == len(old + new)


async def test_the_new_client_is_planned_and_moved_by_the_released_server(rig):
    await rig.serve(*FLAGS, env=first_release_env())
    evs = plug_in(await rig.gateway(), 18)
    plans = await plans_of(evs)
    assert all_granted(plans) and peak_kw(plans) <= 100

    evs[0].update(request("ev0", 18, 26, 11, 11))
    for ev in evs[1:9]:
        ev.unplug()
    del evs[1:9]
    plans = await plans_of(evs, all_granted)
    assert plans[0].start == at(25) and peak_kw(plans) <= 100
    assert sum((await rig.status()).evs.values()) == 10


async def test_throttled_evs_are_safe_on_the_released_server(rig, caplog):
    """One has orders from the time before the link, and keeps them. The other draws full power."""
    path = rig.folder / "gateway.json"
    async with rig.connect(state_file=path) as gateway:
        gateway.plug_in(car("early", 18, 31, 30)).charge_now()
        own = await gateway.evs["early"].plan()
    await rig.serve(*FLAGS, env=first_release_env())
    gateway = await rig.gateway(state_file=path)
    late = await gateway.plug_in(car("late", 18, 31, 11)).plan()
    assert all_granted([late]) and [kw for _, kw in late.profile] == [3.68, 0]
    assert "too old to throttle, so 'late' draws full power" in caplog.text
    assert await gateway.evs["early"].plan() == own
    assert sum((await rig.status()).evs.values()) == 2


async def test_a_site_is_upgraded_with_its_store_and_its_state_file(rig):
    server = await rig.serve(*FLAGS, env=first_release_env())
    await rig.order_limit(99, 18)
    old = await released_host(rig)
    before = await rig.status()
    await server.kill()

    async with rig.connect(state_file=rig.folder / "gateway.json") as gateway:
        plans = await plans_of(list(gateway.evs.values()))
        assert [replace(plan, profile=()) for plan in plans] == old  # The old had no profiles.
        assert gateway.evs["tapering é"].request == request(
            "tapering é", 18, 31, 9, 7, curve=Curve((7, 7, 4), 1800)
        )

    server = await rig.serve(*FLAGS)
    await server.says("the limit in force: 99 kW, from an operator")
    after = await rig.status()
    assert (after.gateways, after.evs, after.peak_kw) == (0, before.evs, before.peak_kw)
    # Only the store tells the server where the old plans lie.
    evs = plug_in(await rig.gateway(), 18)
    assert peak_kw(old + await plans_of(evs, all_granted)) <= 99

    gateway = await rig.gateway(state_file=rig.folder / "gateway.json")
    evs += [*gateway.evs.values(), *plug_in(gateway, 1, "last")]
    assert peak_kw(await plans_of(evs)) <= 99
    assert sum((await rig.status()).evs.values()) == len(evs)


async def profile_after(bridge, *calls):
    """Be a charger of OCPP 1.6 that makes these calls, and accept a profile that has a start."""
    address = (await bridge.says(r"listening on \D*([\d.]+:\d+)"))[1]
    async with websockets.connect(f"ws://{address}/cp", subprotocols=["ocpp1.6"], proxy=None) as ws:
        for action, payload in calls:
            await ws.send(json.dumps([2, action, action, payload]))
        async for message in ws:
            match json.loads(message):
                case [2, number, "SetChargingProfile", {"csChargingProfiles": profile}]:
                    await ws.send(json.dumps([3, number, {"status": "Accepted"}]))
                    schedule = profile["chargingSchedule"]
                    go = schedule["chargingSchedulePeriod"][-1]
                    origin = datetime.fromisoformat(schedule["startSchedule"])
                    if (start := origin + timedelta(seconds=go["startPeriod"])) > at(19):
                        return profile["transactionId"], start, go["limit"]
                case [2, number, *_]:
                    await ws.send(json.dumps([4, number, "NotImplemented", "", {}]))
    raise AssertionError(f"the bridge hung up:\n{''.join(bridge.log)}")


async def test_a_bridge_is_upgraded_in_the_middle_of_a_transaction(rig):
    await rig.serve()
    words = "ocpp", "--server", rig.address, "--listen", "127.0.0.1:0", "--state", "bridge"
    boot = "BootNotification", {"chargePointVendor": "V", "chargePointModel": "M"}
    start = {"connectorId": 1, "idTag": "card", "meterStart": 0, "timestamp": at(18).isoformat()}
    bridge = await rig.command(*words, "--default-power-kw", 11, env=first_release_env())
    before = await profile_after(bridge, boot, ("StartTransaction", start))
    await bridge.kill()

    bridge = await rig.command(*words, "--default-power-kw", 3.68)
    assert await profile_after(bridge, boot) == before
    assert (await rig.status()).evs["scheduled"] == 1
