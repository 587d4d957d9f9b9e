"""Tell a file that was cut off from one that is whole, by comparing it with the last good one.

A table has no mark at its end. So this goes by signs, and docs/reference/server.md lists them.
"""

import os
from pathlib import Path

import numpy as np

from valleyfill_core.series import DAY_S, Daily, Series
from valleyfill_server.machine.layers import Layer, Source

COLLAPSE = 5
"""A number that has lost a digit is at least this many times too small."""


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
        shorter = bool(span_s < old_span_s and series.edges_s[-1] != old.edges_s[-1])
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


def _ends(path: Path) -> tuple[bytes, bytes]:
    try:
        with path.open("rb") as file:
            head = file.read(2)
            file.seek(max(0, file.seek(0, os.SEEK_END) - 8))
            return head, file.read().rstrip(b"\0 \t")
    except OSError:
        return b"", b""
