"""Each circuit's load against its ratings, and which rating holds an EV back.

These are the true currents, and not the rows that stand in for them in a negotiation. A live
status and the report on a finished plan both take them from here.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from valleyfill_core.arrays import Bools, Floats, Ints
from valleyfill_core.transformer.network import ANGLES, GAUGES, MIXES, SHARES, Network
from valleyfill_core.wiring import PHASES, Place
from valleyfill_server.machine.forecast import Outlook

TOTAL = "total"
"""The gauge of all phases together, in kW. The others are in amperes."""
_CRUMB_S = 2e-3
"""What lasts no longer is the rounding of two times, as when one EV takes over from another."""
_DIGITS = 4
"""Of a share of a rating. Beyond them lies the rounding of watts."""
_SIZES = np.abs(SHARES @ MIXES.T)
"""For each of `PHASES`, how much of an EV's current each of `GAUGES` sees."""


class Steps(NamedTuple):
    """By how much the power drawn at one place changes, at times that are counted in slots."""

    slots: Floats
    change_kw: Floats


class Gauge(NamedTuple):
    circuit: str
    """Empty for the limit on the total."""
    name: str
    rating: float | None
    base: Floats
    load: Floats
    """The highest in each slot."""

    @property
    def unit(self) -> str:
        return "kW" if self.name == TOTAL else "A"

    @property
    def use(self) -> float | None:
        """The highest load, as a share of the rating."""
        return round(float(self.load.max()) / self.rating, _DIGITS) if self.rating else None

    def over(self, by_evs: bool) -> Bools:
        """The slots in which the EVs, or else the base load alone, break the rating."""
        if not self.rating:
            return np.zeros(len(self.base), dtype=bool)
        excess = (
            self.load - np.maximum(self.base, self.rating) if by_evs else self.base - self.rating
        )
        return (excess / self.rating).round(_DIGITS) > 0


class Loading:
    """Empty until each circuit of `tree(network)` is measured, so that the work can be spread."""

    def __init__(self, outlook: Outlook, steps: Mapping[Place, Steps]) -> None:
        assert outlook.network
        self.network, self._outlook = outlook.network, outlook
        self.gauges: dict[str, list[Gauge]] = {}
        """By circuit: its currents if it is rated in amperes, and last its total."""
        self._carried_kw = self.network.carried_kw(outlook.own_kw)
        self._fed: dict[str, list[tuple[str, Steps]]] = defaultdict(list)
        for place, own in steps.items():
            for name in self.network.feeders(place.circuit):
                self._fed[name].append((place.phases, own))
        self._tightest: dict[Place, tuple[list[Gauge], Ints, Floats]] = {}

    def measure(self, name: str) -> None:
        """Moment by moment, since power passes from one EV to another in the middle of a slot."""
        circuit, grid, base_kw = self.network.circuits[name], self._outlook.grid, self._carried_kw
        base = np.c_[base_kw[name] * ANGLES, base_kw[name].sum(axis=1)]
        times, changes = [np.arange(float(grid.slots))], [np.zeros_like(base)]
        for phases, own in self._fed[name]:
            times.append(own.slots.clip(0, grid.slots))
            changes.append(own.change_kw[:, None] * np.append(SHARES[PHASES.index(phases)], 1))
        order = np.argsort(moments := np.concatenate(times))
        lasting = np.diff(moments[order], append=grid.slots) > _CRUMB_S / grid.slot_s
        slots = moments[order][lasting].astype(int)
        load = base[slots] + np.concatenate(changes)[order].cumsum(axis=0)[lasting]

        names = GAUGES[: circuit.gauges if circuit.amps else 0]
        mixes = MIXES[: len(names)].T * 1000 / self.network.voltage_v
        bases, loads = (np.c_[abs(each[:, :3] @ mixes), each[:, 3].real] for each in (base, load))
        highest = np.maximum.reduceat(loads, np.searchsorted(slots, np.arange(grid.slots)))
        self.gauges[name] = [
            Gauge(name, gauge, circuit.kw if gauge == TOTAL else circuit.amps, *series)
            for gauge, *series in zip((*names, TOTAL), bases.T, highest.T, strict=True)
        ]

    def breaches(self, by_evs: bool) -> list[tuple[Gauge, Bools, float]]:
        """Each broken rating, with the slots and the highest load there. The worst is first."""
        found = [
            (gauge, over, float((gauge.load if by_evs else gauge.base)[over].max()))
            for gauges in self.gauges.values()
            for gauge in gauges
            if (over := gauge.over(by_evs)).any()
        ]
        return sorted(found, key=lambda breach: (breach[0].rating or 0) / breach[2])

    def holder(self, place: Place, power_kw: float, slots: slice) -> Gauge | None:
        """What most often leaves an EV the least, in those of its slots that lack room for it."""
        if place not in self._tightest:
            bounds = [*self._bounds(place)]
            if not bounds:
                return None
            free_kw = np.array([free_kw for _, free_kw in bounds])
            gauges = [gauge for gauge, _ in bounds]
            self._tightest[place] = gauges, free_kw.argmin(axis=0), free_kw.min(axis=0)
        gauges, tightest, least_kw = self._tightest[place]
        tightest, lacking = tightest[slots], least_kw[slots] < power_kw
        votes = np.bincount(tightest[lacking] if lacking.any() else tightest, minlength=1)
        return gauges[votes.argmax()]

    def figures(self, name: str, held_evs: int) -> dict[str, Any]:
        """A circuit as `CircuitLoad` in operator.proto has it."""
        gauges = self.gauges[name]
        return {
            "name": name,
            "parent": self.network.circuits[name].parent,
            "use": max((gauge.use or 0 for gauge in gauges if gauge.rating), default=None),
            "held_evs": held_evs,
            "gauges": [
                {
                    "name": gauge.name,
                    "unit": gauge.unit,
                    "rating": gauge.rating,
                    "peak": round(float(gauge.load.max()), 3),
                    "base_peak": round(float(gauge.base.max()), 3),
                }
                for gauge in gauges
            ],
        }

    def _bounds(self, place: Place) -> Iterator[tuple[Gauge, Floats]]:
        """Each rating that bears on a place, with about the kW that it leaves there."""
        sizes = _SIZES[PHASES.index(place.phases)] * 1000 / self.network.voltage_v
        per_kw = {TOTAL: 1.0, **dict(zip(GAUGES, sizes, strict=True))}
        for name in self.network.feeders(place.circuit):
            for gauge in self.gauges[name]:
                if gauge.rating and per_kw[gauge.name] > 1e-9:
                    yield gauge, (gauge.rating - gauge.load) / per_kw[gauge.name]
        if (limit_kw := self._outlook.limit_kw) is not None:
            total = self.gauges[self.network.root][-1]
            yield total._replace(circuit="", rating=None), limit_kw - total.load


def tree(network: Network) -> dict[str, int]:
    """The depth of each circuit. Each is followed by those that it feeds."""
    children = defaultdict(list)
    for name, circuit in network.circuits.items():
        children[circuit.parent].append(name)
    depths, pending = {}, [(network.root, 0)]
    while pending:
        name, depth = pending.pop()
        depths[name] = depth
        pending += ((child, depth + 1) for child in reversed(children[name]))
    return depths


def urgency(circuit: Mapping[str, Any]) -> tuple[bool, int, float]:
    """Sorts `figures`: first those over a rating, those that hold EVs back, and the fullest."""
    use = circuit.get("use") or 0
    return use <= 1, -circuit["held_evs"], -use


def vagueness(network: Network, places: Iterable[tuple[Place, int]]) -> Iterator[tuple[str, str]]:
    """Warnings by topic, from how many EVs there are at each place as it is wired or said."""
    no_circuit = no_phases = 0
    for place, evs in places:
        no_circuit += evs * (not place.circuit)
        no_phases += evs * (not place.phases.strip())

    def text(evs: int, key: str, effect: str) -> str:
        return (
            f"{evs:,} {'EVs name' if evs > 1 else 'EV names'} no {key}, and so {effect}; "
            f"give `{key}` in the fleet or the request, or under [wiring] in the network file"
        )

    if no_circuit and len(network.circuits) > 1:
        effect = f"only the ratings of {network.root[:80]!r} are kept, and no inner circuit's"
        yield "no_circuit", text(no_circuit, "circuit", effect)
    if no_phases and any(circuit.amps for circuit in network.circuits.values()):
        effect = "the full power counts on each phase, which wastes room"
        yield "no_phases", text(no_phases, "phases", effect)
