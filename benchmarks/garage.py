"""A week in Caltech's garage: acnportal's schedulers beside our replay. Prints Markdown.

python -m benchmarks.garage [METHOD]... [--week MONDAY [--sessions FILE]]

Every row comes from acnportal's simulator and its model of the garage. Our orders are played back
through it, so that it checks our currents too. Energy is a share of what fits the stays.
"""

import csv
import time
import warnings
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from datetime import UTC, date, datetime, timedelta
from itertools import pairwise
from pathlib import Path
from typing import Any

import click
import numpy as np
from acnportal import acnsim, algorithms
from scipy import sparse
from scipy.optimize import linprog

from benchmarks.quality import REAL_CASES
from valleyfill.case import Case, Sources, read_case
from valleyfill.offline.replay import replay
from valleyfill_client import Plan, Request
from valleyfill_core.grid import Grid
from valleyfill_core.series import DAY_S, Daily
from valleyfill_server.machine.settings import Settings

DATA = REAL_CASES.with_name("data")
VOLTS, LEAST_A, MOST_A, TRANSFORMER_KW, SLOT_MINUTES = 208, 6, 32, 30, 5
AMP_KW = VOLTS / 1000
PEERS: dict[str, tuple[str, Callable[[], Any]]] = {
    "rr": ("Round robin", lambda: algorithms.RoundRobin(algorithms.first_come_first_served)),
    "edf": (
        "Earliest deadline first",
        lambda: algorithms.SortedSchedulingAlgo(algorithms.earliest_deadline_first),
    ),
    "llf": (
        "Least laxity first",
        lambda: algorithms.SortedSchedulingAlgo(algorithms.least_laxity_first),
    ),
}
HEADER = "Method", "Energy", "Limits broken", "With nothing", "Pauses", "Legal currents", "Time"
Stations = dict[str, tuple[str, str]]
"""The circuit and the phases of each."""


@dataclass(frozen=True)
class Stay:
    ev_id: str
    station: str
    first: int
    end: int
    fits_kwh: float


@dataclass(frozen=True)
class Score:
    energy_share: float
    broken_slots: int
    with_nothing: int
    pauses: int
    is_legal: bool
    cpu_s: float


class Playback(algorithms.BaseAlgorithm):  # type: ignore[misc]
    """Orders the highest current that each plan has in a slot."""

    def __init__(self, plans: Sequence[Plan], grid: Grid) -> None:
        super().__init__()
        self.max_recompute = 1
        self._amps = {plan.ev_id: np.zeros(grid.slots + 1) for plan in plans}
        for plan in plans:
            for (begin, kw), (end, _) in pairwise(plan.profile):
                slots = slice(
                    grid.floor(begin.timestamp() + 1e-3), grid.ceil(end.timestamp() - 1e-3)
                )
                amps = self._amps[plan.ev_id][slots]
                np.maximum(amps, round(kw / AMP_KW, 6), out=amps)

    def schedule(self, sessions: Sequence[Any]) -> dict[str, list[float]]:
        slot = self.interface.current_time
        return {each.station_id: [self._amps[each.session_id][slot]] for each in sessions}


@click.command()
@click.argument("methods", nargs=-1, type=click.Choice([*PEERS, "ours", "bound"]))
@click.option("--case", "folder", type=Path, default=REAL_CASES / "garage")
@click.option("--stations", type=Path, default=DATA / "stations_acn_caltech.csv")
@click.option("--sessions", type=Path, default=DATA / "sessions_acn_caltech_2019-09_to_12.csv")
@click.option("--week", type=click.DateTime(["%Y-%m-%d"]), help="Five days of --sessions.")
@click.option("--seed", type=click.IntRange(0), default=1, show_default=True)
def main(
    methods: tuple[str, ...],
    folder: Path,
    stations: Path,
    sessions: Path,
    week: datetime | None,
    seed: int,
) -> None:
    """With no METHODS, it runs them all. Time is CPU time, against least laxity first's."""
    methods = methods or (*PEERS, "ours", "bound")
    places = {row["station_id"]: (row["circuit"], row["phases"]) for row in _rows(stations)}
    sources = Sources(
        files={"base": folder / "base.csv"},
        fleet=folder / "fleet.csv",
        network=folder / "network.toml",
        slot_minutes=SLOT_MINUTES,
        goal="soon",
    )
    case = read_case(sources, replay=True)
    if week:
        case = other_week(case, sessions, places, week.date())
    stays = parked(case.requests, case.grid, places)

    scores = {
        name: simulate(make(), stays, case.grid)
        for key, (name, make) in PEERS.items()
        if key in methods
    }
    if "ours" in methods:
        began_s = time.process_time()
        plans = replay(case, Settings(seed=seed), lambda _: None).plans
        cpu_s = time.process_time() - began_s
        played = simulate(Playback(plans, case.grid), stays, case.grid)
        scores["valleyfill"] = replace(played, cpu_s=cpu_s)

    click.echo(f"| {' | '.join(HEADER)} |\n{'|---' * len(HEADER)}|")
    for name, found in scores.items():
        click.echo(f"| {name} | {' | '.join(_cells(found, scores.get(PEERS['llf'][0])))} |")
    if "bound" in methods:
        click.echo(f"| Upper bound, with hindsight | {bound(stays, case.grid):.1%} |{' |' * 5}")


def other_week(case: Case, sessions: Path, places: Stations, monday: date) -> Case:
    """Each charge wants what it got, by the time at which it left."""
    requests = []
    for number, row in enumerate(_rows(sessions)):
        stay = datetime.fromisoformat(row["arrival"]), datetime.fromisoformat(row["departure"])
        if 0 <= (stay[0].date() - monday).days < 5 and row["station_id"] in places:
            circuit, phases = places[row["station_id"]]
            asked = replace(case.requests[0], ev_id=f"ev{number}", circuit=circuit, phases=phases)
            energy_kwh = float(row["delivered_energy (kWh)"])
            requests.append(
                replace(asked, plug_in=stay[0], deadline=stay[1], energy_kwh=energy_kwh)
            )
    if not requests:
        raise click.ClickException(f"{sessions} has no charge in the five days from {monday}")
    midnight = datetime.combine(monday, datetime.min.time(), requests[0].plug_in.tzinfo)
    grid = Grid(int(midnight.timestamp()), SLOT_MINUTES * 60, 6 * DAY_S // (SLOT_MINUTES * 60))
    end = midnight + timedelta(days=6)
    requests = [replace(each, deadline=min(each.deadline, end)) for each in requests]
    return Case(grid, case.forecast.updated({"base": Daily.constant(0)}), requests)


def parked(requests: Sequence[Request], grid: Grid, places: Stations) -> list[Stay]:
    """Each car takes a free station on its circuit and phases, as those are all alike."""
    free_from, stays = dict.fromkeys(places, 0), []
    for each in sorted(requests, key=lambda each: each.plug_in):
        first = max(0, grid.ceil(each.plug_in.timestamp()))
        end = min(grid.slots, grid.floor(each.deadline.timestamp()))
        if first >= end:
            continue
        alike = [name for name, place in places.items() if place == (each.circuit, each.phases)]
        station = next((name for name in alike if free_from[name] <= first), None)
        if station is None:
            raise click.ClickException(f"the garage has no free station for {each.ev_id}")
        free_from[station] = end
        fits_kwh = min(each.energy_kwh, (end - first) * grid.slot_hours * MOST_A * AMP_KW)
        stays.append(Stay(each.ev_id, station, first, end, fits_kwh))
    return stays


def simulate(scheduler: Any, stays: Sequence[Stay], grid: Grid) -> Score:
    garage, events = _garage(), acnsim.EventQueue()
    for stay in stays:
        battery = acnsim.Battery(stay.fits_kwh, 0, MOST_A * AMP_KW)
        ev = acnsim.EV(stay.first, stay.end, stay.fits_kwh, stay.station, stay.ev_id, battery)
        events.add_event(acnsim.PluginEvent(stay.first, ev))
    start = datetime.fromtimestamp(grid.origin_s, UTC)
    simulator = acnsim.Simulator(garage, scheduler, events, start, SLOT_MINUTES, verbose=False)
    began_s = time.process_time()
    with warnings.catch_warnings(action="ignore"):  # Broken limits are counted below.
        simulator.run()
    cpu_s = time.process_time() - began_s

    loads_a = np.abs(garage.constraint_current(simulator.pilot_signals))
    broken = (loads_a > 1.001 * garage.magnitudes[:, None]).any(axis=0)
    got_kwh, pauses, is_legal = [], 0, True
    for stay in stays:
        own = garage.station_ids.index(stay.station), slice(stay.first, stay.end)
        drawn_a = simulator.charging_rates[own]
        draws = drawn_a > 1e-3
        got_kwh.append(drawn_a[draws].sum() * AMP_KW * grid.slot_hours)
        pauses += max(0, int((np.diff(np.r_[0, draws]) == 1).sum()) - 1)
        ordered_a = simulator.pilot_signals[own][draws][:-1]  # The last only tops the car up.
        is_legal &= bool(np.allclose(ordered_a, ordered_a.round().clip(LEAST_A, MOST_A), atol=1e-3))
    share = sum(got_kwh) / sum(stay.fits_kwh for stay in stays)
    return Score(share, int(broken.sum()), got_kwh.count(0), pauses, is_legal, cpu_s)


def bound(stays: Sequence[Stay], grid: Grid) -> float:
    """A linear program that knows every arrival, and allows any current and any pause.

    Tangents stand in for the circle of each rating, so they only raise the bound.
    """
    garage, slots = _garage(), grid.slots
    phasors = garage.constraint_current(np.eye(len(garage.station_ids)))
    places, place_of = np.unique(phasors.round(9), axis=1, return_inverse=True)
    tangents = defaultdict(list)
    for weights, most_a in zip(places, garage.magnitudes, strict=True):
        middle = weights.sum() / abs(weights.sum())
        for turn in np.exp(1j * np.radians(np.arange(-60, 61, 4))):
            tangents[most_a].append((weights / middle / turn).real)
    facets = np.vstack([np.array(rows) / most_a for most_a, rows in tangents.items()])

    # The variables are each car's current in each slot of its stay, then each place's sum.
    owners = np.repeat(np.arange(len(stays)), [stay.end - stay.first for stay in stays])
    sums = np.concatenate([
        np.arange(stay.first, stay.end) * places.shape[1]
        + place_of.ravel()[garage.station_ids.index(stay.station)]
        for stay in stays
    ])  # fmt: skip
    count, ones, columns = slots * places.shape[1], np.ones(len(owners)), np.arange(len(owners))
    amp_kwh, fits_kwh = AMP_KW * grid.slot_hours, [stay.fits_kwh for stay in stays]
    energy = sparse.csr_array((ones * amp_kwh, (owners, columns)))
    summing = sparse.csr_array((ones, (sums, columns)), shape=(count, len(owners)))
    bounded: Any = sparse.block_diag([energy, sparse.kron(sparse.eye_array(slots), facets)])
    equal: Any = sparse.hstack([summing, -sparse.eye_array(count)])
    result = linprog(
        np.r_[-ones, np.zeros(count)],
        bounded,
        np.r_[fits_kwh, np.ones(slots * len(facets))],
        equal,
        np.zeros(count),
        bounds=[(0, MOST_A)] * len(owners) + [(0, np.inf)] * count,
    )
    assert result.fun is not None, result.message
    return float(-result.fun * amp_kwh / sum(fits_kwh))


def _garage() -> Any:
    return acnsim.sites.caltech_acn(basic_evse=True, voltage=VOLTS, transformer_cap=TRANSFORMER_KW)


def _cells(found: Score, yardstick: Score | None) -> list[str]:
    ratio = f"{found.cpu_s / yardstick.cpu_s:.2f} " if yardstick else ""
    return [
        f"{found.energy_share:.1%}",
        f"In {found.broken_slots} slots" if found.broken_slots else "No",
        str(found.with_nothing),
        str(found.pauses),
        "Yes" if found.is_legal else "No",
        f"{ratio}({found.cpu_s:.1f} s)",
    ]


def _rows(path: Path) -> list[dict[str, str]]:
    with path.open(newline="", encoding="utf-8-sig") as file:
        return list(csv.DictReader(file))


if __name__ == "__main__":
    main()
