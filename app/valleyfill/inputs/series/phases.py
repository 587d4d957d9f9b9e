"""A load that is given line by line: which columns hold it, and its sum."""

from collections.abc import Sequence
from dataclasses import replace
from functools import reduce

import numpy as np

from valleyfill.inputs.tables.headers import Column
from valleyfill.inputs.tables.table import Table
from valleyfill_core.series import Daily, Series

_WORD = "(phase|load|power|p)?"
_UNIT = "([km]?wh?)?"


def is_phase(column: Column, line: str = "[123]") -> bool:
    return column.is_named(f"{_WORD}{_UNIT}l{line}{_WORD}{_UNIT}")


def phase_columns(table: Table) -> list[Column]:
    """One for each of L1, L2 and L3, or none."""
    found = [[column for column in table.columns if is_phase(column, line)] for line in "123"]
    return [columns[0] for columns in found] if all(len(each) == 1 for each in found) else []


def summed(lines: Sequence[Series | Daily]) -> Series | Daily:
    """Over the time that all of them cover."""
    edges_s = reduce(np.union1d, [line.edges_s for line in lines])
    first_s, last_s = max(s.edges_s[0] for s in lines), min(s.edges_s[-1] for s in lines)
    edges_s = edges_s[(first_s <= edges_s) & (edges_s <= last_s)]
    values = [s.values[np.searchsorted(s.edges_s, edges_s[:-1], side="right") - 1] for s in lines]
    return replace(lines[0], edges_s=edges_s, values=np.sum(values, axis=0))
