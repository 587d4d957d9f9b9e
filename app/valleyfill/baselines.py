"""What the EVs would draw with no coordination: the yardsticks for a plan."""

from collections.abc import Sequence

import numpy as np

from valleyfill_core.arrays import Floats, Ints
from valleyfill_core.book import Shapes
from valleyfill_core.grid import Grid
from valleyfill_core.request import Request
from valleyfill_core.shape import window


class Windows:
    """The windows of many requests, as arrays in their order."""

    def __init__(self, requests: Sequence[Request], grid: Grid) -> None:
        first, last, energy_kwh, shapes = [], [], [], []
        for request in requests:
            fitted = window(request, grid)
            first.append(fitted.first)
            last.append(fitted.last)
            energy_kwh.append(fitted.energy_kwh)
            shapes.append(fitted.shape)
        self.grid = grid
        self.first: Ints = np.array(first, dtype=np.int64)
        self.last: Ints = np.array(last, dtype=np.int64)
        self.energy_kwh: Floats = np.array(energy_kwh, dtype=float)
        self.shapes = Shapes(shapes)

    def load_kw(self, starts: Ints) -> Floats:
        return self.shapes.load_w(starts, self.grid.slots) / 1000


def on_arrival_kw(windows: Windows) -> Floats:
    """The EVs' load when each takes its earliest start."""
    return windows.load_kw(windows.first)


def random_start_kw(windows: Windows, seed: int = 0) -> Floats:
    """The EVs' load when each draws one of its feasible starts, all equally likely."""
    random = np.random.default_rng(seed)
    return windows.load_kw(random.integers(windows.first, windows.last, endpoint=True))
