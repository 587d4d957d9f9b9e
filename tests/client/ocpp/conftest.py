import asyncio
import os
import shutil
import subprocess
import time
from contextlib import ExitStack
from pathlib import Path

import pytest

from tests.client.ocpp.chargers import ACCEPTED, Charger16, Charger201
from tests.client.ocpp.rig import Rig
from valleyfill_client.ocpp import profiles, starter, stay
from valleyfill_protos import clocks

HERE = Path(__file__).parent


@pytest.fixture(scope="session")
def peer_port():
    if not (shutil.which("node") and (HERE / "node_modules" / "ocpp-rpc").is_dir()):
        give_up = pytest.fail if os.environ.get("CI") else pytest.skip
        give_up("the OCPP peer is missing; `make test` installs it, given node and npm")
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen(["node", HERE / "peer.js"], **pipes) as peer:
        yield int(peer.stdout.readline())


@pytest.fixture
async def rig(monkeypatch):
    # So that a busy machine puts no hold before the first plan.
    monkeypatch.setattr(stay, "PROMPT_S", 3600)
    monkeypatch.setattr(starter, "STILL_THERE_S", 0)
    monkeypatch.setattr(profiles, "RETRY_S", 0.001)
    monkeypatch.setattr(profiles, "LAST_RETRY_S", 0.001)
    rig = Rig()
    monkeypatch.setattr(clocks, "monotonic_s", lambda: time.monotonic() + rig.skipped_s)
    async with rig.servers, rig.bridges:
        yield rig


@pytest.fixture(params=[Charger16, Charger201], ids=["1.6", "2.0.1"])
def version(request):
    return request.param


@pytest.fixture
async def new_charger(peer_port, rig):
    """Makes chargers that accept profiles. The test fails if strict mode faults a message."""

    async def make(version, name="cp", clock=rig.clock):
        charger = version(name, clock, *await asyncio.open_connection("127.0.0.1", peer_port))
        stack.callback(charger.close)
        await charger.answer(SetChargingProfile=ACCEPTED, ClearChargingProfile=ACCEPTED)
        return charger

    with ExitStack() as stack:
        yield make


@pytest.fixture
async def charger(new_charger, version):
    return await new_charger(version)


@pytest.fixture
def plug_in(rig):
    """Connect and boot a charger, and give the id of a new transaction."""

    async def plug_in(charger):
        await charger.connect(rig.address)
        await charger.boot()
        return await charger.start()

    return plug_in
