"""The room that a gateway last knew. Without a transformer, all of it is read and taken here."""

from collections.abc import Iterable, Sequence
from copy import copy
from typing import Self

import numpy as np

from valleyfill_client.machine.ev import EvState, Setting
from valleyfill_client.plan import Origin
from valleyfill_core.arrays import Floats, Ints
from valleyfill_core.grid import MAX_SLOTS, Grid
from valleyfill_core.series import DAY_S
from valleyfill_core.shape import Period


class KnownRoom:
    """From the present slot to a horizon past the last deadline. The last day known repeats.

    It begins with all the room that is this gateway's to give. Periods may lie outside its grid.
    """

    def __init__(self, setting: Setting, now_s: float, evs: Sequence[EvState]) -> None:
        assert setting.room and setting.grid
        known, slot_s, self._setting = setting.room, setting.grid.slot_s, setting
        self.grid = then = Grid(setting.room_origin_s, slot_s, len(known.free_w))
        self._free_w: Floats = np.array(known.free_w, dtype=float)
        granted = [ev for ev in evs if ev.origin == Origin.TRANSFORMER]
        for ev in granted:
            self.take(ev, self.held_by(ev))
        _let_queue_in(self._free_w[1:], known.queue_evs, known.queue_peak_w, known.queue_slots)
        for ev in granted:
            self.release(ev, self.held_by(ev))

        last_s = max(ev.stay_s(setting, now_s)[1] for ev in evs)
        first, day = then.floor(now_s), min(then.slots, max(1, DAY_S // slot_s))
        count = min(2 * MAX_SLOTS, max(0, then.ceil(last_s) - first) + max(then.slots, 2 * day))
        slots = first + np.arange(count)
        inside = (slots >= 0) & (slots < then.slots)
        self._free_w = self._free_w[np.where(inside, slots, (slots - then.slots) % day - day)]
        self.grid = Grid(then.time_s(first), slot_s, count)

    def copy(self) -> Self:
        """For a trial."""
        twin = copy(self)
        twin._free_w = self._free_w.copy()
        return twin

    def free_w(self, ev: EvState) -> Floats:
        """What this EV could yet draw in each slot. It is to be read at once, and not changed."""
        return self._free_w

    def held_by(self, ev: EvState) -> list[Period]:
        """The periods of the plan that it has."""
        return ev.drawn(self._setting, self.grid)

    def fits(self, ev: EvState, periods: Iterable[Period]) -> bool:
        free_w = self.free_w(ev)
        return all(free_w[_slots(a, b)].min(initial=np.inf) >= watts for a, b, watts in periods)

    def take(self, ev: EvState, periods: Iterable[Period]) -> None:
        for first, end, watts in periods:
            self._free_w[_slots(first, end)] -= watts

    def release(self, ev: EvState, periods: Iterable[Period]) -> None:
        self.take(ev, ((first, end, -watts) for first, end, watts in periods))

    def take_if_free(self, ev: EvState, periods: Sequence[Period]) -> bool:
        if fits := self.fits(ev, periods):
            self.take(ev, periods)
        return fits


def fitting(free_w: Floats, peak_w: int, slots: int) -> Ints:
    """The starts from which this power fits for so many slots."""
    lacking = np.r_[0, np.cumsum(free_w < peak_w)]
    return np.flatnonzero(lacking[slots:] == lacking[: max(0, len(lacking) - slots)])


def _slots(first: int, end: int) -> slice:
    return slice(max(0, first), max(0, end))


def _let_queue_in(free_w: Floats, count: int, peak_w: int, slots: int) -> None:
    """Other gateways' unplaced EVs take the earliest room, and every gateway reckons so."""
    while count and peak_w and slots and len(starts := fitting(free_w, peak_w, slots)):
        span = free_w[starts[0] : starts[0] + slots]
        together = min(count, int(span.min() // peak_w))
        span -= together * peak_w
        count -= together
