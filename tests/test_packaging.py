"""What is installed works away from the checkout."""

import os
import re
import subprocess
import sys
import sysconfig
import tomllib
from pathlib import Path

import pytest

from valleyfill import certs
from valleyfill_protos import limits
from valleyfill_protos.transport import TlsFiles
from valleyfill_protos.v1 import transformer_pb2, transformer_pb2_grpc

ROOT = Path(__file__).parents[1]
WHOLE, CLIENT = (
    tomllib.loads((folder / "pyproject.toml").read_text())["project"]
    for folder in (ROOT, ROOT / "client")
)
SHARED = ["valleyfill_client", "valleyfill_core", "valleyfill_protos"]


def install(source, site):
    pip = [sys.executable, "-m", "pip", "install", "--no-deps", "--no-build-isolation"]
    subprocess.run([*pip, "--target", site, source], check=True, capture_output=True)
    return site


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    return install(ROOT, tmp_path_factory.mktemp("whole"))


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    return install(ROOT / "client", tmp_path_factory.mktemp("client"))


@pytest.fixture
def python(tmp_path):
    """A fresh environment sees the dependencies by their path, and so not the editable install."""
    subprocess.run([sys.executable, "-m", "venv", "--without-pip", tmp_path / "env"], check=True)

    def run(sites, *words):
        paths = os.pathsep.join(map(str, [*sites, sysconfig.get_path("purelib")]))
        command = [tmp_path / "env" / "bin" / "python", *words]
        env = os.environ | {"PYTHONPATH": paths}
        return subprocess.check_output(command, cwd=tmp_path, env=env, text=True)

    return run


def test_a_wheel_runs_the_example(whole, python, tmp_path):
    assert len(list(whole.glob("*/py.typed"))) == 5
    assert (whole / "valleyfill_protos" / "v1" / "transformer.proto").exists()
    python([whole], whole / "bin" / "valleyfill", "run")
    assert (tmp_path / "out" / "report.html").exists()


@pytest.mark.parametrize("name", SHARED)
def test_the_client_has_its_own_packages_but_yields_to_the_whole(name, whole, client, python):
    code = f"import {name} as m, importlib.resources as r; print(m.__file__, r.files(m), sep='\\n')"
    for sites, home in [([client], client / "valleyfill-client"), ([client, whole], whole)]:
        found = python(sites, "-W", "error", "-c", code).splitlines()
        assert found == [str(home / name / "__init__.py"), str(home / name)]


def test_no_file_belongs_to_both_distributions(whole, client):
    ours, theirs = (
        {file.relative_to(site) for file in site.rglob("*") if file.is_file()}
        for site in (whole, client)
    )
    assert ours and theirs and not ours & theirs


def test_the_client_states_what_the_whole_states():
    assert set(CLIENT["dependencies"]) - set(WHOLE["dependencies"]) == {"grpcio>=1.83.1"}
    assert CLIENT["optional-dependencies"] == {"ocpp": WHOLE["optional-dependencies"]["ocpp"]}
    for key in ("version", "requires-python", "license"):
        assert CLIENT[key] == WHOLE[key]


def test_every_dependency_has_a_floor_that_ci_installs():
    extras = WHOLE["optional-dependencies"]
    needs = [*WHOLE["dependencies"], *extras["dask"], *extras["ocpp"]]
    pins = subprocess.check_output([ROOT / ".ci" / "floors"], text=True).split()
    assert {re.split("[,;]", need)[0].replace(">=", "==") for need in needs} <= set(pins)


def test_the_dependency_floors_are_those_of_the_stubs():
    needs = CLIENT["dependencies"]
    protobuf = re.search(r"Python Version: (\S+)", Path(transformer_pb2.__file__).read_text())[1]
    assert {
        f"grpcio>={transformer_pb2_grpc.GRPC_GENERATED_VERSION}",
        f"protobuf>={protobuf}",
    } <= set(needs)


def test_an_old_grpcio_refuses_a_certificate_that_it_could_not_send(tmp_path, monkeypatch):
    certs.init(tmp_path, ["127.0.0.1"])
    small, large = (
        certs.Authority.open(tmp_path).issue_client(
            f"depot-{count}", certs.rights_for([f"{n:04}" for n in range(count)], False)
        )
        for count in (300, 400)
    )
    monkeypatch.setattr("grpc.__version__", "1.86.0")
    assert TlsFiles.read(small).certificate == (small / "cert.pem").read_bytes()
    with pytest.raises(ValueError, match=r"cert\.pem needs grpcio 1\.86\.1"):
        TlsFiles.read(large)
    monkeypatch.setattr("grpc.__version__", "1.100.0rc1")
    assert TlsFiles.read(large).certificate == (large / "cert.pem").read_bytes()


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
