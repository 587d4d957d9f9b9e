"""How throttled EVs share a limit, beside fixed powers and a bound. Prints Markdown.

python -m benchmarks.sharing [TABLE]... [--cases DIR] [--sessions FILE] [--load FILE]

Every figure is taken from the plans' profiles. Energy is a share of what fits the stays.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from pathlib import Path

import click
import numpy as np

from benchmarks import months
from benchmarks.bounds import Bounds
from benchmarks.cases import Case, night_case, read_case, synthetic_case
from benchmarks.quality import REAL_CASES
from valleyfill import case as files
from valleyfill.offline.replay import replay
from valleyfill_client import Plan, Request
from valleyfill_core.arrays import Floats
from valleyfill_core.grid import Grid
from valleyfill_core.series import Daily
from valleyfill_server.machine.settings import Settings

DATA = REAL_CASES.with_name("data")
LEAST_KW = 1.38
"""6 A on one phase."""
MARGINS = 1.03, 0.91
"""Limits, as shares of the lowest possible peak."""
NIGHTS = "2013-01-05", "2013-01-22", "2013-02-12"
STREETS = (60, 100), (200, 300), (1000, 1500)
"""EVs and homes."""
MONTHS = "2019-05", "2019-10", "2020-01"
MONTH_LIMIT_KW = 100
_CRUMB_KWH = 0.05
Row = list[str]


@dataclass(frozen=True)
class Score:
    energy_share: float
    lowest_share: float
    with_nothing: int
    periods: float
    """In a mean plan."""
    peak_kw: float
    """The most that is drawn at any moment at which some EV charges."""


@click.command()
@click.argument("tables", nargs=-1, type=click.Choice(["limits", "peaks", "months"]))
@click.option("--cases", type=Path, default=REAL_CASES, help="Holds night-* and month.")
@click.option("--sessions", type=Path, default=DATA / "sessions_norway_dataset1.csv")
@click.option("--load", type=Path, default=DATA / "load_london_2013_jan_feb.csv")
@click.option("--most-evs", type=click.IntRange(1), default=10_000, help="Skip larger cases.")
@click.option("--seed", type=click.IntRange(0), default=1, show_default=True)
def main(
    tables: tuple[str, ...], cases: Path, sessions: Path, load: Path, most_evs: int, seed: int
) -> None:
    """With no TABLES, it prints them all. More cases are cut from --sessions and --load."""
    nights = [read_case(folder) for folder in cases.glob("night-*")]
    spans = {folder.name: _read_month(folder) for folder in cases.glob("month")}
    if sessions.is_file() and load.is_file():
        nights += [night_case(sessions, load, day, *size) for size in STREETS for day in NIGHTS]
        spans |= {name: months.month(sessions, load, name, "2013-01-30") for name in MONTHS}
    nights = nights or [synthetic_case(evs) for evs, _ in STREETS]
    nights.sort(key=lambda case: len(case.requests))
    nights = [case for case in nights if len(case.requests) <= most_evs]
    spans = {name: case for name, case in spans.items() if len(case.requests) <= most_evs}

    shared = ["Energy", "Bound", "Of the bound", "With nothing", "Worst served", "Its bound"]
    shared += ["Periods", "Fixed power: energy", "With nothing"]
    for name, header, rows in (
        (
            "limits",
            ["Case", "Limit, kW", *shared, "Rounds"],
            (row for case in nights for row in _limits(case, seed)),
        ),
        (
            "peaks",
            ["Case", "Lowest peak, kW", "Fixed power", "No pause", "Two pauses", "Rounds"],
            (_peaks(case, seed) for case in nights),
        ),
        (
            "months",
            ["Month", "Charges", *shared, "Of hindsight's energy"],
            (_month(name, case, seed) for name, case in spans.items()),
        ),
    ):
        if name in tables or not tables:
            click.echo(f"| {' | '.join(header)} |\n{'|---' * len(header)}|")
            for row in rows:
                click.echo(f"| {' | '.join(row)} |")
            click.echo()


def score(plans: Sequence[Plan], grid: Grid, base_kw: Floats, fits_kwh: Floats) -> Score:
    """The plans are in the order of `fits_kwh`."""
    got_kwh, periods = np.zeros(len(plans)), []
    changes = [(float(time_s), 0.0) for time_s in grid.edges_s()[:-1]]
    for row, plan in enumerate(plans):
        # Whole milliseconds, so that a charge which ends as another begins does not overlap it.
        profile = [(round(time.timestamp(), 3), kw) for time, kw in plan.profile]
        for (begin_s, kw), (end_s, _) in pairwise(profile):
            got_kwh[row] += kw * (end_s - begin_s) / 3600
            changes += (begin_s, kw), (end_s, -kw)
        periods += [len(profile) - 1] if profile else []
    times_s, steps_kw = np.array(sorted(changes)).T
    ev_kw = np.cumsum(steps_kw)
    holds = np.append(np.diff(times_s) > 0, True) & (ev_kw > 1e-6)
    slots = ((times_s[holds] - grid.origin_s) // grid.slot_s).astype(int)
    got_kwh, wants = np.minimum(got_kwh, fits_kwh), fits_kwh > _CRUMB_KWH
    return Score(
        energy_share=float(got_kwh.sum() / fits_kwh.sum()),
        lowest_share=float((got_kwh[wants] / fits_kwh[wants]).min()),
        with_nothing=int((got_kwh[wants] == 0).sum()),
        periods=float(np.mean(periods or [0])),
        peak_kw=float((base_kw[slots] + ev_kw[holds]).max(initial=-np.inf)),
    )


def _limits(case: Case, seed: int) -> Iterator[Row]:
    bounds = Bounds(case.grid, case.base_kw, case.requests)
    lowest_kw = bounds.lowest_peak_kw()
    for margin in MARGINS:
        limit_kw = margin * lowest_kw
        (ours, rounds), (fixed, _) = (
            _negotiate(case, bounds, pauses, seed, limit_kw) for pauses in (0, None)
        )
        limit = f"{limit_kw:,.1f} ({margin - 1:+.0%})"
        yield [case.name, limit, *_shared(ours, fixed, bounds, limit_kw), str(rounds)]


def _peaks(case: Case, seed: int) -> Row:
    """With no limit. A peak is that of the power drawn, not of a slot's mean."""
    bounds = Bounds(case.grid, case.base_kw, case.requests)
    lowest_kw = bounds.lowest_peak_kw()
    runs = [_negotiate(case, bounds, pauses, seed, None) for pauses in (None, 0, 2)]
    peaks_kw = (max(found.peak_kw, case.base_kw.max()) for found, _ in runs)
    peaks = (f"{peak_kw:,.1f} ({peak_kw / lowest_kw - 1:+z.1%})" for peak_kw in peaks_kw)
    return [case.name, f"{lowest_kw:,.1f}", *peaks, ", ".join(str(rounds) for _, rounds in runs)]


def _month(name: str, case: files.Case, seed: int) -> Row:
    """A replay with one pause."""
    grid, forecast = case.grid, case.forecast.updated({"limit": Daily.constant(MONTH_LIMIT_KW)})
    base_kw = forecast.on(grid).base_kw
    bounds = Bounds(grid, base_kw, case.requests)
    lived, at_fixed_power = (
        replay(
            replace(case, forecast=forecast, requests=_throttled(case.requests, pauses)),
            Settings(seed=seed),
            lambda _: None,
        )
        for pauses in (1, None)
    )
    assert lived.hindsight
    ours, hindsight, fixed = (
        score(result.plans, grid, base_kw, bounds.fits_kwh)
        for result in (lived, lived.hindsight, at_fixed_power)
    )
    of_hindsight = f"{ours.energy_share / hindsight.energy_share:.1%}"
    cells = _shared(ours, fixed, bounds, MONTH_LIMIT_KW)
    return [name, f"{len(case.requests):,}", *cells, of_hindsight]


def _shared(ours: Score, fixed: Score, bounds: Bounds, limit_kw: float) -> Row:
    if (peak_kw := max(ours.peak_kw, fixed.peak_kw)) > limit_kw + 0.001:
        raise click.ClickException(f"a plan draws {peak_kw:,.3f} kW under {limit_kw:,.3f} kW")
    most = bounds.most_energy_share(limit_kw)
    return [
        *(f"{share:.1%}" for share in (ours.energy_share, most, ours.energy_share / most)),
        str(ours.with_nothing),
        *(f"{share:z.0%}" for share in (ours.lowest_share, bounds.best_lowest_share(limit_kw))),
        f"{ours.periods:.1f}",
        f"{fixed.energy_share:.1%}",
        str(fixed.with_nothing),
    ]


def _negotiate(
    case: Case, bounds: Bounds, pauses: int | None, seed: int, limit_kw: float | None
) -> tuple[Score, int]:
    case = replace(case, requests=_throttled(case.requests, pauses))
    schedule = case.negotiate(seed, limit_kw=limit_kw)
    plans = [schedule.plans[request.ev_id] for request in case.requests]
    return score(plans, case.grid, case.base_kw, bounds.fits_kwh), schedule.rounds


def _throttled(requests: Sequence[Request], pauses: int | None) -> list[Request]:
    """None leaves them at fixed power."""
    if pauses is None:
        return list(requests)
    return [replace(each, min_power_kw=LEAST_KW, max_pauses=pauses) for each in requests]


def _read_month(folder: Path) -> files.Case:
    sources = files.Sources(files={"base": folder / "base.csv"}, fleet=folder / "fleet.csv")
    return files.read_case(sources, replay=True)


if __name__ == "__main__":
    main()
