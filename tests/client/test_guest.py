"""The library inside somebody else's process."""

import json
import subprocess
import sys
from pathlib import Path

import pytest

from tests.processes import address_of, started

ROOT = Path(__file__).parents[2]
INSPECT = """
import asyncio, json, logging, signal, sys
import google.protobuf, grpc, numpy
before = set(sys.modules), signal.getsignal(signal.SIGTERM), asyncio.get_event_loop_policy()
import valleyfill_client.blocking
with valleyfill_client.blocking.connect(sys.argv[1]):
    pass
new = {name.partition(".")[0] for name in set(sys.modules) - before[0]} - sys.stdlib_module_names
assert (signal.getsignal(signal.SIGTERM), asyncio.get_event_loop_policy()) == before[1:]
assert not logging.getLogger().handlers and not logging.getLogger("valleyfill_client").handlers
print(json.dumps(sorted(name for name in new if "cython" not in name)))
"""


@pytest.fixture(scope="module")
def address(tmp_path_factory):
    base = tmp_path_factory.mktemp("guest") / "base.csv"
    base.write_text("time,kw\n00:00,10\n12:00,20\n")
    with started("serve", "--base", base, "--listen", "127.0.0.1:0") as server:
        yield address_of(server)


def python(*words):
    return subprocess.run(
        [sys.executable, *words], capture_output=True, text=True, check=True, cwd=ROOT
    )


def test_it_imports_little_and_sets_nothing_up(address):
    imported = set(json.loads(python("-c", INSPECT, address).stdout))
    assert imported - {"google", "grpc", "numpy"} == {
        "valleyfill_client",
        "valleyfill_core",
        "valleyfill_protos",
    }


def test_the_async_example_runs(address):
    lines = python("examples/charger.py", address).stdout.splitlines()
    assert [line.partition(":")[0] for line in lines] == ["scheduled", "immediate"]


def test_the_blocking_example_keeps_its_plan(address, tmp_path):
    words = "examples/charger_blocking.py", address, tmp_path / "gateway.json"
    first = python(*words).stdout
    assert first.startswith("scheduled: start at ")
    assert python(*words).stdout == first


def test_its_memory_is_small_and_flat():
    figures = json.loads(python("-m", "benchmarks.client_memory", "1500", "150").stdout)
    assert figures["peak_mib"] < 64
    assert figures["end_mib"] - figures["warm_mib"] < 1.5
