"""Files that hold several meters, registers or areas in their rows: which rows are meant."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from valleyfill.errors import InputError
from valleyfill.inputs.cells.dates import is_time
from valleyfill.inputs.cells.numbers import is_number
from valleyfill.inputs.quantity import UNIT_WORDS
from valleyfill.inputs.series.inquiry import Inquiry
from valleyfill.inputs.series.terms import same_but_tariff
from valleyfill.inputs.tables.headers import Column, is_missing, words_of
from valleyfill.inputs.tables.table import Table
from valleyfill.inputs.wording import first_few, quote, quote_all
from valleyfill_core.arrays import Bools, Floats, Ints

_SOURCE = (
    r"(entity|statistic|metadata|sensor|meter|device|channel|series|site|household|customer|feeder"
    r"|circuit|node|pnode|location|station|register|provider|(price|bidding)?(area|zone)|region"
    r"|country|item|topic|field|measurement|metric|variable|zahler|zaehler|lcl)"
    r"(id|name|code|no|nr|number|nummer|serial(number)?)?|nmi|mpan|mprn|ean(code)?|cups|obis(code)?"
    rf"|friendlyname|{UNIT_WORDS}"
)
_REMARK = r"\w*status|quality|flag|tariff?|rate|band|period|level|estimated?|method|notes?"


def chosen_rows(inquiry: Inquiry) -> Table:
    """The rows that the flag asks for. Two values for one column ask for either."""
    table, flag = inquiry.table, inquiry.flag("where")
    if not inquiry.options.where:
        return table
    wanted: dict[Column, set[str]] = {}
    for header, value in inquiry.options.where:
        column = table.find(header, flag)
        wanted.setdefault(column, set()).update(_meant(table, column, value, flag))
    kept = np.logical_and.reduce(
        [[cell in cells for cell in column.cells] for column, cells in wanted.items()]
    )
    rows = np.flatnonzero(kept).tolist()
    if not rows:
        raise InputError(f"{table.name}: no row has all that {flag} asks for")
    return replace(
        table,
        columns=[replace(c, cells=[c.cells[row] for row in rows]) for c in table.columns],
        lines=[table.lines[row] for row in rows],
        overlong=frozenset(new for new, old in enumerate(rows) if old in table.overlong),
        warnings=[
            *table.warnings,
            *(_other_tariffs(table, wanted) if inquiry.kind == "base" else ()),
        ],
    )


def _other_tariffs(table: Table, wanted: dict[Column, set[str]]) -> list[str]:
    return [
        f"{table.name}: the rows with {quote(cell)} in {column} look like another tariff, and were "
        "left out; give --base-where for those too"
        for column, cells in wanted.items()
        for cell in list(dict.fromkeys(column.cells))[:100]
        if cell not in cells
        and any(same_but_tariff(Column(cell, ()), Column(c, ())) for c in cells)
    ]


def _meant(table: Table, column: Column, value: str, flag: str) -> list[str]:
    """As typed, in any case or spacing, or by some words: `Afname` is `Afname Dag` and `Nacht`."""
    cells, words = list(dict.fromkeys(column.cells)), words_of(value)
    if value in cells:
        return [value]
    part = re.compile(rf"\b{re.escape(words)}\b")
    found = [cell for cell in cells if words_of(cell) == words]
    found = found or [cell for cell in cells if part.search(words_of(cell))]
    if not (words and found):
        raise InputError(
            f"{table.name}: {flag}: no row has {quote(value)} in {column}, "
            f"which holds {quote_all(cells)}"
        )
    return found


def refuse_mixed(
    inquiry: Inquiry, taken: Sequence[str], times_s: Floats, values: Floats | None, rows: Ints
) -> None:
    """Refuses rows that belong to several series, whether or not their times collide.

    `taken` are the headers of the times and values. `values` is None if they are not yet known.
    """
    columns = [c for c in inquiry.table.columns if c.header not in taken and _could_name(c)]
    if not columns:
        return
    values = np.arange(len(times_s), dtype=float) if values is None else values
    rows = rows[~np.isnan(times_s[rows] + values[rows])]
    rows = rows[np.argsort(times_s[rows], kind="stable")]
    times_s = times_s[rows]
    clashes = (np.diff(times_s) == 0) & (np.diff(values[rows]) != 0)
    # A clock change repeats one hour in a year, and that is no second meter.
    hours = len(np.unique(times_s[1:][clashes] // 3600))
    collide = hours > 2 + (np.ptp(times_s) // 1e7 if hours else 0) or 3 * clashes.sum() > len(rows)
    keys: dict[Column, list[str]] = {}
    for column in columns:
        names: dict[str, int] = {}
        codes = np.array([names.setdefault(column.cells[row], len(names)) for row in rows.tolist()])
        if not 1 < len(names) < len(rows):
            continue
        turns, is_source = np.diff(codes) != 0, column.is_named(_SOURCE)
        if collide:
            if (turns & clashes).sum() >= (1 if is_source else clashes.sum() / 2):
                keys[column] = list(names)
        elif turns.sum() >= len(names) and not any(map(is_missing, names)):
            if is_source and not _take_shifts(times_s, turns):
                keys[column] = list(names)
            elif turns.mean() > 0.7 and len(rows) >= 4 * len(names) and not column.says(_REMARK):
                inquiry.warn(
                    f"{_holds(column, list(names))} in turn; "
                    f"if they are different series, {_mend(inquiry, column, list(names))}"
                )
    if keys:
        first = min(keys, key=lambda column: not column.is_named(_SOURCE))
        raise InputError(
            f"{inquiry.table.name} holds several series at once: "
            f"{first_few([_holds(*key) for key in keys.items()], ', and ')}; "
            f"{_mend(inquiry, first, keys[first])}"
        )


def _could_name(column: Column) -> bool:
    if column.mostly(is_number):
        named = column.is_named(_SOURCE) or column.says("id|no|nr|number|code|type|column")
        return named and column.mostly(lambda cell: cell.isdigit() or cell.count(".") > 1)
    return not column.mostly(is_time)


def _take_shifts(times_s: Floats, turns: Bools) -> bool:
    """As a day and a night register do: in long runs that together keep one step."""
    steps_s = np.diff(times_s)
    return bool(turns.mean() <= 0.25 and (steps_s[turns] == np.median(steps_s)).mean() > 0.9)


def _holds(column: Column, names: list[str]) -> str:
    return f"{column} has {first_few([quote(name) for name in names], ', ', 12)}"


def _mend(inquiry: Inquiry, column: Column, names: list[str]) -> str:
    if not (flag := inquiry.flag("where")):
        return "keep the rows of one"
    return f"choose one, as with {flag} {quote(f'{column.header}={names[0]}')}"
