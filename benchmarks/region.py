"""How long `valleyfill region` takes in local processes and on a local Dask cluster.

python -m benchmarks.region [--transformers N] [--evs N]
"""

import subprocess
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

import click
import numpy as np
import psutil

from tests.cluster import local_cluster
from valleyfill import example
from valleyfill.processes import process

HOMES_PER_EV = (1.0, 2.0)
TIGHT_EVERY = 50
"""One transformer in so many has a limit at its base load's peak. The others have twice that."""


@click.command()
@click.option("--transformers", type=click.IntRange(1), default=1000, show_default=True)
@click.option("--evs", type=click.IntRange(1), default=100, show_default=True, help="For each.")
def main(transformers: int, evs: int) -> None:
    """Prints Markdown. Each time is that of the whole command, from its files to its files."""
    process.prepare()
    with TemporaryDirectory() as name:
        folder = Path(name)
        flags = write_region(folder, transformers, evs)
        times_s = {"Local processes": _measure([*flags, "--out", folder / "local"])}
        with local_cluster(process.cores()) as cluster:
            scheduler = ["--scheduler", cluster.scheduler_address]
            times_s["Local Dask cluster"] = _measure([*flags, *scheduler, "--out", folder / "dask"])
        for file in (folder / "local").iterdir():
            if file.read_bytes() != (folder / "dask" / file.name).read_bytes():
                raise click.ClickException(f"the two runs differ in {file.name}")

    click.echo(f"\n{transformers:,} transformers of {evs:,} EVs, {process.cores()} workers.\n")
    click.echo("| Run on | Wall, s | CPU, s | CPU for each transformer, ms |\n|---|---|---|---|")
    for way, (wall_s, cpu_s) in times_s.items():
        click.echo(f"| {way} | {wall_s:.0f} | {cpu_s:.0f} | {cpu_s / transformers * 1000:.0f} |")


def write_region(folder: Path, transformers: int, evs: int) -> list[str | Path]:
    """Synthetic streets that all differ, as files. Gives the flags that plan them."""
    random = np.random.default_rng(0)
    base, limits = ["transformer,time,kw"], ["transformer,kw"]
    fleet = ["transformer,ev_id,plug_in,deadline,energy_kwh,power_kw"]
    for number in range(transformers):
        name, homes = f"street-{number + 1:04}", round(evs * random.uniform(*HOMES_PER_EV))
        grid, base_kw, requests = example.street(homes, evs, seed=number)
        times = np.datetime_as_string(grid.edges_s()[:-1].astype("datetime64[s]"), timezone="UTC")
        base += (f"{name},{when},{kw}" for when, kw in zip(times, base_kw, strict=True))
        limits.append(f"{name},{base_kw.max() * (2 if number % TIGHT_EVERY else 1):.0f}")
        fleet += (
            f"{name},{ev.ev_id},{ev.plug_in.isoformat()},{ev.deadline.isoformat()},"
            f"{ev.energy_kwh},{ev.power_kw}"
            for ev in requests
        )
    flags: list[str | Path] = ["--seed", "1"]
    for flag, lines in (("base", base), ("fleet", fleet), ("limit-kw", limits)):
        (folder / f"{flag}.csv").write_text("\n".join(lines) + "\n")
        flags += [f"--{flag}", folder / f"{flag}.csv"]
    return flags


def _measure(flags: list[str | Path]) -> tuple[float, float]:
    """The wall time and the CPU time of one run."""
    wall_s, cpu_s = time.perf_counter(), _cpu_s()
    command = [sys.executable, "-m", "valleyfill", "region", *flags]
    run = subprocess.run(command, capture_output=True, text=True, check=False)
    if run.returncode not in (0, 3):
        raise click.ClickException(run.stderr)
    return time.perf_counter() - wall_s, _cpu_s() - cpu_s


def _cpu_s() -> float:
    """Of this process, which holds Dask's scheduler, and of all below it, running or ended."""
    family = [psutil.Process(), *psutil.Process().children(recursive=True)]
    spent = [member.cpu_times() for member in family]
    return float(sum(t.user + t.system + t.children_user + t.children_system for t in spent))


if __name__ == "__main__":
    main()
