"""What the EVs would draw with no coordination: the yardsticks for a plan."""

from collections.abc import Mapping, Sequence

import numpy as np

from valleyfill_core.arrays import Floats, Ints
from valleyfill_core.grid import Grid
from valleyfill_core.request import Request
from valleyfill_core.shape import Shape, Shapes, window

_CRUMB = 1e-9
"""A share of a slot that is only the rounding of a division."""


class Windows:
    """The windows of many requests, as arrays in their order.

    Calling `window` for each would take most of the time that a large fleet's results take. So
    the plain ones, at a fixed power and with no start delay, follow its rule in whole arrays.
    """

    def __init__(self, requests: Sequence[Request], grid: Grid) -> None:
        plug_in_s = np.fromiter((request.plug_in.timestamp() for request in requests), float)
        deadline_s = np.fromiter((request.deadline.timestamp() for request in requests), float)
        wanted_kwh = np.fromiter((request.energy_kwh for request in requests), float)
        power_kw = np.fromiter((request.power_kw for request in requests), float)

        first = np.maximum(0, np.ceil((plug_in_s - grid.origin_s) / grid.slot_s))
        end = np.minimum(grid.slots, np.floor((deadline_s - grid.origin_s) / grid.slot_s))
        room_kwh = np.maximum(0, power_kw * (end - first) * grid.slot_hours)
        self.grid = grid
        self.energy_kwh: Floats = np.minimum(wanted_kwh, room_kwh)
        """As much of each request as fits."""

        slots = self.energy_kwh / power_kw * 3600 / grid.slot_s
        others = {}
        for row, request in enumerate(requests):
            if request.curve or request.start_delay_s:
                fitted = window(request, grid)
                others[row], self.energy_kwh[row] = fitted.shape, fitted.energy_kwh
        self.shapes: Shapes = _SteadyShapes(power_kw, slots, others)
        self.first: Ints = first.astype(np.int64)
        self.last: Ints = np.maximum(first, end - self.shapes.lengths).astype(np.int64)

    def load_kw(self, starts: Ints) -> Floats:
        return self.shapes.load_w(starts, self.grid.slots) / 1000


def on_arrival_kw(windows: Windows) -> Floats:
    """The EVs' load when each takes its earliest start."""
    return windows.load_kw(windows.first)


def random_start_kw(windows: Windows, seed: int = 0) -> Floats:
    """The EVs' load when each draws one of its feasible starts, all equally likely."""
    random = np.random.default_rng(seed)
    return windows.load_kw(random.integers(windows.first, windows.last, endpoint=True))


class _SteadyShapes(Shapes):
    """Each row draws its power for so many slots, unless `others` gives its shape."""

    def __init__(self, power_kw: Floats, slots: Floats, others: Mapping[int, Shape]) -> None:
        self.lengths = np.ceil(slots - _CRUMB).astype(np.int64)
        self.peaks_w = np.rint(power_kw * 1000)
        last_w = np.rint(power_kw * 1000 * (slots - (self.lengths - 1))).clip(1, self.peaks_w)
        for row, shape in others.items():
            self.lengths[row], self.peaks_w[row] = len(shape), shape.peak_w

        ends, charging = np.cumsum(self.lengths), self.lengths > 0
        self.begins = ends - self.lengths
        self.flat_w = np.repeat(self.peaks_w, self.lengths)
        self.flat_w[ends[charging] - 1] = last_w[charging]
        for row, shape in others.items():
            self.flat_w[self.begins[row] : ends[row]] = shape.mean_w
