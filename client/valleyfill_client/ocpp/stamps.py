"""Times as the bridge writes them."""

from datetime import UTC, datetime


def stamp(time_s: float) -> str:
    return datetime.fromtimestamp(time_s, UTC).strftime("%Y-%m-%dT%H:%M:%SZ")
