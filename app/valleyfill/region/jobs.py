"""What a job is, wherever it runs. One that fails gives a value, so that the others go on."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias, TypeVar

T = TypeVar("T")
Job: TypeAlias = Callable[[], T]
"""It can be pickled, and it does no harm to run it twice."""


@dataclass(frozen=True)
class Failure:
    cause: str
    bad_input: bool = False

    @classmethod
    def of(cls, error: Exception) -> "Failure":
        return cls(f"{type(error).__name__}: {error}")
