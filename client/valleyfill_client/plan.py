"""What an EV is to do."""

from dataclasses import dataclass
from datetime import datetime
from enum import StrEnum
from operator import attrgetter


class Status(StrEnum):
    WAITING = "waiting"
    """It has no plan yet, or no longer."""
    SCHEDULED = "scheduled"
    """It gets all its energy by its deadline."""
    SHORT = "short"
    """It starts at once, and still misses `short_kwh` at its deadline."""
    UNPLACED = "unplaced"
    """The limit leaves no room for it."""
    DROPPED = "dropped"
    """Its proposals did not reach the transformer in time."""
    CURTAILED = "curtailed"
    """It is throttled, and a limit lets it have only part of what its stay would."""


class Origin(StrEnum):
    TRANSFORMER = "transformer"
    FALLBACK = "fallback"
    """No plan came in time, so the EV chose a start itself."""
    IMMEDIATE = "immediate"
    """The EV was told to charge now, or its meter shows that it does."""


@dataclass(frozen=True, slots=True)
class Plan:
    """Times are on the gateway's own clock, in the zone of the request's plug-in time."""

    ev_id: str
    status: Status
    start: datetime | None
    end: datetime | None
    """When it should have `energy_kwh`. Unless it is throttled, this is no order to stop."""
    power_kw: float
    energy_kwh: float
    """What the plan delivers by the deadline."""
    short_kwh: float
    origin: Origin = Origin.TRANSFORMER
    hold_until: datetime | None = None
    """For an unplaced EV on a live transformer: wait until then, unless a newer plan comes."""
    profile: tuple[tuple[datetime, float], ...] = ()
    """The kW from each time to the next, ending with 0. For a throttled EV it is an order."""
    cause: str = ""
    """Why it is unplaced, if not for lack of room: as that the network has no such circuit."""

    def __post_init__(self) -> None:
        if self.start and self.end and not self.profile:
            object.__setattr__(self, "profile", ((self.start, self.power_kw), (self.end, 0.0)))

    def __reduce__(self) -> tuple[object, ...]:
        """Like a request's, for speed. A profile that its start and end give is left out."""
        is_plain = self.profile == ((self.start, self.power_kw), (self.end, 0.0)) and not self.cause
        return type(self), _FIELDS(self)[: -2 if is_plain else None]


_FIELDS = attrgetter(*Plan.__match_args__)
