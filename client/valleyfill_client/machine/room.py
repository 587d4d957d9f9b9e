"""The room that a gateway last knew. Without a transformer, all of it is read and taken here."""

from collections.abc import Iterable, Sequence
from copy import copy
from typing import Self

import numpy as np

from valleyfill_client.machine.ev import EvState, Setting
from valleyfill_client.plan import Origin
from valleyfill_core import limits
from valleyfill_core.arrays import Floats, Ints
from valleyfill_core.grid import MAX_SLOTS, Grid
from valleyfill_core.series import DAY_S
from valleyfill_core.shape import Period
from valleyfill_core.wiring import PHASES, Place, phases_of, wired


class KnownRoom:
    """From the present slot to a horizon past the last deadline. The last day known repeats.

    It begins with all the room that is this gateway's to give. Periods may lie outside its grid.
    """

    def __init__(self, setting: Setting, now_s: float, evs: Sequence[EvState]) -> None:
        assert setting.room and setting.grid
        known, slot_s, self._setting = setting.room, setting.grid.slot_s, setting
        self.grid = then = Grid(setting.room_origin_s, slot_s, len(known.limits[0].free_w))
        self._free_w: Floats = np.array([limit.free_w for limit in known.limits], dtype=float).T
        self._circuits = dict(known.circuits)
        self._wiring = {ev_ids: Place(*place) for ev_ids, *place in known.wiring}
        self._all_weights = np.array([limit.weights for limit in known.limits]).T
        self._own_weights: dict[str, Floats] = {}
        granted = [ev for ev in evs if ev.origin == Origin.TRANSFORMER]
        for ev in granted:
            self.take(ev, self.held_by(ev))
        queue = known.queue_evs, known.queue_peak_w, known.queue_slots
        _let_queue_in(self._free_w[1:], self._weights_at(Place()), *queue)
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
        """What this EV could yet draw in each slot."""
        return limits.free_w(self._free_w, self._weights(ev))

    def held_by(self, ev: EvState) -> list[Period]:
        """The periods of the plan that it has."""
        return ev.drawn(self._setting, self.grid)

    def fits(self, ev: EvState, periods: Iterable[Period]) -> bool:
        free_w = self.free_w(ev)
        return all(free_w[_slots(a, b)].min(initial=np.inf) >= watts for a, b, watts in periods)

    def take(self, ev: EvState, periods: Iterable[Period]) -> None:
        for first, end, watts in periods:
            self._free_w[_slots(first, end)] -= watts * self._weights(ev)

    def release(self, ev: EvState, periods: Iterable[Period]) -> None:
        self.take(ev, ((first, end, -watts) for first, end, watts in periods))

    def take_if_free(self, ev: EvState, periods: Sequence[Period]) -> bool:
        if fits := self.fits(ev, periods):
            self.take(ev, periods)
        return fits

    def _weights(self, ev: EvState) -> Floats:
        ev_id = ev.request.ev_id
        if ev_id not in self._own_weights:
            self._own_weights[ev_id] = self._weights_at(wired(ev_id, ev.place, self._wiring))
        return self._own_weights[ev_id]

    def _weights_at(self, place: Place) -> Floats:
        """What is not known of a place is taken at its worst."""
        if place.circuit not in self._circuits:  # A rule that it was not told may set the phases.
            return np.asarray(self._all_weights.max(axis=0))
        try:
            weights: Floats = self._all_weights[PHASES.index(phases_of(place.phases))]
        except ValueError:
            weights = self._all_weights[0]
        return np.asarray(weights * np.isin(np.arange(len(weights)), self._circuits[place.circuit]))


def fitting(free_w: Floats, peak_w: int, slots: int) -> Ints:
    """The starts from which this power fits for so many slots."""
    lacking = np.r_[0, np.cumsum(free_w < peak_w)]
    return np.flatnonzero(lacking[slots:] == lacking[: max(0, len(lacking) - slots)])


def _slots(first: int, end: int) -> slice:
    return slice(max(0, first), max(0, end))


def _let_queue_in(rows_w: Floats, weights: Floats, count: int, peak_w: int, slots: int) -> None:
    """Other gateways' unplaced EVs take the earliest room, and every gateway reckons so."""
    while count and peak_w and slots:
        free_w = limits.free_w(rows_w, weights)
        if not len(starts := fitting(free_w, peak_w, slots)):
            return
        span = slice(starts[0], starts[0] + slots)
        together = min(count, int(free_w[span].min() // peak_w))
        rows_w[span] -= together * peak_w * weights
        count -= together
