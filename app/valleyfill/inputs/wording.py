"""How messages show the user's text, times and counts."""

from collections.abc import Iterable, Sequence
from datetime import datetime, tzinfo

EXAMPLES = 3
"""How many cases of one fault a warning spells out."""


def printable(text: str) -> str:
    """The text with its control characters escaped, so that it can't drive a terminal."""
    return "".join(char if char.isprintable() else repr(char)[1:-1] for char in text)


def quote(text: str) -> str:
    return f'"{printable(text if len(text) <= 80 else text[:77] + "...")}"'


def quote_all(texts: Iterable[str]) -> str:
    return first_few([quote(text) for text in texts], ", ", 20)


def first_few(items: Sequence[str], joint: str = "; ", most: int = EXAMPLES) -> str:
    rest = f"{joint}and {len(items) - most:,} more" if len(items) > most else ""
    return joint.join(items[:most]) + rest


def count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def duration(seconds: float) -> str:
    if seconds < 60:
        return f"{seconds:.3g} s"
    if seconds < 3600:
        return f"{seconds / 60:.3g} min"
    return f"{seconds / 3600:.3g} h" if seconds <= 72 * 3600 else f"{seconds / 86_400:,.0f} days"


def instant(time_s: float, zone: tzinfo) -> str:
    """A time in the form that `--start` takes."""
    time = datetime.fromtimestamp(time_s, zone)
    return time.isoformat(timespec="seconds" if time.second else "minutes")
