"""Reads a fleet's columns of energy and power, in kWh and kW."""

from dataclasses import dataclass

import numpy as np

from valleyfill.errors import InputError
from valleyfill.inputs.cells.units import Unit
from valleyfill.inputs.quantity import Quantity, read_quantity
from valleyfill.inputs.tables.headers import Column
from valleyfill.inputs.tables.table import Table
from valleyfill.inputs.wording import quote

USUAL = (0.5, 500.0)
"""The kWh of a charge and the kW of a charger both lie within a factor of 1,000."""


@dataclass(frozen=True)
class Amount:
    """A column of energy or power."""

    quantity: Quantity
    unit: Unit

    def __str__(self) -> str:
        assumed = "" if self.quantity.unit else " (assumed)"
        return f"{self.quantity.column} in {self.unit.name}{assumed}"

    @staticmethod
    def read(table: Table, column: Column, usual: Unit) -> "Amount":
        quantity = read_quantity(table, column, USUAL)
        unit = quantity.unit or usual
        if unit.is_energy != usual.is_energy:
            raise InputError(
                f"{table.name}: {column} is in {unit.name}, where {usual.name} are needed; "
                "name another column with --fleet-column"
            )
        known = quantity.values[~np.isnan(quantity.values)]
        if not quantity.unit and len(known) and np.median(known) > USUAL[1]:
            raise InputError(
                f"{table.name}: {column} names no unit, and its values are too large for "
                f"{usual.name}; put the unit in the header, as in "
                f"{quote(f'{column.header} ({usual.name[1:]})')}"
            )
        return Amount(quantity, unit)

    def at(self, row: int) -> float | None:
        """In kWh or kW; None for an empty cell."""
        if (value := self.quantity.at(row)) is None:
            return None
        return value * self.unit.kilo if self.unit.kilo >= 1 else value / 1000
