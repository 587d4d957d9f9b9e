"""Without a transformer, fit a gateway's EVs into the room that it last knew.

Other gateways may know the same room, and can't be heard. So each EV draws its start, with odds
that follow the room. If that leaves some EV short, the room is tight even for this gateway alone,
and its EVs are packed instead. An EV that still does not fit in time starts when there is room.
Throttled EVs then share what is left.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from random import Random

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from valleyfill_client.machine import alone
from valleyfill_client.machine.ev import EvState, Setting
from valleyfill_client.machine.fixed import FixedEv
from valleyfill_client.machine.throttled import ThrottledEv
from valleyfill_client.plan import Origin
from valleyfill_core.arrays import Floats, Ints
from valleyfill_core.grid import MAX_SLOTS, Grid
from valleyfill_core.series import DAY_S
from valleyfill_core.shape import energy_within
from valleyfill_protos.messages import Charge, Verdict

EVENING_OUT = 8
"""Passes that bring a draw's expected load into proportion with the room."""
PLACEMENTS = 20_000
MOST_PACKINGS = 200
"""A packing is tried in as many orders as both of these allow."""


@dataclass(frozen=True, eq=False)
class _Charge:
    ev: FixedEv
    slots: int
    peak_w: int
    earliest_s: float
    deadline_s: float


_Starts = dict[_Charge, float]


def fit(
    evs: Sequence[EvState],
    due: set[str],
    setting: Setting,
    now_s: float,
    random: Random,
    wanted: Callable[[], bool],
) -> dict[str, Charge | None]:
    """A plan for each EV that is `due` for one, and for each other that must change its own."""
    room, granted, own = _Room(setting, now_s, evs), list[EvState](), list[EvState]()
    for ev in evs:
        if ev.start_s is None:
            waits = ev.origin == Origin.FALLBACK and ev.verdict == Verdict.UNPLACED
            own += [ev] * (ev.request.ev_id in due or waits)
        elif not ev.may_change_alone(now_s):
            room.hold(ev)
        elif ev.origin == Origin.FALLBACK and isinstance(ev, FixedEv):
            own.append(ev)
        else:
            granted.append(ev)
    # What was granted stands, unless the room has since fallen below it.
    fallen = [ev for ev in granted if not room.hold(ev, if_it_fits=True)]
    kept = [ev for ev in granted if isinstance(ev, ThrottledEv) and ev not in fallen]
    own += fallen

    fixed = [_charge(ev, setting, room.slot_s, now_s) for ev in own if isinstance(ev, FixedEv)]
    starts = _start(room, fixed, random, wanted)
    charges: dict[str, Charge | None] = {}
    for charge in fixed:
        ev, start_s = charge.ev, starts.get(charge)
        if start_s != ev.start_s or ev.origin != Origin.FALLBACK or ev.request.ev_id in due:
            charges[ev.request.ev_id] = None if start_s is None else Charge(start_s, ())

    def throttle(some: list[ThrottledEv]) -> bool:
        grid = replace(room.grid, slots=min(MAX_SLOTS, room.grid.slots))
        spans = {ev: span for ev in some if (span := ev.span_alone(setting, grid, now_s))}
        free_w = room.free_w[: grid.slots]
        shared, are_full = alone.share([*spans.values()], grid, now_s, free_w, random, wanted)
        charges.update({ev.request.ev_id: None for ev in some})
        charges.update(zip((ev.request.ev_id for ev in spans), shared, strict=True))
        return are_full

    throttled = [ev for ev in own if isinstance(ev, ThrottledEv)]
    if throttled and not throttle(throttled) and kept:
        for ev in kept:
            room.release(ev)
        throttle(throttled + kept)
    return charges


def _charge(ev: FixedEv, setting: Setting, slot_s: int, now_s: float) -> _Charge:
    shape, (plug_in_s, deadline_s) = ev.live_shape(setting, slot_s), ev.stay_s(setting, now_s)
    return _Charge(ev, len(shape), shape.peak_w, max(plug_in_s, now_s), deadline_s)


def _start(
    room: "_Room", own: list[_Charge], random: Random, wanted: Callable[[], bool]
) -> _Starts:
    """Starts for the paper's EVs, which then hold their room."""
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
    room.free_w = free_w
    for charge, start_s in best.items():
        room.take(charge, start_s)
    return best


class _Room:
    """From the present slot to a horizon past the last deadline. The last day known repeats."""

    def __init__(self, setting: Setting, now_s: float, evs: Sequence[EvState]) -> None:
        assert setting.room and setting.grid
        known, self.slot_s, self._setting = setting.room, setting.grid.slot_s, setting
        self.grid = then = Grid(setting.room_origin_s, self.slot_s, len(known.free_w))
        self.free_w: Floats = np.array(known.free_w)
        for ev in evs:
            if ev.origin == Origin.TRANSFORMER:
                self.hold(ev)
        granted_w = np.array(known.free_w) - self.free_w
        _let_queue_in(self.free_w[1:], known.queue_evs, known.queue_peak_w, known.queue_slots)
        known_w, last_s = self.free_w + granted_w, max(ev.stay_s(setting, now_s)[1] for ev in evs)
        first, day = then.floor(now_s), min(then.slots, max(1, DAY_S // self.slot_s))
        count = min(2 * MAX_SLOTS, max(0, then.ceil(last_s) - first) + max(then.slots, 2 * day))
        slots = first + np.arange(count)
        inside = (slots >= 0) & (slots < then.slots)
        self.free_w = known_w[np.where(inside, slots, (slots - then.slots) % day - day)]
        self.grid = Grid(then.time_s(first), self.slot_s, count)

    def hold(self, ev: EvState, if_it_fits: bool = False) -> bool:
        """Take the room of the plan that it has."""
        parts = self._parts(ev)
        if if_it_fits and any(free_w.min(initial=np.inf) < watts for free_w, watts in parts):
            return False
        for free_w, watts in parts:
            free_w -= watts
        return True

    def release(self, ev: EvState) -> None:
        for free_w, watts in self._parts(ev):
            free_w += watts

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
        return start_s <= max(charge.earliest_s, self.grid.time_s(self._last(charge)))

    def earliest(self, charge: _Charge) -> float | None:
        """Between two boundaries only if there is no time to lose."""
        first = self.grid.ceil(charge.earliest_s)
        if first > self._last(charge) and self._fits(charge, charge.earliest_s):
            return charge.earliest_s
        fitting = _fitting(self.free_w[first:], charge.peak_w, charge.slots)
        return float(self.grid.time_s(first + int(fitting[0]))) if len(fitting) else None

    def draw(self, charge: _Charge, random: Random) -> float | None:
        """A start in time, if any fits."""
        first, length = self.grid.ceil(charge.earliest_s), max(1, charge.slots)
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
        return float(self.grid.time_s(slot))

    def _parts(self, ev: EvState) -> list[tuple[Floats, int]]:
        periods = ev.drawn(self._setting, self.grid)
        return [(self.free_w[max(0, first) : max(0, end)], watts) for first, end, watts in periods]

    def _last(self, charge: _Charge) -> int:
        return self.grid.floor(charge.deadline_s) - charge.slots

    def _fits(self, charge: _Charge, start_s: float) -> bool:
        return bool(self.free_w[self._span(charge, start_s)].min(initial=np.inf) >= charge.peak_w)

    def _span(self, charge: _Charge, start_s: float) -> slice:
        end = self.grid.ceil(start_s) + charge.slots if charge.slots else 0
        return slice(max(0, self.grid.floor(start_s)), max(0, end))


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
