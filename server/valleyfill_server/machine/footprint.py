"""The slots that charges cover, when their starts are times and need not lie on the grid."""

from collections.abc import Iterable

import numpy as np

from valleyfill_core.arrays import Floats
from valleyfill_core.grid import Grid
from valleyfill_core.shape import Shape, Shapes
from valleyfill_core.signal import NO_START
from valleyfill_protos.messages import Declaration
from valleyfill_server.machine.roster import EvRecord


def footprint(declared: Declaration, start_s: float, grid: Grid) -> tuple[int, Shape]:
    """The first slot of a charge and its shape from there, both cut to the horizon."""
    slot = grid.floor(start_s)
    shape = Shape(declared.shape_w, declared.peak_w)
    if start_s == grid.time_s(slot) and 0 <= slot <= grid.slots - len(declared.shape_w):
        return slot, shape
    shape = shape.delayed((start_s - grid.time_s(slot)) / grid.slot_s)
    inside = shape.mean_w[max(0, -slot) : max(0, grid.slots - slot)]
    return min(max(0, slot), grid.slots), Shape(inside, shape.peak_w)


def slot_of(declared: Declaration, grid: Grid) -> int:
    """The start that an EV holds, if a negotiation on this grid could have chosen it."""
    if declared.start_s is None:
        return NO_START
    slot = grid.floor(declared.start_s)
    inside = 0 <= slot <= grid.slots - len(declared.shape_w)
    return slot if inside and grid.time_s(slot) == declared.start_s else NO_START


def span(declared: Declaration, start_s: float, grid: Grid) -> slice:
    """The slots of the horizon in which a charge may draw power."""
    end = grid.ceil(start_s) + len(declared.shape_w) if declared.shape_w else 0
    return slice(max(0, grid.floor(start_s)), max(0, min(grid.slots, end)))


def spans(ev: EvRecord, grid: Grid) -> list[slice]:
    """The slots that the limit must keep for an EV, whichever start it is acting on. Each once."""
    found: list[slice] = []
    for start_s in sorted(ev.possible_starts_s()):
        slots = span(ev.declared, start_s, grid)
        if (first := max(slots.start, found[-1].stop if found else 0)) < slots.stop:
            found.append(slice(first, slots.stop))
    return found


def load_w(evs: Iterable[EvRecord], grid: Grid) -> Floats:
    """The mean load of the starts that these EVs are expected to keep."""
    starts, shapes = [], []
    for ev in evs:
        if (start_s := ev.start_s) is not None:
            start, shape = footprint(ev.declared, start_s, grid)
            starts.append(start)
            shapes.append(shape)
    return Shapes(shapes).load_w(np.array(starts, dtype=np.int64), grid.slots)


def reserved_w(evs: Iterable[EvRecord], grid: Grid) -> Floats:
    """Their load as the limit counts it."""
    steps_w = [0] * (grid.slots + 1)
    for ev in evs:
        for slots in spans(ev, grid):
            steps_w[slots.start] += ev.declared.peak_w
            steps_w[slots.stop] -= ev.declared.peak_w
    return np.cumsum(steps_w[:-1], dtype=float)


def mean_kw(evs: Iterable[EvRecord], grid: Grid) -> float:
    """The energy that these EVs ask for, as a mean load over the horizon."""
    return sum(sum(ev.declared.shape_w) for ev in evs) / grid.slots / 1000
