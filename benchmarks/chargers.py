"""Many chargers on one bridge: its memory, and the time from a start to its profile. Linux only.

python -m benchmarks.chargers [CHARGERS [STARTS_PER_S]]

The bridge and the transformer are the real commands. The chargers are scripted, on OCPP 1.6J. A
heartbeat's round trip, just before each start, shows what the machine and the sockets alone cost.
"""

import asyncio
import json
import re
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import AsyncExitStack, contextmanager
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from websockets.asyncio.client import ClientConnection, connect
from websockets.typing import Subprotocol

LONGEST_S = 120


@contextmanager
def running(folder: Path, *words: object) -> Iterator[tuple[int, str]]:
    """A command's process id, and the address that it listens on."""
    log = folder / f"{words[0]}.log"
    command = [sys.executable, "-m", "valleyfill", *map(str, words), "--listen", "127.0.0.1:0"]
    with log.open("w") as file, subprocess.Popen(command, stdout=file, stderr=file) as process:
        try:
            while not (found := re.search(r"listening on ([\d.]+:\d+)", log.read_text())):
                if process.poll() is not None:
                    raise SystemExit(log.read_text())
                time.sleep(0.1)
            yield process.pid, found[1]
        finally:
            process.kill()


def resident_mib(pid: int, field: str) -> float:
    lines = Path(f"/proc/{pid}/status").read_text().splitlines()
    return next(round(int(line.split()[1]) / 1024, 1) for line in lines if line.startswith(field))


class Charger:
    def __init__(self, socket: ClientConnection) -> None:
        self._socket = socket
        self._answers: asyncio.Queue[object] = asyncio.Queue()
        self._steered = asyncio.Event()
        self.reading = asyncio.create_task(self._read())

    async def call(self, action: str, **payload: object) -> None:
        await self._socket.send(json.dumps([2, action, action, payload]))
        await self._answers.get()

    async def charge(self, after_s: float) -> tuple[float, float]:
        """The seconds that a heartbeat takes, and those from a start to its first profile."""
        await asyncio.sleep(after_s)
        first_s = time.perf_counter()
        await self.call("Heartbeat")
        start_s, now = time.perf_counter(), datetime.now(UTC).isoformat()
        await self.call("StartTransaction", connectorId=1, idTag="c", meterStart=0, timestamp=now)
        await self._steered.wait()
        return start_s - first_s, time.perf_counter() - start_s

    async def _read(self) -> None:
        async for text in self._socket:
            match json.loads(text):
                case [2, unique_id, "SetChargingProfile", call]:
                    await self._socket.send(json.dumps([3, unique_id, {"status": "Accepted"}]))
                    if call["csChargingProfiles"]["chargingProfilePurpose"] == "TxProfile":
                        self._steered.set()
                case [2, unique_id, *_]:
                    await self._socket.send(json.dumps([4, unique_id, "NotSupported", "", {}]))
                case answer:
                    self._answers.put_nowait(answer)


def spread_ms(seconds: tuple[float, ...]) -> dict[str, float]:
    cuts = statistics.quantiles(seconds, n=100, method="inclusive")
    figures = {"median": cuts[49], "p99": cuts[98], "most": max(seconds)}
    return {name: round(value * 1000, 1) for name, value in figures.items()}


async def measure(pid: int, address: str, count: int, starts_per_s: float) -> dict[str, Any]:
    figures: dict[str, Any] = {"chargers": count, "empty_mib": resident_mib(pid, "VmRSS")}
    async with asyncio.timeout(LONGEST_S + count / starts_per_s), AsyncExitStack() as stack:
        chargers = []
        for n in range(count):
            link = connect(
                f"ws://{address}/c{n}", subprotocols=[Subprotocol("ocpp1.6")], proxy=None
            )
            chargers.append(charger := Charger(await stack.enter_async_context(link)))
            stack.callback(charger.reading.cancel)
            await charger.call("BootNotification", chargePointVendor="V", chargePointModel="M")
        figures["connected_mib"] = resident_mib(pid, "VmRSS")
        times = await asyncio.gather(*(c.charge(n / starts_per_s) for n, c in enumerate(chargers)))
        heartbeats, profiles = zip(*times, strict=True)
        return figures | {
            "peak_mib": resident_mib(pid, "VmHWM"),
            "heartbeat_ms": spread_ms(heartbeats),
            "start_to_profile_ms": spread_ms(profiles),
        }


def main(chargers: str = "500", starts_per_s: str = "50") -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        hours = (f"{hour:02}:00,{400 + 40 * abs(hour - 4)}\n" for hour in range(24))
        (folder / "base.csv").write_text("time,kw\n" + "".join(hours))
        with (
            running(folder, "serve", "--base", folder / "base.csv", "--tz", "UTC") as (_, server),
            running(folder, "ocpp", "--server", server, "--state", folder) as bridge,
        ):
            print(json.dumps(asyncio.run(measure(*bridge, int(chargers), float(starts_per_s)))))


if __name__ == "__main__":
    main(*sys.argv[1:])
