"""Keep room for the EVs that are yet to come, going by those that came on the last days."""

import math

import numpy as np

from valleyfill_core.arrays import Floats
from valleyfill_core.grid import Grid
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

    def record(self, ev: EvRecord, grid: Grid, until_s: float) -> None:
        """Add a plan that has ended. What it had yet to draw does not count."""
        then = grid.rolled_to(ev.joined_s)
        load_w = footprint.load_w([ev], then)[: max(0, then.ceil(until_s))]
        if load_w.any():
            earlier_w = self.loads_w.get(then.origin_s, np.zeros(1))
            self.loads_w[then.origin_s] = np.trim_zeros(_add(earlier_w, load_w), "b")
            self.unsaved.add(then.origin_s)

    def forget_old(self, now_s: float) -> None:
        for began_s in [began_s for began_s in self.loads_w if began_s < now_s - DAYS * DAY_S]:
            del self.loads_w[began_s]
            self.unsaved.add(began_s)

    def expected_w(self, grid: Grid) -> Floats:
        """Most of the mean load, over past days, of the EVs that came after this time of day."""
        total_w, days = np.zeros((2, grid.slots))
        for day in range(1, min(DAYS, math.floor((grid.origin_s - self.since_s) / DAY_S)) + 1):
            then = Grid(grid.time_s(-round(day * DAY_S / grid.slot_s)), grid.slot_s, grid.slots)
            known = min(grid.slots, then.floor(grid.origin_s))
            days[:known] += 1
            for slot in range(1, known):
                if (load_w := self.loads_w.get(then.time_s(slot))) is not None:
                    load_w = load_w[: known - slot]
                    total_w[slot : slot + len(load_w)] += load_w
        return np.asarray(WEIGHT * total_w / np.maximum(1, days))


def _add(one: Floats, other: Floats) -> Floats:
    total = np.zeros(max(len(one), len(other)))
    total[: len(one)] += one
    total[: len(other)] += other
    return total
