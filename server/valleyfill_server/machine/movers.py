"""Which EVs a negotiation may give a plan to, and which are beyond that."""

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
        self._last_call_s = now_s + min(settings.lead_s, settings.least_lead_s)
        self._earliest_s, self._expecting = now_s + settings.lead_s, settings.expect_arrivals

    def may_move(self, ev: EvRecord) -> bool:
        if not self._live:
            return ev.is_new
        if ev.session is None or ev.wants_start:
            return ev.session is not None
        if ev.declared.throttle:
            return self._is_adjustable(ev)
        # A start between two slots can't be kept in a negotiation, so only the limit moves it.
        on_grid = footprint.slot_of(ev.declared, self._grid) >= 0
        return self._is_free(ev) and (on_grid or self._ledger.overloads(ev))

    def must_move(self, ev: EvRecord) -> bool:
        """Whether its plan has a part in breaking the limit, and can still be changed."""
        return self._ledger.overloads(ev) and self.may_move(ev)

    def has_last_chance(self, ev: EvRecord) -> bool:
        """Whether it is about to be past moving, or to stop while it still lacks energy."""
        declared, grid = ev.declared, self._grid
        if declared.throttle and declared.start_s is not None:
            ends = grid.ceil(declared.start_s) + len(declared.shape_w) == 1
            return ends and declared.throttle.lacking_wh > 0
        soon = 0 <= (ev.start_s or math.inf) - self._earliest_s < grid.slot_s
        # Those that it made way for may not have come.
        return soon and self._expecting

    def _is_adjustable(self, ev: EvRecord) -> bool:
        declared, grid = ev.declared, self._grid
        if declared.start_s is None or declared.pinned or not ev.acknowledged:
            return False
        first = grid.floor(declared.start_s)
        return (
            grid.time_s(first) == declared.start_s and -len(declared.shape_w) < first < grid.slots
        )

    def _is_free(self, ev: EvRecord) -> bool:
        declared = ev.declared
        if declared.start_s is None or declared.pinned or not ev.acknowledged:
            return False
        if not declared.shape_w or declared.start_s < self._last_call_s:
            return False
        return declared.start_s >= self._earliest_s or self._ledger.overloads(ev)


def is_over(ev: EvRecord, grid: Grid) -> bool:
    """Whether nobody speaks for it, and it has no charge to come."""
    ends = (grid.ceil(start_s) + len(shape_w) for start_s, shape_w in ev.possible_charges())
    return ev.session is None and all(end < 0 for end in ends)
