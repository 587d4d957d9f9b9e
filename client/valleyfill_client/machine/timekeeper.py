"""How the transformer's clock stands to the gateway's, and what a step of either does to a plan.

The driver tells of the gateway's own steps. So any other jump between the two is the transformer's.
A plan keeps its place in real time through both.
"""

from collections.abc import Iterable
from dataclasses import replace

from valleyfill_client.machine.ev import EvState, Setting
from valleyfill_client.machine.outbox import Outbox
from valleyfill_client.plan import Origin
from valleyfill_protos.messages import Clock, View

TOLERANCE_S = 2.0
DOUBT_S = 10.0
"""A view that seems this far off calls for a round trip."""
DRIFT_S = 30.0
"""Up to this much is drift, which a granted start follows."""


class Timekeeper:
    """`evs` are those from the state file. Nobody knows how the clocks have gone since."""

    def __init__(self, evs: Iterable[EvState], setting: Setting) -> None:
        self._restored = {ev.revision for ev in evs} if setting.grid and setting.live else set()
        self._compared = self._agreed = False
        self.in_doubt = False
        """While it is, no time in a message would mean the same to both sides."""

    def testimony(self, setting: Setting) -> Clock | None:
        if not setting.live or self.in_doubt:
            return None
        return Clock(-setting.offset_s, self._agreed)

    def own_step(self, step_s: float, evs: Iterable[EvState], setting: Setting) -> Setting:
        """With nothing to compare it with, the clock is taken to have been set right."""
        self._agreed = False
        for ev in evs:
            if self._compared or ev.revision not in self._restored:
                ev.stepped_s += step_s
            if not self._compared:
                self._shift(ev, step_s, setting, granted_too=False)
        if not self._compared:
            return setting
        return self._with_offset(setting, setting.offset_s - step_s)

    def compare(
        self, view: View, outbox: Outbox, evs: Iterable[EvState], setting: Setting, now_s: float
    ) -> Setting:
        """Trust only a round trip, since a view that lay in a buffer looks like a slow clock."""
        if view.now_s is None:
            self._compared = self.in_doubt = False
            return self._with_offset(setting, 0.0)
        step_s = 0
        if view.heard == outbox.sequence > outbox.heard:
            apart_s = view.now_s - (outbox.sent_s + now_s) / 2 - setting.offset_s
            if abs(apart_s) > abs(now_s - outbox.sent_s) / 2 + TOLERANCE_S:
                step_s = round(apart_s)
            if self.in_doubt or step_s:
                outbox.insist()
        elif self.in_doubt or abs(view.now_s - now_s - setting.offset_s) > DOUBT_S:
            self.in_doubt = True
            outbox.ping()
            return setting
        jumped = abs(step_s) > DRIFT_S
        if step_s and setting.grid and view.now_s < setting.grid.origin_s - DRIFT_S:
            # It has gone back behind what it said before the restart, so the step is its own.
            self._compared, self._restored = True, set()
        for ev in evs if step_s else ():
            self._shift(ev, step_s, setting, granted_too=jumped and self._compared)
            if ev.revision in self._restored:
                ev.stepped_s -= step_s
        self._agreed &= jumped or abs(setting.offset_s + step_s) <= DRIFT_S or not step_s
        self._compared, self.in_doubt, self._restored = True, False, set()
        return self._with_offset(setting, setting.offset_s + step_s)

    def _with_offset(self, setting: Setting, offset_s: float) -> Setting:
        self._agreed |= abs(offset_s) <= DRIFT_S
        return setting if offset_s == setting.offset_s else replace(setting, offset_s=offset_s)

    def _shift(self, ev: EvState, step_s: float, setting: Setting, granted_too: bool) -> None:
        if ev.revision not in self._restored:
            ev.waiting_since_s += step_s
            # A start of its own was chosen by this gateway's clock.
            if granted_too or ev.origin != Origin.TRANSFORMER:
                ev.shift(step_s, setting.grid)
