"""Keep room for the EVs that are yet to come, going by those that came on the last days."""

import math

import numpy as np

from valleyfill_core.arrays import Floats, Ints
from valleyfill_core.grid import Grid
from valleyfill_core.ragged import Ragged, ranges
from valleyfill_core.series import DAY_S
from valleyfill_server.machine import footprint
from valleyfill_server.machine.roster import EvRecord

DAYS = 21
"""Whole weeks, so that each weekday counts alike."""
WEIGHT = 0.85
"""Those to come will make way in their turn, so their load is less firm than the base load."""


class Arrivals:
    """For each past slot, the load that the EVs which arrived in it went on to draw."""

    def __init__(self, loads_w: dict[int, Floats], since_s: float) -> None:
        self.loads_w = loads_w
        """By the time at which the slot began. Each load runs from that time."""
        self.since_s = since_s
        self.unsaved: set[int] = set()
        self._packed: tuple[Ints, Ragged] | None = None

    def record(self, ev: EvRecord, grid: Grid, until_s: float) -> None:
        """Add a plan that has ended. What it had yet to draw does not count."""
        then = grid.rolled_to(ev.joined_s)
        load_w = footprint.load_w([ev], then)[: max(0, then.ceil(until_s))]
        if load_w.any():
            earlier_w = self.loads_w.get(then.origin_s, np.zeros(1))
            self.loads_w[then.origin_s] = np.trim_zeros(_add(earlier_w, load_w), "b")
            self.unsaved.add(then.origin_s)
            self._packed = None

    def forget_old(self, now_s: float) -> None:
        for began_s in [began_s for began_s in self.loads_w if began_s < now_s - DAYS * DAY_S]:
            del self.loads_w[began_s]
            self.unsaved.add(began_s)
            self._packed = None

    def expected_w(self, grid: Grid) -> Floats:
        """Most of the mean load, over past days, of the EVs that came after this time of day."""
        days = np.arange(1, min(DAYS, math.floor((grid.origin_s - self.since_s) / DAY_S)) + 1)
        back = np.rint(days * DAY_S / grid.slot_s).astype(int)
        known = np.minimum(grid.slots, back)
        if self._packed is None:
            loads_w = [*self.loads_w.values()]
            lengths = np.fromiter(map(len, loads_w), np.int64)
            flat_w = np.concatenate([np.zeros(0), *loads_w])
            self._packed = np.fromiter(self.loads_w, np.int64), Ragged(lengths, flat_w)
        began_s, loads = self._packed
        before, off_grid = np.divmod(began_s - grid.origin_s, grid.slot_s)
        slots = np.where(off_grid, -1, before + back[:, None])  # Days down, and loads across.
        day, load = np.nonzero((slots > 0) & (slots < known[:, None]))
        lengths = np.minimum(loads.lengths[load], known[day] - slots[day, load])
        taken_w = loads.flat_w[ranges(loads.begins[load], lengths)]
        total_w = np.bincount(ranges(slots[day, load], lengths), taken_w, grid.slots)
        seen = (np.arange(grid.slots) < known[:, None]).sum(axis=0)
        return np.asarray(WEIGHT * total_w / np.maximum(1, seen))


def _add(one: Floats, other: Floats) -> Floats:
    total = np.zeros(max(len(one), len(other)))
    total[: len(one)] += one
    total[: len(other)] += other
    return total
