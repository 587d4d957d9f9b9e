"""What a meter shows of how a car follows its profile."""

import math

from valleyfill_client.machine.ev import IDLE_KW
from valleyfill_client.machine.intake import EXCESS, FOLLOW_S, LEAST_EXCESS_W
from valleyfill_client.ocpp import schedule
from valleyfill_client.ocpp.schedule import Schedule
from valleyfill_client.ocpp.settings import MOST_ON_ONE_PHASE_A
from valleyfill_client.ocpp.supply import Supply

WAKE_S = 60.0
"""A car that draws nothing this long after its start is asleep."""
FULL_S = 60.0
"""One that has stopped by itself for this long is full."""
LEAST_RISE_KWH = 0.05


def exceeds(drawn_kw: float, told_kw: float) -> bool:
    return drawn_kw > told_kw + max(LEAST_EXCESS_W / 1000, EXCESS * told_kw)


class Watch:
    def __init__(self, start_delay_s: float) -> None:
        self.told: Schedule = ()
        """The kW that the charger has accepted, from the first profile on."""
        self.read_s = self._drew_s = -math.inf
        self._idle_s = math.inf
        self._energy_kwh: float | None = None
        self._wake_s = WAKE_S + start_delay_s

    @property
    def draws(self) -> bool:
        return self._drew_s == self.read_s > -math.inf and self._idle_s == math.inf

    def tell(self, held: Schedule) -> None:
        self.told = schedule.tidied([*self.told, *held])

    def read(self, power_kw: float, energy_kwh: float, now_s: float) -> None:
        has_risen = self._energy_kwh is not None and energy_kwh > self._energy_kwh + LEAST_RISE_KWH
        self.read_s, self._energy_kwh = now_s, energy_kwh
        if power_kw > IDLE_KW or has_risen:
            self._drew_s, self._idle_s = now_s, math.inf
        if power_kw <= IDLE_KW:
            self._idle_s = min(self._idle_s, now_s)

    def check_s(self, now_s: float) -> float:
        """When the car that may draw now should be doing so."""
        return self._started_s(now_s) + self._wake_s

    def is_asleep(self, now_s: float) -> bool:
        return self._drew_s < self._started_s(now_s) and self.read_s >= self.check_s(now_s)

    def is_full(self, now_s: float) -> bool:
        return self._drew_s >= self._started_s(now_s) and now_s >= self._idle_s + FULL_S

    def is_ignored(self, power_kw: float, now_s: float) -> bool:
        """Whether the car draws too much, though it has had time to follow."""
        has_had_time = bool(self.told) and now_s >= self.told[0][0] + 2 * FOLLOW_S
        return has_had_time and exceeds(power_kw, self._most_kw(now_s, 2 * FOLLOW_S))

    def is_tripled(self, power_kw: float, supply: Supply, now_s: float) -> bool:
        """Whether the car draws on each of three phases what it was told in all, or for one."""
        if not (self.told and exceeds(power_kw, told_kw := self._most_kw(now_s, FOLLOW_S))):
            return False
        phases = supply.phases or 3
        lines = power_kw / told_kw * (1 if phases == 3 else phases) if told_kw else math.inf
        needs_more = exceeds(power_kw, MOST_ON_ONE_PHASE_A * supply.kw_per_a) and phases < 3
        # Before its first profile, a car may draw anything that its wiring carries.
        has_had_time = now_s >= self.told[0][0] + FOLLOW_S or told_kw >= supply.power_kw
        return lines < 3.3 and (needs_more or (lines > 2.75 and has_had_time))

    def _most_kw(self, now_s: float, back_s: float) -> float:
        return schedule.peak(self.told, now_s - back_s, now_s)

    def _started_s(self, now_s: float) -> float:
        """Since when it may draw without a break. Infinite if it may not now."""
        started_s = math.inf
        for time_s, kw in self.told:
            if time_s <= now_s:
                started_s = min(started_s, time_s) if kw else math.inf
        return started_s
