"""Run the real command line, and wait for what it says."""

import csv
import os
import re
import socket
import subprocess
import sys
from contextlib import contextmanager

from valleyfill import example

COMMAND = [sys.executable, "-m", "valleyfill"]


def valleyfill(*words, env=None, **more):
    return subprocess.run(
        [*COMMAND, *map(str, words)],
        capture_output=True,
        text=True,
        env=os.environ | (env or {}),
        check=False,
        **more,
    )


@contextmanager
def started(*words, **more):
    """A command in the background, which is killed at the end of the block at the latest."""
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([*COMMAND, *map(str, words)], **pipes, **more) as process:
        try:
            yield process
        finally:
            process.kill()


def wait_for(process, pattern):
    """Read its log up to a line that matches."""
    seen = []
    for line in process.stderr:
        if match := re.search(pattern, line):
            return match
        seen.append(line)
    raise AssertionError(f"it ended without saying {pattern!r}:\n{''.join(seen)}")


def address_of(server):
    return wait_for(server, r"listening on ([\d.]+:\d+)")[1]


def free_address():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return f"127.0.0.1:{probe.getsockname()[1]}"


def write_street(folder, homes=50):
    """The synthetic street as files. Gives the flags for its base load and for its fleet."""
    grid, base_kw, requests = example.street(homes)
    rows = zip(grid.edges_s()[:-1].astype(int), base_kw, strict=True)
    (folder / "base.csv").write_text("time,kw\n" + "".join(f"{t},{kw}\n" for t, kw in rows))
    (folder / "fleet.csv").write_text(
        "ev_id,plug_in,deadline,energy_kwh,power_kw\n"
        + "".join(
            f"{r.ev_id},{r.plug_in.isoformat()},{r.deadline.isoformat()},{r.energy_kwh},{r.power_kw}\n"
            for r in requests
        )
    )
    return ["--base", folder / "base.csv"], ["--fleet", folder / "fleet.csv"]


def rows_of(path):
    with path.open(newline="", encoding="utf-8-sig") as file:
        return list(csv.DictReader(file))


def starts_in(folder):
    return {row["ev_id"]: (row["status"], row["start"]) for row in rows_of(folder / "schedule.csv")}
