"""The cases on which quality is measured: folders of clean files, or synthetic streets."""

from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta
from functools import cache, cached_property
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from valleyfill import example
from valleyfill.inputs import (
    BaseOptions,
    FleetOptions,
    TimeOptions,
    choose_horizon,
    read_fleet,
    read_series,
)
from valleyfill.offline.planning import Schedule, plan
from valleyfill_core.arrays import Floats
from valleyfill_core.grid import Grid
from valleyfill_core.request import Request
from valleyfill_core.series import DAY_S
from valleyfill_core.shape import Shapes, Window, overlaps, window
from valleyfill_core.transformer.dsc import theorem_4_gap
from valleyfill_server.machine.settings import Method


@dataclass(frozen=True, eq=False)
class Case:
    name: str
    grid: Grid
    base_kw: Floats
    requests: list[Request]

    @cached_property
    def windows(self) -> list[Window]:
        """Of the EVs that can charge at all."""
        windows = (window(request, self.grid) for request in self.requests)
        return [found for found in windows if found.shape]

    @cached_property
    def shapes(self) -> Shapes:
        return Shapes([found.shape for found in self.windows])

    @property
    def is_whole(self) -> bool:
        """Whether every stay touches the horizon."""
        return all(overlaps(request, self.grid) for request in self.requests)

    @property
    def theorem_4_gap(self) -> float:
        return theorem_4_gap(self.shapes)

    def total_kw(self, starts: ArrayLike) -> Floats:
        return self.base_kw + self.shapes.load_w(np.asarray(starts), self.grid.slots) / 1000

    def negotiate(
        self, seed: int, method: Method = "guarded", limit_kw: float | None = None
    ) -> Schedule:
        return plan(
            self.base_kw,
            self.requests,
            start=datetime.fromtimestamp(self.grid.origin_s, UTC),
            slot_minutes=self.grid.slot_s // 60,
            method=method,
            seed=seed,
            limit_kw=limit_kw,
        )


def read_case(folder: Path) -> Case:
    base = read_series(folder / "base.csv", "base", TimeOptions())
    requests = read_fleet(folder / "fleet.csv", TimeOptions(), FleetOptions()).requests
    grid, _ = choose_horizon(base, requests, start=None, hours=None, slot_minutes=15)
    return Case(folder.name, grid, base.on(grid)[0], requests)


def night_case(sessions: Path, load: Path, date: str, evs: int, homes: int) -> Case:
    """From noon to noon: charges drawn at random, each moved by whole days into the horizon."""
    noon = datetime.fromisoformat(f"{date}T12:00Z")
    grid, charges, requests = Grid(int(noon.timestamp()), 900, 96), home_charges(sessions), []
    for row in np.random.default_rng([grid.origin_s, evs]).choice(len(charges), evs, replace=False):
        charge = charges[row]
        moved = timedelta(days=-((charge.plug_in.timestamp() - grid.origin_s) // DAY_S))
        plug_in, deadline = (t.astimezone(UTC) + moved for t in (charge.plug_in, charge.deadline))
        deadline = min(deadline, noon + timedelta(days=1))
        requests.append(replace(charge, plug_in=plug_in, deadline=deadline))
    return Case(f"{date}, {evs:,} EVs", grid, households_kw(load, homes, grid), requests)


@cache
def home_charges(sessions: Path) -> list[Request]:
    """The Norwegian file gives no power, so 7.2 kW is assumed."""
    return read_fleet(sessions, TimeOptions(), FleetOptions(power_kw=7.2)).requests


def households_kw(load: Path, homes: int, grid: Grid) -> Floats:
    """So many mean households of the London file."""
    options = BaseOptions("mean_all", "kWh", homes)
    return read_series(load, "base", TimeOptions(), options).on(grid)[0]


def synthetic_case(evs: int) -> Case:
    """An EV at every home, so that the EVs set the peak and not the base load."""
    return Case(f"synthetic-{evs}", *example.street(homes=evs, evs=evs))
