"""The learned forecast on real loads, against "the same as last week". Prints Markdown.

python -m benchmarks.forecast [FOLDER]

Each forecast is made at noon for the next 24 hours, from the second week on. An error is the mean
absolute one, as a share of the mean load.
"""

import sys
from pathlib import Path

import numpy as np

from benchmarks.sharing import DATA
from valleyfill.inputs import BaseOptions, TimeOptions, read_series
from valleyfill_core.arrays import Floats
from valleyfill_core.grid import Grid
from valleyfill_core.series import DAY_S, Series
from valleyfill_server.machine.metering.history import BIN_S, DAY, WEEK
from valleyfill_server.machine.metering.meter import Meter

LOADS = {
    "London's homes, 2013": (
        "load_london_2013_jan_feb.csv",
        BaseOptions(column="mean_all", unit="kWh"),
    ),
    "Switzerland, 2020": ("load_entsoe_ch_2020.csv", BaseOptions(column="Actual Total Load")),
    "Germany, 2025": ("load_smard_de_2025.csv", BaseOptions(column="Netzlast")),
}


def errors(grid: Grid, load_kw: Floats) -> tuple[int, float, float, float]:
    """Days; our error and that of last week's load; and how often the margin covers the load."""
    meter, rows = Meter(None, grid.origin_s), []
    for slot in range(grid.slots - DAY):
        meter.take_base(load_kw[slot : slot + 1], grid.time_s(slot))
        meter.held_kw = meter.base_kw
        is_due = slot >= WEEK and grid.time_s(slot) % DAY_S == DAY_S // 2
        ahead = meter.outlook_kw(None, Grid(grid.time_s(slot), BIN_S, DAY if is_due else 1), False)
        if is_due and ahead:
            true_kw, last_week_kw = load_kw[slot:][:DAY], load_kw[slot - WEEK :][:DAY]
            off_kw = np.abs([ahead[0][:, 0] - true_kw, last_week_kw - true_kw]).mean(axis=1)
            rows.append([*off_kw / load_kw.mean(), np.mean(true_kw <= ahead[1][:, 0])])
    ours, naive, covered = np.mean(rows, axis=0).tolist()
    return len(rows), ours, naive, covered


def main(folder: Path = DATA) -> None:
    print(
        "| Load | Days | Learned | As last week | Load within the margin |\n|---|---|---|---|---|"
    )
    for name, (file, options) in LOADS.items():
        series = read_series(folder / file, "base", TimeOptions(), options).series
        assert isinstance(series, Series)
        first_s, last_s = series.edges_s[[0, -1]].astype(int).tolist()
        grid = Grid(first_s, BIN_S, (last_s - first_s) // BIN_S)
        load_kw, slots = series.on(grid), np.arange(grid.slots)
        known = ~np.isnan(load_kw)
        days, ours, naive, covered = errors(grid, np.interp(slots, slots[known], load_kw[known]))
        print(f"| {name} | {days} | {ours:.1%} | {naive:.1%} | {covered:.0%} |", flush=True)


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
