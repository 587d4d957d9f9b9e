"""Starts for the paper's EVs, without a transformer.

Other gateways may know the same room, and can't be heard. So each EV draws its start, with odds
that follow the room. If that leaves some EV short, the room is tight even for this gateway alone,
and its EVs are packed instead. An EV that still does not fit in time starts when there is room.
"""

from collections.abc import Callable, Sequence
from random import Random

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from valleyfill_client.machine.ev import Setting
from valleyfill_client.machine.fixed import FixedEv
from valleyfill_client.machine.room import KnownRoom, fitting
from valleyfill_core.grid import Grid
from valleyfill_core.shape import Period, energy_within

EVENING_OUT = 8
"""Passes that bring a draw's expected load into proportion with the room."""
PLACEMENTS = 20_000
MOST_PACKINGS = 200
"""A packing is tried in as many orders as both of these allow."""


class _Need:
    """One EV's charge, on the room's grid."""

    def __init__(self, ev: FixedEv, setting: Setting, grid: Grid, now_s: float) -> None:
        shape = ev.live_shape(setting, grid.slot_s)
        self.ev, self._grid, self._slots, self._peak_w = ev, grid, len(shape), shape.peak_w
        plug_in_s, self.deadline_s = ev.stay_s(setting, now_s)
        self.earliest_s = max(plug_in_s, now_s)
        self.latest_s = self.deadline_s - self._slots * grid.slot_s
        self._first, self._last = grid.ceil(self.earliest_s), grid.floor(self.latest_s)

    def periods(self, start_s: float) -> list[Period]:
        first, end = self._grid.floor(start_s), self._grid.ceil(start_s) + self._slots
        return [(first, end, self._peak_w)] if self._slots else []

    def is_in_time(self, start_s: float | None) -> bool:
        """Whether it is done by its deadline, or could not have begun sooner."""
        last_s = max(self.earliest_s, self._grid.time_s(self._last))
        return start_s is not None and start_s <= last_s

    def earliest(self, room: KnownRoom) -> float | None:
        """Between two boundaries only if there is no time to lose."""
        if self._first > self._last and self._fits_at_once(room):
            return self.earliest_s
        starts = fitting(room.free_w(self.ev)[self._first :], self._peak_w, self._slots)
        return float(self._grid.time_s(self._first + int(starts[0]))) if len(starts) else None

    def draw(self, room: KnownRoom, random: Random) -> float | None:
        """A start in time, if any fits."""
        first, length = self._first, max(1, self._slots)
        free_w = room.free_w(self.ev)[first : max(first, self._last + length)]
        if len(free_w) < length:
            return self.earliest_s if self._fits_at_once(room) else None
        odds = sliding_window_view(free_w, length).min(axis=1)
        odds[odds < self._peak_w] = 0
        if not odds.any():
            return None
        # The ends of a stay lie in few of its starts, and would be left half empty.
        ones = np.ones(length)
        for _ in range(EVENING_OUT):
            fullness = np.convolve(odds, ones) / np.maximum(free_w, 1)
            odds = odds / np.maximum(np.correlate(fullness, ones), 1e-300)
        return float(self._grid.time_s(first + random.choices(range(len(odds)), odds.tolist())[0]))

    def _fits_at_once(self, room: KnownRoom) -> bool:
        return room.fits(self.ev, self.periods(self.earliest_s))


_Starts = dict[_Need, float]


def place(
    evs: Sequence[FixedEv],
    room: KnownRoom,
    setting: Setting,
    now_s: float,
    random: Random,
    wanted: Callable[[], bool],
) -> list[float | None]:
    """A start for each that fits. They then hold their room."""
    needs = [_Need(ev, setting, room.grid, now_s) for ev in evs]
    best = _draw(room.copy(), needs, random, wanted)
    urgency = {need: need.latest_s for need in needs}
    spread_s = max(urgency.values(), default=0) - min(urgency.values(), default=0)
    for _ in range(min(MOST_PACKINGS, 1 + PLACEMENTS // max(1, len(needs)))):
        if not wanted() or all(need.is_in_time(best.get(need)) for need in needs):
            break
        packed = _pack(room.copy(), sorted(needs, key=urgency.__getitem__), wanted)
        best = max(best, packed, key=_merit)
        for need in needs:  # Those that came off badly go earlier next time.
            if not need.is_in_time(packed.get(need)):
                urgency[need] -= random.random() * (spread_s + room.grid.slot_s) / 2
    for need, start_s in best.items():
        room.take(need.ev, need.periods(start_s))
    return list(map(best.get, needs))


def _draw(
    room: KnownRoom, needs: list[_Need], random: Random, wanted: Callable[[], bool]
) -> _Starts:
    """Starts that are in time stay. Of the others, the one with least time to spare draws first."""
    starts: _Starts = {}
    for need in needs:
        start_s = need.ev.start_s or 0
        if need.is_in_time(need.ev.start_s) and room.take_if_free(need.ev, need.periods(start_s)):
            starts[need] = start_s
    needs = sorted(needs, key=lambda need: need.latest_s - need.earliest_s)
    _each(room, needs, starts, lambda need, room: need.draw(room, random), wanted)
    _each(room, needs, starts, _Need.earliest, wanted)
    return starts


def _pack(room: KnownRoom, needs: list[_Need], wanted: Callable[[], bool]) -> _Starts:
    """Each as early as it fits, but those that would be late only after all others."""

    def in_time(need: _Need, room: KnownRoom) -> float | None:
        return start_s if need.is_in_time(start_s := need.earliest(room)) else None

    starts: _Starts = {}
    _each(room, needs, starts, in_time, wanted)
    _each(room, sorted(needs, key=lambda need: need.deadline_s), starts, _Need.earliest, wanted)
    return starts


def _each(
    room: KnownRoom,
    needs: list[_Need],
    starts: _Starts,
    choose: Callable[[_Need, KnownRoom], float | None],
    wanted: Callable[[], bool],
) -> None:
    for need in needs:
        if need not in starts and wanted() and (start_s := choose(need, room)) is not None:
            starts[need] = start_s
            room.take(need.ev, need.periods(start_s))


def _merit(starts: _Starts) -> tuple[float, int]:
    """The energy by the deadlines, and then how many get a start at all."""
    energies = (energy_within(n.ev.request, n.deadline_s - s) for n, s in starts.items())
    return round(sum(energies), 6), len(starts)
