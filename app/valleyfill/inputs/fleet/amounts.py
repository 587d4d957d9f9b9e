"""Reads a fleet's energy and power, in kWh and kW."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from valleyfill.errors import InputError
from valleyfill.inputs.cells.units import UNITS, Unit, unit_in
from valleyfill.inputs.quantity import Quantity, read_quantity
from valleyfill.inputs.tables.headers import Column
from valleyfill.inputs.tables.table import Table
from valleyfill.inputs.wording import quote

USUAL = (0.5, 500.0)
"""The kWh of a charge and the kW of a charger both lie within a factor of 1,000."""


@dataclass(frozen=True)
class Amount:
    """A column of energy or power, or a meter's reading less that in `before`."""

    quantity: Quantity
    before: Quantity | None
    unit: Unit
    assumption: str
    """Empty if the unit is known."""
    remarks: Sequence[str]

    def __str__(self) -> str:
        less = f" less {self.before.column}" if self.before else ""
        return f"{self.quantity.column}{less} in {self.unit.name}{self.assumption}"

    @staticmethod
    def read(
        table: Table,
        field: str,
        columns: Sequence[Column],
        usual: Unit,
        given: str | None = None,
    ) -> "Amount":
        """`columns` is one column, or two readings. `given` is the unit that a flag names."""
        sizes = USUAL if len(columns) == 1 else None
        read = [_quantity(table, column, sizes) for column in columns]
        quantity, before = read[-1], read[0] if len(read) > 1 else None
        column, remarks = quantity.column, [each.doubt for each in read if each.doubt]
        stated = {UNITS[given.lower()]} if given else {each.unit for each in read if each.unit}
        if len(stated) > 1:
            raise InputError(f"{table.name}: {columns[0]} and {column} are in different units")
        if stated:
            if (unit := stated.pop()).is_energy != usual.is_energy:
                raise InputError(
                    f"{table.name}: {column} is in {unit.name}, where {usual.name} are needed; "
                    f"name another column with --fleet-column {field}=HEADER"
                )
            return Amount(quantity, before, unit, "", remarks)

        values = quantity.values - (before.values if before else 0)
        size = np.median(values[values > 0]) if (values > 0).any() else 0
        small = UNITS[usual.name[1:].lower()]
        unit, other = (usual, small) if size <= USUAL[1] else (small, usual)
        flag = f"--fleet-column {quote(f'{field}={column.header}:{other.name}')}"
        too_large = f"{table.name}: {column} names no unit, and its values are too large for"
        if size > 1000 * USUAL[1]:
            raise InputError(
                f"{too_large} {usual.name} or {small.name}; "
                f"name another column with --fleet-column {field}=HEADER"
            )
        if unit == small:
            remarks.append(f"{too_large} {usual.name}, so {small.name} is assumed; else use {flag}")
        return Amount(quantity, before, unit, f" (assumed; else {flag})", remarks)

    def at(self, row: int) -> float | None:
        """In kWh or kW; None for an empty cell."""
        if (value := self.quantity.at(row)) is None:
            return None
        if self.before:
            if (start := self.before.at(row)) is None:
                return None
            if value < start:
                raise ValueError(f"its meter runs backwards, from {start:.12g} to {value:.12g}")
            value = round(value - start, 9)
        return value * self.unit.kilo if self.unit.kilo >= 1 else value / 1000

    def follows(self, other: "Amount") -> bool:
        """Whether the two columns hold much the same numbers, as two measures of one energy do."""
        ours, theirs = self.quantity.values, other.quantity.values
        ours, theirs = ours[both := (ours > 0) & (theirs > 0)], theirs[both]
        return len(set(ours.tolist())) > 2 and np.isclose(ours, theirs, rtol=0.1).mean() > 0.9


def cell_unit(cell: str) -> Unit | None:
    return unit_in(cell[-4:]) if cell[-1:] in "wWhH" else None


def _quantity(table: Table, column: Column, sizes: tuple[float, float] | None) -> Quantity:
    """An app writes each cell in the unit that suits it: `850 Wh` above `12.3 kWh`."""
    units = list(map(cell_unit, column.cells))
    typed = set(filter(None, units))
    if len(typed) < 2 or len({unit.is_energy for unit in typed}) > 1:
        return read_quantity(table, column, sizes)
    bare = Column(column.header, [cell.rstrip("kKMGwWhH ") for cell in column.cells])
    quantity = read_quantity(table, bare, sizes)
    kilos = np.array([unit.kilo if unit else np.nan for unit in units])
    unit = UNITS["kwh" if typed.pop().is_energy else "kw"]
    return replace(quantity, column=column, values=(quantity.values * kilos).round(9), unit=unit)
