"""Reads which EVs of a fleet are throttled, and on what terms."""

from collections.abc import Mapping
from typing import Any

from valleyfill.inputs.cells.units import KW, KWH
from valleyfill.inputs.fleet.amounts import USUAL, Amount
from valleyfill.inputs.quantity import Quantity, read_quantity
from valleyfill.inputs.settings import FleetOptions, request_keywords
from valleyfill.inputs.tables.headers import Column, is_missing
from valleyfill.inputs.tables.table import Table
from valleyfill_core.request import THROTTLE_RANGES, check_throttling

_UNITS = {"min_power_kw": KW, "power_step_kw": KW, "first_kwh": KWH}


class Throttling:
    """A row is throttled if it has a least power. Any other row's cells are never looked at."""

    def __init__(
        self,
        table: Table,
        columns: Mapping[str, Column],
        units: Mapping[str, str],
        options: FleetOptions,
    ) -> None:
        self._table, self._columns, self._options = table, columns, options
        self._units = units
        least, for_all = columns.get("min_power_kw"), "min_power_kw" in options.throttling
        self.rows = [for_all] * len(table.lines)
        if least and not for_all:
            self.rows = [not is_missing(cell) for cell in least.cells]
        self._any = any(self.rows)
        self._values = {field: self._read(field) for field in columns if self._any}

    def of(self, row: int) -> dict[str, Any]:
        """The keywords for its `Request`. Raises `ValueError` for a cell that can't be used."""
        if not self.rows[row]:
            return {}
        values = dict(self._options.throttling)
        for field, cells in self._values.items():
            if (value := cells.at(row)) is not None:
                try:
                    check_throttling(field, value)
                except ValueError as error:
                    raise ValueError(f"in {self._columns[field]}, {error}") from None
                values[field] = value
        return request_keywords(values)

    def understood(self) -> list[str]:
        parts, flags = [], self._options.throttling
        for field in THROTTLE_RANGES if self._any else ():
            ways = [str(self._columns[field])] if field in self._columns else []
            ways += [f"{flags[field]:g}"] if field in flags else []
            parts += [f"{field} {', else '.join(ways)}"] if ways else []
        return parts

    def remarks(self) -> list[str]:
        remarks = [] if self._any else self._options.unused_throttling()
        remarks += [r for v in self._values.values() if isinstance(v, Amount) for r in v.remarks]
        for field in THROTTLE_RANGES if self._any else ["min_power_kw"]:
            stem = field.removesuffix("_kw").removesuffix("_kwh").replace("_", "")
            alike = self._table.named(f"{stem}(k?wh?)*")
            if alike and field not in self._columns:
                remarks.append(
                    f"{self._table.name}: {alike} is not taken as {field}; to have that, use "
                    f"--fleet-column {field}=HEADER"
                    + (" and --power-kw" if alike.header == field == "min_power_kw" else "")
                )
        return remarks

    def _read(self, field: str) -> Amount | Quantity:
        column = self._columns[field]
        cells = [cell if own else "" for cell, own in zip(column.cells, self.rows, strict=True)]
        column = Column(column.header, cells)
        if field in _UNITS:
            return Amount.read(self._table, field, [column], _UNITS[field], self._units.get(field))
        return read_quantity(self._table, column, USUAL)
