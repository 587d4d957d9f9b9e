"""One load test from start to end: a server, the generator against it, and the report."""

import asyncio
import math
from collections.abc import Callable
from dataclasses import dataclass, field

from valleyfill import example
from valleyfill.errors import InputError, RunError
from valleyfill.loadtest.crew import Crew
from valleyfill.loadtest.gateway import Faults
from valleyfill.loadtest.gauge import check_open_files
from valleyfill.loadtest.generator import Load, Tally
from valleyfill.loadtest.report import Report, report_of
from valleyfill.loadtest.stays import Stays
from valleyfill.loadtest.target import PATIENCE_S, Target, own_server, running_server
from valleyfill.processes.gateways import Server, together
from valleyfill_protos.limits import MAX_EVS_PER_GATEWAY
from valleyfill_server.machine.settings import Settings

GRACE_S = 60.0
"""How long after the time limit a worker may take to hand in its tally."""
GAUGE_EVERY_S = 0.1
SHOW_EVERY_S = 0.5


@dataclass(frozen=True, kw_only=True)
class Trial:
    evs: int
    connections: int
    server: Server | None = None
    """None for one of its own, which has the `settings`."""
    settings: Settings = field(default_factory=Settings)
    faults: Faults = field(default_factory=Faults)
    time_limit_s: float = 600.0
    min_power_kw: float | None = None
    max_pauses: int = 0

    def __post_init__(self) -> None:
        if self.connections > self.evs:
            raise InputError(f"--connections must be at most --evs, which is {self.evs:,}")
        if self.connections < (fewest := math.ceil(self.evs / MAX_EVS_PER_GATEWAY)):
            raise InputError(
                f"a connection carries at most {MAX_EVS_PER_GATEWAY:,} EVs, so {self.evs:,} need "
                f"--connections {fewest} or more"
            )


async def load_test(trial: Trial, crew: Crew, show: Callable[[str], None]) -> Report:
    stays = Stays(trial.evs, min_power_kw=trial.min_power_kw, max_pauses=trial.max_pauses)
    if trial.server:
        patience_s = min(PATIENCE_S, trial.time_limit_s)
        serving = running_server(trial.server, stays, trial.faults.churn > 0, patience_s)
    elif crew.is_local:
        check_open_files(trial.connections)
        # As in the example, three EVs to five homes. The workers make the EVs.
        grid, base_kw, _ = example.street(homes=trial.evs * 5 // 3, evs=0)
        serving = own_server(grid, base_kw, stays, trial.settings)
    else:
        raise InputError(
            "the load test's own server is on loopback, out of these workers' reach; start one "
            "with `valleyfill serve`, and name it with --server"
        )
    async with serving as target:
        load, tallies = await drive(trial, target, crew, show)
    return report_of(load, target, tallies)


async def drive(
    trial: Trial, target: Target, crew: Crew, show: Callable[[str], None]
) -> tuple[Load, list[Tally]]:
    load = Load(
        server=target.server,
        stays=target.stays,
        connections=trial.connections,
        faults=trial.faults,
        time_limit_s=trial.time_limit_s,
        count_bytes=target.books is None,
    )
    workers = min(crew.size, trial.connections)
    watchers = [asyncio.create_task(job) for job in (_gauge(target), _show(target, show))]
    try:
        async with asyncio.timeout(trial.time_limit_s + GRACE_S):
            return load, await together(crew.work(load, n, workers) for n in range(workers))
    except TimeoutError:
        raise RunError("a worker did not stop at --time-limit") from None
    finally:
        for watcher in watchers:
            watcher.cancel()
        await asyncio.wait(watchers)


async def _gauge(target: Target) -> None:
    while target.gauge:
        target.gauge.read()
        await asyncio.sleep(GAUGE_EVERY_S)


async def _show(target: Target, show: Callable[[str], None]) -> None:
    while True:
        show(await target.doing())
        await asyncio.sleep(SHOW_EVERY_S)
