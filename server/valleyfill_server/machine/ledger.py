"""What the standing plans take of the limits, kept up to date as each of them changes."""

import math
from collections import defaultdict
from collections.abc import Iterable
from functools import partial
from typing import NamedTuple

import numpy as np

from valleyfill_core.arrays import Floats
from valleyfill_core.limits import free_w
from valleyfill_core.shape import Period
from valleyfill_core.transformer.ratings import Ratings
from valleyfill_core.wiring import Place
from valleyfill_protos.messages import Declaration, Room
from valleyfill_server.machine import footprint, rooms
from valleyfill_server.machine.forecast import Outlook
from valleyfill_server.machine.roster import EvRecord, Roster, Session

_ANYWHERE = Place()


class _Entry(NamedTuple):
    session: Session | None
    place: Place
    periods: list[Period]
    queued: tuple[int, int] | None
    """If it waits for room: the power that it would draw, and for how many slots."""


class Headroom:
    """What the limits leave at one moment, to be handed out. Without any it has no end."""

    def __init__(self, ledger: "Ledger") -> None:
        self._ledger, self.grid, self.is_limited = ledger, ledger.outlook.grid, ledger.is_limited
        self._headroom_w = None if (now_w := ledger.headroom_w()) is None else now_w.copy()

    def free_w(self, ev: EvRecord, slots: slice = slice(None)) -> Floats:
        """At its place. Negative where that is overloaded."""
        if self._headroom_w is None:
            return np.full(self.grid.slots, 1e15)[slots]
        return free_w(self._headroom_w[slots], self._weights(ev))

    def take(self, ev: EvRecord, watts: Floats) -> None:
        if self._headroom_w is not None:
            slots = footprint.span(watts)
            self._headroom_w[slots] -= watts[slots, None] * self._weights(ev)

    def _weights(self, ev: EvRecord) -> Floats:
        return self._ledger.ratings.weights(self._ledger.place(ev.declared))


class Ledger:
    """It holds for one outlook. Without a limit it counts nothing."""

    def __init__(self, roster: Roster, outlook: Outlook) -> None:
        self._roster, self.outlook, self._network = roster, outlook, outlook.network
        self._in_use = {
            self.place(ev.declared).phases for ev in roster.evs.values() if self._network
        }
        self._ratings = outlook.ratings(self._in_use)
        self.is_limited = bool(self._ratings.rows)
        self._entries: dict[EvRecord, _Entry] = {}
        self._reserved_w = self._loads()
        self._own_w: dict[Session, dict[Place, Floats]] = defaultdict(self._loads)
        self._queued: dict[Session, Floats] = {}
        """How many of a session's EVs wait for room, with their peaks and lengths added up."""
        self._ahead: dict[Session | None, Floats] = {}
        self._headroom_w: Floats | None = None
        self._overloaded: dict[Place, list[int]] = {}
        self._version = 0
        if self.is_limited:
            roster.changed.update(roster.evs.values())

    @property
    def version(self) -> int:
        """Grows whenever what is counted changes."""
        self._follow()
        return self._version

    @property
    def ratings(self) -> Ratings:
        self._follow()
        return self._ratings

    def place(self, declared: Declaration) -> Place:
        """One with a `fault` counts on the root, in full on each phase."""
        if self._network is None:
            return _ANYWHERE
        try:
            return self._network.place(declared.ev_id, Place(declared.circuit, declared.phases))
        except ValueError:
            return Place(self._network.root)

    def fault(self, declared: Declaration) -> str:
        """Why the network has no place for it, if it has none."""
        try:
            if self._network:
                self._network.place(declared.ev_id, Place(declared.circuit, declared.phases))
        except ValueError as error:
            return str(error)
        return ""

    def headroom_w(self, without: Iterable[EvRecord] | None = None) -> Floats | None:
        """Slots down, and the rows of `ratings` across. Not to be changed."""
        ratings = self.ratings
        if not self.is_limited:
            return None
        if self._headroom_w is None:
            self._headroom_w = ratings.room_w - self._taken_w(self._reserved_w)
        freed_w = self._loads()
        for entry in filter(None, map(self._entries.get, without or ())):
            _add(freed_w[entry.place], entry.periods, 1)
        return self._headroom_w + self._taken_w(freed_w) if freed_w else self._headroom_w

    def overload_w(self) -> Floats:
        """How far each row is over its limit, where some plan has a part in that."""
        if (headroom_w := self.headroom_w()) is None:
            return np.zeros((self.outlook.grid.slots, 0))
        if headroom_w.min() >= 0:
            return np.zeros(headroom_w.shape)
        return np.where(headroom_w < self._ratings.room_w, np.maximum(0, -headroom_w), 0)

    def overloads(self, ev: EvRecord) -> bool:
        """Whether its plan has a part in breaking a limit."""
        if (headroom_w := self.headroom_w()) is None or not (entry := self._entries.get(ev)):
            return False
        if entry.place not in self._overloaded:
            over = free_w(headroom_w, self._ratings.weights(entry.place)) < 0
            self._overloaded[entry.place] = np.append(0, over.cumsum()).tolist()
        counts = self._overloaded[entry.place]
        return any(counts[first] < counts[end] for first, end, _ in entry.periods)

    def room_for(self, session: Session) -> Room | None:
        """What the other gateways leave. Their unplaced EVs queue in the order of sessions."""
        if (headroom_w := self.headroom_w()) is None:
            return None
        if not self._ahead:
            total = np.zeros(3)
            for queuing in sorted(self._queued, key=lambda each: each.serial):
                self._ahead[queuing], total = total, total + self._queued[queuing]
            self._ahead[None] = total
        count, peaks_w, slots = self._ahead.get(session, self._ahead[None])
        queue = round(count), round(peaks_w / max(1, count)), round(slots / max(1, count))
        own_w = self._taken_w(self._own_w.get(session, {}))
        return rooms.room(self._ratings, headroom_w + own_w, session, queue)

    def forget(self, session: Session) -> None:
        self._own_w.pop(session, None)

    def _loads(self) -> dict[Place, Floats]:
        """For each place, by how much its load rises at each edge between slots."""
        return defaultdict(partial(np.zeros, self.outlook.grid.slots + 1))

    def _taken_w(self, loads: dict[Place, Floats]) -> Floats | float:
        return self._ratings.taken_w({at: rises_w[:-1].cumsum() for at, rises_w in loads.items()})

    def _follow(self) -> None:
        changed, version = self._roster.changed, self._version
        for ev in changed if self.is_limited else ():
            old, new = self._entries.pop(ev, None), self._entry(ev)
            if new:
                self._entries[ev] = new
            if new != old:
                self._version += 1
                self._count(old, -1)
                self._count(new, 1)
        changed.clear()
        if self._version != version:
            self._headroom_w, self._overloaded = None, {}

    def _entry(self, ev: EvRecord) -> _Entry | None:
        declared = ev.declared
        if self._roster.evs.get(declared.ev_id) is not ev:
            return None
        place = self.place(declared)
        if self._network:
            if ev.session:
                rooms.note(ev.session, self._network, declared.ev_id, place)
            if place.phases not in self._in_use:
                self._in_use.add(place.phases)
                self._ratings, self._version = self.outlook.ratings(self._in_use), self._version + 1
        periods = footprint.drawn(declared, ev.possible_charges(), self.outlook.grid)
        queued = self._claim(declared) if ev.session and ev.refusal else None
        return _Entry(ev.session, place, periods, queued) if periods or queued else None

    def _claim(self, declared: Declaration) -> tuple[int, int] | None:
        power_w, slots, grid = declared.peak_w, len(declared.shape_w), self.outlook.grid
        if terms := declared.throttle:
            slots = min(grid.slots, math.ceil(terms.lacking_wh / grid.slot_hours / power_w))
        return (power_w, slots) if slots > 0 and not self.fault(declared) else None

    def _count(self, entry: _Entry | None, sign: int) -> None:
        if entry is None:
            return
        session = entry.session
        _add(self._reserved_w[entry.place], entry.periods, sign)
        if session and session.is_open:
            _add(self._own_w[session][entry.place], entry.periods, sign)
        if session and entry.queued:
            change = sign * np.array([1.0, *entry.queued])
            if (queued := self._queued.pop(session, 0) + change).any():
                self._queued[session] = queued
            self._ahead.clear()


def _add(rises_w: Floats, periods: list[Period], sign: int) -> None:
    for first, end, watts in periods:
        rises_w[first] += sign * watts
        rises_w[end] -= sign * watts
