"""The power that a car is to draw, and the limit that says so to its charger."""

import math
from dataclasses import dataclass
from typing import Literal

Unit = Literal["A", "W"]

LEAST_CURRENT_A = 6.0
"""A charger can't signal less to a car, so any lower limit stops the charge."""
_WATT_A = 0.005
"""Plans are in whole watts, so a whole current may lack this much."""


@dataclass(frozen=True, slots=True)
class Supply:
    power_kw: float
    phases: int | None
    """None for direct current."""
    voltage_v: float

    def __post_init__(self) -> None:
        if not (self.power_kw > 0 and self.voltage_v > 0 and self.phases in (None, 1, 2, 3)):
            raise ValueError(f"no charger has {self}")

    @classmethod
    def alternating(cls, current_a: float, phases: int, voltage_v: float) -> "Supply":
        power_w = max(current_a, LEAST_CURRENT_A) * phases * voltage_v
        return cls(round(power_w) / 1000, phases, voltage_v)

    @property
    def current_a(self) -> float:
        """On each phase."""
        return self.power_kw * 1000 / (self.phases or 1) / self.voltage_v

    @property
    def kw_per_a(self) -> float:
        return (self.phases or 1) * self.voltage_v / 1000

    @property
    def least_kw(self) -> float:
        return min(self.power_kw, round(LEAST_CURRENT_A * self.kw_per_a, 3))

    def usable_kw(self, power_kw: float, whole_amperes: bool = False) -> float:
        """The most that a car can be told, if it may have this much."""
        power_kw = min(power_kw, self.power_kw)
        if power_kw < self.least_kw - 1e-3:
            return 0.0
        if whole_amperes and self.phases:
            amperes = math.floor(power_kw / self.kw_per_a + _WATT_A)
            return min(power_kw, round(amperes * self.kw_per_a, 3))
        return power_kw

    def on_three_phases(self) -> "Supply":
        """The same power, as far as the least current allows."""
        return Supply.alternating(self.power_kw * 1000 / 3 / self.voltage_v, 3, self.voltage_v)

    def unit(self, preferred: Unit) -> Unit:
        return preferred if self.phases else "W"

    def limit(self, power_kw: float, unit: Unit) -> float:
        """Rounded down to the one decimal that OCPP allows."""
        if unit == "A" and power_kw:
            return max(_tenths(power_kw / self.kw_per_a + _WATT_A), LEAST_CURRENT_A)
        return _tenths(power_kw * 1000)


def _tenths(value: float) -> float:
    return math.floor(round(value * 10, 6)) / 10  # 15.999999999 is a float's way to say 16.
