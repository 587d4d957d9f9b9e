"""The slots that charges cover, when their starts are times and need not lie on the grid."""

from collections.abc import Iterable

import numpy as np

from valleyfill_core.arrays import Floats
from valleyfill_core.grid import Grid
from valleyfill_core.shape import Shape
from valleyfill_core.transformer.book import Shapes
from valleyfill_protos.messages import Vehicle
from valleyfill_server.machine.roster import Member


def footprint(vehicle: Vehicle, start_s: float, grid: Grid) -> tuple[int, Shape]:
    """The first slot of a charge and its shape from there, both cut to the horizon."""
    slot = grid.floor(start_s)
    shape = Shape(vehicle.shape_w, vehicle.peak_w)
    if start_s == grid.time_s(slot) and 0 <= slot <= grid.slots - len(vehicle.shape_w):
        return slot, shape
    shape = shape.delayed((start_s - grid.time_s(slot)) / grid.slot_s)
    inside = shape.mean_w[max(0, -slot) : max(0, grid.slots - slot)]
    return min(max(0, slot), grid.slots), Shape(inside, shape.peak_w)


def span(vehicle: Vehicle, start_s: float, grid: Grid) -> range:
    """The slots of the horizon in which a charge may draw power."""
    end = grid.ceil(start_s) + len(vehicle.shape_w) if vehicle.shape_w else 0
    return range(max(0, grid.floor(start_s)), min(grid.slots, end))


def covered(member: Member, grid: Grid) -> set[int]:
    """The slots that the limit must keep for an EV, whichever start it is acting on."""
    spans = (span(member.vehicle, start_s, grid) for start_s in member.possible_starts_s())
    return set().union(*spans)


def load_w(members: Iterable[Member], grid: Grid) -> Floats:
    """The mean load of the starts that these EVs are expected to keep."""
    starts, shapes = [], []
    for member in members:
        if (start_s := member.start_s) is not None:
            start, shape = footprint(member.vehicle, start_s, grid)
            starts.append(start)
            shapes.append(shape)
    return Shapes(shapes).load_w(np.array(starts, dtype=np.int64), grid.slots)


def reserved_w(members: Iterable[Member], grid: Grid) -> Floats:
    """Their load as the limit counts it."""
    reserved = [0] * grid.slots
    for member in members:
        for slot in covered(member, grid):
            reserved[slot] += member.vehicle.peak_w
    return np.array(reserved, dtype=float)


def mean_kw(members: Iterable[Member], grid: Grid) -> float:
    """The energy that these EVs ask for, as a mean load over the horizon."""
    return sum(sum(member.vehicle.shape_w) for member in members) / grid.slots / 1000
