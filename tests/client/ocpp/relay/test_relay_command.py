"""`valleyfill ocpp --upstream` itself."""

import asyncio
import json
import time
from pathlib import Path
from subprocess import PIPE

import pytest
from websockets.exceptions import InvalidStatus

from tests.client.ocpp.chargers import Charger16, Charger201, PeerError
from tests.client.ocpp.relay.ends import ACCEPTED, Backend, basic, charger_at
from tests.client.ocpp.scripted import stamp
from tests.processes import address_of, started
from tests.street import serving, until
from valleyfill import certs
from valleyfill.cli import ocpp as command
from valleyfill.errors import InputError

FLAGS = ["--listen", "127.0.0.1:0", "--default-power-kw", 11.04, "--default-stay-hours", 30]
TEN_AMPERES = {"chargingRateUnit": "A", "chargingSchedulePeriod": [{"startPeriod": 0, "limit": 10}]}
HEAD = {"stackLevel": 9, "chargingProfilePurpose": "TxProfile", "chargingProfileKind": "Relative"}
CAP_16 = {"csChargingProfiles": {"chargingProfileId": 1, "chargingSchedule": TEN_AMPERES, **HEAD}}


async def limited_to(charger, amperes):
    while True:
        profile = (await charger.answered["SetChargingProfile"].get())["csChargingProfiles"]
        if profile["chargingSchedule"]["chargingSchedulePeriod"][-1]["limit"] == amperes:
            return profile


async def test_no_bill_is_lost_through_an_outage_and_a_kill(tmp_path):
    start = {"connectorId": 1, "idTag": "card", "meterStart": 0, "timestamp": stamp()}
    given = {"transactionId": 7, "idTagInfo": ACCEPTED}
    values = [[{"timestamp": stamp(), "sampledValue": [{"value": n}]}] for n in (1, 2)]
    readings = [{"connectorId": 1, "transactionId": 7, "meterValue": each} for each in values]
    stop = {"transactionId": 7, "meterStop": 3, "timestamp": stamp(-1)}
    async with serving(time.time) as (driver, server), Backend() as backend:
        words = ["ocpp", "--server", server, "--upstream", backend.url, "--state", tmp_path, *FLAGS]
        with started(*words) as bridge:
            charger = await charger_at(await asyncio.to_thread(address_of, bridge))
            far = await backend.ends.get()
            assert await charger.call("BootNotification", {}) == ACCEPTED
            await charger.send(2, "start", "StartTransaction", start)
            await far.expect("StartTransaction", start, given)
            assert await far.call("SetChargingProfile", {"connectorId": 1, **CAP_16}) == ACCEPTED
            assert await charger.reply("start") == given
            await limited_to(charger, 10)
            await backend.go_down()
            assert await charger.call("MeterValues", readings[0]) == {}
        stored = b"".join(path.read_bytes() for path in tmp_path.iterdir())
        assert b"secret" not in stored and basic("cp", "secret")[6:].encode() not in stored
        assert {path.stat().st_mode & 0o077 for path in tmp_path.glob("relay.*")} == {0}

        with started(*words) as bridge:
            address = await asyncio.to_thread(address_of, bridge)
            for stranger in [("cp", "guess"), ("other", "secret")]:
                with pytest.raises(InvalidStatus, match="503"):
                    await charger_at(address, *stranger)
            charger = await charger_at(address)
            assert (await charger.call("BootNotification", {}))["status"] == "Accepted"
            assert (await limited_to(charger, 10))["transactionId"] == 7
            assert (await charger.call("Authorize", {"idTag": "new"}))[0] == "InternalError"
            assert await charger.call("StartTransaction", start, "again") == given
            for reading in readings:
                assert await charger.call("MeterValues", reading) == {}
            assert await charger.call("StopTransaction", stop) == {}
            await until(driver, lambda: not driver.transformer.roster.evs)
            await charger.close()
            backend.is_down, backend.answers = False, {}
            far = await backend.ends.get()
            await far.expect("MeterValues", readings[0], {})
            await far.expect("BootNotification", {}, ACCEPTED)
            await far.expect("MeterValues", readings[1], {})
            await far.expect("StopTransaction", stop, {})
            await far.reading
            assert far.calls.empty()
            bridge.terminate()
            assert await asyncio.to_thread(bridge.wait) == 0
            assert "Traceback" not in bridge.stderr.read()


async def test_between_independent_peers_with_tls_on_both_sides(new_charger, tmp_path):
    certs.init(tmp_path, ["127.0.0.1"])
    cert, key, ca = (tmp_path / "server" / f"{name}.pem" for name in ("cert", "key", "ca"))
    script = Path(__file__).with_name("backend.js")
    node = await asyncio.create_subprocess_exec("node", script, cert, key, stdin=PIPE, stdout=PIPE)

    async def heard():
        return json.loads(await node.stdout.readline())

    async def order(charger, action, payload):
        node.stdin.write(json.dumps([charger.name, action, payload]).encode() + b"\n")
        assert await heard() == [charger.name, ACCEPTED]

    async def limited(charger, amperes):
        while (profile := await charger.profile()).limit[0] != amperes:
            pass
        return profile

    flags = [*FLAGS, "--wss-cert", cert, "--wss-key", key, "--upstream-ca", ca, "--upstream"]
    trust = {"wsOpts": {"ca": ca.read_text()}, "scheme": "wss"}
    try:
        async with serving(time.time) as (_, server):
            url = f"wss://127.0.0.1:{(await heard())[0]}"
            with started("ocpp", "--server", server, *flags, url) as bridge:
                address = await asyncio.to_thread(address_of, bridge)
                for version, name in [(Charger16, "a"), (Charger201, "b")]:
                    charger = await new_charger(version, name, time.time)
                    with pytest.raises(PeerError, match="401"):
                        await charger.connect(address, password="guess", **trust)
                    await charger.connect(address, password="secret", **trust)
                    assert (await charger.boot())["interval"] == 77
                    transaction = await charger.start()
                    assert [(await heard())[0] for _ in range(2)] == [name] * 2
                    assert (await limited(charger, 16)).transaction == transaction
                    profile = {"id": 1, "chargingSchedule": [{"id": 1, **TEN_AMPERES}], **HEAD}
                    cap = {"evseId": 1, "chargingProfile": profile | {"transactionId": transaction}}
                    if version is Charger16:
                        assert transaction == 4711
                        cap = {"connectorId": 1, **CAP_16}
                    await order(charger, "SetChargingProfile", cap)
                    await limited(charger, 10)
                    await order(charger, "ClearChargingProfile", {})
                    await limited(charger, 16)
                    await charger.answer(ClearCache=ACCEPTED)
                    await order(charger, "ClearCache", {})
                    await charger.stop(transaction)
                    assert (await heard())[1] in ("StopTransaction", "TransactionEvent")
    finally:
        node.stdin.close()
        await node.wait()


def test_a_bad_or_exposed_backend_is_refused_before_anything_is_dialled(monkeypatch, tmp_path):
    monkeypatch.setattr(command, "_run", lambda *_: asyncio.sleep(0))

    def run(*flags):
        return command.ocpp.main(["--upstream", *map(str, flags)], standalone_mode=False)

    for flags, message in [
        (["https://127.0.0.1"], "must be a URL such as"),
        (["ws://127.0.0.1:port"], "--upstream: "),
        (["ws://cp:secret@127.0.0.1"], "takes no password"),
        (["ws://backend.invalid"], "needs wss://, or --insecure"),
        (["wss://127.0.0.1", "--upstream-ca", tmp_path / "none"], "no certificate"),
    ]:
        with pytest.raises(InputError, match=message):
            run(*flags)
    assert run("ws://backend.invalid", "--insecure") == run("ws://[::1]:1") == 0
