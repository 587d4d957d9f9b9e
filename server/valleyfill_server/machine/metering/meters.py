"""A site's meters, and the outlook that they make of a forecast."""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from valleyfill_core.arrays import Floats
from valleyfill_core.transformer.network import SHARES
from valleyfill_core.wiring import PHASES, Place
from valleyfill_server.machine import footprint
from valleyfill_server.machine.forecast import MAX_VALUE, Outlook
from valleyfill_server.machine.ledger import Ledger
from valleyfill_server.machine.metering.history import History
from valleyfill_server.machine.metering.meter import Meter
from valleyfill_server.machine.roster import EvRecord

ROOT = ""
"""Stands for the root circuit, whatever its name, and for a site without a network."""
FIRST_READING_S = 10.0
"""At the start, plans wait so long for a first reading."""
EARLY_S = 5.0
"""A car may rise so long before its plan does, as no two clocks agree."""


@dataclass(frozen=True)
class Metering:
    """How a transformer treats its meters."""

    circuits: frozenset[str] = frozenset()
    """Those that have one."""
    timeout_s: float = 60.0
    failsafe_kw: float | None = None
    learns_base: bool = False
    """The root has no forecast. An inner circuit's is learned if it has none."""


class Meters:
    def __init__(
        self, metering: Metering, stored: Mapping[str, History | None], now_s: float
    ) -> None:
        self.metering, self._stored = metering, dict(stored)
        self.by_circuit: dict[str, Meter] = {}
        self.stale: set[str] = set()
        self._news = 0
        self.set_circuits(metering.circuits, now_s)

    @property
    def due_s(self) -> float:
        times_s = [math.inf, *(meter.due_s for meter in self.by_circuit.values())]
        return min(times_s + [self._stale_s(name) for name in self.by_circuit.keys() - self.stale])

    def set_circuits(self, circuits: Iterable[str], now_s: float) -> None:
        known = self.by_circuit
        self.by_circuit = {
            c: known.get(c) or Meter(self._stored.pop(c, None), now_s) for c in circuits
        }
        self.stale &= self.by_circuit.keys()
        self._news = -1 if known.keys() != self.by_circuit.keys() else self._news

    @property
    def are_awaited(self) -> bool:
        return any(
            meter.base_kw is None and name not in self.stale
            for name, meter in self.by_circuit.items()
        )

    def read(
        self, name: str, kw: Sequence[float], evs: Iterable[EvRecord], ledger: Ledger, now_s: float
    ) -> None:
        """A reading of all the load: one number, or one for each line."""
        reading_kw = np.array(kw, dtype=float)
        if reading_kw.shape not in ((1,), (3,)) or not (np.abs(reading_kw) < MAX_VALUE).all():
            raise ValueError(f"{list(kw)} is no reading")
        if meter := self.by_circuit.get(name):
            if meter.readings.is_belied_by(reading_kw):
                meter.lapse()
            if (believed_kw := meter.readings.add(reading_kw, now_s)) is not None:
                meter.take(believed_kw, _planned_kw(name, len(kw), evs, ledger, now_s), now_s)

    def read_base(self, name: str, kw: Sequence[float], now_s: float) -> None:
        """The base load alone, at a slot's start. It is exact, and holds for the slot."""
        meter = self.by_circuit[name]
        meter.readings.raw_kw, meter.readings.read_s = np.array(kw, dtype=float), now_s
        self._news = -1 if meter.held_kw is None else self._news
        meter.take_base(meter.readings.raw_kw, now_s)
        meter.give_back()
        meter.held_kw = meter.base_kw

    def give_back(self) -> None:
        """A new car gets the room that is free now."""
        for meter in self.by_circuit.values():
            meter.give_back()

    def advance(self, evs: Iterable[EvRecord], ledger: Ledger, now_s: float) -> int:
        """Gives 1 if there is less room than there was, -1 if there may be more, or 0."""
        news, self._news = {self._news}, 0
        for name, meter in self.by_circuit.items():
            if now_s >= meter.readings.due_s:
                reading_kw = meter.readings.settle()
                meter.take(
                    reading_kw, _planned_kw(name, len(reading_kw), evs, ledger, now_s), now_s
                )
            news.add(meter.hold(now_s))
            is_doubted = name in self.stale and meter.base_kw is None
            if (is_doubted or now_s >= self._stale_s(name)) != (name in self.stale):
                self.stale ^= {name}
                news.add(-1)
                if name in self.stale:
                    meter.lapse()
        return -1 if -1 in news else max(news)

    def shift(self, step_s: float) -> None:
        for meter in self.by_circuit.values():
            meter.shift(step_s)

    def unsaved(self) -> dict[str, History | None]:
        return {
            name: meter.history for name, meter in self.by_circuit.items() if not meter.is_saved
        }

    def saved(self) -> None:
        for meter in self.by_circuit.values():
            meter.is_saved = True

    def corrected(self, outlook: Outlook) -> Outlook:
        """Inner circuits go first, as a meter also sees all that is below its own."""
        if not self.by_circuit:
            return outlook
        network, grid = outlook.network, outlook.grid
        root = network.root if network else ROOT
        given_kw = dict(outlook.own_kw) or {root: np.tile(outlook.base_kw[:, None] / 3, 3)}
        expected_kw, wary_kw, is_blind = dict(given_kw), dict(given_kw), False

        def below_kw(own_kw: dict[str, Floats], circuit: str) -> Floats:
            return network.carried_kw(own_kw)[circuit] if network else own_kw[root]

        inner = self.by_circuit.keys() & network.circuits.keys() if network else set()
        depths = {name: len([*network.feeders(name)]) for name in inner if network}
        for name in [
            *sorted(inner, key=lambda name: (-depths[name], name)),
            *self.by_circuit.keys() & {ROOT},
        ]:
            circuit, meter = name or root, self.by_circuit[name]
            learns = self.metering.learns_base if name == ROOT else circuit not in given_kw
            forecast_kw = None if learns else below_kw(given_kw, circuit)
            if not (loads_kw := meter.outlook_kw(forecast_kw, grid, name in self.stale)):
                is_blind = True
                continue
            for own_kw, load_kw in zip((expected_kw, wary_kw), loads_kw, strict=True):
                was_kw = below_kw(own_kw, circuit)
                if load_kw.shape[1] == 1:
                    load_kw = was_kw + (load_kw - was_kw.sum(axis=1, keepdims=True)) / 3
                own_kw[circuit] = own_kw.get(circuit, 0) + load_kw - was_kw

        def made(own_kw: dict[str, Floats]) -> Outlook:
            base_kw = np.sum([load_kw.sum(axis=1) for load_kw in own_kw.values()], axis=0)
            return replace(outlook, base_kw=base_kw, own_kw=own_kw if network else {})

        most_ev_kw = self.metering.failsafe_kw if self.stale else None
        if (
            is_blind
            and self.stale
            and most_ev_kw is None
            and (network or outlook.limit_kw is not None)
        ):
            most_ev_kw = 0.0
        return replace(made(expected_kw), wary=made(wary_kw), most_ev_kw=most_ev_kw)

    def _stale_s(self, name: str) -> float:
        meter = self.by_circuit[name]
        if meter.readings.raw_kw is None:
            return meter.began_s + min(FIRST_READING_S, self.metering.timeout_s)
        return meter.readings.read_s + self.metering.timeout_s


def _planned_kw(
    name: str, lines: int, evs: Iterable[EvRecord], ledger: Ledger, now_s: float
) -> Floats:
    """What the EVs below a meter should be drawing, or are about to."""
    evs = list(evs)
    now_kw, soon_kw = (_lines_kw(name, lines, evs, ledger, now_s + s) for s in (0, EARLY_S))
    return np.maximum(now_kw, soon_kw)


def _lines_kw(name: str, lines: int, evs: list[EvRecord], ledger: Ledger, now_s: float) -> Floats:
    """An EV on unknown phases is spread evenly."""
    network, by_place = ledger.outlook.network, defaultdict[Place, float](float)
    for ev in evs:
        if watts := footprint.power_w(ev.declared, ledger.outlook.grid.slot_s, now_s):
            by_place[ledger.place(ev.declared)] += watts / 1000
    below = {
        place: kw
        for place, kw in by_place.items()
        if name == ROOT or (network and name in network.feeders(place.circuit))
    }
    if lines == 1:
        return np.array([sum(below.values())], dtype=float)
    shares = (SHARES[PHASES.index(place.phases or "L1L2L3")] * kw for place, kw in below.items())
    return np.abs(sum(shares, np.zeros(3, dtype=complex)))
