"""Reads where each EV of a fleet is connected."""

from collections.abc import Mapping
from typing import Any

from valleyfill.inputs.tables.headers import Column, is_missing
from valleyfill.inputs.tables.table import Table
from valleyfill_core.transformer.network import Network
from valleyfill_core.wiring import Place

_ALIKE = {"circuit": "circuits?(id|name)?", "phases": "phases?"}


class Places:
    """Without a network the cells are passed on unchecked, for a server that may have one."""

    def __init__(
        self, table: Table, columns: Mapping[str, Column], network: Network | None
    ) -> None:
        self._table, self._columns, self._network = table, columns, network

    def of(self, row: int, ev_id: str) -> dict[str, Any]:
        """The keywords for its `Request`. Raises `ValueError` for a place that does not exist."""
        if not (self._columns or self._network):
            return {}
        names = self._network.circuits if self._network else ()
        cells = {field: column.cells[row] for field, column in self._columns.items()}
        said = {
            field: cell
            for field, cell in cells.items()
            if not is_missing(cell) or (field == "circuit" and cell in names)
        }
        if self._network:
            self._network.place(ev_id, Place(**said))
        return said

    def understood(self) -> list[str]:
        return [f"{field} {column}" for field, column in self._columns.items() if self._network]

    def remarks(self) -> list[str]:
        return [
            f"{self._table.name}: {alike} is not taken as {field}; to have that, use "
            f"--fleet-column {field}=HEADER"
            for field, pattern in _ALIKE.items()
            if self._network
            and field not in self._columns
            and (alike := self._table.named(pattern))
        ]
