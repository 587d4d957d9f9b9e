"""What a throttled EV is told to draw: watts from each time to the next, the last of them 0.

Orders reach back to the start of the stay, so they also tell its energy and its pauses so far.
"""

import math
from collections.abc import Iterable
from itertools import pairwise

from valleyfill_core import throttle
from valleyfill_core.grid import MAX_SLOTS, Grid
from valleyfill_core.shape import periods_of
from valleyfill_core.throttle import Terms
from valleyfill_protos.messages import Charge

Orders = tuple[tuple[float, int], ...]
HAIR_S = 1e-4
"""Less than this is the rounding of a time."""


def tidied(entries: Iterable[tuple[float, int]]) -> Orders:
    """Without entries that change nothing, or that the next replaces at once."""
    kept: list[tuple[float, int]] = []
    for time_s, watts in entries:
        while kept and time_s <= kept[-1][0] + HAIR_S:
            time_s = min(time_s, kept.pop()[0])
        if watts != (kept[-1][1] if kept else 0):
            kept.append((time_s, watts))
    return tuple(kept)


def power_w(orders: Orders, time_s: float) -> int:
    return next((watts for from_s, watts in reversed(orders) if from_s <= time_s), 0)


def energy_wh(orders: Orders, until_s: float = math.inf) -> float:
    parts = (
        w * (min(b_s, until_s) - a_s) for (a_s, w), (b_s, _) in pairwise(orders) if a_s < until_s
    )
    return sum(parts) / 3600


def starts_s(orders: Orders) -> list[float]:
    return [time_s for (_, was_w), (time_s, _) in pairwise(((0, 0), *orders)) if not was_w]


def until(orders: Orders, end_s: float) -> Orders:
    if not orders or orders[-1][0] <= end_s:
        return orders
    return tidied([*(entry for entry in orders if entry[0] < end_s), (end_s, 0)])


def since(orders: Orders, begin_s: float) -> Orders:
    later = (entry for entry in orders if entry[0] > begin_s)
    return tidied([(begin_s, power_w(orders, begin_s)), *later])


def spliced(orders: Orders, time_s: float, later: Orders) -> Orders:
    return (
        tidied([*until(orders, time_s), *since(later, time_s)]) if orders else since(later, time_s)
    )


def filled(orders: Orders, wanted_wh: float) -> Orders:
    """They end when they have given this much."""
    for (begin_s, watts), (end_s, _) in pairwise(orders):
        if watts and watts * (end_s - begin_s) >= wanted_wh * 3600:
            return until(orders, begin_s + max(0, wanted_wh) * 3600 / watts)
        wanted_wh -= watts * (end_s - begin_s) / 3600
    return orders


def lowered(orders: Orders, most_w: int, terms: Terms) -> Orders:
    """Each becomes the highest power that the EV can draw and that is no more."""
    own = throttle.declared(most_w, terms, (), 0, 1)
    return tidied((time_s, int(own.floor(watts))) for time_s, watts in orders)


def highest(one: Orders, other: Orders) -> Orders:
    times_s = sorted({time_s for time_s, _ in (*one, *other)})
    return tidied((time_s, max(power_w(one, time_s), power_w(other, time_s))) for time_s in times_s)


def exceed(one: Orders, other: Orders, from_s: float) -> bool:
    """Whether the one is higher at any time from then on."""
    return since(highest(one, other), from_s) != since(other, from_s)


def of_charge(charge: Charge, slot_s: int, from_s: float, most_w: int, terms: Terms) -> Orders:
    """A profile as orders, for the time from `from_s` on."""
    start_s, shape_w = charge
    last_w = throttle.last_w(mean_w := min(most_w, shape_w[-1]), most_w, terms)
    entries: list[tuple[float, int]] = []
    for first, end, watts in periods_of((*shape_w[:-1], last_w)):
        watts = min(most_w, watts)
        entries += (start_s + first * slot_s, watts), (start_s + end * slot_s, 0)
    if last_w:
        end_s = start_s + len(shape_w) * slot_s
        entries[-1] = end_s - min(slot_s, max(0, end_s - from_s)) * (1 - mean_w / last_w), 0
    return tidied(entries)


def as_charge(orders: Orders, grid: Grid, most_w: int, terms: Terms) -> Charge:
    """The least profile that covers these orders. There are some."""
    first = grid.floor(orders[0][0] + HAIR_S)
    shape_w: list[int] = []
    for (begin_s, watts), (end_s, _) in pairwise(orders):
        if watts:
            begin = grid.floor(begin_s + HAIR_S) - first
            end = min(MAX_SLOTS, max(begin + 1, grid.ceil(end_s - HAIR_S) - first))
            if begin < len(shape_w):
                shape_w[-1] = max(shape_w[-1], watts)
            shape_w += [0] * (min(begin, end) - len(shape_w))
            shape_w += [watts] * (end - len(shape_w))
    end_s, last_w = grid.time_s(first + len(shape_w)), shape_w[-1]
    lasts_s = min(grid.slot_s, end_s - orders[0][0])
    mean_w = round(last_w * (1 - (end_s - orders[-1][0]) / lasts_s))
    if 0 < mean_w < last_w <= throttle.last_w(mean_w, most_w, terms):
        shape_w[-1] = mean_w
    return Charge(float(grid.time_s(first)), tuple(shape_w))
