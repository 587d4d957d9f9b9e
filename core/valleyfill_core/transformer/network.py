"""A site's circuits as a tree, and the currents in them. Currents add as phasors."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from valleyfill_core.arrays import Floats
from valleyfill_core.series import Daily, Series
from valleyfill_core.wiring import PHASES, Place, phases_of, wired

Phasors = NDArray[np.complex128]
LINES = ("L1", "L2", "L3")
ANGLES: Phasors = np.exp(-2j * np.pi * np.arange(3) / 3)
GAUGES = (*LINES, "primary L1-L2", "primary L2-L3", "primary L3-L1")
MIXES: Floats = np.vstack([np.eye(3), (np.eye(3) - np.roll(np.eye(3), 1, axis=1)) / np.sqrt(3)])
"""For each current that a rating can bound, how much of each line's it has."""


@dataclass(frozen=True, slots=True)
class Circuit:
    parent: str | None = None
    amps: float | None = None
    """In each phase."""
    kw: float | None = None
    """In all together."""
    delta_primary: bool = False

    @property
    def gauges(self) -> int:
        """How many of `GAUGES` it has."""
        return 6 if self.delta_primary else 3


@dataclass(frozen=True, eq=False)
class Network:
    """A tree, which whoever makes one has checked."""

    circuits: Mapping[str, Circuit]
    voltage_v: float = 230.0
    wiring: Mapping[str, Place] = field(default_factory=dict)
    loads: Mapping[str, tuple[Series | Daily, ...]] = field(default_factory=dict)
    """The kW that hang directly on a circuit: one series that is spread evenly, or three.

    The root's only say how the base forecast is spread.
    """

    @cached_property
    def root(self) -> str:
        return next(name for name, circuit in self.circuits.items() if circuit.parent is None)

    def feeders(self, name: str | None) -> Iterator[str]:
        """A circuit, and those above it."""
        while name is not None:
            yield name
            name = self.circuits[name].parent

    def place(self, ev_id: str, said: Place) -> Place:
        """Where an EV is, or `ValueError` with the cause. Its phases stay empty if unknown."""
        circuit, phases = wired(ev_id, said, self.wiring)
        if circuit and circuit not in self.circuits:
            raise ValueError(f"the network has no circuit {circuit[:40]!r}")
        return Place(circuit or self.root, phases_of(phases))

    def carried_kw(self, own_kw: Mapping[str, Floats]) -> dict[str, Floats]:
        """From what hangs directly on each circuit, all that it feeds. Slots down, lines across."""
        carried_kw = {name: np.zeros_like(own_kw[self.root]) for name in self.circuits}
        for name, load_kw in own_kw.items():
            for feeder in self.feeders(name):
                carried_kw[feeder] += load_kw
        return carried_kw

    def flows(
        self, own_kw: Mapping[str, Floats], ev_kw: Mapping[Place, Floats]
    ) -> dict[str, tuple[Floats, Floats]]:
        """For each circuit: its kW in each slot, and its amperes there in each of its gauges."""
        carried_kw = self.carried_kw(own_kw)
        totals_kw = {name: load_kw.sum(axis=1) for name, load_kw in carried_kw.items()}
        lines = {name: load_kw * ANGLES for name, load_kw in carried_kw.items()}
        for (circuit, phases), load_kw in ev_kw.items():
            for name in self.feeders(circuit):
                totals_kw[name] += load_kw
                lines[name] += load_kw[:, None] * SHARES[PHASES.index(phases)]
        mixes = MIXES.T * 1000 / self.voltage_v
        return {
            name: (totals_kw[name], np.abs(lines[name] @ mixes[:, : circuit.gauges]))
            for name, circuit in self.circuits.items()
        }


def _shares(phases: str) -> Phasors:
    used = np.array([line in phases or not phases for line in LINES])
    if "-" not in phases:
        return np.asarray(ANGLES * used / (used.sum() if phases else 1))
    one, other = np.flatnonzero(used)
    signs = np.eye(3)[one] - np.eye(3)[other]
    return np.asarray(signs / np.conj(ANGLES[one] - ANGLES[other]))


SHARES: Phasors = np.array([_shares(phases) for phases in PHASES])
"""For each of `PHASES`, the current in each line, in units of its power over the voltage."""
