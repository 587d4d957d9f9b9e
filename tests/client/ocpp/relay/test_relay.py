"""The relay in this process, between a scripted charger and a scripted backend."""

import asyncio
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest
from websockets.exceptions import InvalidStatus

from tests.client.ocpp.relay.ends import ACCEPTED, Backend, charger_at
from tests.client.ocpp.rig import USUAL
from tests.street import at
from valleyfill_client import StateFileError, connect
from valleyfill_client.ocpp import schedule
from valleyfill_client.ocpp.bridge import Bridge
from valleyfill_client.ocpp.limit import NO_LIMIT
from valleyfill_client.ocpp.listener import listen
from valleyfill_client.ocpp.relay import address, courier, journal, link
from valleyfill_client.ocpp.relay.profile import Profile, prevailing
from valleyfill_client.ocpp.relay.upstream import Upstream
from valleyfill_client.ocpp.settings import Site
from valleyfill_client.ocpp.stamps import stamp
from valleyfill_client.ocpp.store import Store

START = {"connectorId": 1, "idTag": "card", "meterStart": 0, "timestamp": at(18).isoformat()}
GIVEN = {"transactionId": 7, "idTagInfo": ACCEPTED}
STOP = {"transactionId": 7, "meterStop": 9, "timestamp": at(18.01).isoformat()}


@pytest.fixture
async def backend(monkeypatch):
    monkeypatch.setattr(courier, "REDIAL_S", 0.005)
    monkeypatch.setattr(courier, "RETRIES_S", [0])
    async with Backend() as backend:
        yield backend


@pytest.fixture
def relay(backend, rig, tmp_path):
    """Starts a bridge, and gives both ends of a charger that has booted."""

    async def relay(path=tmp_path / "relay.sqlite"):
        await rig.serve()
        enter = rig.bridges.enter_async_context
        rig.gateway = await enter(connect(rig.server, clock=rig.clock))
        upstream = await enter(Upstream(address.Backend.at(backend.url, None), path, rig.clock))
        bridge = Bridge(Site(USUAL), rig.gateway, Store(None), rig.clock, upstream=upstream)
        rig.bridges.enter_context(closing(bridge))
        rig.address = await enter(listen(bridge, "127.0.0.1:0", None))
        charger = await charger_at(rig.address)
        assert await charger.call("BootNotification", {}) == backend.answers["BootNotification"]
        return charger, await backend.ends.get()

    return relay


async def begin(charger, far, start=START, given=GIVEN):
    await charger.send(2, "start", "StartTransaction", start)
    await far.expect("StartTransaction", start, given)
    assert await charger.reply("start") == given


async def limited_to(charger, amperes, connector=1):
    while True:
        call = await charger.answered["SetChargingProfile"].get()
        periods = call["csChargingProfiles"]["chargingSchedule"]["chargingSchedulePeriod"]
        if (call["connectorId"], periods[-1]["limit"]) == (connector, amperes):
            return call["csChargingProfiles"]


def profile(purpose, *periods, unit="A", body=(), **head):
    steps = [{"startPeriod": start_s, "limit": limit} for start_s, limit in periods]
    said = {"chargingRateUnit": unit, "chargingSchedulePeriod": steps, **dict(body)}
    usual = {"chargingProfileId": 1, "stackLevel": 0, "chargingProfileKind": "Absolute"}
    return usual | {"chargingProfilePurpose": purpose, "chargingSchedule": said, **head}


async def test_every_byte_passes_and_one_call_is_open_at_a_time(relay):
    charger, far = await relay()
    odd = ', "Vendor.Thing", {"a": 1.10, "a": 1e400, "é": [null]}]'
    await charger.socket.send('[2,"1"' + odd)
    await far.calls.get()
    assert far.texts[-1] == '[2,"1"' + odd
    await far.socket.send('[2,"1"' + odd)
    await far.send(2, "2", "Reset", {"type": 5})
    _, unique_id, *_ = await charger.calls.get()
    assert charger.texts[-1] == f'[2,"{unique_id}"{odd}' and unique_id != "1"
    await far.send(4, "1", "OwnCode", "no", {"x": 1})
    assert await charger.reply("1") == ["OwnCode", "no", {"x": 1}]
    assert charger.calls.empty()
    await charger.send(4, unique_id, "NotImplemented", "", [])
    await charger.expect("Reset", {"type": 5}, {"status": 0})
    assert [await far.reply("1"), await far.reply("2")] == [
        ["NotImplemented", "", []],
        {"status": 0},
    ]


async def test_a_refused_charger_is_neither_planned_nor_recognised(relay, backend, rig):
    backend.answers["BootNotification"] = {"status": "Rejected"}
    charger, far = await relay()
    await begin(charger, far)
    assert not rig.gateway.evs and not charger.answered
    await backend.go_down()
    await charger.reading
    with pytest.raises(InvalidStatus, match="503"):
        await charger_at(rig.address)


async def test_a_password_that_the_backend_has_revoked_ends_the_connection(relay, backend, rig):
    charger, far = await relay()
    backend.password = "new"
    await far.close()
    await charger.reading
    backend.is_down = True
    with pytest.raises(InvalidStatus, match="503"):
        await charger_at(rig.address)


async def test_a_start_waits_for_its_id_and_is_steered_meanwhile(relay, backend):
    charger, _ = await relay()
    await backend.go_down()
    await charger.send(2, "first", "StartTransaction", START)
    assert "transactionId" not in await limited_to(charger, 16)
    await charger.send(2, "second", "StartTransaction", START)
    assert "currentTime" in await charger.call("Heartbeat", {})
    backend.is_down = False
    far = await backend.ends.get()
    await far.expect("StartTransaction", START)
    await far.close()  # Between the call and its reply.
    far = await backend.ends.get()
    assert await far.expect("StartTransaction", START, GIVEN) == "first"
    assert await charger.reply("second") == GIVEN
    while (await limited_to(charger, 16)).get("transactionId") != 7:
        pass
    assert await charger.call("StartTransaction", START, "third") == GIVEN
    assert far.calls.empty()


async def test_a_slow_backend_gets_each_call_once_and_an_error_is_tried_again(relay, monkeypatch):
    charger, far = await relay()
    await charger.send(2, "start", "StartTransaction", START)
    await far.send(4, await far.expect("StartTransaction", START), "InternalError", "", {})
    assert (await charger.reply("start"))[0] == "InternalError"
    await begin(charger, far)
    monkeypatch.setattr(link, "HEAR_S", 0)
    monkeypatch.setattr(link, "PATIENCE_S", 0)
    for unique_id in "ab":
        assert await charger.call("StopTransaction", STOP, unique_id) == {}
    assert await charger.call("StatusNotification", {}) == {}
    await far.send(4, await far.expect("StopTransaction", STOP), "InternalError", "", {})
    await far.expect("StopTransaction", STOP, {})
    await far.expect("StatusNotification", {}, {})


async def test_a_refused_card_is_not_planned(relay, rig):
    charger, far = await relay()
    await begin(charger, far, given=GIVEN | {"idTagInfo": {"status": "Blocked"}})
    assert not rig.gateway.evs
    await begin(charger, far, START | {"idTag": "other"})
    assert rig.gateway.evs.keys() == {"cp/1"}


async def test_an_ignored_notification_holds_up_no_bill(relay, monkeypatch):
    monkeypatch.setattr(courier, "NOTICE_S", 0.01)
    charger, far = await relay()
    assert (await charger.call("SecurityEventNotification", {}))[0] == "InternalError"
    await far.expect("SecurityEventNotification", {})
    await begin(charger, far)


async def test_a_clock_that_stands_still_makes_no_start_a_repeat(relay):
    charger, far = await relay()
    far.answers["StopTransaction"] = {}
    await begin(charger, far)
    await charger.call("StopTransaction", STOP | {"timestamp": START["timestamp"]})
    await begin(charger, far, given=GIVEN | {"transactionId": 8})


@pytest.mark.parametrize("trouble", ["no state", "full"])
async def test_what_is_not_safe_is_not_acknowledged(relay, backend, monkeypatch, trouble):
    charger, _ = await (relay(None) if trouble == "no state" else relay())
    await backend.go_down()
    with monkeypatch.context() as patch:
        if trouble == "full":
            patch.setattr(journal, "MOST_WAITING_BYTES", 70)
        await charger.send(2, "stop", "StopTransaction", STOP)
        assert await charger.call("StatusNotification", {}, "later") == {}
    assert charger.replies.empty()


async def test_the_backends_profiles_lower_ours_and_never_reach_the_charger(relay):
    charger, far = await relay()

    async def put(said, connector):
        call = {"connectorId": connector, "csChargingProfiles": said}
        return (await far.call("SetChargingProfile", call))["status"]

    assert await put(profile("TxProfile", (0, 8)), 1) == "Rejected"
    assert await put(profile("TxDefaultProfile"), 0) == "Rejected"
    assert await put(profile("TxDefaultProfile", (0, 6900), unit="W"), 0) == "Accepted"
    own = profile("TxProfile", (0, 12), chargingProfileId=2)
    await far.send(2, "go", "RemoteStartTransaction", {"idTag": "card", "chargingProfile": own})
    await charger.expect("RemoteStartTransaction", {"idTag": "card"}, ACCEPTED)
    assert await far.reply("go") == ACCEPTED
    await begin(charger, far)
    await limited_to(charger, 12)
    assert await far.call("ClearChargingProfile", {"id": 2}) == ACCEPTED
    await limited_to(charger, 10)
    assert await put(profile("ChargePointMaxProfile", (0, 14), chargingProfileId=3), 0)
    await begin(charger, far, START | {"connectorId": 2}, GIVEN | {"transactionId": 8})
    await limited_to(charger, 7, connector=2)
    assert await far.call("ClearChargingProfile", {}) == ACCEPTED
    await limited_to(charger, 16)
    assert await far.call("ClearChargingProfile", {"id": 1_001_001}) == {"status": "Unknown"}
    assert await put(profile("TxProfile", (0, 32), transactionId=7), 1) == "Accepted"
    await charger.send(2, "b", "BootNotification", {})
    await limited_to(charger, 16)
    assert charger.calls.empty()


def test_the_topmost_valid_profile_prevails():
    def hours(*counts):
        return [at(count).timestamp() for count in counts]

    daily = {"startSchedule": stamp(*hours(-24 * 9 + 22)), "duration": 7200}
    said = [
        profile("TxDefaultProfile", (0, 16), (3600, 13), chargingProfileKind="Relative"),
        profile(
            "TxDefaultProfile",
            (0, 0),
            body=daily,
            stackLevel=1,
            chargingProfileKind="Recurring",
            validTo=stamp(*hours(47)),
        ),
        profile("TxProfile", (0, 20), body={"duration": 5 * 3600}, validFrom=stamp(*hours(21))),
    ]
    steps = prevailing([Profile.read(each, 1, 0) for each in said], *hours(18, 72, 18))
    assert schedule.tidied((time_s, limit) for time_s, _, limit, _ in steps) == tuple(
        zip(hours(18, 19, 21, 23, 24, 46, 47), [16, 13, 20, 0, 13, 0, 13], strict=True)
    )
    assert list(prevailing([], 0, 1, 0)) == [(0, "W", NO_LIMIT, None)]


async def test_the_first_format_opens_whole_and_a_newer_one_is_left_alone(tmp_path):
    sample = Path(__file__).parents[3] / "formats" / "relay-1.sqlite"
    path = Path(await asyncio.to_thread(shutil.copy, sample, tmp_path))
    with closing(journal.Journal(path)) as kept:
        assert await courier.is_known(kept, "cp", "Basic Y3A6c2VjcmV0")
        assert (await kept.oldest("cp", "1.6")).call.payload == STOP
        repeat = journal.Frame.of(2, "new", "StartTransaction", START)
        assert (await kept.keep("cp", "1.6", repeat)).reply.payload == GIVEN
        assert Profile.load(*kept.profiles["cp"]).periods == [(0, 10, None)]
    with closing(sqlite3.connect(path)) as db:
        db.execute("PRAGMA user_version = 2")
    with pytest.raises(StateFileError, match="newer format 2"):
        journal.Journal(path)
