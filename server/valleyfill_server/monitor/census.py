"""What all the EVs add up to. It is the one part of a status whose cost grows with the fleet."""

from collections.abc import Sequence

import numpy as np

from valleyfill_protos.messages import Declaration, Offer, Verdict
from valleyfill_server.machine import footprint
from valleyfill_server.machine.ledger import Ledger
from valleyfill_server.machine.roster import EvRecord

STATES = ("waiting", "scheduled", "charging", "finished", "unplaced", "dropped")


class Census:
    """`now_s` is None for a fixed horizon, in which no charge ever begins."""

    def __init__(self, ledger: Ledger, now_s: float | None) -> None:
        self.outlook, self._now_s = ledger.outlook, now_s
        self.overload_w = ledger.overload_w().copy()
        self.evs = dict.fromkeys(STATES, 0)
        self.load_w = np.zeros(self.outlook.grid.slots)

    def add(self, declarations: Sequence[Declaration], offers: Sequence[Offer | None]) -> None:
        evs = [EvRecord(each, 0, offer) for each, offer in zip(declarations, offers, strict=True)]
        for ev in evs:
            self.evs[self._state(ev)] += 1
        self.load_w += footprint.load_w(evs, self.outlook.grid)

    def _state(self, ev: EvRecord) -> str:
        declared, start_s, now_s = ev.declared, ev.start_s, self._now_s
        if not declared.shape_w:
            return "scheduled" if now_s is None else "finished"
        if start_s is None:
            if ev.refusal is None:
                return "waiting"
            return "unplaced" if ev.refusal == Verdict.UNPLACED else "dropped"
        if now_s is None or now_s < start_s:
            return "scheduled"
        slots = len(declared.shape_w) - 1 + declared.shape_w[-1] / declared.peak_w
        return "charging" if now_s < start_s + slots * self.outlook.grid.slot_s else "finished"
