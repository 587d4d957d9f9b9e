"""What the EVs would draw with no coordination: the yardsticks for a plan."""

from collections.abc import Sequence

import numpy as np

from valleyfill.outputs.charges import Periods
from valleyfill_core.arrays import Floats
from valleyfill_core.grid import Grid
from valleyfill_core.request import Request
from valleyfill_core.shape import Shapes, window


class Baselines:
    def __init__(self, requests: Sequence[Request], grid: Grid, seed: int = 0) -> None:
        windows = [window(request, grid) for request in requests]
        self.shapes = Shapes([fitted.shape for fitted in windows])
        self.energy_kwh: Floats = np.fromiter((fitted.energy_kwh for fitted in windows), float)
        """As much of each request as fits."""
        first = np.fromiter((fitted.first for fitted in windows), np.int64)
        last = np.fromiter((fitted.last for fitted in windows), np.int64)
        drawn = np.random.default_rng(seed).integers(first, last, endpoint=True)
        self._grid, self._first = grid, first
        self.on_arrival_kw = self.shapes.load_w(first, grid.slots) / 1000
        """The EVs' load when each takes its earliest start, at full power."""
        self.random_start_kw = self.shapes.load_w(drawn, grid.slots) / 1000
        """Their load when each draws one of its feasible starts, all equally likely."""

    def on_arrival(self) -> Periods:
        """The power drawn when each takes its earliest start: all of it, in every slot."""
        grid, slots = self._grid, np.array([self._first, self._first + self.shapes.lengths])
        from_s, to_s = grid.origin_s + slots * float(grid.slot_s)
        return Periods(np.arange(len(from_s)), from_s, to_s, self.shapes.peaks_w / 1000)
