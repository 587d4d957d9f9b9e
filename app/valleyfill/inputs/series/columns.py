"""Picks the columns of a series: which tells the time, and which holds the values."""

from dataclasses import replace
from typing import Literal

from valleyfill.errors import InputError
from valleyfill.inputs.cells.dates import is_time, read_stamp
from valleyfill.inputs.cells.numbers import is_number
from valleyfill.inputs.cells.units import UNITS
from valleyfill.inputs.tables.headers import Column
from valleyfill.inputs.tables.table import Table
from valleyfill.inputs.times.columns import Moment, find_moments
from valleyfill.inputs.wording import quote, quote_all

Kind = Literal["base", "load", "target", "limit", "prices"]
"""A "load" is that of an inner circuit. It is read like the base, but has no flags."""

_LOAD = (
    r"\w*load|\w*last|demand|power|consumption|usage|energy|\w*verbrauch|\w*leistung|forbruk"
    r"|value|wert|import|export|target|limit"
)
_NOT_A_VALUE = r"id|no|nr|number|status|quality|unnamed|^(index|row|year|month|day|hour|weekday)$"
_OTHER_QUANTITY = r"voltage|current|frequency|temp\w*|reactive|apparent|k?var?h?|hz|factor|cos"


def unfold_days(table: Table) -> Table:
    """Turns a row for each day, with a column for each time of day, into a row for each time."""
    clocks = [c for c in table.columns if is_time(c.header) and not read_stamp(c.header).has_date]
    if len(clocks) < 12:
        return table
    labels = [column.header for column in clocks]
    if read_stamp(labels[-1]).clock_s == 0:
        labels[-1] = "24:00"
    others = [
        Column(column.header, [cell for cell in column.cells for _ in clocks])
        for column in table.columns
        if column not in clocks
        and (not column.mostly(is_number) or column.says("date|transformer"))
    ]
    values = [
        cell for day in zip(*(column.cells for column in clocks), strict=True) for cell in day
    ]
    return replace(
        table,
        columns=[
            *others,
            Column("time of day", labels * len(table.lines)),
            Column("value", values),
        ],
        lines=[line for line in table.lines for _ in clocks],
        overlong=frozenset(
            row * len(clocks) + n for row in table.overlong for n in range(len(clocks))
        ),
    )


def time_columns(table: Table) -> tuple[Moment, Moment | None]:
    """The moment that labels each row, and the row's end if the file gives that too."""
    moments = sorted(find_moments(table), key=_fitness, reverse=True)
    if not moments:
        first = table.columns[0]
        raise InputError(
            f"{table.where(0)}: no column holds times such as 2025-01-31T18:00; "
            f"the columns are {table.listing()}, and the first begins with {quote(first.cells[0])}"
        )
    starts = [moment for moment in moments if moment.side != "end"]
    ends = [moment for moment in moments if moment.side == "end" and moment.has_clock]
    if not starts or _fitness(starts[0])[:2] < _fitness(moments[0])[:2]:
        return moments[0], None
    return starts[0], ends[0] if ends else None


def _fitness(moment: Moment) -> tuple[bool, bool, bool, bool]:
    varies = len(set(moment.main.sample)) > 1
    return varies, moment.has_date, moment.has_clock, moment.knows_zone


def value_columns(table: Table, kind: Kind, taken: list[str]) -> list[Column]:
    """The columns that could hold the values, narrowed down as far as their headers allow."""
    numeric = [c for c in table.columns if c.header not in taken and c.mostly(is_number)]
    amounts = [c for c in numeric if c.unit or c.says(_LOAD) or not c.says(_NOT_A_VALUE)]
    if kind == "prices":
        likely, clean_names = [c for c in amounts if c.is_price], {"price"}
    else:
        amounts = [c for c in amounts if not c.is_price and (c.unit or not c.says(_OTHER_QUANTITY))]
        likely, clean_names = [c for c in amounts if c.unit or c.says(_LOAD)], {"kw", kind}
        # Beside "Solar (kW)", a column "Feeder 3" may well be the load.
        if kind in ("base", "load") and not any(c.says(_LOAD) or c.words in UNITS for c in likely):
            likely = []
    # A header that occurs twice leaves as much doubt as two that differ.
    clean = [c for c in numeric if c.header.partition(" #")[0] in clean_names - {"base"}]
    return clean or likely or amounts or numeric


def value_column(table: Table, kind: Kind, taken: list[str]) -> Column:
    columns = value_columns(table, kind, taken)
    if len(columns) == 1:
        return columns[0]
    if not columns:
        raise InputError(
            f"{table.where(0)}: no column holds numbers; the columns are {table.listing()}"
        )
    what = {"base": "load", "prices": "price"}.get(kind, kind)
    mend = (
        "choose one with --base-column"
        if kind == "base"
        else f"name the right one {'price' if kind == 'prices' else kind}, or remove the others"
    )
    listing = quote_all(column.header for column in columns)
    raise InputError(f"{table.name}: several columns could be the {what}: {listing}; {mend}")
