"""Share the room among a gateway's throttled EVs, without a transformer."""

import math
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import replace
from random import Random
from typing import NamedTuple

import numpy as np

from valleyfill_client.machine import alone
from valleyfill_client.machine.ev import Setting
from valleyfill_client.machine.room import KnownRoom
from valleyfill_client.machine.throttled import ThrottledEv
from valleyfill_core.arrays import Floats
from valleyfill_core.ev.spans import Span
from valleyfill_core.grid import MAX_SLOTS
from valleyfill_core.shape import Period, periods_of
from valleyfill_protos.messages import Charge

TRIES = 5
"""A fair portion is sought by halving so often."""
TURNS = 12
"""A step for many EVs costs little more than for one, so more EVs than this share a turn."""
MOST_ENTRIES = 24_000
"""EVs times slots in one turn."""


class Share(NamedTuple):
    charge: Charge | None = None
    periods: Sequence[Period] = ()
    energy: float = 0.0
    """In watt-slots."""


Shares = dict[ThrottledEv, Share]


class Sharing:
    """These EVs hold none of the room, and it is left as it is."""

    def __init__(
        self,
        evs: Sequence[ThrottledEv],
        room: KnownRoom,
        setting: Setting,
        now_s: float,
        random: Random,
        wanted: Callable[[], bool],
    ) -> None:
        self._room, self._now_s, self._wanted = room, now_s, wanted
        self._grid = grid = replace(room.grid, slots=min(MAX_SLOTS, room.grid.slots))
        self._past = (now_s - grid.origin_s) / grid.slot_s
        spans = [(ev, span) for ev in evs if (span := ev.span_alone(setting, grid, now_s))]
        self._spans = dict(sorted(spans, key=lambda each: (each[1].end, each[1].throttle.need)))
        self._phases = {ev: random.random() for ev in self._spans}
        self._nothing = dict.fromkeys(evs, Share())

    def in_turn(self) -> tuple[Shares, bool]:
        """Each takes all that it wants and finds. True if that fills them all."""
        return self._serve(1, self._nothing)

    def fairly(self) -> Shares:
        """All get the highest portion that all can have, and then what is left."""
        low, high, fair = 0.0, 1.0, self._nothing
        for _ in range(TRIES):
            tried, content = self._serve(middle := (low + high) / 2, self._nothing)
            if not content:  # The first may have left the last less than their least power.
                steady, content = self._serve(middle, self._nothing, steadily=True)
                tried = steady if content else tried
            low, high = (middle, high) if content else (low, middle)
            fair = tried if content or not low else fair
        return self._serve(1, fair)[0]

    def _serve(self, portion: float, held: Shares, steadily: bool = False) -> tuple[Shares, bool]:
        """In turn, each asks for this portion of all its energy, and keeps the better plan."""
        room, served = self._room.copy(), dict(held)
        for ev, share in held.items():
            room.take(ev, share.periods)
        spans = {ev: _portion(span, portion) for ev, span in self._spans.items()}
        spans = {ev: _steady(span) for ev, span in spans.items()} if steadily else spans
        queue = deque(ev for ev in spans if spans[ev].throttle.need > held[ev].energy)
        size = min(math.ceil(len(queue) / TURNS), max(1, MOST_ENTRIES // self._grid.slots))
        while queue and self._wanted():
            turn = [queue.popleft() for _ in range(min(size, len(queue)))]
            for ev, share in self._steps({ev: spans[ev] for ev in turn}, held, room).items():
                if share.energy > held[ev].energy:
                    room.release(ev, held[ev].periods)
                    if room.fits(ev, share.periods):
                        served[ev] = share
                    elif ev is not turn[0]:  # One before it has taken that room.
                        queue.appendleft(ev)
                    room.take(ev, served[ev].periods)
        return served, all(served[ev].energy >= 0.99 * self._most(spans[ev]) for ev in spans)

    def _steps(self, spans: dict[ThrottledEv, Span], held: Shares, room: KnownRoom) -> Shares:
        """What each would take, if the others did not. Those that find no room are left out."""
        grid, free_w = self._grid, dict[ThrottledEv, Floats]()
        for ev, span in spans.items():
            room.release(ev, held[ev].periods)
            own_w = room.free_w(ev)[: grid.slots].copy()
            room.take(ev, held[ev].periods)
            if own_w[span.first : span.end].max() >= span.throttle.least_w:
                free_w[ev] = own_w
        if not free_w:
            return {}
        able, phase = [spans[ev] for ev in free_w], self._phases[next(iter(free_w))]
        charges = alone.profiles(able, grid, self._now_s, np.array([*free_w.values()]), phase)
        return {ev: self._share(ev, c) for ev, c in zip(free_w, charges, strict=True) if c}

    def _share(self, ev: ThrottledEv, charge: Charge) -> Share:
        first, shape_w = self._grid.floor(charge.start_s), charge.shape_w
        drawn_w = tuple(self._spans[ev].throttle.ceil(np.array(shape_w)).astype(int).tolist())
        periods = [(first + begin, first + end, w) for begin, end, w in periods_of(drawn_w)]
        return Share(charge, periods, sum(shape_w) - self._past * shape_w[0] * (first == 0))

    def _most(self, span: Span) -> float:
        """What it would get with no limit."""
        slots = span.end - span.first - self._past * (span.first == 0)
        return float(min(span.throttle.need, span.throttle.most_w * slots))


def _portion(span: Span, portion: float) -> Span:
    """As if it wanted only this portion of all its energy. A charge under way goes on."""
    if portion == 1:
        return span
    own = span.throttle
    need = own.need - (1 - min(1, portion * math.sqrt(own.priority))) * (own.had + own.need)
    need = max(need, min(own.need, own.least_w * span.running))
    return span._replace(throttle=own._replace(need=need, first=min(need, own.first)))


def _steady(span: Span) -> Span:
    """As if it could draw no more than it needs to, all through its stay."""
    own = span.throttle
    most_w = own.ceil(own.need / max(1, span.end - span.first - 1))
    return span._replace(throttle=own._replace(most_w=max(own.least_w, float(most_w))))
