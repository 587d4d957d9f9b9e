"""Tell a file that was cut off from one that is whole, by comparing it with the last good one.

A table has no mark at its end. So this goes by signs, and docs/reference/server.md lists them.
"""

import logging
import os
import tomllib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from valleyfill.errors import InputError
from valleyfill.inputs import SeriesFile
from valleyfill_core.grid import Grid
from valleyfill_core.series import DAY_S, Daily, Series
from valleyfill_server.machine.layers import Layer, Source

log = logging.getLogger(__name__)

Stamp = tuple[float, int, int]

END_MARK = "# end"
"""As a network file's last line, it says that the file is whole."""
COLLAPSE = 5
"""A number that has lost a digit is at least this many times too small."""


def stamp(path: Path) -> Stamp:
    """It differs after any change."""
    try:
        status = path.stat()
    except OSError:
        return 0.0, 0, 0
    return status.st_mtime, status.st_size, status.st_ino


def vetted(
    file: SeriesFile, path: Path, grid: Grid, last: Layer | None, last_lines: Sequence[Layer] = ()
) -> Source:
    """Its source, or `InputError`. It may end before the horizon, but may not have a long gap."""
    source = Source(str(path.absolute()), file.zone, ends_line(path))
    # A cut falls in the last phase, and hardly shows in a sum.
    for series, old in (
        (file.series, last),
        (file.lines[-1], last_lines[-1] if last_lines else None),
    ):
        if old and (sign := sign_of_a_cut(series, source, old)):
            raise InputError(f"{file.name} seems cut off: {sign}")
    if isinstance(file.series, Series):
        first = max(0, grid.ceil(file.series.edges_s[0]))
        end = min(grid.slots, grid.floor(file.series.edges_s[-1]))
        if first < end:
            file.on(Grid(grid.time_s(first), grid.slot_s, end - first))
    for warning in file.warnings:
        log.warning("%s", warning)
    return source


def ends_line(path: Path) -> bool:
    """JSON and workbooks can't be read in part, so their ends count too."""
    head, tail = _ends(path)
    return head == b"PK" or tail.endswith((b"\n", b"\r", b"}", b"]"))


def sign_of_a_cut(series: Series | Daily, source: Source, last: Layer) -> str | None:
    old, values = last.series, series.values
    if not last.source or last.source.name != source.name or type(old) is not type(series):
        return None
    if np.array_equal(values, old.values) and np.array_equal(series.edges_s, old.edges_s):
        return None
    span_s, old_span_s = np.ptp(series.edges_s), np.ptp(old.edges_s)
    if isinstance(series, Daily):
        shorter = len(values) < len(old.values)
    else:  # One that runs from the present to a fixed end shrinks by right.
        # A time that has lost its last digits lies far off, so the span may well grow.
        shrinks = span_s < old_span_s or (not source.ends_line and len(values) < len(old.values))
        shorter = bool(shrinks and series.edges_s[-1] != old.edges_s[-1])
    if not source.ends_line:
        collapsed = len(values) > 1 and bool(COLLAPSE * abs(values[-1]) < abs(values[-2]))
        collapsed |= _ends(Path(source.name))[1].endswith((b",", b";"))  # It has lost them all.
        if (shorter, collapsed, last.source.ends_line).count(True) >= 2:
            return "its last line has no end; a whole file ends with a line break"
    count = len(values)
    repeats = np.array_equal(series.edges_s[:count], old.edges_s[:count])
    repeats = repeats and np.array_equal(values, old.values[:count], equal_nan=True)
    # Taking the last band out of a short daily profile is an edit that people make.
    if shorter and repeats and (isinstance(series, Series) or len(old.values) >= 12):
        return "it is only the beginning of the last good one"
    if shorter and span_s < min(DAY_S, 0.9 * old_span_s):
        return (
            f"it covers {span_s / 3600:.3g} h after {old_span_s / 3600:.3g} h; give a day or more"
        )
    return None


def sign_of_a_cut_network(text: str, last_text: str) -> str | None:
    """Both are valid TOML, as the beginning of a network file often is."""
    values, old = _flat(tomllib.loads(text)), _flat(tomllib.loads(last_text))
    if values == old or _is_marked(text):
        return None
    mend = f'if it is whole, end it with the line "{END_MARK}"'
    if _is_marked(last_text):
        return f"it lacks the last line of the last good one; {mend}"
    keys, shorter = list(values), len(values) < len(old)
    if last_text.startswith(text) or (shorter and keys == list(old)[: len(keys)]):
        return f"it is only the beginning of the last good one; {mend}"
    if not text.endswith("\n"):
        now, before = values[keys[-1]], old.get(keys[-1])
        collapsed = (
            isinstance(now, int | float)
            and isinstance(before, int | float)
            and COLLAPSE * now < before
        )
        if (shorter, collapsed, last_text.endswith("\n")).count(True) >= 2:
            return "its last line has no end; a whole file ends with a line break"
    return None


def _is_marked(text: str) -> bool:
    return text.rstrip().rpartition("\n")[2].strip().lower() == END_MARK


def _flat(table: dict[str, Any], at: tuple[str, ...] = ()) -> dict[tuple[str, ...], object]:
    """Each key in order, those of tables too."""
    values: dict[tuple[str, ...], object] = {}
    for key, value in table.items():
        inner = isinstance(value, dict)
        values[*at, key] = None if inner else value
        values |= _flat(value, (*at, key)) if inner else {}
    return values


def _ends(path: Path) -> tuple[bytes, bytes]:
    try:
        with path.open("rb") as file:
            head = file.read(2)
            file.seek(max(0, file.seek(0, os.SEEK_END) - 8))
            return head, file.read().rstrip(b"\0 \t")
    except OSError:
        return b"", b""
