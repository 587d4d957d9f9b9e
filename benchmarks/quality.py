"""How good the plans are, against simple methods and a central planner. Prints Markdown.

python -m benchmarks.quality [CASES] [--seeds N] [--milp-seconds S]
"""

from collections.abc import Iterator, Sequence
from pathlib import Path
from statistics import median, median_low

import click
import numpy as np

from benchmarks import baselines, central
from benchmarks.cases import Case, read_case, synthetic_case
from valleyfill.offline.planning import Schedule
from valleyfill_client.plan import Status
from valleyfill_core.arrays import Floats

REAL_CASES = Path(__file__).parents[2] / "shared" / "cases"
BASELINES = {
    "On arrival": baselines.on_arrival,
    "Random start": baselines.random_start,
    "One-pass greedy": baselines.greedy,
    "Sequential best response": baselines.best_response,
}
MARGINS = (1.05, 1.01)
TOO_LOW = 0.9
Row = list[str]


@click.command()
@click.argument("folder", required=False, type=click.Path(True, file_okay=False, path_type=Path))
@click.option("--seeds", type=click.IntRange(1), default=5, show_default=True)
@click.option("--milp-seconds", type=click.FloatRange(0.1), default=8.0, show_default=True)
def main(folder: Path | None, seeds: int, milp_seconds: float) -> None:
    """FOLDER holds a folder for each case, with base.csv and fleet.csv."""
    methods, certificates, limits = list[Row](), list[Row](), list[Row]()
    for case in _cases(folder or REAL_CASES):
        click.echo(f"{case.name} …", err=True)
        relaxed = central.relaxed_optimum(case)
        guarded = [case.negotiate(seed) for seed in range(seeds)]
        for place, row in enumerate(_methods(case, relaxed, guarded, milp_seconds)):
            methods.append(["" if place else f"**{case.name}**", *row])
        certificates.append([case.name, *_certificate(case, relaxed, guarded)])
        limits.append([case.name, *_limits(case, seeds, milp_seconds)])

    _print(["Case", "Method", "Peak, kW", "Gap", "Rounds"], methods)
    _print(["Case", "Equilibria", "Certified gap", "Theorem 4", "Ratio"], certificates)
    placed = [f"All placed at +{margin - 1:.0%} (rounds)" for margin in MARGINS]
    left_out = [f"Left out at −{1 - TOO_LOW:.0%} (rounds)", "Left out by MILP"]
    _print(["Case", "Lowest drawn peak, kW", *placed, *left_out], limits)


def _cases(folder: Path) -> list[Case]:
    """Those of the paper's problem, which the peers solve: one horizon, one limit, fixed power."""
    folders = [path.parent for path in sorted(folder.glob("*/fleet.csv"))]
    found = [read_case(each) for each in folders if not (each / "network.toml").exists()]
    days = [c for c in found if c.is_whole and all(r.min_power_kw is None for r in c.requests)]
    if not days and folder != REAL_CASES:
        raise click.UsageError(f"{folder} holds no case of at most 48 hours at fixed power")
    return sorted(days, key=lambda case: len(case.requests)) or [
        synthetic_case(evs) for evs in (60, 200, 1000)
    ]


def _methods(
    case: Case, relaxed: central.Relaxed, guarded: list[Schedule], milp_seconds: float
) -> Iterator[Row]:
    def medians(runs: Sequence[tuple[Floats, int]]) -> Row:
        peak_kw = median(total_kw.max() for total_kw, _ in runs)
        gap = median(float(total_kw @ total_kw) for total_kw, _ in runs) / relaxed.objective - 1
        rounds = median_low(rounds for _, rounds in runs)
        return [f"{peak_kw:,.1f}", _share(gap), f"{rounds:,}" if rounds else ""]

    seeds = range(len(guarded))
    for name, method in BASELINES.items():
        yield [name, *medians([method(case, seed) for seed in seeds])]
    dsc = [case.negotiate(seed, "dsc") for seed in seeds]
    for name, schedules in (("`dsc`", dsc), ("`guarded`", guarded)):
        yield [name, *medians([(schedule.total_kw, schedule.rounds) for schedule in schedules])]
    peak = central.lowest_peak(case, milp_seconds)
    found = ["none found", "", ""] if peak.total_kw is None else medians([(peak.total_kw, 0)])
    yield [f"MILP, proved ≥ {peak.bound_kw:,.1f} kW", *found]
    yield ["Relaxed optimum", f"{relaxed.total_kw.max():,.1f}", "0", ""]


def _certificate(case: Case, relaxed: central.Relaxed, guarded: list[Schedule]) -> Row:
    gap = median(schedule.objective - (schedule.lower_bound or 0) for schedule in guarded)
    return [
        f"{sum(schedule.equilibrium for schedule in guarded)} of {len(guarded)}",
        _share(gap / relaxed.objective),
        _share(case.theorem_4_gap / relaxed.objective),
        f"{gap / case.theorem_4_gap:.3f}",
    ]


def _limits(case: Case, seeds: int, milp_seconds: float) -> Row:
    """The limits are set from the proved bound, so none is looser than its heading says."""
    peak = central.lowest_peak(case, milp_seconds, drawn=True)

    def left_out(share: float) -> tuple[list[int], int]:
        schedules = [case.negotiate(seed, limit_kw=share * peak.bound_kw) for seed in range(seeds)]
        counts = [sum(p.status is Status.UNPLACED for p in s.plans.values()) for s in schedules]
        return counts, median_low(schedule.rounds for schedule in schedules)

    best_kw = np.inf if peak.total_kw is None else peak.total_kw.max()
    row = [_between(f"{peak.bound_kw:,.1f}", f"{best_kw:,.1f}")]
    for counts, rounds in map(left_out, MARGINS):
        row.append(f"{counts.count(0)} of {seeds} ({rounds})")
    counts, rounds = left_out(TOO_LOW)
    found, fewest = central.fewest_left_out(case, TOO_LOW * peak.bound_kw, milp_seconds)
    return [*row, f"{median_low(counts)} ({rounds})", _between(str(fewest), str(found))]


def _between(bound: str, found: str) -> str:
    if found == "inf":
        return f"≥ {bound}"
    return bound if bound == found else f"{bound} to {found}"


def _share(value: float) -> str:
    return np.format_float_scientific(value, precision=1, unique=False, exp_digits=1)


def _print(header: Row, rows: list[Row]) -> None:
    for row in (header, ["---"] * len(header), *rows):
        click.echo(f"| {' | '.join(row)} |")
    click.echo()


if __name__ == "__main__":
    main()
