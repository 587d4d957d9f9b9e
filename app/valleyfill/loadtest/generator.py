"""One process of the load generator: its share of the gateways, and what came of them."""

import asyncio
import time
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass

from valleyfill.loadtest.checks import Course, acted_on, is_feasible
from valleyfill.loadtest.gateway import Faults, Traffic, VirtualGateway
from valleyfill.loadtest.gauge import check_open_files
from valleyfill.loadtest.stays import Stays
from valleyfill.processes.gateways import Server, together
from valleyfill_client import Origin, Request
from valleyfill_client.machine.throttled import ThrottledEv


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
    courses: dict[str, Course]
    """What each EV is acting on."""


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

    statuses, infeasible, courses = Counter[str](), 0, {}
    for machine in (gateway.machine for gateway in gateways):
        for ev_id, ev in machine.evs.items():
            plan = machine.plan(ev_id)
            statuses[plan.status if plan.origin == Origin.TRANSFORMER else plan.origin] += 1
            forced_stops = ev.forced_stops if isinstance(ev, ThrottledEv) else 0
            infeasible += not is_feasible(plan, ev.request, forced_stops)
            courses[ev_id] = acted_on(ev)
    joins_s = [gateway.joined_s - began_s for gateway in gateways if gateway.joined_s]
    return Tally(
        traffic=traffic,
        join_s=max(joins_s) if len(joins_s) == len(gateways) else None,
        seconds=seconds,
        cpu_s=cpu_s,
        timed_out=timed_out,
        statuses=statuses,
        infeasible=infeasible,
        courses=courses,
    )
