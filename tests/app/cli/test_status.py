"""`valleyfill status`, and `valleyfill serve` as an operator runs it."""

import json
import os
import socket
import subprocess
import sys
from datetime import UTC, datetime

import pytest
from click.testing import CliRunner

from tests.processes import free_address, started, valleyfill, wait_for
from valleyfill import certs, cli
from valleyfill.errors import InputError
from valleyfill_protos.v1.operator_pb2 import Status


@pytest.fixture
def base(tmp_path):
    (tmp_path / "base.csv").write_text("time,kw\n00:00,20\n12:00,30\n")
    return tmp_path / "base.csv"


def test_a_server_set_up_by_its_environment_gives_its_status_and_logs_json(tmp_path, base):
    certs.init(tmp_path / "pki", ["127.0.0.1"])
    # Hours away, so that the warning keeps its words if a slot ends meanwhile.
    high = (datetime.now(UTC).hour + 6) % 24
    base.write_text(
        "time,kw\n" + "".join(f"{h:02}:00,{20 + 10 * (h == high)}\n" for h in range(24))
    )
    settings = {
        "TZ": "UTC",
        "BASE": str(base),
        "LISTEN": "127.0.0.1:0",
        "HTTP": "127.0.0.1:0",
        "TLS": str(tmp_path / "pki/server"),
        "LIMIT_KW": "25",
        "LOG_FORMAT": "json",
    }
    environment = os.environ | {f"VALLEYFILL_{name}": text for name, text in settings.items()}
    with started("serve", env=environment) as server:
        log = {}
        while "warning" not in log:
            log |= json.loads(server.stderr.readline())
        assert (log["level"], log["warning"]) == ("warning", "base_over_limit")
        asking = "status", "--server", log["address"], "--tls", tmp_path / "pki/operator"
        status, words = json.loads(valleyfill(*asking, "--json").stdout), valleyfill(*asking).stdout
        server.terminate()
        assert [json.loads(line)["message"] for line in server.stderr] == ["shutting down"]
        assert server.wait() == 0
    assert list(status) == [field.name for field in Status.DESCRIPTOR.fields]
    assert (status["live"], status["evs"]["charging"], status["objective"]) == (True, 0, None)
    assert status["warnings"] == [log["message"]]
    assert words.splitlines() == [
        "Server    idle, round the clock",
        "Gateways  0",
        "EVs       none",
        "Peak      30.0 kW",
        f"Warning   {log['message']}",
    ]


def test_without_a_server_status_fails_at_once():
    address = free_address()
    done = valleyfill("status", "--server", address)
    assert (done.returncode, done.stdout) == (1, "")
    assert done.stderr.startswith(
        f"error: no transformer answers at {address} (connection refused)"
    )


def test_an_http_port_in_use_is_named(base):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        http = f"127.0.0.1:{taken.getsockname()[1]}"
        with started("serve", "--base", base, "--listen=127.0.0.1:0", "--http", http) as server:
            wait_for(server, f"^error: cannot listen on {http}: address already in use$")
            assert server.wait() == 1


@pytest.mark.parametrize("flag", ["--listen", "--http"])
def test_off_loopback_plain_text_must_be_asked_for(flag):
    """Without a base load the command ends before it binds, whatever the guard does."""

    def serve(*words):
        CliRunner().invoke(cli.valleyfill, ["serve", *words], catch_exceptions=False)

    with pytest.raises(InputError, match=r"0\.0\.0\.0:80 is not loopback.*--insecure"):
        serve(flag, "0.0.0.0:80")
    with pytest.raises(InputError, match="needs its base load"):
        serve(flag, "0.0.0.0:80", "--insecure")


def test_an_error_in_a_flag_is_json_too():
    done = valleyfill("serve", "--rounds", "many", "--log-format", "json")
    assert (done.returncode, json.loads(done.stderr)["level"]) == (2, "error")


def test_what_python_itself_prints_is_json_too():
    script = """
import warnings
from valleyfill.processes import logs
logs.as_json()
warnings.warn("two\\nlines")
type("Broken", (), {"__del__": lambda self: 1 / 0})()
raise KeyError("the end")
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, check=False)
    records = [json.loads(line) for line in done.stderr.splitlines()]
    assert [record["level"] for record in records] == ["warning", "error", "critical"]
    assert "KeyError: 'the end'" in records[-1]["message"]
