"""Quirks that take hours to show, on a clock that a test can set."""

import asyncio
from datetime import UTC, datetime

import pytest
from websockets.asyncio.server import ServerConnection

from tests.client.ocpp.chargers import ACCEPTED, Charger16
from tests.client.ocpp.rig import USUAL, VALLEY
from tests.client.ocpp.scripted import Scripted
from valleyfill_client.ocpp import link, starter
from valleyfill_client.ocpp.meter import Reading
from valleyfill_client.ocpp.quirks.advice import Advice
from valleyfill_client.ocpp.quirks.clock import ChargerClock
from valleyfill_client.ocpp.quirks.register import Register
from valleyfill_client.ocpp.transaction import Transaction


@pytest.mark.parametrize(
    ("first_kwh", "registers", "drawn"),
    [
        (500, [500.1, 500.2, 500.3], [0.1, 0.2, 0.3]),
        (4076.4, [0.107, 0.214, 0.321], [0.107, 0.214, 0.321]),
        (0, [4076.4, 4076.5, 4076.6], [0, 0.1, 0.2]),
        (4.076, [4076.4, 4076.5, 4076.6], [0, 0.1, 0.2]),
        (4076.4, [4.0765, 4.0766, 4.0767], [0.1, 0.2, 0.3]),
        (500, [500_100, 500_200, 500_300, 500_400], [0, None, 0.1, 0.2]),
        (500, [500.1, 0, 500.3], [0.1, None, 0.3]),
        (500, [500.1, 0, 0.1, 0.2], [0.1, None, 0.2, 0.3]),
    ],
    ids=["sound", "from 0", "start 0", "start in kWh", "kWh as Wh", "Wh as kWh", "glitch", "reset"],
)
def test_a_register_rises_by_what_was_drawn(first_kwh, registers, drawn):
    register = Register(Transaction("cp", 1, 1, 0, first_kwh, USUAL.supply, 0), Advice("cp"))
    readings = [Reading(0, None, kwh, 60 * n) for n, kwh in enumerate(registers, 1)]
    mended = [register.mend(reading).register_kwh for reading in readings]
    assert [None if kwh is None else round(kwh - first_kwh, 3) for kwh in mended] == drawn


def test_kilowatts_that_pass_for_watts_are_found_out_by_the_register():
    register = Register(Transaction("cp", 1, 1, 0, 0, USUAL.supply, 0), Advice("cp"))
    readings = [Reading(0, 0.006, n / 10, 60 * n) for n in (1, 2, 3)]
    assert [register.mend(reading).power_kw for reading in readings] == [0.006, 6, 6]


@pytest.mark.parametrize(
    ("zone", "arrivals_and_lags", "ages"),
    [
        (UTC, [(0, 7200), (60, 7200), (120, 7201)], [7200, 0, 0]),
        (UTC, [(0, 7200), (1, 3600), (1, 3600), (2, 0)], [7200, 3600, 3600, 0]),
        (None, [(0, 21_600), (9000, 25_200), (9001, 21_600)], [0, 3600, 0]),
        (UTC, [(0, -3600), (9000, 0)], [0, 3600]),
        (UTC, [(0, 10**9), (60, 0)], [0, 0]),
    ],
    ids=["slow", "queue", "local time and a queue", "fast and a queue", "unset, then set"],
)
def test_a_wrong_clock_is_told_from_a_queue(zone, arrivals_and_lags, ages):
    now, found = [0], []
    clock = ChargerClock(lambda: now[0], Advice("cp"))
    for arrival_s, lag_s in arrivals_and_lags:
        now[0] = 1_700_000_000 + arrival_s
        clock.hear(stamp := datetime.fromtimestamp(now[0] - lag_s, UTC).replace(tzinfo=zone))
        found.append(now[0] - clock.ours(stamp))
    assert found == ages


async def says_waiting(charger):
    if isinstance(charger, Charger16):
        status = {"errorCode": "NoError", "status": "Preparing"}
    else:
        status = {"evseId": 1, "timestamp": charger.now(), "connectorStatus": "Occupied"}
    await charger.call("StatusNotification", connectorId=1, **status)


@pytest.mark.parametrize("restarts", [False, True])
async def test_a_transaction_that_a_limit_of_0_ends_is_started_again_on_time(
    rig, charger, plug_in, monkeypatch, tmp_path, restarts
):
    monkeypatch.setattr(starter, "STILL_THERE_S", 3600)
    monkeypatch.setattr(starter, "LOOK_S", 0.01)
    old = isinstance(charger, Charger16)
    action = "RemoteStartTransaction" if old else "RequestStartTransaction"
    await charger.answer(**{action: ACCEPTED})
    await rig.bridge(tmp_path)
    transaction = await plug_in(charger)
    await charger.profile()
    if old:
        await charger.stop(transaction)
    else:
        await charger.event("Ended", "ChargingRateChanged", transaction)
    await says_waiting(charger)
    if restarts:
        await rig.bridge(tmp_path)
        await charger.connect(rig.address)
    await rig.counted_from(VALLEY)
    asked = asyncio.create_task(charger.asked(action))
    await charger.call("Heartbeat")
    assert not asked.done()
    rig.set_clock(26)
    assert (await asked)["connectorId" if old else "evseId"] == 1
    again = await charger.start()
    profile = await charger.profile()
    assert (profile.transaction, profile.start) == (again, None)
    assert rig.evs["cp/1"].start_s == VALLEY.timestamp()


async def test_a_car_that_nobody_starts_is_warned_of_once(rig, charger, monkeypatch, caplog):
    monkeypatch.setattr(starter, "PATIENCE_S", 0)
    await rig.bridge()
    for _ in range(2):
        await charger.connect(rig.address)
        await says_waiting(charger)
        await charger.call("Heartbeat")
        await charger.drop()
    assert caplog.text.count("'cp' has a car at connector 1, but starts no transaction") == 1


async def test_a_link_with_heartbeats_and_no_pongs_stays(rig, monkeypatch):
    pings = []

    async def unanswered(_):
        pings.append(asyncio.get_running_loop().create_future())
        return pings[-1]

    monkeypatch.setattr(ServerConnection, "ping", unanswered)
    monkeypatch.setattr(link, "PING_S", 0)
    await rig.bridge()
    charger = await Scripted("cp").connect(rig.address)
    for _ in range(20):
        await asyncio.wait_for(charger.call("Heartbeat", {}), 10)
    assert len(pings) == 1
    monkeypatch.setattr(link, "LONGEST_SILENCE_S", 0)
    await charger.socket.wait_closed()
    await charger.close()
