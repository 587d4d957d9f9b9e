"""Follow docs/tutorial.md: run the commands on the page, and expect the output on the page."""

import re
import shlex
import shutil
import signal
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple
from urllib.request import ProxyHandler, build_opener

import pytest

from tests.processes import COMMAND

ROOT = Path(__file__).parents[1]
PAGE = (ROOT / "docs/tutorial.md").read_text("utf-8")
PROGRAMS = {"valleyfill": COMMAND, "python": [sys.executable], "head": ["head"]}
GRPC, HTTP = "127.0.0.1:50051", "127.0.0.1:8080"
OUTPUT = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}


class Step(NamedTuple):
    """A `sh` block, and the `text` block that follows it. There, … stands for anything."""

    command: str
    shown: str

    def at(self, addresses):
        pattern = "|".join(map(re.escape, addresses))
        return Step(*(re.sub(pattern, lambda m: addresses[m[0]], text) for text in self))

    @property
    def words(self):
        program, *words = shlex.split(self.command.replace("\\\n", ""))
        return [*PROGRAMS[program], *words]

    def is_in(self, output):
        return re.search("^" + re.escape(self.shown).replace("…", ".+"), output, re.MULTILINE)

    def run(self, code=0):
        done = subprocess.run(self.words, check=False, **OUTPUT)
        assert done.returncode == code, done.stdout
        return done.stdout


# Naming every block makes a new one on the page fail here, until a test runs it.
INSTALL, FLEET, PLAN, SCHEDULE, LIMIT, SERVE, PLUG_IN, STATUS, STATUS_AFTER = (
    Step(*blocks)
    for blocks in re.findall(r"```sh\n(.*?)```(?:(?:(?!```).)*```text\n(.*?)```)?", PAGE, re.DOTALL)
)


@pytest.fixture(autouse=True)
def clone(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)


@contextmanager
def terminal(step, last_words):
    """Gives a command's output up to a line with those words. The block ends with Ctrl-C."""
    with subprocess.Popen(step.words, **OUTPUT) as process:
        try:
            output = ""
            while last_words not in output:
                line = process.stdout.readline()
                assert line, f"it ended without saying {last_words!r}:\n{output}"
                output += line
            yield output
            process.send_signal(signal.SIGINT)
            rest = process.communicate(timeout=60)[0]
            assert process.returncode == 0, rest
            assert "Traceback" not in rest
        finally:
            process.kill()


def expect_status(step):
    """The server's count of its EVs may lag, and at some times of day the EV has just begun."""
    for _ in range(20):
        if step.is_in(output := step.run().replace("1 charging", "1 scheduled")):
            return
    pytest.fail(f"the page shows\n{step.shown}but the server says\n{output}")


def test_it_installs_as_make_does():
    """These are the only commands that are not run here, since they need a package index."""
    makefile = (ROOT / "Makefile").read_text("utf-8")
    assert INSTALL.command.splitlines() == [
        "python3 -m venv .venv",
        ". .venv/bin/activate",
        "pip install --editable .",
    ]
    assert "-m venv .venv\n" in makefile
    assert re.search(r"pip install .*--editable \.$", makefile, re.MULTILINE)


def test_from_the_files_to_a_report():
    for step in FLEET, PLAN, SCHEDULE:
        assert step.shown
        assert step.is_in(output := step.run()), output
        assert "warning" not in output
    assert "35.7" in Path("out/report.html").read_text("utf-8")


def test_a_tight_limit_leaves_one_out_and_a_looser_one_nobody():
    assert LIMIT.shown
    assert LIMIT.is_in(output := LIMIT.run(code=3)), output
    assert "warning: 1 EV unplaced" in output
    looser = re.search(r"With `(--limit-kw \d+)`, all 12 fit", PAGE)[1]
    assert "12: 12 scheduled" in LIMIT.at({"--limit-kw 30": looser}).run()


def test_a_live_street_with_an_ev_plugged_in():
    assert all(step.shown for step in (SERVE, PLUG_IN, STATUS, STATUS_AFTER))
    with terminal(SERVE.at({GRPC: "127.0.0.1:0", HTTP: "127.0.0.1:0"}), "live page") as log:
        ours = dict(zip((GRPC, HTTP), re.findall(r"127\.0\.0\.1:\d+", log), strict=True))
        assert SERVE.at(ours).is_in(log), log
        with build_opener(ProxyHandler({})).open(f"http://{ours[HTTP]}/", timeout=60) as page:
            assert b"valleyfill" in page.read()
        with terminal(PLUG_IN.at(ours), "start at") as plan:
            assert PLUG_IN.is_in(plan), plan
            expect_status(STATUS.at(ours))
        expect_status(STATUS_AFTER.at(ours))
