"""The slots that charges cover, when their starts are times and need not lie on the grid."""

from collections.abc import Iterable

import numpy as np

from valleyfill_core.arrays import Floats
from valleyfill_core.grid import Grid
from valleyfill_core.shape import Shape, Shapes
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


def span(declared: Declaration, start_s: float, grid: Grid) -> range:
    """The slots of the horizon in which a charge may draw power."""
    end = grid.ceil(start_s) + len(declared.shape_w) if declared.shape_w else 0
    return range(max(0, grid.floor(start_s)), min(grid.slots, end))


def covered(ev: EvRecord, grid: Grid) -> set[int]:
    """The slots that the limit must keep for an EV, whichever start it is acting on."""
    spans = (span(ev.declared, start_s, grid) for start_s in ev.possible_starts_s())
    return set().union(*spans)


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
    reserved = [0] * grid.slots
    for ev in evs:
        for slot in covered(ev, grid):
            reserved[slot] += ev.declared.peak_w
    return np.array(reserved, dtype=float)


def mean_kw(evs: Iterable[EvRecord], grid: Grid) -> float:
    """The energy that these EVs ask for, as a mean load over the horizon."""
    return sum(sum(ev.declared.shape_w) for ev in evs) / grid.slots / 1000
