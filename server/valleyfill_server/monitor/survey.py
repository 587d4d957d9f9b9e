"""The part of a census that concerns the network: who draws where, and what holds whom back."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np

from valleyfill_core.arrays import Bools, Floats
from valleyfill_core.wiring import Place, wired
from valleyfill_server.machine import footprint
from valleyfill_server.machine.ledger import Ledger
from valleyfill_server.machine.roster import EvRecord
from valleyfill_server.monitor.loading import Gauge, Loading, Steps, tree

MOST_HELD = 100
_HELD_AT_ONCE = 200


class Survey:
    """Add every EV, and then run `conclude` to its end. It reads nothing that changes meanwhile."""

    loading: Loading
    breaches: dict[bool, list[tuple[Gauge, Bools, float]]]
    """By whether the EVs cause them."""

    def __init__(self, ledger: Ledger) -> None:
        assert ledger.outlook.network
        self._ledger, self.network = ledger, ledger.outlook.network
        self._grid = grid = ledger.outlook.grid
        self.said: Counter[Place] = Counter()
        """EVs by their place as it is wired or said, with nothing filled in."""
        self.faults: Counter[str] = Counter()
        """EVs for which the network has no place, by the cause."""
        self.unplaced_by_fault = 0
        self.circuits: list[dict[str, Any]] = []
        self.held_back: list[dict[str, str]] = []
        """The first few."""
        self._changes_w: dict[Place, Floats] = defaultdict(lambda: np.zeros(grid.slots + 1))
        self._wanting: list[tuple[str, Place, float, slice]] = []

    def add(self, ev: EvRecord, unplaced: bool, curtailed: bool) -> None:
        declared, charge = ev.declared, ev.charge
        place = self._ledger.place(declared)
        periods = footprint.drawn(declared, [charge] if charge else [], self._grid)
        for first, end, watts in periods:
            self._changes_w[place][first] += watts
            self._changes_w[place][end] -= watts
        if fault := self._ledger.fault(declared):
            self.faults[fault] += 1
            self.unplaced_by_fault += unplaced
            return
        said = Place(declared.circuit, declared.phases)
        self.said[wired(declared.ev_id, said, self.network.wiring)] += 1
        if unplaced or curtailed:
            # Its plan is all that a server knows of its stay.
            slots = slice(periods[0][0], periods[-1][1]) if periods else slice(None)
            self._wanting.append((declared.ev_id, place, declared.peak_w / 1000, slots))

    def conclude(self) -> Iterator[None]:
        """Yields whenever others may have a turn."""
        steps = {
            place: Steps(np.flatnonzero(changes_w).astype(float), changes_w[changes_w != 0] / 1000)
            for place, changes_w in self._changes_w.items()
        }
        self.loading = loading = Loading(self._ledger.outlook, steps)
        for name in tree(self.network):
            yield
            loading.measure(name)
        held: Counter[str] = Counter()
        for done, (ev_id, place, power_kw, slots) in enumerate(self._wanting):
            if gauge := loading.holder(place, power_kw, slots):
                held[gauge.circuit] += 1
                if len(self.held_back) < MOST_HELD:
                    hold = {"ev_id": ev_id, "circuit": gauge.circuit, "gauge": gauge.name}
                    self.held_back.append(hold)
            if done % _HELD_AT_ONCE == 0:
                yield
        for name in loading.gauges:
            yield
            self.circuits.append(loading.figures(name, held[name]))
        self.breaches = {by_evs: loading.breaches(by_evs) for by_evs in (False, True)}
