"""The slots that charges cover, when their starts are times and need not lie on the grid."""

from collections.abc import Iterable, Sequence
from itertools import pairwise
from operator import itemgetter

import numpy as np

from valleyfill_core import throttle
from valleyfill_core.arrays import Floats
from valleyfill_core.grid import Grid
from valleyfill_core.shape import Period, Shape, Shapes, periods_of
from valleyfill_core.signal import NO_START
from valleyfill_protos.messages import Charge, Declaration
from valleyfill_server.machine.roster import EvRecord


def shape_of(declared: Declaration, shape_w: tuple[int, ...]) -> Shape:
    terms, peak_w = declared.throttle, declared.peak_w
    last_w = throttle.last_w(shape_w[-1], peak_w, terms) if terms and shape_w else None
    return Shape(shape_w, peak_w, last_w)


def footprint(declared: Declaration, charge: Charge, grid: Grid) -> tuple[int, Shape]:
    """The first slot of a charge and its mean power from there, both cut to the horizon."""
    start_s, shape_w = charge
    slot, shape = grid.floor(start_s), Shape(shape_w, declared.peak_w)
    if start_s == grid.time_s(slot) and 0 <= slot <= grid.slots - len(shape_w):
        return slot, shape
    shape = shape.delayed((start_s - grid.time_s(slot)) / grid.slot_s)
    inside = shape.mean_w[max(0, -slot) : max(0, grid.slots - slot)]
    return min(max(0, slot), grid.slots), Shape(inside, shape.peak_w)


def charge_of(first: int, watts: Sequence[int], grid: Grid) -> Charge | None:
    """A profile from this slot on, without the zeros at its ends."""
    begin, end = 0, len(watts)
    while end and not watts[end - 1]:
        end -= 1
    while begin < end and not watts[begin]:
        begin += 1
    return Charge(float(grid.time_s(first + begin)), tuple(watts[begin:end])) if end else None


def slot_of(declared: Declaration, grid: Grid) -> int:
    """The start that an EV holds, if a negotiation on this grid could have chosen it."""
    if declared.start_s is None:
        return NO_START
    slot = grid.floor(declared.start_s)
    inside = 0 <= slot <= grid.slots - len(declared.shape_w)
    return slot if inside and grid.time_s(slot) == declared.start_s else NO_START


def drawn(declared: Declaration, charges: Iterable[Charge], grid: Grid) -> list[Period]:
    """What the limit must keep for an EV, whichever of these it is acting on. None overlap."""
    periods = []
    for start_s, shape_w in charges:
        before, after = grid.floor(start_s), grid.ceil(start_s)
        for first, end, watts in shape_of(declared, shape_w).periods():
            if (first := max(0, before + first)) < (end := min(grid.slots, after + end)):
                periods.append((first, end, watts))
    if len(periods) < 2 or all(one[1] <= other[0] for one, other in pairwise(periods)):
        return periods
    first, end = min(periods)[0], max(period[1] for period in periods)
    return periods_of(per_slot(periods, grid)[first:end].astype(int).tolist(), first)


def per_slot(periods: Iterable[Period], grid: Grid) -> Floats:
    """The highest of these in each slot."""
    highest_w = np.zeros(grid.slots)
    for first, end, watts in sorted(periods, key=itemgetter(2)):
        highest_w[first:end] = watts
    return highest_w


def span(watts: Floats) -> slice:
    """From the first slot with any power to the last."""
    slots = watts.nonzero()[0]
    return slice(slots[0], slots[-1] + 1) if len(slots) else slice(0)


def power_w(declared: Declaration, slot_s: int, now_s: float) -> float:
    """What the plan that an EV is acting on draws at this moment."""
    shape_w = declared.shape_w
    over = -1 if declared.start_s is None else (now_s - declared.start_s) / slot_s
    if not 0 <= over < len(shape_w):
        return 0
    if over < len(shape_w) - 1 or not shape_w[-1]:
        return shape_w[int(over)]
    last_w = shape_of(declared, shape_w).last_w
    if last_w and len(shape_w) == 1:  # It may have begun at any moment of that slot.
        return last_w
    last_w = last_w or max(shape_w[-2:] if len(shape_w) > 1 else [declared.peak_w])
    return last_w * (over % 1 < shape_w[-1] / last_w)


def load_w(evs: Iterable[EvRecord], grid: Grid) -> Floats:
    """The mean load of the plans that these EVs are expected to keep."""
    starts, shapes = [], []
    for ev in evs:
        if charge := ev.charge:
            start, shape = footprint(ev.declared, charge, grid)
            starts.append(start)
            shapes.append(shape)
    return Shapes(shapes).load_w(np.array(starts, dtype=np.int64), grid.slots)


def mean_kw(evs: Iterable[EvRecord], grid: Grid) -> float:
    """The energy that these EVs ask for, as a mean load over the horizon."""
    asked = (
        terms.wanted_wh / grid.slot_hours
        if (terms := ev.declared.throttle)
        else sum(ev.declared.shape_w)
        for ev in evs
    )
    return sum(asked) / grid.slots / 1000
