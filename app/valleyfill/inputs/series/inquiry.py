"""What is asked of one table, and the doubts that arise as it is read."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Literal

from valleyfill.errors import InputError
from valleyfill.inputs.settings import BaseOptions
from valleyfill.inputs.tables.table import Table

Kind = Literal["base", "load", "target", "limit", "prices"]
"""A "load" is that of an inner circuit. It is read like the base, but has no flags."""

_PREFIXES = {"base": "--base-", "prices": "--price-"}


@dataclass(frozen=True, eq=False)
class Inquiry:
    table: Table
    kind: Kind
    options: BaseOptions
    remarks: list[str] = field(default_factory=list)
    unsettled: list[str] = field(default_factory=list)

    def flag(self, name: str) -> str:
        """Such as --base-column; empty for a kind of file that has no flags."""
        return _PREFIXES[self.kind] + name if self.kind in _PREFIXES else ""

    def warn(self, text: str) -> None:
        self.remarks.append(f"{self.table.name}: {text}")

    @contextmanager
    def step(self) -> Iterator[None]:
        """Notes a refusal and goes on, so that one message can list all that is open."""
        try:
            yield
        except InputError as error:
            self.unsettled.append(str(error))


def refuse_all(causes: Sequence[str]) -> None:
    """Raises one error for all of them, if there is any."""
    if causes:
        raise InputError(". Also, ".join(dict.fromkeys(causes)))
