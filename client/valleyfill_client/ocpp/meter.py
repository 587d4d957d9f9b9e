"""From whatever a charger measures to the two numbers that a plan is checked against."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import datetime
from typing import NamedTuple

from valleyfill_client.ocpp.supply import Supply

POWER = "Power.Active.Import"
REGISTER = "Energy.Active.Import.Register"
CURRENT = "Current.Import"

LEAST_INTERVAL_S = 30.0
"""Over less, the steps of a register say little about the power."""

_SCALES: Mapping[str, Mapping[str, float]] = {
    POWER: {"": 1e-3, "w": 1e-3, "kw": 1},
    REGISTER: {"": 1e-3, "wh": 1e-3, "kwh": 1},
    CURRENT: {"": 1, "a": 1, "amp": 1, "ma": 1e-3},
}
_LINES = ("L1", "L2", "L3", "L1-N", "L2-N", "L3-N")


@dataclass(frozen=True, slots=True)
class Sample:
    measurand: str
    phase: str | None
    value: float
    unit: str | None
    context: str | None = None
    location: str | None = None

    @property
    def is_opening(self) -> bool:
        """Some chargers repeat this one for as long as the transaction lasts."""
        return self.context == "Transaction.Begin"


class Entry(NamedTuple):
    """What a charger measured at one time, by its own clock."""

    stamp: datetime | None
    samples: list[Sample]


@dataclass(frozen=True, slots=True)
class Reading:
    time_s: float
    """On the bridge's clock, as well as that can be told."""
    power_kw: float | None
    register_kwh: float | None
    stamp_s: float
    """On the charger's clock, which is the better one for intervals."""

    @classmethod
    def of(cls, time_s: float, samples: list[Sample], supply: Supply, stamp_s: float) -> "Reading":
        samples = [sample for sample in samples if not sample.is_opening]
        power_kw = total(samples, POWER)
        if power_kw is None and supply.phases and (amperes := _by_phase(samples, CURRENT)):
            unnamed_a = amperes.pop(None, 0) * supply.phases
            power_kw = (math.fsum(amperes.values()) or unnamed_a) * supply.voltage_v / 1000
        return cls(time_s, power_kw, total(samples, REGISTER), stamp_s)


def total(samples: list[Sample], measurand: str) -> float | None:
    """The value over all phases, which some chargers give, and others leave to be added up."""
    by_phase = _by_phase(samples, measurand)
    return by_phase.get(None, math.fsum(by_phase.values())) if by_phase else None


def _by_phase(samples: list[Sample], measurand: str) -> dict[str | None, float]:
    """Of two values for one thing, the outlet's counts, and then the greater."""
    scales = _SCALES[measurand]
    usable = [
        (sample.location in (None, "Outlet"), sample.value * scale, sample.phase)
        for sample in samples
        if sample.measurand == measurand
        and (not sample.phase or sample.phase in _LINES)
        and (scale := scales.get((sample.unit or "").strip().lower()))
        and abs(sample.value) < 1e15
    ]
    usable.sort(key=lambda each: each[:2])
    return {phase[:2] if phase else None: value for _, value, phase in usable}


class Meter:
    """Many chargers give only their register, and a few only the power. Each implies the other."""

    def __init__(self) -> None:
        self.energy_kwh = 0.0
        self._last: tuple[float, float] | None = None
        """A time, and the energy up to it."""

    def power_kw(self, reading: Reading, first_register_kwh: float | None) -> float | None:
        """Take in a reading. Gives the power, if that can be told."""
        power_kw = reading.power_kw
        last_s, last_kwh = self._last or (reading.stamp_s, self.energy_kwh)
        interval_s = reading.stamp_s - last_s
        if first_register_kwh is None:
            self.energy_kwh += max(0, power_kw or 0) * max(0, interval_s) / 3600
        elif reading.register_kwh is not None:
            self.energy_kwh = max(0, reading.register_kwh - first_register_kwh)
            if power_kw is None and self._last:
                if 0 <= interval_s < LEAST_INTERVAL_S:
                    return None
                if interval_s > 0:
                    power_kw = (self.energy_kwh - last_kwh) / interval_s * 3600
        else:
            return power_kw
        self._last = reading.stamp_s, self.energy_kwh
        return power_kw

    def skip(self) -> None:
        """Let no mean power reach back past this moment."""
        self._last = None
