"""A charging profile of the backend, and what several of them allow together."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import UTC
from typing import Any

from valleyfill_client.ocpp.dialect import parse_stamp
from valleyfill_client.ocpp.limit import NO_LIMIT
from valleyfill_client.ocpp.link import Payload
from valleyfill_client.ocpp.schedule import DAY_S

TRANSACTION, DEFAULT, STATION = "TxProfile", "TxDefaultProfile", "ChargingStationMaxProfile"
MOST_PERIODS = 1024

Period = tuple[int, float, int | None]
"""Its start in the schedule, its limit, and its number of phases."""


def purpose_of(said: str | None) -> str | None:
    return STATION if said == "ChargePointMaxProfile" else said


@dataclass(slots=True)
class Profile:
    id: int
    connector: int
    """0 for all. In a remote start, for the one at which the transaction begins."""
    purpose: str
    stack_level: int
    unit: str
    periods: list[Period]
    received_s: float
    start_s: float | None
    """None counts from the transaction's start."""
    duration_s: int | None
    every_s: int | None
    valid_from_s: float | None
    valid_to_s: float | None
    began_s: float | None = None
    """Names the transaction of a TxProfile. None until a remote start has led to one."""
    card: str | None = None
    """That of the remote start."""

    @classmethod
    def read(cls, said: Payload, connector: int, now_s: float) -> "Profile":
        """From a mended payload of either version. Raises `ValueError` or `LookupError`."""
        body = said["chargingSchedule"]
        body = body[0] if isinstance(body, list) else body
        purpose, unit = purpose_of(said["chargingProfilePurpose"]), body["chargingRateUnit"]
        periods = [
            (each["startPeriod"], each["limit"], each.get("numberPhases"))
            for each in sorted(body["chargingSchedulePeriod"], key=lambda p: p["startPeriod"])
        ]
        if purpose not in (TRANSACTION, DEFAULT, STATION) or unit not in ("A", "W"):
            raise ValueError("its purpose or its unit is unknown")
        if not 0 < len(periods) <= MOST_PERIODS:
            raise ValueError(f"it must have from 1 to {MOST_PERIODS} periods")
        kind = said.get("chargingProfileKind")
        start_s = None if kind == "Relative" else _seconds(body.get("startSchedule"))
        every_s = DAY_S * (7 if said.get("recurrencyKind") == "Weekly" else 1)
        return cls(
            said.get("chargingProfileId") or said.get("id", 0),
            connector,
            purpose,
            said.get("stackLevel", 0),
            unit,
            periods,
            now_s,
            now_s if start_s is None and purpose == STATION else start_s,
            body.get("duration"),
            every_s if kind == "Recurring" else None,
            _seconds(said.get("validFrom")),
            _seconds(said.get("validTo")),
        )

    @classmethod
    def load(cls, record: dict[str, Any]) -> "Profile":
        return replace(cls(**record), periods=list(map(tuple, record["periods"])))

    @property
    def place(self) -> tuple[str, int, int]:
        """A charger holds one profile in each."""
        return self.purpose, self.connector, self.stack_level

    def at(self, time_s: float, plug_in_s: float) -> Period | None:
        into_s = time_s - self._origin_s(plug_in_s)
        if into_s < 0 or time_s < (self.valid_from_s or 0):
            return None
        if self.valid_to_s is not None and time_s >= self.valid_to_s:
            return None
        into_s = into_s % self.every_s if self.every_s else into_s
        if self.duration_s and into_s >= self.duration_s:
            return None
        return next((each for each in reversed(self.periods) if each[0] <= into_s), None)

    def edges_s(self, from_s: float, until_s: float, plug_in_s: float) -> Iterator[float]:
        """At least the times between these two at which it changes."""
        origins_s = [origin_s := self._origin_s(plug_in_s)]
        if every_s := self.every_s:
            first, last = (int((t - origin_s) // every_s) for t in (from_s, until_s))
            origins_s = [origin_s + n * every_s for n in range(first, last + 1)]
        offsets_s = [0, self.duration_s or 0, *(start_s for start_s, _, _ in self.periods)]
        yield from (origin_s + offset_s for origin_s in origins_s for offset_s in offsets_s)
        yield from filter(None, (self.valid_from_s, self.valid_to_s))

    def _origin_s(self, plug_in_s: float) -> int:
        return int(plug_in_s if self.start_s is None else self.start_s)


def prevailing(
    profiles: Sequence[Profile], from_s: float, until_s: float, plug_in_s: float
) -> Iterator[tuple[float, str, float, int | None]]:
    """From each time on, the unit, limit and phases of the one that a charger would obey."""
    ranked = sorted(
        profiles,
        key=lambda each: (each.purpose == TRANSACTION, each.connector > 0, each.stack_level),
        reverse=True,
    )
    edges_s = {t for each in ranked for t in each.edges_s(from_s, until_s, plug_in_s)}
    for time_s in [from_s, *sorted(t for t in edges_s if from_s < t < until_s)]:
        for profile in ranked:
            if period := profile.at(time_s, plug_in_s):
                _, limit, phases = period
                yield time_s, profile.unit, limit if 0 <= limit < NO_LIMIT else NO_LIMIT, phases
                break
        else:
            yield time_s, "W", NO_LIMIT, None


def _seconds(text: str | None) -> float | None:
    if not text:
        return None
    if (time := parse_stamp(text)) is None:
        raise ValueError(f"{text!r:.50} is no time")
    return round(time.replace(tzinfo=time.tzinfo or UTC).timestamp())
