"""Turn a negotiation's choices into offers. Every start is granted here, and nowhere else.

The world has moved on since the negotiation began, so each start is checked against the limit as
it is now. An EV that is moved keeps its old slots until it acknowledges. A start that needs those
slots therefore waits for the acknowledgement, and is given up if that does not come.
"""

from typing import NamedTuple

from valleyfill_core.arrays import Floats
from valleyfill_core.grid import Grid
from valleyfill_protos.messages import Declaration, Verdict
from valleyfill_server.machine import footprint
from valleyfill_server.machine.ledger import Ledger
from valleyfill_server.machine.roster import EvRecord, Roster
from valleyfill_server.machine.settings import Settings


class Choice(NamedTuple):
    ev: EvRecord
    declared: Declaration
    """The EV as it was when the choice was made."""
    start_s: float | None
    proposed: bool = True


def stands(roster: Roster, ev: EvRecord, was: Declaration) -> bool:
    """Whether the EV is still there, and asks the same as it did."""
    now = ev.declared
    return roster.evs.get(was.ev_id) is ev and (
        now is was
        or (now.revision, now.shape_w, now.peak_w, now.start_s, now.pinned, now.urgent_s)
        == (was.revision, was.shape_w, was.peak_w, was.start_s, was.pinned, was.urgent_s)
    )


def hold_s(grid: Grid) -> float:
    """How long an unplaced EV waits without news. It is tried again in each slot."""
    return max(900, 2 * grid.slot_s)


class Commit:
    """`slow` choices come from a negotiation that was set aside, and that others have passed."""

    def __init__(
        self, choices: list[Choice], roster: Roster, settings: Settings, slow: bool = False
    ) -> None:
        self._roster, self._settings, self.slow = roster, settings, slow
        self._open = [c for c in choices if c.start_s is None or c.start_s != c.declared.start_s]
        self._moved: list[EvRecord] = []
        self.deadline_s = 0.0
        self.overtaken = False
        """Whether time has passed some choice by, so that its EV needs another negotiation."""
        self.unanswered = False
        """Whether some EV without a start proposed none."""
        self.turned_away = False
        """Whether some EV got its first answer, and that was no."""

    def advance(self, ledger: Ledger, now_s: float) -> bool:
        """Grant what fits now. True once every choice has been dealt with."""
        while self._moved and self._moved[-1].acknowledged:
            self._moved.pop()
        if self._moved and now_s < self.deadline_s:
            return False
        headroom_w = self.grant(ledger, now_s)
        if self._moved and self._open and headroom_w is not None:
            self.deadline_s = now_s + self._settings.round_timeout_s
            return False
        for choice in self._open:
            self._refuse(choice, headroom_w, ledger.outlook.grid, now_s)
        return True

    def grant(self, ledger: Ledger, now_s: float) -> Floats | None:
        """Offer each start that fits. Gives what the limit then leaves."""
        grid, headroom_w = ledger.outlook.grid, ledger.headroom_w()
        choices, self._open, self._moved = self._open, [], []
        for choice in choices:
            ev, start_s = choice.ev, choice.start_s
            if not stands(self._roster, ev, choice.declared):
                continue
            if self._settings.live:
                held_s = choice.declared.start_s
                if held_s is not None and held_s < now_s + self._settings.lead_s:
                    continue
                if start_s is not None and held_s is None and choice.declared.urgent_s is not None:
                    start_s = max(start_s, now_s)
                if start_s is not None and start_s < now_s:
                    if held_s is not None or not self.slow:
                        self.overtaken = True
                        continue
                    # Another negotiation would end as late. The EV declines if this does not suit.
                    start_s = float(grid.time_s(grid.ceil(now_s)))
            if start_s is None or not _reserve(ev, start_s, headroom_w, grid):
                self._open.append(choice)
                continue
            self._roster.offer(ev, Verdict.GRANTED, start_s)
            if choice.declared.start_s is not None:
                self._moved.append(ev)
        return headroom_w

    def _refuse(self, choice: Choice, headroom_w: Floats | None, grid: Grid, now_s: float) -> None:
        ev, live = choice.ev, self._settings.live
        if choice.declared.start_s is not None:
            # It keeps the start that it has, unless the limit has fallen below that.
            slots = footprint.span(choice.declared, choice.declared.start_s, grid)
            if headroom_w is None or headroom_w[slots].min(initial=0) >= 0:
                return
            headroom_w[slots] += choice.declared.peak_w
        elif self.slow and choice.start_s is not None:
            self.overtaken = True  # Others took its room meanwhile, and there may be more.
            return
        elif not choice.proposed:
            self.unanswered = True
            if not live:
                self._roster.offer(ev, Verdict.DROPPED)
            if not (live and ev.refusal):
                return
        self.turned_away |= not ev.refusal
        hold_until_s = now_s + hold_s(grid) if live else None
        held_until_s = ev.offer.hold_until_s if ev.offer and ev.refusal else None
        if not (held_until_s and hold_until_s and held_until_s > hold_until_s - grid.slot_s / 2):
            self._roster.offer(ev, Verdict.UNPLACED, hold_until_s=hold_until_s)


def _reserve(ev: EvRecord, start_s: float, headroom_w: Floats | None, grid: Grid) -> bool:
    """Take the slots of a start out of the headroom, if all of them fit."""
    if headroom_w is None:
        return True
    wanted = footprint.span(ev.declared, start_s, grid)
    after_w = headroom_w.copy()
    after_w[wanted] -= ev.declared.peak_w
    for held in footprint.spans(ev, grid):
        after_w[held] = headroom_w[held]
    if after_w[wanted].min(initial=0) < 0:
        return False
    headroom_w[:] = after_w
    return True
