"""What all the EVs add up to. It is the one part of a status whose cost grows with the fleet."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from valleyfill_core import throttle
from valleyfill_protos.messages import Charge, Declaration, Offer, Verdict
from valleyfill_server.machine import footprint
from valleyfill_server.machine.ledger import Ledger
from valleyfill_server.machine.roster import EvRecord
from valleyfill_server.monitor.survey import Survey

STATES = ("waiting", "scheduled", "charging", "finished", "unplaced", "dropped")
_CRUMB_WH = 20.0
"""No more than this is the rounding of a profile."""


class Curtailed(NamedTuple):
    """The throttled EVs that get only part of their energy. Each is also in one of the states."""

    evs: int = 0
    lacking_kwh: float = 0.0


class Census:
    """`now_s` is None for a fixed horizon, in which no charge ever begins."""

    def __init__(self, ledger: Ledger, now_s: float | None) -> None:
        self.outlook, self._now_s = ledger.outlook, now_s
        rows = 0 if self.outlook.limit_kw is None else 1
        self.overload_w = ledger.overload_w()[:, :rows].max(axis=1, initial=0)
        """Of the limit on the total, which is the first row."""
        if (room_w := self.outlook.room_w()) is not None:  # A meter's margin is no overload.
            margin_w = np.maximum(0, room_w - ledger.ratings.room_w[:, 0])
            self.overload_w = np.maximum(0, self.overload_w - margin_w * bool(self.outlook.wary))
        self.survey = Survey(ledger) if self.outlook.network else None
        self.evs = dict.fromkeys(STATES, 0)
        self.curtailed: Curtailed | None = None
        """None while no EV is throttled."""
        self.load_w = np.zeros(self.outlook.grid.slots)

    def add(self, declarations: Sequence[Declaration], offers: Sequence[Offer | None]) -> None:
        evs = [EvRecord(each, 0, offer) for each, offer in zip(declarations, offers, strict=True)]
        for ev in evs:
            self.evs[state := self._state(ev)] += 1
            gets_part = False
            if terms := ev.declared.throttle:
                count, kwh = self.curtailed or Curtailed()
                # By its own word, so that an offer counts once it is acknowledged.
                gets_part = _CRUMB_WH < terms.lacking_wh < terms.wanted_wh - _CRUMB_WH
                if gets_part and state != "unplaced":
                    count, kwh = count + 1, kwh + terms.lacking_wh / 1000
                self.curtailed = Curtailed(count, kwh)
            if self.survey:
                self.survey.add(ev, state == "unplaced", gets_part)
        self.load_w += footprint.load_w(evs, self.outlook.grid)

    def _state(self, ev: EvRecord) -> str:
        if not ev.declared.wants_energy:
            return "scheduled" if self._now_s is None else "finished"
        if charge := ev.charge:
            return self._progress(ev.declared, charge)
        if ev.refusal is None or self._has_drawn(ev.declared):
            return "waiting"
        return "unplaced" if ev.refusal == Verdict.UNPLACED else "dropped"

    def _progress(self, declared: Declaration, charge: Charge) -> str:
        over, shape_w, terms = self._slots_over(charge.start_s), charge.shape_w, declared.throttle
        if over < 0:
            return "scheduled"
        last_w = declared.peak_w
        if terms:
            if over < len(shape_w) and not shape_w[int(over)]:
                return "scheduled"
            # A profile of one slot may have begun at any moment of it.
            last_w = throttle.last_w(shape_w[-1], last_w, terms) if shape_w[1:] else shape_w[-1]
        return "charging" if over < len(shape_w) - 1 + shape_w[-1] / max(1, last_w) else "finished"

    def _has_drawn(self, declared: Declaration) -> bool:
        """Only a throttled EV can have had some energy, and be without a plan."""
        if not declared.throttle:
            return False
        grid = self.outlook.grid
        over = 0 if declared.start_s is None else self._slots_over(declared.start_s)
        own = throttle.declared(
            declared.peak_w, declared.throttle, declared.shape_w, over, grid.slot_s
        )
        return bool(own.had * grid.slot_hours > _CRUMB_WH)

    def _slots_over(self, start_s: float) -> float:
        """Negative before the start."""
        return -1 if self._now_s is None else (self._now_s - start_s) / self.outlook.grid.slot_s
