"""Which EVs a negotiation may give a start to, and which are beyond that."""

import math

from valleyfill_core.grid import Grid
from valleyfill_server.machine import footprint
from valleyfill_server.machine.ledger import Ledger
from valleyfill_server.machine.roster import EvRecord
from valleyfill_server.machine.settings import Settings


class Movers:
    """The rules as they apply at one moment."""

    def __init__(self, settings: Settings, ledger: Ledger, now_s: float) -> None:
        self._live, self._ledger, self._grid = settings.live, ledger, ledger.outlook.grid
        self._earliest_s = now_s + settings.lead_s
        self.overloaded = ledger.overload_w() > 0

    def may_move(self, ev: EvRecord) -> bool:
        if not self._live:
            return ev.wants_start and not ev.refusal
        if ev.session is None or ev.wants_start:
            return ev.session is not None
        # A start between two slots can't be kept in a negotiation, so only the limit moves it.
        on_grid = footprint.slot_of(ev.declared, self._grid) >= 0
        return self._is_free(ev) and (on_grid or self._ledger.covers_any(ev, self.overloaded))

    def must_move(self, ev: EvRecord) -> bool:
        """Whether its plan has a part in breaking the limit, and can still be changed."""
        return self._ledger.covers_any(ev, self.overloaded) and self.may_move(ev)

    def has_last_chance(self, ev: EvRecord) -> bool:
        """Whether it is about to be past moving."""
        return 0 <= (ev.start_s or math.inf) - self._earliest_s < self._grid.slot_s

    def _is_free(self, ev: EvRecord) -> bool:
        declared = ev.declared
        if declared.start_s is None or declared.pinned or not ev.acknowledged:
            return False
        return bool(declared.shape_w) and declared.start_s >= self._earliest_s


def is_over(ev: EvRecord, grid: Grid) -> bool:
    """Whether nobody speaks for it, and it has no charge to come."""
    ends = (grid.ceil(start_s) + len(ev.declared.shape_w) for start_s in ev.possible_starts_s())
    return ev.session is None and all(end < 0 for end in ends)
