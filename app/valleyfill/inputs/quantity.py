"""Reads one column as a quantity: its numbers, and its unit wherever the file states it."""

import math
import re
from dataclasses import dataclass

import numpy as np

from valleyfill.errors import InputError
from valleyfill.inputs.cells.numbers import Mark, is_number, proven_mark, read_numbers
from valleyfill.inputs.cells.units import Unit, unit_in
from valleyfill.inputs.tables.headers import Column, is_missing
from valleyfill.inputs.tables.table import Table
from valleyfill.inputs.times.parsing import is_dotted
from valleyfill.inputs.wording import quote, quote_all
from valleyfill_core.arrays import Floats

UNIT_WORDS = (
    "units?|uom|(mass|mess)?einheit|unitofmeasure(ment)?|(measure(ment)?|value)unit|eenheid"
    "|enhe[td]|unite|unidad|unita|yksikko|jednostka"
)


@dataclass(frozen=True, eq=False)
class Quantity:
    """`values` are as written, with NaN for a cell without a number.

    `doubt` says how a number such as 1.250 was read where nothing in the file settles it.
    """

    column: Column
    values: Floats
    unit: Unit | None
    doubt: str | None

    def at(self, row: int) -> float | None:
        """None for an empty cell. Raises `ValueError` for one that holds something else."""
        if not math.isnan(value := float(self.values[row])):
            return value
        if is_missing(self.column.cells[row]):
            return None
        raise ValueError(self.fault(row))

    def fault(self, row: int) -> str:
        """Why a row has no value."""
        cell = self.column.cells[row]
        if is_missing(cell):
            return f"{self.column} has no value"
        if re.fullmatch(r"-?(9{3,}([.,][09]*)?|\d{5,10}([.,]0*)?)", cell):
            return f"{quote(cell)} in {self.column} stands for no reading"
        other_mark = " with this column's decimal mark" if proven_mark([cell]) else ""
        return f"{quote(cell)} in {self.column} is not a number{other_mark}"


def read_quantity(
    table: Table, column: Column, usual: tuple[float, float] | None = None, with_unit: bool = True
) -> Quantity:
    """`usual` bounds the kW or kWh that a row is likely to hold, which can settle 1.250."""
    mark, doubt = proven_mark(column.cells), None
    if mark is None:
        mark, doubt = _likely_mark(table, column, usual)
    numbers = read_numbers(column.cells, mark)
    numbers.values[list(table.overlong)] = np.nan
    unit = _unit(table, column, numbers.units) if with_unit else None
    return Quantity(column, numbers.values, unit, doubt)


def _likely_mark(
    table: Table, column: Column, usual: tuple[float, float] | None
) -> tuple[Mark, str | None]:
    """The decimal mark of a column whose every separator has three digits after it."""
    example = next(
        (cell for cell in column.cells if re.search("[.,]", cell) and is_number(cell)), ""
    )
    if not example:
        return ".", None
    seen: Mark = "." if "." in example else ","
    other: Mark = "," if seen == "." else "."
    if seen == "." and table.separator in ("", ","):
        return ".", None
    if usual:
        unit = column.unit or unit_in(example)
        size = abs(read_numbers([example], seen).values[0]) * (unit.kilo if unit else 1)
        return (seen if size >= usual[0] or 1000 * size > usual[1] else other), None
    neighbours = (c for c in table.columns if c is not column and c.mostly(is_number))
    if mark := proven_mark(cell for neighbour in neighbours for cell in neighbour.sample):
        return mark, None
    whole = [len(cell) for cell in column.sample if cell.isdigit()]
    if max(whole, default=0) > 3:  # 1250 is not grouped, so 1.250 is no thousand.
        return seen, None
    if 3 in whole and re.match(r"-?\d\d?[.,]", example):  # 987, 1.012
        mark = other
    elif seen == "," and table.separator == ";":
        return ",", None
    elif seen == "." and not any(
        c.mostly(is_dotted) for c in table.columns if not c.mostly(is_number)
    ):
        return ".", None
    else:
        mark = "." if table.separator == "," else seen
    value = read_numbers([example], mark).values[0]
    return mark, (
        f"{table.name}: {quote(example)} in {column} could have a decimal mark or a thousands "
        f"separator, and was read as {value:g}"
    )


def _unit(table: Table, column: Column, typed: frozenset[str]) -> Unit | None:
    """From the header, the cells or a column of units, which must agree; else from the title."""
    beside = table.named(UNIT_WORDS)
    texts = {*typed, *(set(beside.cells) if beside and not column.unit else ())}
    units = {unit for unit in (column.unit, *map(unit_in, texts)) if unit}
    if len(units) > 1:
        raise InputError(
            f"{table.name}: {column} mixes the units "
            f"{quote_all(sorted(unit.name for unit in units))}; give all its rows in one"
        )
    return units.pop() if units else unit_in(table.title_about(f"{UNIT_WORDS}|values in|werte in"))
