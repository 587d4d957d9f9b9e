"""What the reader of each format gives: numbered rows of text."""

from collections.abc import Iterator
from dataclasses import dataclass

from valleyfill.errors import InputError

MAX_ROWS = 3_000_000
MAX_CELLS = 40_000_000

Row = tuple[int, list[str]]


@dataclass(frozen=True)
class Sheet:
    """`row_noun` is what a row's number counts. `separator` is empty where cells have types."""

    name: str
    rows: Iterator[Row]
    row_noun: str = "line"
    separator: str = ""
    warnings: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    """What the format was taken to mean."""
    is_plain: bool = False
    """Whether the first row is known to be the header, and all others to be records."""


def check_size(name: str, rows: int, width: int = 1) -> None:
    if rows > MAX_ROWS:
        raise InputError(
            f"{name} has more than {MAX_ROWS:,} rows; cut it to the days that you need"
        )
    if rows * width > MAX_CELLS:
        raise InputError(f"{name} has more than {MAX_CELLS:,} cells; cut it down")
