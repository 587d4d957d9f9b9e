"""What a page may ask for."""

import json
from dataclasses import dataclass, fields
from datetime import UTC, datetime
from functools import cache
from typing import Any, Self
from zoneinfo import available_timezones

from valleyfill_client.ocpp.schedule import DAY_S

LEAST_KWH, MOST_KWH = 1, 1000
MOST_DAYS = 30
KINDS = (None, "card", "connector")


@dataclass(frozen=True, slots=True)
class Wish:
    stay: str | None = None
    """The one that the driver was looking at."""
    energy_kwh: float | None = None
    departure_s: float | None = None
    hurries: bool | None = None
    remember: str | None = None
    zone: str = "UTC"
    """The phone's, in which a departure is remembered."""
    forget: str | None = None

    @classmethod
    def read(cls, body: bytes, now_s: float) -> Self:
        """Raises `ValueError` with words for the driver."""
        try:
            wish = cls(**json.loads(body))
        except (ValueError, TypeError, RecursionError):
            keys = ", ".join(each.name for each in fields(cls))
            raise ValueError(f"Send a JSON object with some of: {keys}.") from None
        if not _is_within(wish.energy_kwh, LEAST_KWH, MOST_KWH):
            raise ValueError(f"The energy must be from {LEAST_KWH} to {MOST_KWH:,} kWh.")
        if not _is_within(wish.departure_s, now_s, now_s + MOST_DAYS * DAY_S):
            raise ValueError(f"Choose a time to leave within the next {MOST_DAYS} days.")
        if not isinstance(wish.hurries, bool | None):
            raise ValueError("hurries must be true or false.")
        if wish.remember not in KINDS or wish.forget not in KINDS:
            raise ValueError("Values are remembered for a card or for a connector.")
        if wish.remember and not (isinstance(wish.zone, str) and wish.zone in _zones()):
            raise ValueError("Your phone's time zone is unknown here, so this can't be remembered.")
        return wish

    @property
    def departure(self) -> datetime | None:
        return None if self.departure_s is None else datetime.fromtimestamp(self.departure_s, UTC)

    @property
    def changes_request(self) -> bool:
        return (self.energy_kwh, self.departure_s) != (None, None)

    @property
    def needs_stay(self) -> bool:
        return self.changes_request or self.hurries is not None or self.remember is not None


def _is_within(value: Any, least: float, most: float) -> bool:
    return value is None or (type(value) in (int, float) and least <= value <= most)


@cache
def _zones() -> set[str]:
    return available_timezones() - {"localtime"}
