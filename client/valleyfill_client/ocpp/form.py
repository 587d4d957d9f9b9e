"""The forms in which one schedule can be put to a charger. Few chargers take them all."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import astuple, dataclass, replace
from itertools import product

from valleyfill_client.ocpp import schedule
from valleyfill_client.ocpp.link import Payload
from valleyfill_client.ocpp.schedule import Schedule
from valleyfill_client.ocpp.stamps import stamp
from valleyfill_client.ocpp.supply import Supply, Unit

BACKDATED_S = 60
"""A charger whose clock is slow would take a schedule that begins now as not yet in force."""
MOST_PERIODS = 1024
"""OCPP 2.0.1 allows no more."""
_FEWER_PERIODS = (24, 10, 5, 3, 2, 1)


@dataclass(frozen=True, slots=True)
class Form:
    """The defaults are the protocol's plain path."""

    unit: Unit = "A"
    names_phases: bool = True
    stack_level: int = 0
    relative: bool = False
    valid_from: bool = True
    most_periods: int = MOST_PERIODS
    watts_per_phase: bool = False

    def others(self, stack_levels: Sequence[int], periods: int) -> Iterator["Form"]:
        """The least changed first. Fewer periods lose something, so they come last."""
        choices = product(
            (self.unit, "W" if self.unit == "A" else "A"),
            (self.names_phases, not self.names_phases),
            dict.fromkeys((self.stack_level, *stack_levels)),
            (self.relative, not self.relative),
            (self.valid_from, not self.valid_from),
        )
        own = astuple(self)
        forms = [
            Form(*choice, *own[len(choice) :])
            for choice in sorted(choices, key=lambda c: sum(map(_differs, c, own)))
        ]
        fewer = [most for most in _FEWER_PERIODS if most < min(periods, self.most_periods)]
        yield from forms[1:]
        yield from (replace(self, most_periods=most) for most in fewer)
        for most in fewer[-2:-1]:
            yield from (replace(form, most_periods=most) for form in forms[1:])

    def fit(self, wanted: Schedule) -> tuple[Schedule, float]:
        """What the charger can hold of it, and until when. Too few periods must strand no car."""
        held = schedule.fitted(wanted, self.most_periods)
        if held != wanted and (len(held) == 1 or (wanted[-1][1] and not held[-1][1])):
            return wanted[: self.most_periods], wanted[self.most_periods][0]
        return held, math.inf

    def written(self, wanted: Schedule, supply: Supply, began_s: float) -> tuple[Payload, Payload]:
        """The fields of a profile, and those of its schedule. `wanted` is in kW, from now on."""
        held, until_s = self.fit(wanted)
        now_s, unit = held[0][0], supply.unit(self.unit)
        origin_s = int(min(began_s, now_s) if self.relative else now_s - BACKDATED_S)
        share = supply.phases or 1 if self.watts_per_phase and unit == "W" else 1
        phases = {"numberPhases": supply.phases} if supply.phases and self.names_phases else {}
        periods = [
            {
                "startPeriod": int(time_s - origin_s) if time_s > now_s else 0,
                "limit": supply.limit(kw / share, unit),
                **phases,
            }
            for time_s, kw in held
        ]
        body: Payload = {"chargingRateUnit": unit, "chargingSchedulePeriod": periods}
        head: Payload = {"stackLevel": self.stack_level}
        head["chargingProfileKind"] = "Relative" if self.relative else "Absolute"
        if until_s < math.inf:
            body["duration"] = int(until_s - origin_s)
        if not self.relative:
            body["startSchedule"] = stamp(origin_s)
            if self.valid_from:  # Some chargers count the periods from this.
                head["validFrom"] = stamp(origin_s)
        return head, body


def _differs(one: object, other: object) -> bool:
    return one != other
