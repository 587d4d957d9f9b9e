"""How long a newcomer waits for its plan on a live server whose limit is too low for everybody."""

import asyncio
import json
import time
from collections.abc import AsyncIterator, Sequence
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory

import numpy as np

from benchmarks.cases import synthetic_case
from benchmarks.commands import VALLEYFILL, write_base
from valleyfill.loadtest.stays import Stays
from valleyfill_client import Request, connect

GATEWAYS, NEWCOMERS = 4, 9
TIGHT = 0.97
"""The limit, as a share of the peak that the paper's EVs reach without one."""
QUIET_S = 3.0
"""Each comes once no negotiation has ended for this long."""


async def wait_s(evs: int, min_power_kw: float | None) -> float:
    """The median, among so many EVs of the synthetic street, through the real `serve`."""
    case = synthetic_case(evs)
    limit_kw = TIGHT * float(case.negotiate(seed=1).total_kw.max())
    grid = replace(case.grid.rolled_to(time.time()), slots=3 * case.grid.slots)
    start = datetime.fromtimestamp(grid.origin_s, UTC)
    stays = Stays(evs + NEWCOMERS, start, min_power_kw=min_power_kw)
    with TemporaryDirectory() as folder:
        base = write_base(Path(folder, "base.csv"), grid, np.tile(case.base_kw, 3))
        async with _server(base, f"--limit-kw={limit_kw}") as (address, log):
            return median(await _waits_s(address, log, stays[:evs], stays[evs:]))


async def _waits_s(
    address: str, log: asyncio.StreamReader, fleet: Sequence[Request], newcomers: Sequence[Request]
) -> list[float]:
    async with AsyncExitStack() as stack:
        gateways = [await stack.enter_async_context(connect(address)) for _ in range(GATEWAYS)]
        for ev in [gateways[n % GATEWAYS].plug_in(request) for n, request in enumerate(fleet)]:
            await ev.plan()
        door, waits_s = await stack.enter_async_context(connect(address)), []
        for request in newcomers:
            await _quiet(log)
            began_s = time.monotonic()
            await door.plug_in(request).plan()
            waits_s.append(time.monotonic() - began_s)
        return waits_s


@asynccontextmanager
async def _server(*flags: str) -> AsyncIterator[tuple[str, asyncio.StreamReader]]:
    command = *VALLEYFILL, "serve", "--listen=127.0.0.1:0", "--log-format=json", "--seed=1", *flags
    server = await asyncio.create_subprocess_exec(*command, stderr=asyncio.subprocess.PIPE)
    assert server.stderr
    try:
        while "address" not in (entry := json.loads(await server.stderr.readline())):
            pass
        yield entry["address"], server.stderr
    finally:
        server.terminate()
        await server.communicate()


async def _quiet(log: asyncio.StreamReader) -> None:
    try:
        while await asyncio.wait_for(log.readline(), QUIET_S):
            pass
    except TimeoutError:
        return
    raise RuntimeError("the server has ended")
