"""What time of day it is, when the machine's clock may be wrong.

The transformer's clock runs steadily, and takes no notice when the machine's is set. It steps only
on a verdict from here. The gateways' clocks are the witnesses. Each time is given as how far it is
ahead of the transformer's clock.
"""

import math
from collections.abc import Collection
from statistics import median_low

from valleyfill_server.machine.roster import Session

SLIP_S = 5.0
"""A smaller difference is not worth a step."""
AGREE_S = 30.0
"""Clocks this close tell the same time."""
SETTLE_S = 60.0
"""A clock that was set, and has no witness for or against it, is believed after this long."""
REVIEW_EVERY_S = 1.0


class Timekeeper:
    def __init__(self) -> None:
        self.own_s = 0.0
        """The machine's clock."""
        self.dissent_s = 0.0
        """What most gateways say, if most say another time than the transformer's."""
        self._set_s = self._reviewed_s = -math.inf
        self._outvoted = False

    def step_s(self, own_s: float, now_s: float, sessions: Collection[Session], news: bool) -> int:
        """By how much the transformer's clock is to step now. `news`: a witness has spoken."""
        if abs(own_s - self.own_s) > SLIP_S:
            self.own_s, self._set_s, self._outvoted = own_s, now_s, False
        elif not news and now_s < self._reviewed_s + REVIEW_EVERY_S:
            return 0
        step_s = round(self._verdict_s(own_s, now_s, sessions))
        self.own_s, self._reviewed_s = self.own_s - step_s, now_s + step_s
        self._set_s += step_s
        return step_s

    def _verdict_s(self, own_s: float, now_s: float, sessions: Collection[Session]) -> float:
        clocks = [session.clock for session in sessions if session.clock]
        # A gateway that tells no time would let its plans move with a step.
        unaware = sum(1 for session in sessions if session.evs and not session.clock)

        def votes(ahead_s: float) -> int:
            agreeing = sum(abs(clock.ahead_s - ahead_s) <= AGREE_S for clock in clocks)
            return agreeing + (unaware if ahead_s == 0 else 0)

        dissent = [clock for clock in clocks if abs(clock.ahead_s) > AGREE_S]
        outnumbered = 2 * len(dissent) > len(clocks)
        self.dissent_s = median_low(clock.ahead_s for clock in dissent) if outnumbered else 0.0
        # These kept time with the transformer until it came back with another.
        if deserted := [clock.ahead_s for clock in dissent if clock.agreed]:
            theirs_s = median_low(deserted)
            if abs(theirs_s - own_s) > AGREE_S and votes(theirs_s) > max(votes(0), votes(own_s)):
                self._outvoted = True
                return theirs_s
        if abs(own_s) <= SLIP_S:
            return 0
        lead = votes(own_s) - votes(0)
        if abs(own_s) > AGREE_S:
            self._outvoted |= lead < 0
        settled = now_s >= self._set_s + SETTLE_S and not self._outvoted
        return own_s if lead > 0 or (lead == 0 and settled) else 0
