"""The real commands in processes of their own, on synthetic files: their time and their memory."""

import json
import os
import subprocess
import sys
import time
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import click
import grpc
import psutil

from valleyfill_client import Request
from valleyfill_core.arrays import Floats
from valleyfill_core.grid import Grid

VALLEYFILL = sys.executable, "-m", "valleyfill"
SOME_LEFT_OUT = 3
"""The exit code."""


@dataclass(frozen=True)
class Run:
    seconds: float
    cpu_s: float
    peak_bytes: int
    """Like `cpu_s`, of all its processes together."""
    longest_check_s: float
    """The longest wait for an answer to a health check, if it had a server."""
    summary: dict[str, Any]

    @property
    def rounds(self) -> int:
        return int(self.summary["rounds"])


def measure(*words: str) -> Run:
    """The whole of a command, from starting Python to the written report."""
    with TemporaryDirectory() as name, ThreadPoolExecutor(1) as thread:
        folder, peak_bytes = Path(name), 0
        command = [*VALLEYFILL, *words, "--seed=1", f"--out={folder / 'out'}"]
        began_s, cpu_s = time.monotonic(), _children_cpu_s()
        with (
            (folder / "log").open("w") as log,
            psutil.Popen(command, stdout=log, stderr=subprocess.STDOUT) as run,
        ):
            checks = thread.submit(_longest_check_s, run.pid)
            while run.poll() is None:
                with suppress(psutil.NoSuchProcess):
                    family = [run, *run.children()]
                    peak_bytes = max(peak_bytes, sum(p.memory_info().rss for p in family))
                time.sleep(0.1)
        seconds, cpu_s = time.monotonic() - began_s, _children_cpu_s() - cpu_s
        if run.returncode not in (0, SOME_LEFT_OUT):
            raise click.ClickException((folder / "log").read_text())
        summary = json.loads((folder / "out" / "summary.json").read_text())
        return Run(seconds, cpu_s, peak_bytes, checks.result(), summary)


def write_base(path: Path, grid: Grid, base_kw: Floats) -> str:
    """Gives the flag that names the file."""
    rows = (f"{grid.time_s(slot)},{kw}\n" for slot, kw in enumerate(base_kw))
    path.write_text("time,kw\n" + "".join(rows))
    return f"--base={path}"


def write_fleet(path: Path, requests: Iterable[Request]) -> str:
    with path.open("w") as file:
        file.write("ev_id,plug_in,deadline,energy_kwh,power_kw\n")
        file.writelines(
            f"{r.ev_id},{r.plug_in.isoformat()},{r.deadline.isoformat()},"
            f"{r.energy_kwh},{r.power_kw}\n"
            for r in requests
        )
    return f"--fleet={path}"


def _longest_check_s(pid: int) -> float:
    """Ask the server in that process four times a second, for as long as it listens."""
    longest_s = 0.0
    with suppress(psutil.Error, grpc.RpcError):
        port = _port_of(psutil.Process(pid))
        with grpc.insecure_channel(f"127.0.0.1:{port}", [("grpc.enable_http_proxy", 0)]) as channel:
            check: Any = channel.unary_unary("/grpc.health.v1.Health/Check")
            while True:
                began_s = time.monotonic()
                try:
                    check(b"")
                finally:
                    longest_s = max(longest_s, time.monotonic() - began_s)
                time.sleep(0.25)
    return longest_s


def _port_of(process: psutil.Process) -> int:
    while True:
        for each in process.net_connections():
            if each.status == psutil.CONN_LISTEN and each.laddr:
                return each.laddr.port
        time.sleep(0.25)


def _children_cpu_s() -> float:
    return os.times().children_user + os.times().children_system
