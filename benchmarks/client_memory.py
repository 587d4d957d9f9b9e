"""A gateway's resident memory over many plans and reconnects, as JSON. Linux only.

python -m benchmarks.client_memory [PLANS [RECONNECTS]]
"""

import asyncio
import json
import subprocess
import sys
from datetime import UTC, datetime, timedelta
from pathlib import Path

EVS = 10


async def serve(reconnects: int) -> None:
    """A live transformer that hangs up after each negotiation. It ends with its input."""
    import time

    from valleyfill_core.grid import Grid
    from valleyfill_core.series import Daily
    from valleyfill_server.driver import Driver
    from valleyfill_server.machine.forecast import Forecast
    from valleyfill_server.machine.outcome import Outcome
    from valleyfill_server.machine.settings import Settings
    from valleyfill_server.machine.transformer import Transformer
    from valleyfill_server.server import listen

    settings, forecast = Settings(live=True, gather_s=0), Forecast({"base": Daily.constant(10)})
    driver = Driver(Transformer(settings, Grid(0, 900, 192), forecast, time.time()))
    async with listen(driver, "127.0.0.1:0") as listening:
        streams, loop = listening.streams, asyncio.get_running_loop()

        def cut(news: object) -> None:
            if isinstance(news, Outcome) and streams.counts["sessions"] <= reconnects:
                asyncio.run_coroutine_threadsafe(streams.close_all(), loop)

        driver.observers.append(cut)
        loop.add_reader(sys.stdin, driver.stop)
        print(listening.address, flush=True)
        await driver.run()
        print(streams.counts["sessions"] - 1, flush=True)


async def charge(address: str, plans: int) -> dict[str, float]:
    from valleyfill_client import Request, connect
    from valleyfill_client.runtime import link

    link.FIRST_BACKOFF_S = 0.002
    figures = {}
    async with connect(address) as gateway:
        for first in range(0, plans, EVS):
            now = datetime.now(UTC)
            evs = [
                gateway.plug_in(Request(f"ev{n}", now, now + timedelta(hours=6), 5 + n % 9, 7.4))
                for n in range(first, first + EVS)
            ]
            for ev in evs:
                await ev.plan()
            for ev in evs:
                ev.unplug()
            if first <= plans // 5:
                figures["warm_mib"] = resident_mib("VmRSS")
    return figures | {"end_mib": resident_mib("VmRSS"), "peak_mib": resident_mib("VmHWM")}


def resident_mib(field: str) -> float:
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(round(int(line.split()[1]) / 1024, 1) for line in lines if line.startswith(field))


def main(plans: str = "10000", reconnects: str = "1000", role: str = "gateway") -> None:
    if role == "server":
        asyncio.run(serve(int(reconnects)))
        return
    command = [sys.executable, "-m", "benchmarks.client_memory", plans, reconnects, "server"]
    with subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
    ) as server:
        assert server.stdout
        figures = asyncio.run(charge(server.stdout.readline().strip(), int(plans)))
        figures |= {"plans": int(plans), "reconnects": int(server.communicate()[0])}
    print(json.dumps(figures))


if __name__ == "__main__":
    main(*sys.argv[1:])
