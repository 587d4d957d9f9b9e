"""Without a transformer, fit a gateway's EVs into the room that it last knew.

Other gateways may know the same room, and can't be heard. So each EV draws its start, with odds
that follow the room. If that leaves some EV short, the room is tight even for this gateway alone,
and its EVs are packed instead. An EV that still does not fit in time starts when there is room.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from random import Random

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from valleyfill_client.machine.ev import EvState, Setting
from valleyfill_client.plan import Origin
from valleyfill_core.arrays import Floats, Ints
from valleyfill_core.grid import MAX_SLOTS, Grid
from valleyfill_core.series import DAY_S
from valleyfill_core.shape import energy_within

LEAD_S = 60.0
"""A start this close is no longer changed."""
EVENING_OUT = 8
"""Passes that bring a draw's expected load into proportion with the room."""
PLACEMENTS = 20_000
MOST_PACKINGS = 200
"""A packing is tried in as many orders as both of these allow."""


@dataclass(frozen=True, eq=False)
class _Charge:
    ev: EvState
    slots: int
    peak_w: int
    earliest_s: float
    deadline_s: float


_Starts = dict[_Charge, float]


def _charge(ev: EvState, setting: Setting, slot_s: int, now_s: float) -> _Charge:
    shape, (plug_in_s, deadline_s) = ev.live_shape(setting, slot_s), ev.stay_s(setting, now_s)
    return _Charge(ev, len(shape), shape.peak_w, max(plug_in_s, now_s), deadline_s)


def fit(
    evs: Sequence[EvState],
    due: set[str],
    setting: Setting,
    now_s: float,
    random: Random,
    wanted: Callable[[], bool],
) -> dict[str, float | None]:
    """A start for each EV that is `due` for one, and for each other that must change its own."""
    assert setting.grid
    charges = [_charge(ev, setting, setting.grid.slot_s, now_s) for ev in evs]
    room, granted, own = _Room(setting, now_s, charges), list[_Charge](), list[_Charge]()
    for ev, charge in zip(evs, charges, strict=True):
        if ev.start_s is None:
            own += [charge] * (ev.request.ev_id in due or ev.origin == Origin.FALLBACK)
        elif ev.pinned or ev.start_s < now_s + LEAD_S or ev.origin == Origin.IMMEDIATE:
            room.take(charge, ev.start_s)
        else:
            (own if ev.origin == Origin.FALLBACK else granted).append(charge)
    # What the transformer granted stands, unless the room has since fallen below it.
    own += [charge for charge in granted if not room.keep(charge)]

    free_w = room.free_w.copy()
    best = _draw(room, own, random, wanted)
    urgency = {charge: charge.deadline_s - charge.slots * room.slot_s for charge in own}
    spread_s = max(urgency.values(), default=0) - min(urgency.values(), default=0) + room.slot_s
    for _ in range(min(MOST_PACKINGS, 1 + PLACEMENTS // max(1, len(own)))):
        if not wanted() or all(room.is_in_time(charge, best.get(charge)) for charge in own):
            break
        room.free_w = free_w.copy()
        packed = _pack(room, sorted(own, key=urgency.__getitem__), wanted)
        if _merit(packed) > _merit(best):
            best = packed
        for charge in own:  # Those that came off badly go earlier next time.
            if not room.is_in_time(charge, packed.get(charge)):
                urgency[charge] -= random.random() * spread_s / 2
    return {charge.ev.request.ev_id: best.get(charge) for charge in own}


class _Room:
    """From the present slot to a horizon past the last deadline. The last day known repeats."""

    def __init__(self, setting: Setting, now_s: float, charges: list[_Charge]) -> None:
        assert setting.room and setting.grid
        known, self.slot_s = setting.room, setting.grid.slot_s
        self._grid = then = Grid(setting.room_origin_s, self.slot_s, len(known.free_w))
        self.free_w: Floats = np.array(known.free_w)
        for charge in charges:
            if charge.ev.origin == Origin.TRANSFORMER and charge.ev.start_s is not None:
                self.take(charge, charge.ev.start_s)
        granted_w = np.array(known.free_w) - self.free_w
        _let_queue_in(self.free_w[1:], known.queue_evs, known.queue_peak_w, known.queue_slots)
        known_w, last_s = self.free_w + granted_w, max(charge.deadline_s for charge in charges)
        first, day = then.floor(now_s), min(then.slots, max(1, DAY_S // self.slot_s))
        count = min(2 * MAX_SLOTS, max(0, then.ceil(last_s) - first) + max(then.slots, 2 * day))
        slots = first + np.arange(count)
        inside = (slots >= 0) & (slots < then.slots)
        self.free_w = known_w[np.where(inside, slots, (slots - then.slots) % day - day)]
        self._grid = Grid(then.time_s(first), self.slot_s, count)

    def take(self, charge: _Charge, start_s: float) -> None:
        self.free_w[self._span(charge, start_s)] -= charge.peak_w

    def keep(self, charge: _Charge) -> bool:
        """Take the start that it has, if that fits."""
        start_s = charge.ev.start_s
        if fits := start_s is not None and self._fits(charge, start_s):
            self.take(charge, start_s or 0)
        return fits

    def is_in_time(self, charge: _Charge, start_s: float | None) -> bool:
        """Whether it is done by its deadline, or could not have begun sooner."""
        if start_s is None:
            return False
        return start_s <= max(charge.earliest_s, self._grid.time_s(self._last(charge)))

    def earliest(self, charge: _Charge) -> float | None:
        """Between two boundaries only if there is no time to lose."""
        first = self._grid.ceil(charge.earliest_s)
        if first > self._last(charge) and self._fits(charge, charge.earliest_s):
            return charge.earliest_s
        fitting = _fitting(self.free_w[first:], charge.peak_w, charge.slots)
        return float(self._grid.time_s(first + int(fitting[0]))) if len(fitting) else None

    def draw(self, charge: _Charge, random: Random) -> float | None:
        """A start in time, if any fits."""
        first, length = self._grid.ceil(charge.earliest_s), max(1, charge.slots)
        free_w = self.free_w[first : max(first, self._last(charge) + length)]
        if len(free_w) < length:
            return charge.earliest_s if self._fits(charge, charge.earliest_s) else None
        odds = sliding_window_view(free_w, length).min(axis=1)
        odds[odds < charge.peak_w] = 0
        if not odds.any():
            return None
        # The ends of a stay lie in few of its starts, and would be left half empty.
        ones = np.ones(length)
        for _ in range(EVENING_OUT):
            fullness = np.convolve(odds, ones) / np.maximum(free_w, 1)
            odds = odds / np.maximum(np.correlate(fullness, ones), 1e-300)
        slot = first + random.choices(range(len(odds)), odds.tolist())[0]
        return float(self._grid.time_s(slot))

    def _last(self, charge: _Charge) -> int:
        return self._grid.floor(charge.deadline_s) - charge.slots

    def _fits(self, charge: _Charge, start_s: float) -> bool:
        return bool(self.free_w[self._span(charge, start_s)].min(initial=np.inf) >= charge.peak_w)

    def _span(self, charge: _Charge, start_s: float) -> slice:
        end = self._grid.ceil(start_s) + charge.slots if charge.slots else 0
        return slice(max(0, self._grid.floor(start_s)), max(0, end))


def _draw(
    room: _Room, charges: list[_Charge], random: Random, wanted: Callable[[], bool]
) -> _Starts:
    """Starts that are in time stay. Of the others, the one with least time to spare draws first."""
    starts: _Starts = {}
    for charge in charges:
        if room.is_in_time(charge, start_s := charge.ev.start_s) and room.keep(charge):
            starts[charge] = start_s or 0
    rest = [charge for charge in charges if charge not in starts]
    rest.sort(key=lambda each: each.deadline_s - each.earliest_s - each.slots * room.slot_s)
    _place(room, rest, starts, lambda charge: room.draw(charge, random), wanted)
    _place(room, rest, starts, room.earliest, wanted)
    return starts


def _pack(room: _Room, charges: list[_Charge], wanted: Callable[[], bool]) -> _Starts:
    """Each as early as it fits, but those that would be late only after all others."""

    def in_time(charge: _Charge) -> float | None:
        return start_s if room.is_in_time(charge, start_s := room.earliest(charge)) else None

    starts: _Starts = {}
    _place(room, charges, starts, in_time, wanted)
    _place(room, sorted(charges, key=lambda each: each.deadline_s), starts, room.earliest, wanted)
    return starts


def _place(
    room: _Room,
    charges: list[_Charge],
    starts: _Starts,
    choose: Callable[[_Charge], float | None],
    wanted: Callable[[], bool],
) -> None:
    for charge in charges:
        if charge not in starts and wanted() and (start_s := choose(charge)) is not None:
            starts[charge] = start_s
            room.take(charge, start_s)


def _merit(starts: _Starts) -> tuple[float, int]:
    """The energy by the deadlines, and then how many get a start at all."""
    energies = (energy_within(c.ev.request, c.deadline_s - s) for c, s in starts.items())
    return round(sum(energies), 6), len(starts)


def _let_queue_in(free_w: Floats, count: int, peak_w: int, slots: int) -> None:
    """Other gateways' unplaced EVs take the earliest room, and every gateway reckons so."""
    while count and peak_w and slots and len(fitting := _fitting(free_w, peak_w, slots)):
        span = free_w[fitting[0] : fitting[0] + slots]
        together = min(count, int(span.min() // peak_w))
        span -= together * peak_w
        count -= together


def _fitting(free_w: Floats, peak_w: int, slots: int) -> Ints:
    """The starts from which this power fits for so many slots."""
    lacking = np.r_[0, np.cumsum(free_w < peak_w)]
    return np.flatnonzero(lacking[slots:] == lacking[: max(0, len(lacking) - slots)])
