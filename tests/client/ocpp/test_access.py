"""Who gets in."""

from dataclasses import replace

import pytest
from websockets.asyncio.client import connect
from websockets.exceptions import InvalidStatus

from tests.client.ocpp.chargers import PeerError
from tests.client.ocpp.rig import USUAL


async def test_once_there_are_passwords_only_the_right_one_gets_in(
    rig, charger, new_charger, version, caplog
):
    listed = {"cp": replace(USUAL, password="sé:cret"), "other": replace(USUAL, password="other")}
    await rig.bridge(listed=listed)
    await charger.connect(rig.address, password="sé:cret")
    for name, password in [
        ("cp", None),
        ("cp", "other"),
        ("stranger", None),
        ("stranger", "other"),
    ]:
        with pytest.raises(PeerError, match="401"):
            await (await new_charger(version, name)).connect(rig.address, password=password)
    assert (await charger.boot())["status"] == "Accepted"
    assert "refused charger 'stranger'" in caplog.text
    assert "cret" not in caplog.text


@pytest.mark.parametrize(
    ("path", "protocols", "status"),
    [
        ("", ["ocpp1.6"], 404),
        ("a%0Ab", ["ocpp1.6"], 404),
        ("a" * 121, ["ocpp1.6"], 404),
        ("cp", ["ocpp1.5"], 400),
    ],
)
async def test_a_connection_needs_an_id_and_a_known_version(rig, path, protocols, status):
    await rig.bridge()
    with pytest.raises(InvalidStatus) as refusal:
        await connect(f"ws://{rig.address}/{path}", subprotocols=protocols, proxy=None)
    assert refusal.value.response.status_code == status


async def test_the_id_is_the_end_of_the_path_and_the_newer_version_is_preferred(rig):
    await rig.bridge(listed={"cp": USUAL, "other": replace(USUAL, password="other")})
    url, both = f"ws://{rig.address}/ocpp/cp?x=1", ["ocpp1.6", "ocpp2.0.1"]
    async with connect(url, subprotocols=both, proxy=None) as socket:
        assert socket.subprotocol == "ocpp2.0.1"
