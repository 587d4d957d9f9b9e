"""All that a charger sends is answered, sound or not."""

import asyncio
import json

import pytest
from websockets.asyncio.client import connect

from tests.client.ocpp.chargers import ACCEPTED, Charger16
from tests.client.ocpp.rig import VALLEY
from tests.client.ocpp.scripted import Scripted
from tests.street import at
from valleyfill_client.ocpp import link

NOW = at(18).isoformat()
METERED = {"meterValue": [{"timestamp": NOW, "sampledValue": [{"value": 1}]}]}
CERTIFICATE = {"hashAlgorithm": "SHA256", "issuerNameHash": "a", "issuerKeyHash": "b"}
SCHEDULE = {"chargingRateUnit": "A", "chargingSchedulePeriod": [{"startPeriod": 0, "limit": 6}]}
PROFILE = {"chargingProfilePurpose": "TxProfile", "chargingProfileKind": "Relative"}
EVENT = {"component": {"name": "EVSE"}, "variable": {"name": "Problem"}, "timestamp": NOW}
EVENT |= {"trigger": "Delta", "actualValue": "true", "eventNotificationType": "CustomMonitor"}
REPORT = {"requestId": 1, "seqNo": 0, "generatedAt": NOW}

BOTH = {
    "DataTransfer": {"vendorId": "V", "data": "x"},
    "FirmwareStatusNotification": {"status": "Idle"},
    "Heartbeat": {},
    "LogStatusNotification": {"status": "Idle"},
    "SecurityEventNotification": {"type": "StartupOfTheDevice", "timestamp": NOW},
    "SignCertificate": {"csr": "x"},
}
ORDINARY = {
    "ocpp1.6": {
        "Authorize": {"idTag": "card"},
        "DiagnosticsStatusNotification": {"status": "Idle"},
        "MeterValues": {
            "connectorId": 0,
            "meterValue": [{"timestamp": NOW, "sampledValue": [{"value": "1"}]}],
        },
        "SignedFirmwareStatusNotification": {"status": "Idle"},
        "StatusNotification": {"connectorId": 0, "errorCode": "NoError", "status": "Available"},
        "StopTransaction": {"transactionId": -1, "meterStop": 0, "timestamp": NOW, "idTag": "c"},
    },
    "ocpp2.0.1": {
        "Authorize": {"idToken": {"idToken": "card", "type": "ISO14443"}},
        "ClearedChargingLimit": {"chargingLimitSource": "EMS"},
        "Get15118EVCertificate": {
            "iso15118SchemaVersion": "2",
            "action": "Install",
            "exiRequest": "x",
        },
        "GetCertificateStatus": {
            "ocspRequestData": CERTIFICATE | {"serialNumber": "1", "responderURL": "none"}
        },
        "MeterValues": {"evseId": 0, **METERED},
        "NotifyChargingLimit": {"chargingLimit": {"chargingLimitSource": "EMS"}},
        "NotifyCustomerInformation": {"data": "x", **REPORT},
        "NotifyDisplayMessages": {"requestId": 1},
        "NotifyEVChargingSchedule": {
            "timeBase": NOW,
            "evseId": 1,
            "chargingSchedule": {"id": 1, **SCHEDULE},
        },
        "NotifyEvent": {"generatedAt": NOW, "seqNo": 0, "eventData": [{"eventId": 1, **EVENT}]},
        "NotifyMonitoringReport": REPORT,
        "NotifyReport": REPORT,
        "PublishFirmwareStatusNotification": {"status": "Idle"},
        "ReportChargingProfiles": {
            "requestId": 1,
            "chargingLimitSource": "CSO",
            "evseId": 1,
            "chargingProfile": [
                {"id": 1, "stackLevel": 0, "chargingSchedule": [{"id": 1, **SCHEDULE}], **PROFILE}
            ],
        },
        "ReservationStatusUpdate": {"reservationId": 1, "reservationUpdateStatus": "Expired"},
        "StatusNotification": {
            "timestamp": NOW,
            "connectorStatus": "Available",
            "evseId": 1,
            "connectorId": 1,
        },
    },
}


async def test_each_call_of_the_version_gets_a_valid_answer(rig, charger):
    await rig.bridge()
    await charger.connect(rig.address)
    boot = await charger.boot()
    assert boot["status"] == "Accepted"
    assert boot["currentTime"].startswith("2025-01-14T18:0")
    for action, payload in (BOTH | ORDINARY[charger.protocol]).items():
        await charger.call(action, **payload)
    assert not rig.gateway.evs


def bare(rig, protocol, name="bare"):
    """A connection that sends whatever a test likes."""
    return connect(f"ws://{rig.address}/{name}", subprotocols=[protocol], proxy=None)


async def ask(socket, frame):
    await socket.send(frame if isinstance(frame, str | bytes) else json.dumps(frame))
    return json.loads(await socket.recv())


START = {"connectorId": 1, "idTag": "card", "meterStart": 0, "timestamp": NOW}


async def test_a_malformed_message_gets_an_error_and_harms_nobody(rig, charger, plug_in, caplog):
    await rig.bridge()
    old = charger.protocol == "ocpp1.6"
    broken = "ProtocolError" if old else "RpcFrameworkError"
    async with bare(rig, charger.protocol) as socket:
        for frame, unique_id, code in [
            ("{", "-1", broken),
            (b"\xff\x00", "-1", broken),
            ("[" * 100_000, "-1", broken),
            ({"a": 1}, "-1", broken),
            ([], "-1", broken),
            ([2, None, "Heartbeat", {}], "-1", broken),
            ([2, "a"], "a", broken),
            ([2, "b", ["Heartbeat"], {}], "b", broken),
            ([9, "c", "Heartbeat", {}], "c", broken),
            ([2, "d", "Fly\n\x1b[2J", {}], "d", "NotImplemented"),
        ]:
            kind, answered, said, _, details = await ask(socket, frame)
            assert (kind, answered, said, details) == (4, unique_id, code, {})
        await socket.send('[3, "nobody asked", {}]')
        await socket.send('[4, "nobody asked"]')
        assert (await ask(socket, [2, "h", "Heartbeat", {}]))[:2] == [3, "h"]
    await plug_in(charger)
    assert (await charger.profile()).start == VALLEY
    assert all(message.isprintable() for message in caplog.messages)


@pytest.mark.parametrize(
    "wrong",
    [{"connectorId": 0}, {"timestamp": "yesterday"}, {"meterStart": 10**400}],
    ids=lambda wrong: next(iter(wrong)),
)
async def test_a_start_counts_despite_a_value_that_makes_no_sense(rig, wrong):
    await rig.bridge()
    async with bare(rig, "ocpp1.6") as socket:
        answer = await ask(socket, [2, "a", "StartTransaction", START | wrong])
    assert answer[2]["transactionId"] == rig.store.transactions["bare/1"].id


@pytest.mark.parametrize("protocol", ORDINARY)
async def test_no_payload_goes_unanswered(rig, protocol, caplog):
    """Each field of each call in turn holds each kind of nonsense."""

    def spoiled(value):
        yield from (None, [], {}, "x", -(10**30), 1e9, True)
        if isinstance(value, dict):
            yield from (value | {key: bad} for key in value for bad in spoiled(value[key]))
        elif isinstance(value, list):
            yield from ([bad] for bad in spoiled(value[0]))

    event = {"eventType": "Updated", "timestamp": NOW, "evse": {"id": 1}, **METERED}
    needs = {"requestedEnergyTransfer": "DC", "departureTime": NOW}
    calls = {
        "ocpp1.6": {
            "StartTransaction": START,
            "MeterValues": {"connectorId": 1, "transactionId": 5, **METERED},
            "StopTransaction": ORDINARY["ocpp1.6"]["StopTransaction"],
        },
        "ocpp2.0.1": {
            "TransactionEvent": event | {"transactionInfo": {"transactionId": "t"}},
            "NotifyEVChargingNeeds": {"evseId": 1, "chargingNeeds": needs},
        },
    }[protocol] | {"StatusNotification": ORDINARY[protocol]["StatusNotification"]}
    await rig.bridge()
    charger = await Scripted("cp").connect(rig.address, [protocol])
    for action, payload in calls.items():
        for bad in spoiled(payload):
            await asyncio.wait_for(charger.call(action, bad), 10)
    await charger.close()
    assert "Traceback" not in caplog.text


async def test_a_meter_value_that_is_no_number_is_passed_over(rig, new_charger, plug_in):
    await rig.bridge()
    await plug_in(charger := await new_charger(Charger16))
    samples = [{"value": "nan"}, {"value": "1e999"}, {"value": "0A1B", "format": "SignedData"}]
    values = [{"timestamp": NOW, "sampledValue": [sample]} for sample in samples]
    assert await charger.call("MeterValues", connectorId=1, meterValue=values) == {}


async def begin_bare(socket):
    """Up to the first SetChargingProfile, whose id it gives."""
    await ask(socket, [2, "a", "StartTransaction", START])
    return await next_profile(socket)


async def next_profile(socket):
    while (call := json.loads(await socket.recv()))[2] != "SetChargingProfile":
        await socket.send(json.dumps([4, call[1], "NotImplemented", "", {}]))
    return call[1]


async def test_a_malformed_answer_to_a_profile_is_no_acceptance(rig):
    await rig.bridge()
    async with bare(rig, "ocpp1.6", "cp") as socket:
        await socket.send(json.dumps([3, await begin_bare(socket), {"status": [7]}]))
        await next_profile(socket)
        assert rig.store.transactions["cp/1"].release_s != VALLEY.timestamp()


async def test_silence_from_a_dead_link_is_no_refusal(rig, monkeypatch):
    await rig.bridge()
    async with bare(rig, "ocpp1.6", "cp") as socket:
        await socket.send(json.dumps([3, await begin_bare(socket), ACCEPTED]))
        while rig.store.transactions["cp/1"].release_s != VALLEY.timestamp():
            await ask(socket, [2, "h", "Heartbeat", {}])
        monkeypatch.setattr(link, "ANSWER_TIMEOUT_S", 0.05)
        monkeypatch.setattr(link, "PONG_TIMEOUT_S", 0.05)
        socket.transport.pause_reading()
        boot = {"chargePointVendor": "V", "chargePointModel": "M"}
        await socket.send(json.dumps([2, "b", "BootNotification", boot]))
        await rig.until(lambda: rig.evs["cp/1"].pinned)
        socket.transport.abort()
    assert rig.evs["cp/1"].start_s == VALLEY.timestamp()


async def test_an_oversized_message_ends_its_connection_alone(rig, charger):
    await rig.bridge()
    await charger.connect(rig.address)
    async with bare(rig, charger.protocol) as socket:
        await asyncio.gather(socket.send("x" * (2 << 20)), return_exceptions=True)
        await socket.wait_closed()
    assert "currentTime" in await charger.call("Heartbeat")
