"""The columns whose sum is the series, their units, and the columns that may be missing from it."""

import re
from dataclasses import dataclass, replace

import numpy as np

from valleyfill.errors import InputError
from valleyfill.inputs.cells.numbers import is_number
from valleyfill.inputs.cells.units import KW, KWH, UNITS, Unit, unit_in
from valleyfill.inputs.quantity import Quantity, read_quantity
from valleyfill.inputs.series.columns import value_column, value_columns
from valleyfill.inputs.series.inquiry import Inquiry
from valleyfill.inputs.tables.headers import Column
from valleyfill.inputs.wording import count, quote, quote_all
from valleyfill_core.arrays import Bools, Floats

_FEED_IN = r"export\w*|feed ?in|\w*einspeis\w+|injecti\w+|terug\w+|returned|vertida|immessa|2 8 \d"
_TARIFF = re.compile(
    r"\b(?:(?:t|f|p|tariff?|tarief|rate|zone) ?\d|low|high|normal|(?:off |on |mid )?peak|offpeak"
    r"|shoulder|day|night|[hn]t|h[pc]|dag|nacht|tag|dal|piek|laag|hoog|normaal|\w+tarif|pleines"
    r"|creuses|(?<=[12] 8 )[1-9])\b"
)
_NAMES_UNIT = re.compile(r"(?:^(?=..)|[(\[/_]|\b(?:in|en|per) )[kmg]?wh?(?:$|[)\],;. ])", re.I)
_NINES = [9999, 9999.9, 9999.99, 99999, 99999.9, 999999, 9999999, 99999999, 999999999]
_FULL_WORDS = [2**15 - 1, 2**15, 2**16 - 1, 2**31 - 1, 2**31, 2**32 - 1]
_MWH_PRICE = 10
"""Few prices per kWh are this high, but for those in cents."""


@dataclass(frozen=True, eq=False)
class Term:
    sign: int
    quantity: Quantity


def read_terms(inquiry: Inquiry, taken: list[str]) -> list[Term]:
    """The first is the main column."""
    table, options = inquiry.table, inquiry.options
    added = [table.find(header, "--base-add") for header in options.add]
    less = [table.find(header, "--base-subtract") for header in options.subtract]
    signs = dict.fromkeys([*_main(inquiry, taken, added, less), *added], 1)
    if both := [column for column in less if column in signs]:
        raise InputError(f"{table.name}: {both[0]} is both part of the load and taken from it")
    signs |= dict.fromkeys(less, -1)
    terms = [Term(sign, _quantity(inquiry, column)) for column, sign in signs.items()]
    if all(np.isnan(term.quantity.values).all() for term in terms if term.sign > 0):
        fault = terms[0].quantity.fault(0)
        raise InputError(f"{table.where(0)}: {fault}, and no other row has one")
    return terms


def _main(
    inquiry: Inquiry, taken: list[str], added: list[Column], less: list[Column]
) -> list[Column]:
    """Empty if --base-add names all that there is."""
    table = inquiry.table
    if inquiry.options.column is not None:
        return [table.find(inquiry.options.column, inquiry.flag("column"))]
    if not added:
        return [value_column(inquiry, [*taken, *(column.header for column in less)])]
    rest = value_columns(table, inquiry.kind, taken)
    rest = [c for c in rest if c not in added + less and not c.says(_FEED_IN)]
    if len(rest) > 1 or (rest and len(added) > 1 and not same_but_tariff(rest[0], added[0])):
        listing = quote_all(column.header for column in rest)
        raise InputError(
            f"{table.name}: {listing} may or may not be part of the load; "
            "name the column that --base-add adds to with --base-column"
        )
    return rest


def _quantity(inquiry: Inquiry, column: Column) -> Quantity:
    """Without the likes of -9999, where they lie far from all other values."""
    quantity = read_quantity(inquiry.table, column)
    if quantity.doubt:
        mend = "; --base-scale can mend that" if inquiry.kind == "base" else ""
        inquiry.remarks.append(quantity.doubt + mend)
    values = quantity.values
    marks = [-mark for mark in (*_NINES, *_FULL_WORDS)]
    if inquiry.kind != "prices":  # A price can be -999.99 or 9999, and a high limit means none.
        marks += [-999, -999.9, -999.99]
        marks += [*_NINES, *_FULL_WORDS] if inquiry.kind != "limit" else []
    marked = np.isin(values, marks)
    others = values[~marked & ~np.isnan(values)]
    if marked.any() and len(others):
        apart = (values < 3 * min(others.min(), 0)) | (values > 10 * np.abs(others).max())
        values = np.where(marked & apart, np.nan, values)
    return replace(quantity, values=values, unit=quantity.unit or _unit_nearby(inquiry))


def _unit_nearby(inquiry: Inquiry) -> Unit | None:
    """From a column of text, as in `Import (kW)`, or a title. `Plan 10 kW` names no unit."""
    table = inquiry.table
    worded = [column for column in table.columns if column.mostly(_NAMES_UNIT.search)]
    for texts in ({cell for column in worded for cell in column.cells}, set(table.titles)):
        units = {unit_in(text) for text in texts if _NAMES_UNIT.search(text)}
        if len(units) == 1:
            return units.pop()
    return None


def units_of(inquiry: Inquiry, terms: list[Term]) -> list[Unit]:
    """A further column that names no unit has that of the first."""
    first = _unit(inquiry, terms[0].quantity, None)
    units = [first, *(_unit(inquiry, term.quantity, first) for term in terms[1:])]
    if len({unit.is_energy for unit in units}) > 1:
        listing = quote_all(term.quantity.column.header for term in terms)
        raise InputError(f"{inquiry.table.name}: {listing} mix power and energy, so have no sum")
    return units


def _unit(inquiry: Inquiry, quantity: Quantity, otherwise: Unit | None) -> Unit:
    stated, text, flag = quantity.unit, inquiry.options.unit, inquiry.flag("unit")
    is_price = inquiry.kind == "prices"
    if is_price and stated and not stated.is_energy:
        stated = None
    if text is not None:
        given = UNITS.get(text.lower().rpartition("/")[2] if is_price else text.lower())
        if given is None or (is_price and not given.is_energy):
            choice = "kWh or MWh" if is_price else "kW, MW, W, kWh, MWh or Wh"
            raise InputError(f"{flag} must be {choice}, not {quote(text)}")
        if stated and stated != given:
            inquiry.warn(
                f"{quantity.column} is marked as {stated.name}, "
                f"but was read in {given.name}, as {flag} says"
            )
        return given
    if unit := stated or otherwise:
        return unit
    if is_price:
        if (size := np.nanpercentile(np.abs(quantity.values), 75)) >= _MWH_PRICE:
            inquiry.warn(
                f"{quantity.column} names no unit and was assumed to be per kWh, but prices of "
                f"{size:,.0f} suggest MWh; say which with --price-unit MWh or kWh"
            )
        return KWH
    if inquiry.kind == "limit":  # Its flag, --limit-kw, names the unit.
        return KW
    mend = (
        "give it with --base-unit kW, MW or W, or for energy per row kWh, MWh or Wh"
        if flag
        else f"put it in the header, as in {quote(quantity.column.header + ' (kW)')}"
    )
    raise InputError(f"{inquiry.table.name}: {quantity.column} names no unit; {mend}")


def blanks_as_zero(inquiry: Inquiry, terms: list[Term], parts: Floats) -> None:
    """Exports leave a tariff's cell empty while another applies. `parts` has a row a term."""
    filled = (~np.isnan(parts[[term.sign > 0 for term in terms]])).sum(axis=0)
    for term, part in zip(terms, parts, strict=True):
        column = term.quantity.column
        rows = np.flatnonzero(np.isnan(part) & (filled > 0)).tolist()
        rows = [row for row in rows if column.cells[row] in ("", "-")]
        part[rows] = 0
        if rows and (term.sign < 0 or filled.max() > 1):
            inquiry.warn(f"{count(len(rows), 'empty cell')} in {column} counted as 0")


def warn_of_others(inquiry: Inquiry, terms: list[Term], taken: list[str], is_total: bool) -> None:
    """Another tariff or feed-in that is in use, and no part of the sum."""
    main, table = terms[0].quantity, inquiry.table
    own = _in_use(main.values, is_total)
    for column in table.columns:
        if column.header in taken or column.says("price|costs?") or not column.mostly(is_number):
            continue
        feeds = column.says(_FEED_IN) and not main.column.says(_FEED_IN)
        sibling = any(same_but_tariff(column, term.quantity.column) for term in terms)
        fills_in = len(terms) == 1 and column.unit == main.column.unit and own.mean() < 0.9
        if not (feeds or sibling or fills_in):
            continue
        active = _in_use(read_quantity(table, column, with_unit=False).values, is_total)
        in_turns = (active != own).mean() > 0.9
        if active.any() and (sibling or in_turns or (feeds and not inquiry.options.subtract)):
            is_feed = column.says(_FEED_IN)
            what, flag = ("feed-in", "subtract") if is_feed else ("another tariff", "add")
            mend = f"; --base-{flag} {column} counts it" if inquiry.kind == "base" else ""
            inquiry.warn(f"{column} looks like {what}, and was left out{mend}")


def _in_use(values: Floats, is_total: bool) -> Bools:
    amounts = np.diff(values, prepend=values[0]) if is_total else values
    return np.abs(amounts) > 0


def same_but_tariff(one: Column, other: Column) -> bool:
    (stem, found), (other_stem, other_found) = (_TARIFF.subn("", c.words) for c in (one, other))
    return bool(found and other_found) and stem.split() == other_stem.split()
