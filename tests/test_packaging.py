"""What is installed works away from the checkout."""

import os
import re
import subprocess
import sys
import sysconfig
import tomllib
from pathlib import Path

from valleyfill_protos import limits
from valleyfill_protos.v1 import transformer_pb2, transformer_pb2_grpc

ROOT = Path(__file__).parents[1]


def test_a_wheel_runs_the_example(tmp_path):
    site = tmp_path / "site"
    pip = [sys.executable, "-m", "pip", "install", "--no-deps", "--no-build-isolation"]
    subprocess.run([*pip, "--target", site, ROOT], check=True, capture_output=True)
    assert len(list(site.glob("*/py.typed"))) == 5
    assert (site / "valleyfill_protos" / "v1" / "transformer.proto").exists()
    # A fresh environment sees the dependencies by their path, and so not the editable install.
    subprocess.run([sys.executable, "-m", "venv", "--without-pip", tmp_path / "env"], check=True)
    paths = os.pathsep.join([str(site), sysconfig.get_path("purelib")])
    command = [tmp_path / "env" / "bin" / "python", site / "bin" / "valleyfill", "run"]
    subprocess.run(command, cwd=tmp_path, env=os.environ | {"PYTHONPATH": paths}, check=True)
    assert (tmp_path / "out" / "report.html").exists()


def test_the_dependency_floors_are_those_of_the_stubs():
    needs = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    protobuf = re.search(r"Python Version: (\S+)", Path(transformer_pb2.__file__).read_text())[1]
    assert {
        f"grpcio>={transformer_pb2_grpc.GRPC_GENERATED_VERSION}",
        f"protobuf>={protobuf}",
    } <= set(needs)


def test_every_field_of_the_protocol_is_documented():
    for proto in (ROOT / "protos").rglob("*.proto"):
        lines = proto.read_text().splitlines()
        for above, line in zip(lines, lines[1:]):  # noqa: B905, RUF007
            if re.match(r"\s*(rpc|message|enum|service) |.* = \d+;", line):
                assert above.strip().startswith("//"), f"{proto.name}: {line}"


def test_the_wire_carries_whatever_the_core_allows():
    from valleyfill_core import grid, request

    assert (limits.MAX_SLOTS, limits.MAX_ID_BYTES) == (grid.MAX_SLOTS, request.MAX_ID_BYTES)
    assert limits.MAX_POWER_W == request.MAX_POWER_KW * 1000
