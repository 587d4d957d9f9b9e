"""Turn a negotiation's choices into offers. Every plan is granted here, and nowhere else.

The world has moved on since the negotiation began, so each plan is checked against the limit as it
is now. An EV that is moved or lowered keeps its old room until it acknowledges. A plan that needs
that room therefore waits for the acknowledgement, and is given up if that does not come.

Throttled EVs may each wait for the other. Then they first get what fits, which frees the rest.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from valleyfill_core import throttle
from valleyfill_core.arrays import Floats
from valleyfill_core.grid import Grid
from valleyfill_core.transformer.trim import fitted_w
from valleyfill_protos.messages import Charge, Declaration, Verdict
from valleyfill_server.machine import footprint
from valleyfill_server.machine.ledger import Headroom, Ledger
from valleyfill_server.machine.roster import EvRecord, Roster
from valleyfill_server.machine.settings import Settings


class Choice(NamedTuple):
    ev: EvRecord
    declared: Declaration
    """The EV as it was when the choice was made."""
    charge: Charge | None
    proposed: bool = True
    forced: bool = False
    """Its plan broke a limit."""


def stands(roster: Roster, ev: EvRecord, was: Declaration) -> bool:
    """Whether the EV is still there, and asks the same as it did."""
    now = ev.declared
    return roster.evs.get(was.ev_id) is ev and (now is was or _asked(now) == _asked(was))


def hold_s(grid: Grid) -> float:
    """How long an unplaced EV waits without news. It is tried again in each slot."""
    return max(900, 2 * grid.slot_s)


class Commit:
    """`slow` choices come from a negotiation that was set aside, and that others have passed."""

    def __init__(
        self, choices: list[Choice], roster: Roster, settings: Settings, slow: bool = False
    ) -> None:
        self._roster, self._settings, self.slow = roster, settings, slow
        self._open = [c for c in choices if c.charge != (c.declared.start_s, c.declared.shape_w)]
        self._moved: list[EvRecord] = []
        self._has_lowered = False
        self._fault: Callable[[Declaration], str] = lambda _: ""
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
        headroom = self.grant(ledger, now_s)
        if headroom.is_limited and self._open:
            if not (self._moved or self._has_lowered):
                self._lower_first(headroom, now_s)
            if self._moved:
                self.deadline_s = now_s + self._settings.round_timeout_s
                return False
        # Those that may still get something go first: a refusal frees room only once it is heard.
        for choice in sorted(self._open, key=lambda choice: not choice.declared.throttle):
            self._refuse(choice, headroom, now_s)
        return True

    def turn_away(self, ledger: Ledger, now_s: float) -> None:
        """For choices of nothing, which need wait for no acknowledgement."""
        headroom = self.grant(ledger, now_s)
        for choice in self._open:
            self._refuse(choice, headroom, now_s)

    def grant(self, ledger: Ledger, now_s: float) -> Headroom:
        """Offer each plan that fits. Gives what the limit then leaves."""
        grid, headroom, self._fault = ledger.outlook.grid, Headroom(ledger), ledger.fault
        choices, self._open, self._moved = self._open, [], []
        for choice in choices:
            ev, charge = choice.ev, choice.charge
            if not stands(self._roster, ev, choice.declared):
                continue
            if choice.declared.throttle:
                if not ev.acknowledged and ev.possible_charges():
                    self._open.append(choice)  # The record has room for only one offer.
                    continue
                if charge is None and ev.charge:
                    self._offer(choice, None, grid, now_s, choice.forced)
                    continue
            elif self._settings.live:
                timely, charge = self._in_time(choice, grid, now_s)
                if not timely:
                    continue
            if charge and _reserve(ev, charge, headroom):
                self._offer(choice, charge, grid, now_s, choice.forced)
            else:
                self._open.append(choice)
        return headroom

    def _in_time(self, choice: Choice, grid: Grid, now_s: float) -> tuple[bool, Charge | None]:
        """Whether a start can still be offered, and as what."""
        held_s, charge = choice.declared.start_s, choice.charge
        lead_s = min(
            self._settings.lead_s, self._settings.least_lead_s if choice.forced else math.inf
        )
        if held_s is not None and held_s < now_s + lead_s:
            return False, None
        if charge is None or charge.start_s >= now_s:
            return True, charge
        if held_s is None and choice.declared.urgent_s is not None:
            return True, charge._replace(start_s=now_s)
        if held_s is None and self.slow:
            # Another negotiation would end as late. The EV declines if this does not suit.
            return True, charge._replace(start_s=float(grid.time_s(grid.ceil(now_s))))
        self.overtaken = True
        return False, None

    def _offer(
        self, choice: Choice, charge: Charge | None, grid: Grid, now_s: float, forced: bool
    ) -> None:
        ev = choice.ev
        if ev.declared.start_s is not None:
            self._moved.append(ev)
        if charge:
            self._roster.offer(
                ev, Verdict.GRANTED, charge, forced=forced and bool(ev.declared.throttle)
            )
        else:
            hold_until_s = now_s + hold_s(grid) if self._settings.live else None
            self._roster.offer(
                ev, Verdict.UNPLACED, None, hold_until_s, forced, self._fault(ev.declared)
            )

    def _lower_first(self, headroom: Headroom, now_s: float) -> None:
        """Those that give up some room do so, and take for now only what is free."""
        self._has_lowered, grid = True, headroom.grid
        for choice in self._open:
            ev, charge = choice.ev, choice.charge
            if not (choice.declared.throttle and charge and ev.acknowledged):
                continue
            held_w = _held_w(ev, grid)
            if (_drawn_w(ev, charge, grid) < held_w).any():
                part = _fitted(
                    ev, charge, held_w, held_w + np.maximum(0, headroom.free_w(ev)), grid
                )
                headroom.take(ev, np.maximum(0, _drawn_w(ev, part, grid) - held_w))
                self._offer(choice, part, grid, now_s, forced=False)

    def _refuse(self, choice: Choice, headroom: Headroom, now_s: float) -> None:
        ev, live, grid = choice.ev, self._settings.live, headroom.grid
        cause = self._fault(ev.declared)
        if choice.declared.throttle and (choice.charge or ev.possible_charges()):
            if self._settle_for_less(choice, headroom, now_s):
                return
        elif choice.declared.start_s is not None:
            # It keeps the start that it has, unless the limit has fallen or its circuit is gone.
            held_w = _held_w(ev, grid)
            if (headroom.free_w(ev) * held_w).min() >= 0 and not cause:
                return
            headroom.take(ev, -held_w)
        elif self.slow and choice.charge:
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
        told = ev.offer if ev.refusal else None
        held_until_s = told.hold_until_s if told and told.cause == cause else None
        if not (held_until_s and hold_until_s and held_until_s > hold_until_s - grid.slot_s / 2):
            self._roster.offer(ev, Verdict.UNPLACED, None, hold_until_s, cause=cause)

    def _settle_for_less(self, choice: Choice, headroom: Headroom, now_s: float) -> bool:
        """A profile did not get all its room. True unless that leaves its EV without any plan."""
        ev, grid = choice.ev, headroom.grid
        if ev.possible_charges() or not choice.charge:
            self.overtaken |= not self.slow  # A slow one would only be passed again.
            return True
        # A slow one that was refused before would be passed again. It waits for the next slot.
        self.overtaken |= not (self.slow and ev.refusal)
        nothing_w = np.zeros(grid.slots)
        if part := _fitted(ev, choice.charge, nothing_w, np.maximum(0, headroom.free_w(ev)), grid):
            headroom.take(ev, _drawn_w(ev, part, grid))
            self._offer(choice, part, grid, now_s, choice.forced)
        return part is not None


def _asked(declared: Declaration) -> tuple[object, ...]:
    if declared.throttle:  # Its profile changes with each offer and each reading of its meter.
        return declared.revision, declared.pinned
    plan = declared.shape_w, declared.peak_w, declared.start_s, declared.urgent_s
    return declared.revision, declared.pinned, *plan


def _drawn_w(ev: EvRecord, charge: Charge | None, grid: Grid) -> Floats:
    return footprint.per_slot(footprint.drawn(ev.declared, [charge] if charge else [], grid), grid)


def _held_w(ev: EvRecord, grid: Grid) -> Floats:
    return footprint.per_slot(footprint.drawn(ev.declared, ev.possible_charges(), grid), grid)


def _reserve(ev: EvRecord, charge: Charge, headroom: Headroom) -> bool:
    """Take what a plan adds out of the headroom, if it all fits. A mere lowering does."""
    if not headroom.is_limited:
        return True
    grid = headroom.grid
    wanted_w = _drawn_w(ev, charge, grid)
    added_w = np.maximum(0, wanted_w - _held_w(ev, grid)) if ev.charge else wanted_w
    if ev.declared.throttle and not added_w.any():
        return True
    slots = footprint.span(wanted_w)
    if ((headroom.free_w(ev, slots) - added_w[slots]) * wanted_w[slots]).min(initial=0) < 0:
        return False
    headroom.take(ev, added_w)
    return True


def _fitted(
    ev: EvRecord, charge: Charge, held_w: Floats, free_w: Floats, grid: Grid
) -> Charge | None:
    """What is best kept of a profile. A charge under way goes on."""
    declared = ev.declared
    assert declared.throttle
    first, shape = footprint.footprint(declared, charge, grid)
    if not shape.mean_w:
        return None
    own = throttle.declared(declared.peak_w, declared.throttle, (), 0, grid.slot_s)
    slots, running = slice(first, first + len(shape)), first == 0 and held_w[0] > 0
    kept_w = fitted_w(np.array(shape.mean_w, dtype=float), free_w[slots], own, running)
    return footprint.charge_of(first, kept_w.astype(int).tolist(), grid)
