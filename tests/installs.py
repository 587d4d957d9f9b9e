"""Every way to install, for real. These need an index and minutes: `make test-installs`."""

import json
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.processes import address_of, started

pytestmark = pytest.mark.timeout(900)

ROOT = Path(__file__).parents[1]
URLS = {
    "valleyfill": f"git+{ROOT.as_uri()}",
    "valleyfill-client": f"git+{ROOT.as_uri()}#subdirectory=client",
}


class Environment:
    def __init__(self, folder):
        self.folder = folder
        subprocess.run([sys.executable, "-m", "venv", folder], check=True)

    def run(self, program, *words):
        command = [self.folder / "bin" / program, *words]
        return subprocess.check_output(command, cwd=self.folder, text=True)

    def install(self, *words):
        self.run("pip", "install", "--only-binary", ":all:", *words)

    def packages(self):
        listed = json.loads(self.run("pip", "list", "--format", "json"))
        return {package["name"]: package["version"] for package in listed}

    def check_client(self, server):
        said = self.run("python", ROOT / "examples" / "charger.py", server)
        assert re.match(r"scheduled: start at \d{4}-", said), said

    def check_whole(self):
        shutil.rmtree(self.folder / "out", ignore_errors=True)
        assert "60 scheduled" in self.run("valleyfill", "run")
        assert (self.folder / "out" / "report.html").exists()


@pytest.fixture
def env(tmp_path):
    yield Environment(tmp_path / "env")
    shutil.rmtree(tmp_path / "env")


@pytest.fixture
def server(tmp_path):
    base = tmp_path / "base.csv"
    base.write_text("time,kw\n" + "".join(f"{hour:02}:00,{30 + hour}\n" for hour in range(24)))
    with started("serve", "--base", base, "--tz", "UTC", "--listen", "127.0.0.1:0") as process:
        yield address_of(process)


def build(project, kind, folder):
    hatchling = [sys.executable, "-m", "hatchling", "build", "-t", kind, "-d", folder / kind]
    subprocess.run(hatchling, cwd=project, check=True)
    [built] = (folder / kind).iterdir()
    return built


def test_the_client_is_five_packages_and_gets_a_plan_beside_home_assistants_grpcio(env, server):
    before = env.packages()
    env.install(URLS["valleyfill-client"])
    assert len(env.packages().keys() - before) <= 5
    env.check_client(server)

    floors = env.folder / "floors.txt"
    floors.write_bytes(subprocess.check_output([ROOT / ".ci" / "floors", "client"]))
    url = URLS["valleyfill-client"].replace("///", "//localhost/")  # pip 23 wants a host here.
    env.install("--constraint", floors, "grpcio==1.83.1", f"valleyfill-client[ocpp] @ {url}")
    assert env.packages()["grpcio"] == "1.83.1"
    env.run("pip", "check")
    env.check_client(server)
    env.run("python", "-c", "import valleyfill_client.ocpp.bridge, valleyfill_client.ocpp.listener")


def test_the_client_installs_from_its_sdist_and_keeps_its_types(env, server, tmp_path):
    env.install(build(ROOT / "client", "sdist", tmp_path))
    env.check_client(server)
    mypy = [sys.executable, "-m", "mypy", "--python-executable", env.folder / "bin" / "python"]
    code = "from valleyfill_client import Request; reveal_type(Request)"
    said = subprocess.check_output([*mypy, "--strict", "-c", code], cwd=tmp_path, text=True)
    assert "plug_in: datetime.datetime" in said


@pytest.mark.parametrize("kind", ["folder", "wheel", "sdist"])
def test_the_root_gives_the_whole_product(kind, env, server, tmp_path):
    env.install(ROOT if kind == "folder" else build(ROOT, kind, tmp_path))
    env.check_whole()
    env.check_client(server)


@pytest.mark.parametrize("order", [list(URLS), list(URLS)[::-1]], ids=" then ".join)
def test_both_can_be_installed_and_either_removed(order, env, server):
    for name in order:
        env.install(URLS[name])
    for name in order:
        env.check_whole()
        env.run("pip", "uninstall", "--yes", name)
        env.check_client(server)
        if name == "valleyfill-client":
            env.check_whole()
        env.install(URLS[name])
    env.run("pip", "uninstall", "--yes", *URLS)
    assert not [
        file
        for file in env.folder.rglob("*.py")
        if "valleyfill" in str(file.relative_to(env.folder))
    ]
