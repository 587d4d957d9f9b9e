"""What somebody else, such as an installer, lets a connector draw."""

import math
from dataclasses import dataclass, replace
from typing import Any

from valleyfill_client.ocpp import schedule
from valleyfill_client.ocpp.schedule import DAY_S, Schedule
from valleyfill_client.ocpp.supply import Supply

NO_LIMIT = 1e9
AHEAD_S = 2 * DAY_S
"""How far a charger is asked about its limits."""


@dataclass(frozen=True, slots=True)
class Limit:
    steps: Schedule = ((0, NO_LIMIT),)
    unit: str = "W"
    phases: int | None = None
    known_until_s: float | None = None
    """From then on, its last day is taken to repeat."""

    @classmethod
    def read(cls, record: dict[str, Any]) -> "Limit":
        if not (steps := tuple(map(tuple, record["steps"]))):
            raise ValueError("a limit has no steps")
        return replace(cls(**record), steps=steps)

    def kw(self, supply: Supply, now_s: float) -> Schedule:
        steps = self.steps
        if self.known_until_s is not None and len(steps) > 1:
            day = schedule.since(steps, self.known_until_s - DAY_S)
            days = range(1, 1 + math.ceil((now_s + AHEAD_S - self.known_until_s) / DAY_S))
            steps = (*steps, *((time_s + n * DAY_S, x) for n in days for time_s, x in day))
        scale = supply.kw_per_a if self.unit == "A" else 1e-3
        return schedule.since(schedule.tidied((t, round(x * scale, 6)) for t, x in steps), now_s)

    def least_kw(self, supply: Supply, now_s: float) -> float:
        return min(kw for _, kw in self.kw(supply, now_s))

    def binds(self, supply: Supply, now_s: float) -> bool:
        return self.on(supply) != supply or self.least_kw(supply, now_s) < supply.power_kw

    def on(self, supply: Supply) -> Supply:
        """The supply, on no more phases than are allowed."""
        if self.phases and supply.phases and self.phases < supply.phases:
            return Supply.alternating(supply.current_a, self.phases, supply.voltage_v)
        return supply
