"""How fast valleyfill is, against the transport's floor and other solvers. Prints Markdown.

python -m benchmarks.speed [ROW]...
"""

import logging
import os
import subprocess
import sys
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial
from pathlib import Path
from statistics import mean, median
from tempfile import TemporaryDirectory
from typing import TypeVar

import click

from benchmarks import arrival, central, commands, floor
from benchmarks.cases import read_case, synthetic_case
from benchmarks.commands import Run
from benchmarks.quality import REAL_CASES
from valleyfill import example
from valleyfill.loadtest.crew import local_crew
from valleyfill.loadtest.gateway import Faults
from valleyfill.loadtest.report import Report, report_of
from valleyfill.loadtest.stays import Stays
from valleyfill.loadtest.target import Books, own_server
from valleyfill.loadtest.trial import Trial, drive, load_test
from valleyfill.processes import process
from valleyfill.processes.workers import in_worker
from valleyfill_client import Request, Status
from valleyfill_core.arrays import Floats
from valleyfill_core.grid import Grid
from valleyfill_server.machine.settings import Method, Settings

T = TypeVar("T")

ROOT = Path(__file__).parents[1]
PATIENT = Settings(round_timeout_s=120, seed=1)
"""For rows without faults, so that a slow round is measured and not cut short."""
LEAST_KW = 1.38
KINDS = {"fixed power": [], "throttled": [f"--min-power-kw={LEAST_KW}"]}


@dataclass(frozen=True)
class Floors:
    """The time of a round, for each connection."""

    tuned_s: float
    untuned_s: float

    def compare(self, each_s: float, digits: int) -> str:
        tuned, untuned = (
            f"{each_s / floor_s:.{digits}f} times {floor_s * 1e6:.0f} µs"
            for floor_s in (self.tuned_s, self.untuned_s)
        )
        return f"{tuned}, the floor; and {untuned}, the floor untuned"


def one_ev_each(method: Method = "guarded") -> str:
    def measure() -> tuple[float, Report]:
        trial, settings = Trial(evs=1000, connections=1000), replace(PATIENT, method=method)
        report, books = _negotiate(*_street(1000), trial, settings)
        return mean(record.seconds for record in books.rounds) / 1000, report

    runs, floors = _between_floors(measure, 5)
    each_s, report = sorted(runs, key=lambda run: run[0])[2]
    return _row(
        f"One EV on each of 1,000 connections, `{method}`",
        f"A round takes {each_s * 1e6:.0f} µs for each connection: {floors.compare(each_s, 1)}; "
        f"in {report.rounds} rounds the server used {report.server_cpu_s:.1f} s of CPU, and the "
        f"EVs {report.generator_cpu_s:.1f} s",
    )


def join_at_once() -> str:
    count = 10_000
    bare = _floor(tuned=True)
    trial = Trial(evs=count, connections=count, settings=replace(PATIENT, rounds=2))
    # In a fresh process, whose memory holds nothing that an earlier row has freed.
    report = process.run(in_worker(load_test, trial, local_crew(), logging.debug))
    assert report.server_peak_mib and report.server_idle_mib
    added_kib = (report.server_peak_mib - report.server_idle_mib) * 1024
    joined = "not all joined" if report.join_s is None else f"all joined in {report.join_s:.0f} s"
    return _row(
        "10,000 connections, joining at once",
        f"{report.lost} lost, {report.reconnects} reconnects, {joined}; "
        f"{added_kib / count:.0f} KiB of server memory each, against "
        f"{bare.server_bytes / 1024 / bare.connections:.0f} for the floor",
    )


def hundred_thousand() -> str:
    run, floors = _hundred_thousand()
    each_s = run.seconds / 100_000 / run.rounds
    return _row(
        "100,000 different EVs on 100 gateways",
        f"{_ending(run)}, in {run.seconds:.0f} s; {each_s * 1e6:.1f} µs for each EV and round: "
        f"{floors.compare(each_s, 2)}",
    )


def throttled(evs: int = 100_000) -> str:
    fixed, run = _median_pair([tuple(_run(evs, *f) for f in KINDS.values()) for _ in range(3)])
    return _row(
        f"{evs:,} throttled EVs",
        f"{run.seconds / fixed.seconds:.1f} times the time of the same fleet at fixed power: "
        f"{run.seconds:.0f} s against {fixed.seconds:.0f} s; "
        f"{run.peak_bytes / fixed.peak_bytes:.1f} times the memory: "
        f"{run.peak_bytes / 2**30:.2f} GiB against {fixed.peak_bytes / 2**30:.2f}; "
        f"{run.rounds} rounds against {fixed.rounds}",
    )


def million() -> str:
    small, run = _hundred_thousand()[0], _run(1_000_000)
    return _row(
        "1,000,000 different EVs on 100 gateways",
        f"{run.seconds / small.seconds:.1f} times the time of 100,000: "
        f"{run.seconds:.0f} s against "
        f"{small.seconds:.0f} s ({run.cpu_s:.0f} s of CPU against {small.cpu_s:.0f}); "
        f"{run.peak_bytes / 2**30:.2f} GiB; {_ending(run)}; the slowest health check took "
        f"{run.longest_check_s:.1f} s",
    )


def month() -> str:
    if not (folder := REAL_CASES / "month").is_dir():
        return _row("Replay of `month`", f"Not measured: there is no {folder}")
    replay, rows = ["replay", *(f"--{n}={folder / n}.csv" for n in ("base", "fleet"))], []
    for kind, flags in KINDS.items():
        both = [*replay, *flags], [*replay, *flags, "--limit-kw=100"]
        free, run = _median_pair([tuple(commands.measure(*w) for w in both) for _ in range(3)])
        rows.append(
            _row(
                f"Replay of `month` under 100 kW, {kind}",
                f"{run.seconds / free.seconds:.1f} times the time with no limit: "
                f"{run.seconds:.0f} s against {free.seconds:.0f} s",
            )
        )
    return "\n".join(rows)


def arrivals() -> str:
    rows = []
    for kind, least_kw in zip(KINDS, (None, LEAST_KW), strict=True):
        few_s, many_s = (process.run(arrival.wait_s(evs, least_kw)) for evs in (100, 4000))
        rows.append(
            _row(
                f"An arrival's wait among 4,000 EVs under a tight limit, {kind}",
                f"{many_s / few_s:.1f} times that among 100: {many_s:.2f} s against {few_s:.2f} s",
            )
        )
    return "\n".join(rows)


def too_low() -> str:
    folder = REAL_CASES / "night-200"
    case = read_case(folder) if folder.is_dir() else synthetic_case(200)
    schedules = [case.negotiate(seed, limit_kw=200) for seed in range(5)]
    rounds = [schedule.rounds for schedule in schedules]
    left = [sum(plan.status == Status.UNPLACED for plan in s.plans.values()) for s in schedules]
    return _row(
        f"`{case.name}` under 200 kW, which is too low for all",
        f"{min(rounds)} to {max(rounds)} rounds over five seeds, and {min(left)} to {max(left)} "
        "EVs left out",
    )


def qp() -> str:
    command = [sys.executable, "-m", "benchmarks.qp"]
    return subprocess.check_output(command, text=True, cwd=ROOT).strip()


def slots() -> str:
    def measure(slot_minutes: int) -> tuple[float, float, float, int]:
        trial = Trial(evs=10_000, connections=10)
        report, books = _negotiate(*_street(10_000, slot_minutes), trial)
        first_s, *later_s = (record.seconds for record in books.rounds)
        return report.seconds, first_s, median(later_s), report.rounds

    whole, first, later, rounds = zip(measure(5), measure(15), strict=True)
    return _row(
        "288 slots in place of 96, for 10,000 EVs",
        f"{whole[0] / whole[1]:.1f} times as long: {whole[0]:.1f} s in {rounds[0]} rounds, "
        f"against {whole[1]:.1f} s in {rounds[1]}; the first round {first[0] / first[1]:.1f} "
        f"times, the median later one {later[0] / later[1]:.1f} times",
    )


def lossy() -> str:
    folder = REAL_CASES / "night-1000"
    case = read_case(folder) if folder.is_dir() else synthetic_case(1000)
    count = len(case.requests)
    trial = Trial(evs=count, connections=count, faults=Faults(loss=0.2))
    settings = Settings(round_timeout_s=1.5, rounds=30, seed=1)
    report, books = _negotiate(case.grid, case.base_kw, case.requests, trial, settings)
    gap = books.outcomes[-1].objective / central.relaxed_optimum(case).objective - 1
    return _row(
        f"`{case.name}`, one EV per connection, 20% of answers lost in each round",
        f"A gap of {gap:.1e} after {report.rounds} rounds of at most {settings.round_timeout_s} s; "
        f"{report.answers_lost:,} answers lost, and every EV has its plan",
    )


ROWS: dict[str, Callable[[], str]] = {
    "month": month,
    "arrival": arrivals,
    "low": too_low,
    "1000": one_ev_each,
    "dsc": partial(one_ev_each, "dsc"),
    "join": join_at_once,
    "100k": hundred_thousand,
    "throttled": throttled,
    "million": million,
    "qp": qp,
    "slots": slots,
    "lossy": lossy,
}


@click.command()
@click.argument("rows", nargs=-1, type=click.Choice(list(ROWS)))
def main(rows: tuple[str, ...]) -> None:
    """With no ROWS, it measures them all."""
    process.prepare()
    os.environ["PYTHONPATH"] = str(ROOT)  # So that a worker finds the floor's clients.
    click.echo(_row("Work", "Measured") + "\n" + _row("---", "---"))
    for name in rows or ROWS:
        click.echo(ROWS[name]())


def _floor(tuned: bool) -> floor.Floor:
    return process.run(in_worker(floor.measure, connections=1000, rounds=20, tuned=tuned))


def _between_floors(measure: Callable[[], T], times: int) -> tuple[list[T], Floors]:
    """They take turns, since a shared machine's speed changes from one minute to the next."""
    results, floors = [], [(_floor(tuned=True), _floor(tuned=False))]
    for _ in range(times):
        results.append(measure())
        floors.append((_floor(tuned=True), _floor(tuned=False)))
    medians_s = (median(each.connection_s for each in kind) for kind in zip(*floors, strict=True))
    return results, Floors(*medians_s)


@cache
def _hundred_thousand() -> tuple[Run, Floors]:
    runs, floors = _between_floors(lambda: _run(100_000), 3)
    return sorted(runs, key=lambda run: run.seconds)[1], floors


def _street(evs: int, slot_minutes: int = 15) -> tuple[Grid, Floats, Stays]:
    grid, base_kw, _ = example.street(evs * 5 // 3, 0, slot_minutes=slot_minutes)
    return grid, base_kw, Stays(evs)


def _negotiate(
    grid: Grid,
    base_kw: Floats,
    stays: Stays | list[Request],
    trial: Trial,
    settings: Settings = PATIENT,
) -> tuple[Report, Books]:
    async def negotiate() -> tuple[Report, Books]:
        async with own_server(grid, base_kw, stays, settings) as target:
            load, tallies = await drive(trial, target, local_crew(), logging.debug)
        assert target.books
        return report_of(load, target, tallies), target.books

    report, books = process.run(negotiate())
    if not report.passed:
        raise click.ClickException(f"the load test failed its check: {report}")
    return report, books


def _run(evs: int, *flags: str) -> Run:
    grid, base_kw, stays = _street(evs)
    requests = (r for first in range(0, evs, 10_000) for r in stays[first : first + 10_000])
    with TemporaryDirectory() as folder:
        base = commands.write_base(Path(folder, "base.csv"), grid, base_kw)
        fleet = commands.write_fleet(Path(folder, "fleet.csv"), requests)
        return commands.measure("run", base, fleet, "--gateways=100", *flags)


def _median_pair(pairs: list[tuple[Run, ...]]) -> tuple[Run, ...]:
    """By the ratio of the two times."""
    return sorted(pairs, key=lambda pair: pair[1].seconds / pair[0].seconds)[len(pairs) // 2]


def _ending(run: Run) -> str:
    return f"{'an' if run.summary['equilibrium'] else 'no'} equilibrium after {run.rounds} rounds"


def _row(*cells: str) -> str:
    return f"| {' | '.join(cells)} |"


if __name__ == "__main__":
    main()
