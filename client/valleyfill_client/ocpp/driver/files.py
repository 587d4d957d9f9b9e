"""The page's JSON files, which only their owner may read."""

import json
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

from valleyfill_client.errors import StateFileError
from valleyfill_client.runtime import json_file

T = TypeVar("T")


@dataclass(frozen=True, slots=True)
class Format:
    name: str
    version: int

    def read(self, path: Path, parse: Callable[[dict[str, Any]], T]) -> T | None:
        """None if there is no such file."""
        try:
            state = json.loads(path.read_bytes())
            if state["format"] != self.name:
                raise ValueError(f"its format is not {self.name}")
            if state["version"] > self.version:
                raise StateFileError(f"{path} is of the newer format {state['version']}; upgrade")
            return parse(state)
        except FileNotFoundError:
            return None
        except OSError as error:
            raise StateFileError(f"cannot read {path}: {error.strerror}") from None
        except (ValueError, LookupError, TypeError, AttributeError) as error:
            cause = f"{type(error).__name__}: {error}"
            raise StateFileError(
                f"{path} is damaged ({cause}); remove it to start afresh"
            ) from None

    def write(self, path: Path, state: dict[str, Any]) -> None:
        text = json_file.encode({"format": self.name, "version": self.version} | state)
        try:
            json_file.replace(path, text, private=True)
        except OSError as error:
            raise StateFileError(f"cannot write {path}: {error.strerror}") from None
