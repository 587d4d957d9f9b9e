"""Times for the tests, written so that they owe nothing to the readers."""

from datetime import UTC, datetime

from valleyfill_core.grid import Grid


def utc(text: str) -> datetime:
    return datetime.fromisoformat(text).replace(tzinfo=UTC)


def grid(start: str, slots: int, minutes: int = 60) -> Grid:
    return Grid(int(utc(start).timestamp()), 60 * minutes, slots)


def hourly(values: list[object], start: str = "2024-03-15T00:00", header: str = "time,kw") -> str:
    """A clean series. A value of None leaves its row out."""
    origin_s = utc(start).timestamp()
    rows = [
        f"{datetime.fromtimestamp(origin_s + 3600 * hour, UTC).isoformat()},{value}"
        for hour, value in enumerate(values)
        if value is not None
    ]
    return "\n".join([header, *rows])
