"""From a request to slots: the shape of its charge, and the starts that its window allows."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import groupby
from typing import NamedTuple

import numpy as np

from valleyfill_core.arrays import Floats
from valleyfill_core.grid import MAX_SLOTS, Grid
from valleyfill_core.ragged import Ragged
from valleyfill_core.request import Curve, Request

_CRUMB = 1e-9
"""A share of a slot that is only the rounding of a division."""
Period = tuple[int, int, int]
"""Its first slot, the slot after its last, and its watts."""


@dataclass(frozen=True, slots=True)
class Shape:
    """A charge as the transformer sees it. Whole watts keep sums exact in any order."""

    mean_w: tuple[int, ...]
    """The mean power in each slot from the start. Empty for a charge without energy."""
    peak_w: int
    """The most that it draws."""
    last_w: int | None = None
    """For a throttled EV's profile: its power in the last slot, of which it may need only part."""

    def __len__(self) -> int:
        return len(self.mean_w)

    def periods(self) -> list[Period]:
        """What the limit counts. For the paper's EV that is its peak, in every slot."""
        if not self.mean_w:
            return []
        if self.last_w is None:
            return [(0, len(self.mean_w), self.peak_w)]
        return periods_of((*self.mean_w[:-1], self.last_w))

    def delayed(self, share: float) -> "Shape":
        """The shape of a charge that begins `share` of a slot after the slot does."""
        if share == 0 or not self.mean_w:
            return self
        spread = np.rint(np.convolve(self.mean_w, [1 - share, share])).astype(int)
        return Shape(tuple(spread.tolist()), self.peak_w)


def periods_of(watts: Iterable[int], first: int = 0) -> list[Period]:
    """The stretches of one power, other than 0."""
    periods = []
    for power_w, slots in groupby(watts):
        end = first + len([*slots])
        if power_w:
            periods.append((first, end, power_w))
        first = end
    return periods


class Shapes(Ragged):
    """The mean power of many shapes, and the peak of each."""

    def __init__(self, shapes: Sequence[Shape]) -> None:
        means = Ragged.of([shape.mean_w for shape in shapes])
        super().__init__(means.lengths, means.flat_w)
        self.peaks_w = np.array([shape.peak_w for shape in shapes], dtype=float)


class Window(NamedTuple):
    """What is left of a request on a grid. Its feasible starts are `first` to `last`."""

    first: int
    last: int
    shape: Shape
    energy_kwh: float
    """As much of the request as fits."""


def window(request: Request, grid: Grid) -> Window:
    """Round the plug-in up and the deadline down, cut both to the horizon, and fit the charge."""
    first = max(0, grid.ceil(request.plug_in.timestamp()))
    end = min(grid.slots, grid.floor(request.deadline.timestamp()))
    room_s = (end - first) * grid.slot_s - request.start_delay_s
    energy_kwh = energy_within(request, room_s)
    shape = shape_of(request, grid.slot_s, energy_kwh)
    return Window(first, max(first, end - len(shape)), shape, energy_kwh)


def overlaps(request: Request, grid: Grid) -> bool:
    """Whether any of the stay lies in the horizon."""
    plug_in_s, deadline_s = request.plug_in.timestamp(), request.deadline.timestamp()
    return plug_in_s < grid.end_s and (deadline_s > grid.origin_s or plug_in_s >= grid.origin_s)


def duration_s(request: Request, energy_kwh: float) -> float:
    """How long it takes to deliver this much of the request."""
    if request.curve is None:
        return energy_kwh / request.power_kw * 3600
    times_s, delivered_kwh, _ = _progress(request.curve, request.power_kw, request.energy_kwh)
    step = max(1, int(np.searchsorted(delivered_kwh, energy_kwh * (1 - 1e-12))))
    around = slice(step - 1, step + 1)
    return float(np.interp(energy_kwh, delivered_kwh[around], times_s[around]))


def energy_within(request: Request, seconds: float) -> float:
    """How much of the request is delivered this long after its start."""
    if seconds >= duration_s(request, request.energy_kwh) * (1 - 1e-12):
        return request.energy_kwh
    if request.curve is None:
        return max(0.0, request.power_kw * seconds / 3600)
    times_s, delivered_kwh, _ = _progress(request.curve, request.power_kw, request.energy_kwh)
    return float(np.interp(seconds, times_s, delivered_kwh))


def steps(request: Request, seconds: float) -> list[tuple[float, float]]:
    """The kW of a charge that lasts so long, from each time after its start on."""
    if request.curve is None:
        return [(0.0, request.power_kw)]
    times_s, _, powers_kw = _progress(request.curve, request.power_kw, request.energy_kwh)
    changes = (times_s[:-1] < seconds) & (np.diff(powers_kw, prepend=-1) != 0)
    return list(zip(times_s[:-1][changes].tolist(), powers_kw[changes].tolist(), strict=True))


def shape_of(request: Request, slot_s: int, energy_kwh: float) -> Shape:
    """The shape of the first `energy_kwh` of a request, with empty slots for its start delay."""
    seconds = min(duration_s(request, energy_kwh), (MAX_SLOTS - 60) * slot_s)
    if seconds / slot_s <= _CRUMB:
        return Shape((), round(request.power_kw * 1000))
    if request.curve is None:
        return steady(request.power_kw, seconds, slot_s, request.start_delay_s)
    times_s, delivered_kwh, powers_kw = _progress(
        request.curve, request.power_kw, request.energy_kwh
    )
    slots = math.ceil((seconds + request.start_delay_s) / slot_s - _CRUMB)
    edges_s = np.minimum(np.arange(slots + 1) * slot_s, seconds)
    mean_w = np.rint(np.diff(np.interp(edges_s, times_s, delivered_kwh)) * 3.6e6 / slot_s)
    mean_w[0] = max(mean_w[0], 1)
    count = int(np.searchsorted(times_s, seconds * (1 - 1e-12)))
    peak_w = max(round(powers_kw[: max(1, count)].max() * 1000), int(mean_w.max()))
    return Shape(tuple(mean_w.astype(int).tolist()), peak_w)


def steady(power_kw: float, seconds: float, slot_s: int, delay_s: float = 0.0) -> Shape:
    """A fixed power for a time. The last, partial slot has a lower mean."""
    peak_w = max(1, round(power_kw * 1000))
    whole = max(0, math.ceil(seconds / slot_s - _CRUMB) - 1)
    last_w = min(peak_w, max(1, round(power_kw * 1000 * (seconds / slot_s - whole))))
    empty = math.ceil((seconds + delay_s) / slot_s - _CRUMB) - whole - 1
    return Shape((peak_w,) * whole + (last_w,) + (0,) * empty, peak_w)


@lru_cache(maxsize=256)
def _progress(curve: Curve, power_kw: float, energy_kwh: float) -> tuple[Floats, Floats, Floats]:
    """Times, the energy by each, and the power between, for a curve fitted to a request.

    A battery tapers as it fills, so the ramp and the taper are kept and the bulk between them
    grows or shrinks. A request too small even for those two ends early.
    """
    powers = np.trim_zeros(np.minimum(curve.power_kw, power_kw))
    steps_s = np.full(len(powers), float(curve.step_s))
    plateau = np.flatnonzero(powers >= 0.9 * np.quantile(powers[powers > 0], 0.75))
    bulk = slice(plateau[0], plateau[-1] + 1)
    missing_kwh = energy_kwh - powers @ steps_s / 3600
    steps_s[bulk] *= max(1e-6, 1 + missing_kwh / (powers[bulk] @ steps_s[bulk] / 3600))
    delivered_kwh = np.r_[0, np.cumsum(powers * steps_s / 3600)]
    return np.r_[0, np.cumsum(steps_s)], delivered_kwh, powers
