"""Why a live negotiation is called, and from that, whom it wakes."""

import math
from dataclasses import dataclass, field
from random import Random

from valleyfill_core.grid import Grid
from valleyfill_server.machine import footprint
from valleyfill_server.machine.roster import EvRecord

CIRCLE = 100
"""The news of one EV is met by so many others, drawn by lot, and as many of those that wait."""


@dataclass
class Cause:
    """All that has happened since the last one began."""

    evs: set[EvRecord] = field(default_factory=set)
    """Those with news."""
    reach: float = 0
    """How many others it wakes."""
    has_news: bool = False
    """More has happened than that time has passed."""
    frees_room: bool = False
    """So those that were refused may search for room anew."""

    def add(self, evs: list[EvRecord], grid: Grid) -> None:
        self.evs.update(evs)
        self.reach, self.has_news = max(self.reach, CIRCLE * len(self.evs)), True
        self.frees_room = self.frees_room or not all(_frees_nothing(ev, grid) for ev in evs)

    def add_general(self) -> None:
        """As a new forecast."""
        self.reach, self.has_news, self.frees_room = math.inf, True, True

    def wakes(self, movers: list[EvRecord], random: Random) -> list[EvRecord]:
        if len(movers) <= self.reach:
            return movers
        called, waiting, placed = list[EvRecord](), list[EvRecord](), list[EvRecord]()
        for ev in movers:
            (called if ev in self.evs or ev.is_new else waiting if ev.refusal else placed).append(
                ev
            )
        for others in (waiting, placed):
            called += random.sample(others, int(min(len(others), self.reach)))
        return called


def _frees_nothing(ev: EvRecord, grid: Grid) -> bool:
    """It has only just come, or has gone with nothing left to draw."""
    if ev.session:
        return ev.is_new
    return not footprint.drawn(ev.declared, ev.possible_charges(), grid)
