"""Picks the columns of a series: which tells the time, and which holds the values."""

from valleyfill.errors import InputError
from valleyfill.inputs.cells.numbers import is_number
from valleyfill.inputs.cells.units import UNITS
from valleyfill.inputs.series.inquiry import Inquiry, Kind
from valleyfill.inputs.tables.headers import Column
from valleyfill.inputs.tables.table import Table
from valleyfill.inputs.times.columns import Moment, find_moments
from valleyfill.inputs.wording import quote, quote_all

_LOAD = (
    r"\w*load|\w*last|demand|power|consumption|usage|energy|\w*verbrauch|\w*leistung|forbruk"
    r"|value|wert|import|export|target|limit"
)
_NOT_A_VALUE = r"id|no|nr|number|status|quality|unnamed|^(index|row|year|month|day|hour|weekday)$"
_OTHER_QUANTITY = r"voltage|current|frequency|temp\w*|reactive|apparent|k?var?h?|hz|factor|cos"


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


def value_column(inquiry: Inquiry, taken: list[str]) -> Column:
    table, kind = inquiry.table, inquiry.kind
    columns = value_columns(table, kind, taken)
    if len(columns) == 1:
        return columns[0]
    if not columns:
        raise InputError(
            f"{table.where(0)}: no column holds numbers; the columns are {table.listing()}"
        )
    what = {"base": "load", "prices": "price"}.get(kind, kind)
    mend = {
        "base": "choose one with --base-column, and any more with --base-add and --base-subtract",
        "prices": "choose one with --price-column",
    }.get(kind, f"name the right one {kind}, or remove the others")
    listing = quote_all(column.header for column in columns)
    raise InputError(f"{table.name}: several columns could be the {what}: {listing}; {mend}")
