"""From whatever a charger measures to the two numbers that a plan is checked against."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

POWER = "Power.Active.Import"
REGISTER = "Energy.Active.Import.Register"

LEAST_INTERVAL_S = 30.0
"""Over less, the steps of a register say little about the power."""

_SCALES = {POWER: {None: 1e-3, "W": 1e-3, "kW": 1}, REGISTER: {None: 1e-3, "Wh": 1e-3, "kWh": 1}}
_LINES = ("L1", "L2", "L3", "L1-N", "L2-N", "L3-N")


@dataclass(frozen=True, slots=True)
class Sample:
    measurand: str
    phase: str | None
    value: float
    unit: str | None


@dataclass(frozen=True, slots=True)
class Reading:
    time_s: float
    """On the charger's clock."""
    power_kw: float | None
    register_kwh: float | None

    @classmethod
    def of(cls, time_s: float, samples: list[Sample]) -> "Reading":
        return cls(time_s, _total(samples, POWER), _total(samples, REGISTER))


def _total(samples: Iterable[Sample], measurand: str) -> float | None:
    """The value over all phases, which some chargers give, and others leave to be added up."""
    scales = _SCALES[measurand]
    by_phase = {
        sample.phase and sample.phase[:2]: sample.value * scales[sample.unit]
        for sample in samples
        if sample.measurand == measurand
        and sample.phase in (None, *_LINES)
        and sample.unit in scales
        and abs(sample.value) < 1e15
    }
    return by_phase.get(None, math.fsum(by_phase.values())) if by_phase else None


class Meter:
    """Many chargers give only their register, and a few only the power. Each implies the other."""

    def __init__(self) -> None:
        self.energy_kwh = 0.0
        self._last: tuple[float, float] | None = None
        """A time, and the energy up to it."""

    def power_kw(self, reading: Reading, first_register_kwh: float | None) -> float | None:
        """Take in a reading. Gives the power, if that can be told."""
        power_kw = reading.power_kw
        last_s, last_kwh = self._last or (reading.time_s, self.energy_kwh)
        interval_s = reading.time_s - last_s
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
        self._last = reading.time_s, self.energy_kwh
        return power_kw

    def skip(self) -> None:
        """Let no mean power reach back past this moment."""
        self._last = None
