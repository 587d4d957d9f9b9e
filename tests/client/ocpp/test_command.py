"""`valleyfill ocpp` itself."""

import asyncio
import socket
import subprocess
import sys
import time

import pytest

from tests.client.ocpp.chargers import Charger16, Charger201, PeerError
from tests.processes import address_of, started
from tests.street import serving, until
from valleyfill import certs
from valleyfill.cli import ocpp as command
from valleyfill.errors import InputError, RunError


async def test_both_versions_over_tls_and_through_a_kill(new_charger, tmp_path):
    certs.init(tmp_path / "certs", ["127.0.0.1"])
    ours = tmp_path / "certs" / "server"
    trust = {"wsOpts": {"ca": (ours / "ca.pem").read_text()}, "scheme": "wss"}
    (tmp_path / "c.toml").write_text("[chargers]\na.password = 'aaa'\nb.password = 'bbb'")
    flags = ["--listen", "127.0.0.1:0", "--chargers", tmp_path / "c.toml"]
    flags += ["--wss-cert", ours / "cert.pem", "--wss-key", ours / "key.pem"]
    flags += ["--state", tmp_path / "state", "--default-power-kw", 11, "--default-stay-hours", 30]
    chargers = [
        await new_charger(Charger16, "a", time.time),
        await new_charger(Charger201, "b", time.time),
    ]
    async with serving(time.time) as (driver, server):
        evs = driver.transformer.roster.evs
        with started("ocpp", "--server", server, *flags) as bridge:
            address, transactions = await asyncio.to_thread(address_of, bridge), {}
            with pytest.raises(PeerError):
                await chargers[0].connect(address, password="aaa")
            for charger in chargers:
                await charger.connect(address, password=charger.name * 3, **trust)
                transactions[charger] = await charger.start()
                await charger.profile()
        with started("ocpp", "--server", server, *flags) as bridge:
            address = await asyncio.to_thread(address_of, bridge)
            for charger in chargers:
                await charger.connect(address, password=charger.name * 3, **trust)
                await charger.boot()
                profile = await charger.profile()
                assert (profile.transaction, profile.limit[0]) == (transactions[charger], 15.9)
            await chargers[0].stop(transactions[chargers[0]])
            await until(driver, lambda: evs.keys() == {"b/1"} and evs["b/1"].declared.start_s)
            bridge.terminate()
            assert await asyncio.to_thread(bridge.wait) == 0
            assert "Traceback" not in bridge.stderr.read()
        assert evs["b/1"].declared.pinned


def run(*flags):
    return command.ocpp.main(list(map(str, flags)), standalone_mode=False)


@pytest.fixture
def never_listens(monkeypatch):
    """The guards are tried without opening a port off loopback."""
    monkeypatch.setattr(command, "_run", lambda *_: asyncio.sleep(0))


@pytest.mark.usefixtures("never_listens")
def test_off_loopback_it_needs_tls_and_every_password_or_insecure(tmp_path):
    certs.init(tmp_path, ["127.0.0.1"])
    public, listed = ["--listen", "0.0.0.0:9000"], ["--chargers", tmp_path / "c.toml"]
    tls = ["--wss-cert", tmp_path / "server/cert.pem", "--wss-key", tmp_path / "server/key.pem"]
    listed[1].write_text("[chargers]\na.password = 'aaa'\nb.phases = 1")
    for flags, message in [
        (listed, "needs TLS .* or --insecure"),
        (tls, "needs a password for each charger"),
        (tls + listed, "needs a password for charger 'b'"),
        (tls[:2], "go together"),
        ([*tls[:3], tmp_path / "ca-key.pem"], "must be a certificate and its"),
        (["--chargers", tmp_path / "none"], "cannot read"),
    ]:
        with pytest.raises(InputError, match=message):
            run(*public, *flags)
    assert run(*public, "--insecure") == 0
    listed[1].write_text("[chargers]\na.password = 'aaa'")
    assert run(*public, *tls, *listed) == 0


def test_a_busy_port_and_a_damaged_state_are_plain_errors(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        address = f"127.0.0.1:{taken.getsockname()[1]}"
        flags = ["--listen", address, "--server", address, "--state", tmp_path]
        with pytest.raises(RunError, match=f"cannot listen on {address}"):
            run(*flags)
        (tmp_path / "transactions.json").write_text("{")
        with pytest.raises(RunError, match="damaged"):
            run(*flags)


def test_without_the_extra_it_says_how_to_install_it():
    hidden = "import sys; sys.modules.update(ocpp=None, websockets=None)"
    script = f"{hidden}; from valleyfill.cli import main; main()"
    done = subprocess.run([sys.executable, "-c", script, "ocpp"], capture_output=True, text=True)
    assert done.returncode == 2
    assert "pip install 'valleyfill[ocpp]'" in done.stderr
