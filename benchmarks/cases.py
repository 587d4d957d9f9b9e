"""The cases on which quality is measured: folders of clean files, or synthetic streets."""

from dataclasses import dataclass
from datetime import UTC, datetime
from functools import cached_property
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from valleyfill import example
from valleyfill.inputs import FleetOptions, TimeOptions, choose_horizon, read_fleet, read_series
from valleyfill.offline.planning import Schedule, plan
from valleyfill_core.arrays import Floats
from valleyfill_core.grid import Grid
from valleyfill_core.request import Request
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


def synthetic_case(evs: int) -> Case:
    """An EV at every home, so that the EVs set the peak and not the base load."""
    return Case(f"synthetic-{evs}", *example.street(homes=evs, evs=evs))
