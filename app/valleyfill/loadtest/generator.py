"""One process of the load generator: its share of the gateways, and what came of them."""

import asyncio
import time
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass

from valleyfill.loadtest.gateway import Faults, Traffic, VirtualGateway
from valleyfill.loadtest.gauge import check_open_files
from valleyfill.loadtest.stays import Stays
from valleyfill.processes.gateways import Server, together
from valleyfill_client import Origin, Plan, Request, Status

_ROUNDING_S = 0.01


@dataclass(frozen=True, kw_only=True)
class Load:
    server: Server
    stays: Stays | list[Request]
    connections: int
    faults: Faults
    time_limit_s: float
    count_bytes: bool


@dataclass(frozen=True, kw_only=True, repr=False)  # asyncio.run takes the repr of its result.
class Tally:
    traffic: Traffic
    join_s: float | None
    """Until its last gateway had joined. None if one never did."""
    seconds: float
    cpu_s: float
    timed_out: bool
    statuses: Counter[str]
    """Of the plans. One that an EV chose itself, for want of an answer, is a `fallback`."""
    infeasible: int
    starts_s: dict[str, float | None]
    """The start that each EV is acting on, on the server's clock."""


async def generate(load: Load, worker: int, workers: int) -> Tally:
    numbers = range(worker, load.connections, workers)
    check_open_files(len(numbers))
    shares = {number: load.stays[number :: load.connections] for number in numbers}
    traffic, timed_out = Traffic(load.count_bytes), True
    began_s, cpu_s = time.monotonic(), time.process_time()
    gateways = [
        VirtualGateway(load.server, share, load.faults, traffic, number)
        for number, share in shares.items()
    ]
    with suppress(TimeoutError):
        async with asyncio.timeout(load.time_limit_s):
            await together(gateway.finish() for gateway in gateways)
        timed_out = False
    seconds, cpu_s = time.monotonic() - began_s, time.process_time() - cpu_s
    await together(gateway.close() for gateway in gateways)

    statuses, infeasible, starts_s = Counter[str](), 0, {}
    for machine in (gateway.machine for gateway in gateways):
        for ev_id, ev in machine.evs.items():
            plan = machine.plan(ev_id)
            statuses[plan.status if plan.origin == Origin.TRANSFORMER else plan.origin] += 1
            infeasible += not is_feasible(plan, ev.request)
            starts_s[ev_id] = ev.start_s
    joins_s = [gateway.joined_s - began_s for gateway in gateways if gateway.joined_s]
    return Tally(
        traffic=traffic,
        join_s=max(joins_s) if len(joins_s) == len(gateways) else None,
        seconds=seconds,
        cpu_s=cpu_s,
        timed_out=timed_out,
        statuses=statuses,
        infeasible=infeasible,
        starts_s=starts_s,
    )


def is_feasible(plan: Plan, request: Request) -> bool:
    """Worked out from the request alone, without the slots that the client and server share."""
    if plan.start is None:
        return plan.status != Status.SCHEDULED or request.energy_kwh == 0
    energy_kwh = request.energy_kwh if plan.status == Status.SCHEDULED else plan.energy_kwh
    early_s = (request.plug_in - plan.start).total_seconds()
    late_s = energy_kwh / request.power_kw * 3600 - (request.deadline - plan.start).total_seconds()
    return max(early_s, late_s) <= _ROUNDING_S
