"""The power that a car is to draw, and the limit that says so to its charger."""

import math
from dataclasses import dataclass
from typing import Literal

Unit = Literal["A", "W"]

LEAST_CURRENT_A = 6.0
"""A charger can't signal less to a car, so any lower limit stops the charge."""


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

    def limit(self, preferred: Unit) -> tuple[float, Unit]:
        """Rounded down to the one decimal that OCPP allows."""
        if preferred == "A" and self.phases:
            return max(_tenths(self.current_a), LEAST_CURRENT_A), "A"
        return _tenths(self.power_kw * 1000), "W"


def _tenths(value: float) -> float:
    return math.floor(round(value * 10, 6)) / 10  # 15.999999999 is a float's way to say 16.
