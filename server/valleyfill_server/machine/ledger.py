"""What the standing plans take of the limit, kept up to date as each of them changes."""

import math
from typing import NamedTuple

import numpy as np

from valleyfill_core.arrays import Bools, Floats
from valleyfill_core.shape import Period
from valleyfill_protos.messages import Declaration, Room
from valleyfill_server.machine import footprint
from valleyfill_server.machine.forecast import Outlook
from valleyfill_server.machine.roster import EvRecord, Roster, Session


class _Entry(NamedTuple):
    session: Session | None
    periods: list[Period]
    queued: tuple[int, int] | None
    """If it waits for room: the power that it would draw, and for how many slots."""


class Ledger:
    """It holds for one outlook. Without a limit it counts nothing."""

    def __init__(self, roster: Roster, outlook: Outlook) -> None:
        self._roster, self.outlook = roster, outlook
        self._room_w = outlook.room_w()
        self._reserved_w = np.zeros(outlook.grid.slots)
        self._entries: dict[EvRecord, _Entry] = {}
        self._own_w: dict[Session, Floats] = {}
        self._queued: dict[Session, Floats] = {}
        """How many of a session's EVs wait for room, with their peaks and lengths added up."""
        self._ahead: dict[Session | None, Floats] = {}
        self._version = 0
        if self._room_w is not None:
            roster.changed.update(roster.evs.values())

    @property
    def version(self) -> int:
        """Grows whenever what is counted changes."""
        self._follow()
        return self._version

    def headroom_w(self) -> Floats | None:
        self._follow()
        return None if self._room_w is None else self._room_w - self._reserved_w

    def overload_w(self) -> Floats:
        """How far the total is over the limit, in the slots where some plan has a part in that."""
        if (headroom_w := self.headroom_w()) is None:
            return self._reserved_w
        return np.where(self._reserved_w > 0, np.maximum(0, -headroom_w), 0)

    def covers_any(self, ev: EvRecord, slots: Bools) -> bool:
        entry = self._entries.get(ev)
        return entry is not None and any(slots[first:end].any() for first, end, _ in entry.periods)

    def room_for(self, session: Session) -> Room | None:
        """What the other gateways leave. Their unplaced EVs queue in the order of sessions."""
        if (free_w := self.headroom_w()) is None:
            return None
        if not self._ahead:
            total = np.zeros(3)
            for queuing in sorted(self._queued, key=lambda each: each.serial):
                self._ahead[queuing], total = total, total + self._queued[queuing]
            self._ahead[None] = total
        count, peaks_w, slots = self._ahead.get(session, self._ahead[None])
        free_w += self._own_w.get(session, 0)
        means = (round(total / max(1, count)) for total in (peaks_w, slots))
        return Room(tuple(free_w.tolist()), round(count), *means)

    def forget(self, session: Session) -> None:
        self._own_w.pop(session, None)

    def _follow(self) -> None:
        changed = self._roster.changed
        for ev in changed if self._room_w is not None else ():
            old, new = self._entries.pop(ev, None), self._entry(ev)
            if new:
                self._entries[ev] = new
            if new != old:
                self._version += 1
                self._count(old, -1)
                self._count(new, 1)
        changed.clear()

    def _entry(self, ev: EvRecord) -> _Entry | None:
        declared = ev.declared
        if self._roster.evs.get(declared.ev_id) is not ev:
            return None
        periods = footprint.drawn(declared, ev.possible_charges(), self.outlook.grid)
        queued = self._claim(declared) if ev.session and ev.refusal else None
        return _Entry(ev.session, periods, queued) if periods or queued else None

    def _claim(self, declared: Declaration) -> tuple[int, int] | None:
        power_w, slots, grid = declared.peak_w, len(declared.shape_w), self.outlook.grid
        if terms := declared.throttle:
            slots = min(grid.slots, math.ceil(terms.lacking_wh / grid.slot_hours / power_w))
        return (power_w, slots) if slots > 0 else None

    def _count(self, entry: _Entry | None, sign: int) -> None:
        if entry is None:
            return
        session, loads_w = entry.session, [self._reserved_w]
        if session and session.is_open:
            if session not in self._own_w:
                self._own_w[session] = np.zeros(len(self._reserved_w))
            loads_w.append(self._own_w[session])
        for load_w in loads_w:
            for first, end, watts in entry.periods:
                load_w[first:end] += sign * watts
        if session and entry.queued:
            change = sign * np.array([1.0, *entry.queued])
            if (queued := self._queued.pop(session, 0) + change).any():
                self._queued[session] = queued
            self._ahead.clear()
