"""A meter's running total: how to know one, and which of its readings to believe."""

import numpy as np

from valleyfill.inputs.cells.numbers import is_number
from valleyfill.inputs.cells.units import Unit
from valleyfill.inputs.quantity import Quantity, read_quantity
from valleyfill.inputs.series.inquiry import Inquiry
from valleyfill.inputs.tables.headers import Column
from valleyfill.inputs.tables.table import Table
from valleyfill.inputs.tables.transformers import TRANSFORMER
from valleyfill_core.arrays import Bools, Floats, Ints
from valleyfill_core.series import DAY_S

_SURE = r"cumul\w+|kumul\w+|counter|odometer|\w*stand|lifetime|running|meter readings?"
_LIKELY = rf"{_SURE}|readings?|register|total|index"
_FAR = 200
"""No meter's load is this many times its change from row to row while it only ever rises."""


def is_running_total(
    inquiry: Inquiry, column: Column, unit: Unit, values: Floats, times_s: Floats
) -> bool:
    """For a column of energy. A guess is warned of, whichever way it goes."""
    rows = _in_order(inquiry.table, times_s, ~np.isnan(values))
    values = values[rows]
    steps = np.diff(values)
    if transformers := inquiry.table.named(TRANSFORMER):
        names = np.array(transformers.cells)[rows]
        steps[names[1:] != names[:-1]] = 0
    rises, falls = steps[steps > 0], steps < 0
    if not len(rises):
        return False
    resets = falls & (values[1:] < 0.2 * values[:-1])
    height = np.percentile(values, 75) / np.median(rises)
    steady = falls.sum() <= 0.026 * len(rises)
    slips = (falls & ~resets).sum()
    if not steady and (slips > 0.1 * len(rises) or resets.sum() > max(2, 0.15 * len(rises))):
        return False
    if column.says(_SURE) and (len(rises) >= 3 or height >= 20):
        return True
    if column.says(_LIKELY) and len(rises) >= 3 and (steady or height >= 20):
        return True
    is_base, varies = inquiry.kind == "base", not np.allclose(rises, rises[0])
    # A country's load may creep up for some hours, but no load rises for most of a day.
    far = height >= _FAR and len(rises) >= 3 and unit.kilo <= 1
    if far or (len(rises) >= 20 and steady and varies and np.ptp(times_s[rows]) > 0.8 * DAY_S):
        undo = "; if it is energy per row, give --no-base-cumulative" if is_base else ""
        inquiry.warn(f"{column} keeps rising, so it was taken as a meter's running total{undo}")
        return True
    if len(rises) >= 20 or height >= _FAR or (len(rises) >= 5 and steady and varies):
        mend = "give --base-cumulative" if is_base else 'put "cumulative" in its header'
        inquiry.warn(
            f"{column} keeps rising, but was read as energy per row; "
            f"if it is a meter's running total, {mend}"
        )
    return False


def meter_behind(
    table: Table, energy: Quantity, taken: list[str], times_s: Floats
) -> Column | None:
    """A running total that rises by each row's value up to that row's time, not after it."""
    others = [c for c in table.columns if c.header not in taken and c.says(f"{_LIKELY}|sum")]
    others = [column for column in others if column.mostly(is_number)]
    rows = _in_order(table, times_s, ~np.isnan(energy.values)) if others else np.arange(0)
    values = energy.values[rows]
    for column in others if len(rows) >= 4 else ():
        rises = np.diff(read_quantity(table, column, with_unit=False).values[rows])
        for factor in (1, 1e3, 1e-3):
            before, after = (
                np.isclose(rises * factor, each, rtol=0.02).mean()
                for each in (values[1:], values[:-1])
            )
            if before >= 0.8 and 1 - after > 2 * (1 - before):
                return column
    return None


def believed(totals: Floats) -> Bools:
    """Not a reading that leaves the total and comes back, as the 0 of a meter that restarts."""
    good = ~np.isnan(totals)
    rows = np.flatnonzero(good)
    known = totals[rows]
    starts = np.flatnonzero(np.diff(known, prepend=np.nan) != 0)
    levels, ends = known[starts], np.append(starts[1:], len(known))
    for run in (np.flatnonzero(np.diff(levels) < 0) + 1).tolist():
        if run + 1 < len(levels) and levels[run + 1] >= levels[run - 1]:
            good[rows[starts[run] : ends[run]]] = False
        elif run >= 2 and levels[run] >= levels[run - 2] > 0:
            good[rows[starts[run - 1] : ends[run - 1]]] = False
    return good


def _in_order(table: Table, times_s: Floats, usable: Bools) -> Ints:
    """By transformer and time. A file's own order holds through a clock change."""
    rows = np.flatnonzero(usable & ~np.isnan(times_s))
    steps = np.sign(np.diff(times_s[rows]))
    if steps.sum() < 0:
        rows = rows[::-1]
    if min((steps > 0).sum(), (steps < 0).sum()) > 1:
        rows = rows[np.argsort(times_s[rows], kind="stable")]
    if transformers := table.named(TRANSFORMER):
        rows = rows[np.argsort(np.array(transformers.cells)[rows], kind="stable")]
    return rows
