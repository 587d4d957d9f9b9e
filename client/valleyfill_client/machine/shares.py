"""Share the room among a gateway's throttled EVs, without a transformer."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from random import Random
from typing import NamedTuple

import numpy as np

from valleyfill_client.machine import alone
from valleyfill_client.machine.ev import Setting
from valleyfill_client.machine.room import KnownRoom
from valleyfill_client.machine.throttled import ThrottledEv
from valleyfill_core.grid import MAX_SLOTS
from valleyfill_core.shape import Period, periods_of
from valleyfill_protos.messages import Charge

STEPS = 3_000
MOST_TRIES = 5
"""A fair portion is sought in as many tries as both of these allow."""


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
        for _ in range(min(MOST_TRIES, max(1, STEPS // max(1, len(self._spans))))):
            tried, content = self._serve(middle := (low + high) / 2, self._nothing)
            low, high = (middle, high) if content else (low, middle)
            fair = tried if content or not low else fair
        return self._serve(1, fair)[0]

    def _serve(self, portion: float, held: Shares) -> tuple[Shares, bool]:
        """In turn, each asks for this portion of all its energy, and keeps the better plan."""
        room, served, content = self._room.copy(), dict(held), True
        for ev, share in held.items():
            room.take(ev, share.periods)
        for ev, span in self._spans.items():
            own, need = span.throttle, span.throttle.need
            if portion < 1:
                need -= (1 - min(1, portion * math.sqrt(own.priority))) * (own.had + own.need)
                need = max(need, min(own.need, own.least_w * span.running))
            if need > held[ev].energy and self._wanted():
                room.release(ev, held[ev].periods)
                served[ev] = max(self._step(ev, need, room), held[ev], key=lambda s: s.energy)
                room.take(ev, served[ev].periods)
                slots = span.end - span.first - self._past * (span.first == 0)
                content &= served[ev].energy >= 0.99 * min(need, own.most_w * slots)
        return served, content

    def _step(self, ev: ThrottledEv, need: float, room: KnownRoom) -> Share:
        span, grid = self._spans[ev], self._grid
        own = span.throttle._replace(need=need)
        span = span._replace(throttle=own, first_need=min(need, span.first_need))
        free_w = room.free_w(ev)[: grid.slots]
        if not (charge := alone.profile(span, grid, self._now_s, free_w, self._phases[ev])):
            return Share()
        first, shape_w = grid.floor(charge.start_s), charge.shape_w
        drawn_w = tuple(own.ceil(np.array(shape_w)).astype(int).tolist())
        periods = [(first + begin, first + end, w) for begin, end, w in periods_of(drawn_w)]
        return Share(charge, periods, sum(shape_w) - self._past * shape_w[0] * (first == 0))
