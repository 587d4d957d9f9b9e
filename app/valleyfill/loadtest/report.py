"""What a load test measured and what its check found, as figures and in words."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from valleyfill.loadtest.checks import Course, agree
from valleyfill.loadtest.generator import Load, Tally
from valleyfill.loadtest.target import Target
from valleyfill_client import Status

MIB = 1 << 20
_ANSWERED = (Status.SCHEDULED, Status.SHORT, Status.CURTAILED, Status.UNPLACED)
_IDLE_SHARE = 0.25
"""A process that uses less of a core than this mostly waits, and holds nothing up."""
_BUSY_SHARE = 0.7


@dataclass(frozen=True, kw_only=True)
class Report:
    """docs/reference/loadtest.md explains each field. None is what could not be known."""

    passed: bool
    timed_out: bool
    evs: int
    connections: int
    workers: int
    statuses: dict[str, int]
    lost: int
    infeasible: int
    disputed: int
    equilibrium: bool | None
    seconds: float
    join_s: float | None
    rounds: int
    round_s: dict[str, float] | None
    updates_per_s: float | None
    bytes_up: int
    bytes_down: int
    dropouts: int | None
    answers_lost: int
    reconnects: int
    replaced: int
    server_cpu_s: float | None
    server_idle_mib: float | None
    server_peak_mib: float | None
    generator_cpu_s: float
    generator_bound: bool


def report_of(load: Load, target: Target, tallies: Sequence[Tally]) -> Report:
    books, gauge, traffics = target.books, target.gauge, [tally.traffic for tally in tallies]
    statuses = sum((tally.statuses for tally in tallies), Counter[str]())
    lost = len(load.stays) - sum(statuses[status] for status in _ANSWERED)
    infeasible = sum(tally.infeasible for tally in tallies)
    disputed = count_disputed(tallies, books.courses if books else None)
    timed_out = any(tally.timed_out for tally in tallies)

    seconds = max(tally.seconds for tally in tallies)
    joins_s = [tally.join_s for tally in tallies if tally.join_s is not None]
    rounds = len({key for traffic in traffics for key in traffic.rounds_began_s})
    rounds_s = [record.seconds for record in books.rounds] if books else _rounds_s(tallies)
    updates = sum(traffic.updates for traffic in traffics)
    return Report(
        passed=not (lost or infeasible or disputed or timed_out),
        timed_out=timed_out,
        evs=len(load.stays),
        connections=load.connections,
        workers=len(tallies),
        statuses=dict(statuses),
        lost=lost,
        infeasible=infeasible,
        disputed=disputed,
        equilibrium=books.outcomes[-1].equilibrium if books and books.outcomes else None,
        seconds=seconds,
        join_s=max(joins_s) if len(joins_s) == len(tallies) else None,
        rounds=rounds,
        round_s=_percentiles(rounds_s) if rounds_s else None,
        updates_per_s=updates / rounds / float(np.mean(rounds_s)) if rounds and rounds_s else None,
        bytes_up=books.bytes_up if books else sum(traffic.bytes_up for traffic in traffics),
        bytes_down=books.bytes_down if books else sum(traffic.bytes_down for traffic in traffics),
        dropouts=sum(record.timeouts for record in books.rounds) if books else None,
        answers_lost=sum(traffic.answers_lost for traffic in traffics),
        reconnects=max(0, sum(traffic.sessions for traffic in traffics) - load.connections),
        replaced=sum(traffic.replaced for traffic in traffics),
        server_cpu_s=gauge.cpu_s if gauge else None,
        server_idle_mib=gauge.idle_bytes / MIB if gauge else None,
        server_peak_mib=gauge.peak_bytes / MIB if gauge else None,
        generator_cpu_s=sum(tally.cpu_s for tally in tallies),
        generator_bound=is_generator_bound(
            max(tally.cpu_s for tally in tallies), gauge.cpu_s if gauge else None, seconds
        ),
    )


def count_disputed(tallies: Sequence[Tally], booked: dict[str, Course] | None) -> int:
    """The EVs whose plan is not the one that the server has booked, or else has last offered."""
    own = {ev_id: course for tally in tallies for ev_id, course in tally.courses.items()}
    if booked is None:
        offers = (offer for tally in tallies for offer in tally.traffic.offered.items())
        booked = {ev_id: course for ev_id, course in offers if ev_id in own}
    return sum(not agree(own.get(ev_id), booked.get(ev_id)) for ev_id in own | booked)


def is_generator_bound(worker_cpu_s: float, server_cpu_s: float | None, seconds: float) -> bool:
    """Each process runs one event loop, so the one that worked longest set the pace."""
    if server_cpu_s is None:
        return worker_cpu_s > _BUSY_SHARE * seconds
    return worker_cpu_s > max(server_cpu_s, _IDLE_SHARE * seconds)


def describe(report: Report) -> str:
    return "\n".join(f"{label:<11}{text}" for label, text in _statements(report))


def _statements(r: Report) -> Iterator[tuple[str, str]]:
    yield "Load", f"{r.evs:,} EVs on {r.connections:,} connections, for {r.seconds:,.1f} s"
    yield "Join", "not all joined" if r.join_s is None else f"{r.join_s:,.2f} s"
    if r.round_s and r.updates_per_s is not None:
        times = ", ".join(f"{name} {seconds * 1000:,.0f} ms" for name, seconds in r.round_s.items())
        yield "Rounds", f"{r.rounds:,}{', to an equilibrium' if r.equilibrium else ''}: {times}"
        yield "Updates", f"{r.updates_per_s:,.0f} EV updates a second"
    yield "Bytes", f"{r.bytes_up / 1e6:,.2f} MB to the server, {r.bytes_down / 1e6:,.2f} MB from it"
    missed = "" if r.dropouts is None else f"{r.dropouts:,} answers missed a round's timeout; "
    faults = f"{r.answers_lost:,} lost on purpose, {r.reconnects:,} reconnects"
    yield "Dropouts", f"{missed}{faults}, {r.replaced:,} EVs replaced"
    if r.server_cpu_s is None:
        yield "Server", "its CPU and memory can't be seen from here; its /metrics has them"
    else:
        memory = f"{r.server_peak_mib:,.0f} MiB at most, {r.server_idle_mib:,.0f} MiB before"
        yield "Server", f"{r.server_cpu_s:,.1f} s of CPU; {memory}"
    yield "Generator", f"{r.generator_cpu_s:,.1f} s of CPU in {r.workers:,} processes"
    if r.generator_bound:
        yield "", "It was the bottleneck, not the server; --scheduler can give it more machines."
    statuses = ", ".join(f"{count:,} {status}" for status, count in r.statuses.items())
    yield "Plans", statuses or "none"
    found = f"{r.lost:,} lost, {r.infeasible:,} infeasible, {r.disputed:,} disputed"
    late = "; stopped by --time-limit" if r.timed_out else ""
    yield "Check", f"{'passed' if r.passed else 'FAILED'}: {found}{late}"


def _rounds_s(tallies: Sequence[Tally]) -> list[float]:
    """From each round's arrival to the next one's, as each worker saw it."""
    return [
        began_s[negotiation, number + 1] - began_s[negotiation, number]
        for began_s in (tally.traffic.rounds_began_s for tally in tallies)
        for negotiation, number in began_s
        if (negotiation, number + 1) in began_s
    ]


def _percentiles(seconds: Sequence[float]) -> dict[str, float]:
    shares = {"p50": 50, "p90": 90, "p99": 99, "max": 100}
    return {name: float(np.percentile(seconds, share)) for name, share in shares.items()}
