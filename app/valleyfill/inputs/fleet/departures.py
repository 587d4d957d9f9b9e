"""Reads when each EV really left. Only a replay has a use for that, so a fault is no refusal."""

from datetime import datetime

from valleyfill.errors import InputError
from valleyfill.inputs.fleet.stays import Stays
from valleyfill.inputs.settings import TimeOptions
from valleyfill.inputs.tables.headers import Column, is_missing
from valleyfill.inputs.tables.table import Table
from valleyfill.inputs.times.columns import Moment
from valleyfill.inputs.wording import count, first_few, quote


def read_departures(
    table: Table, arrival: Moment, column: Column | None, options: TimeOptions
) -> tuple[dict[int, datetime], list[str]]:
    """The time by row, and warnings."""
    if column is None:
        return {}, []
    try:
        stays = Stays(table, arrival, Moment(column, "end"), options)
    except InputError:
        return {}, [f"{table.name}: {column} holds no times, so each EV stays until its deadline"]
    times, faults = {}, []
    for row, cell in enumerate(column.cells):
        plug_in, left = stays.of(row)
        if plug_in and left and left >= plug_in:
            times[row] = left
        elif plug_in and not is_missing(cell):
            faults.append(f"{table.place(row)}: {quote(cell)}")
    what = f"whose {column} is no time after the plug-in, and so stays until its deadline"
    return times, [f"{table.name}: {count(len(faults), 'row')} {what}: {first_few(faults)}"] * bool(
        faults
    )
